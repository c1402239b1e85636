//! Passwords, one-time codes and the limit on attempts.

use super::*;

#[test]
fn there_is_no_account_until_one_is_made_and_every_refusal_looks_alike() {
    let server = Config::new().with_admin().start();
    let unknown = try_sign_in(&server, "root", ROOT_PASSWORD, None);
    assert_eq!(unknown.0, 401);
    let root = server.api();
    system(&server, &root, "robot", &[]);
    let id = root.ok("GET", "/v1/auth/me", None)["id"].clone();
    for (name, password) in [
        ("root", "wrong"),
        ("root", ""),
        ("robot", ""),
        (id.as_str().unwrap(), ROOT_PASSWORD),
    ] {
        assert_eq!(try_sign_in(&server, name, password, None), unknown);
    }
    assert_eq!(events(&root, "login_failed").len(), 5);
    assert_eq!(events(&root, "login")[0]["details"]["address"], "127.0.0.1");
}

#[test]
fn a_code_is_needed_once_confirmed_and_works_once() {
    let (server, root) = start("");
    let dana = person(&server, &root, "dana", &[]);
    assert_eq!(status(&dana, "POST", "/v1/auth/totp"), 400);
    assert_eq!(enroll(&dana, "a guess").0, 400);
    assert_eq!(events(&root, "login_failed")[0]["actor"], "dana");
    let (_, enrollment) = enroll(&dana, PASSWORD);
    let secret = enrollment["secret"].as_str().unwrap();
    assert_contains(enrollment["uri"].as_str().unwrap(), secret);
    let code = token_of(data_encoding::BASE32.decode(secret.as_bytes()).unwrap());
    let sign_in = |code: Option<&str>| try_sign_in(&server, "dana", PASSWORD, code).0;
    assert_eq!(sign_in(None), 200);

    let confirm = |code| {
        dana.call(
            "POST",
            "/v1/auth/totp/confirm",
            Some(json!({ "code": code })),
        )
    };
    assert_eq!(confirm(code(-5)).0, 400);
    assert_eq!(confirm(code(0)).0, 204);
    assert_eq!(sign_in(None), 401);
    assert_eq!(sign_in(Some(&code(0))), 401);
    assert_eq!(try_sign_in(&server, "dana", "wrong", Some(&code(1))).0, 401);
    assert_eq!(sign_in(Some(&code(1))), 200);
    assert_eq!(sign_in(Some(&code(1))), 401);

    assert_eq!(enroll(&dana, PASSWORD).0, 409);
    assert_eq!(status(&dana, "DELETE", "/v1/accounts/dana/totp"), 403);
    root.ok("DELETE", "/v1/accounts/dana/totp", None);
    assert_eq!(sign_in(None), 200);
}

#[test]
fn failures_are_limited_by_name_and_by_address_until_the_window_ends() {
    let (server, root) = start(
        "admin = { max_failures_per_name = 2, max_failures_per_address = 5, failure_window = '1h' }",
    );
    let attempt = |name: &str, password: &str| try_sign_in(&server, name, password, None).0;
    for _ in 0..3 {
        assert_eq!(attempt("root", ROOT_PASSWORD), 200);
    }
    let dana = json!({ "username": "dana", "password": ROOT_PASSWORD });
    root.ok("POST", "/v1/accounts", Some(dana));
    for name in ["dana", "ghost"] {
        assert_eq!(attempt(name, "wrong"), 401);
        assert_eq!(attempt(&name.to_uppercase(), "wrong"), 401);
        assert_eq!(attempt(name, ROOT_PASSWORD), 429);
    }
    assert_eq!(attempt("third", "wrong"), 401);
    assert_eq!(attempt("fourth", "wrong"), 429);
    assert!(is_signed_in(&root));

    server.reload_with("admin.failure_window = '1s'");
    wait_until("the window ends", || attempt("root", ROOT_PASSWORD) == 200);
}

#[test]
fn wrong_passwords_do_not_lock_a_name_out_where_it_has_signed_in() {
    let (server, _root) = start("admin.max_failures_per_name = 2");
    for _ in 0..3 {
        assert_eq!(try_sign_in(&server, "root", "wrong", None).0, 401);
    }
    assert_eq!(try_sign_in(&server, "root", ROOT_PASSWORD, None).0, 200);
}

#[test]
fn a_loopback_listener_answers_only_to_its_own_names() {
    let (server, _root) = start("admin.hosts = ['radius.example.org']");
    for (path, host, status) in [
        ("/v1/status", "other.example.org:9812", 421),
        ("/", "localhost.example.org", 421),
        ("/healthz", "other.example.org", 200),
        ("/v1/status", "Radius.example.org:443", 401),
        ("/v1/status", "localhost:9812", 401),
        ("/v1/status", "[::1]:9812", 401),
    ] {
        let request = format!("GET {path} HTTP/1.0\r\nHost: {host}\r\n\r\n");
        let reply = http_exchange(server.admin_address(), &request);
        assert_contains(&reply, &format!("HTTP/1.0 {status} "));
    }
}

#[test]
fn the_command_line_regains_access() {
    let (server, root) = start("");
    let admin = |arguments: &[&str], input| admin_command(&server.config, arguments, input);
    let output = admin(&["create", "root"], PASSWORD).exits_with(1);
    assert_contains(&output, "there is an account named root already");
    assert_contains(&admin(&["create", "eve"], "").output, "at least 8");

    add_rule(&root, json!({ "effect": "deny" }));
    assert_eq!(try_sign_in(&server, "root", ROOT_PASSWORD, None).0, 403);
    assert_contains(&admin(&["rules"], "").output, r#"{"effect":"deny"}"#);
    admin(&["disable-rule", "1"], "").succeeds();
    root.ok(
        "PATCH",
        "/v1/accounts/root",
        Some(json!({ "enabled": false })),
    );

    admin(
        &["reset-password", "root", "--remove-totp"],
        "the next one\r\n",
    )
    .succeeds();
    assert_eq!(try_sign_in(&server, "root", ROOT_PASSWORD, None).0, 401);
    assert!(is_signed_in(&server.sign_in("root", "the next one")));
}
