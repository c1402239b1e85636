//! Accounts, their tokens, and the ways to more rights that must stay shut.

use super::*;

#[test]
fn accounts_are_checked_and_their_changes_audited() {
    let (server, root) = start("");
    person(&server, &root, "dana", &["desk"]);
    for (account, expected, part) in [
        (
            json!({ "username": "DANA", "password": PASSWORD }),
            409,
            "already",
        ),
        (
            json!({ "username": "a b", "password": PASSWORD }),
            400,
            "a name has",
        ),
        (
            json!({ "username": "eve", "password": "short" }),
            400,
            "at least 8",
        ),
        (json!({ "username": "eve" }), 400, "needs a password"),
        (
            json!({ "username": "eve", "password": PASSWORD, "tags": [""] }),
            400,
            "tags",
        ),
    ] {
        let (status, body) = root.call("POST", "/v1/accounts", Some(account));
        assert_eq!(status, expected, "{body}");
        assert_contains(&body.to_string(), part);
    }
    let accounts = root.ok("GET", "/v1/accounts", None);
    assert_eq!(accounts.as_array().unwrap().len(), 2);

    let tags = format!("/v1/accounts/{}/tags", accounts[0]["id"].as_str().unwrap());
    root.ok("PUT", &tags, Some(json!(["env:lab", "team:a"])));
    root.ok("PUT", &tags, Some(json!(["team:b", "env:lab"])));
    assert_eq!(root.ok("GET", &tags, None), json!(["env:lab", "team:b"]));
    assert_eq!(events(&root, "tag_added").len(), 3);
    let removed = json!({ "account": "dana", "tag": "team:a" });
    assert_eq!(events(&root, "tag_removed")[0]["details"], removed);
    assert_eq!(events(&root, "role_added")[0]["details"]["role"], "desk");
    assert_eq!(
        events(&root, "account_created")[1]["actor"],
        "(command line)"
    );
}

#[test]
fn tokens_end_by_expiry_renewal_revocation_and_changes_of_the_account() {
    let (server, root) = start("");
    let robot = system(&server, &root, "robot", &[]);
    let issue = |body| robot.call("POST", "/v1/accounts/robot/tokens", Some(body));
    let bearer = |issued: &Value| server.api_with(issued["token"].as_str().unwrap());
    let brief = bearer(&issue(json!({ "lifetime_seconds": 1 })).1);
    wait_until("the token expires", || !is_signed_in(&brief));
    assert_eq!(issue(json!({ "lifetime_seconds": u32::MAX })).0, 400);

    let renewed = robot.ok("POST", "/v1/auth/renew", None);
    assert!(!is_signed_in(&robot) && is_signed_in(&bearer(&renewed)));
    let listed = root.ok("GET", "/v1/accounts/robot/tokens", None);
    assert_eq!(listed[0]["id"], renewed["id"]);
    let id = renewed["id"].as_str().unwrap();
    root.ok("DELETE", &format!("/v1/tokens/{id}"), None);
    assert!(!is_signed_in(&bearer(&renewed)));

    let dana = person(&server, &root, "dana", &[]);
    dana.ok("POST", "/v1/auth/logout", None);
    assert!(!is_signed_in(&dana));

    let dana = server.sign_in("dana", PASSWORD);
    let change = |body| root.ok("PATCH", "/v1/accounts/dana", Some(body));
    change(json!({ "enabled": false }));
    assert_eq!(try_sign_in(&server, "dana", PASSWORD, None).0, 401);
    change(json!({ "enabled": true }));
    assert!(!is_signed_in(&dana));

    let dana = server.sign_in("dana", PASSWORD);
    let elsewhere = server.sign_in("dana", PASSWORD);
    let passwords = |old| json!({ "current_password": old, "new_password": "the second one" });
    let wrong = dana.call("PUT", "/v1/auth/password", Some(passwords("a guess")));
    assert_eq!(wrong.0, 400);
    dana.ok("PUT", "/v1/auth/password", Some(passwords(PASSWORD)));
    assert!(!is_signed_in(&dana) && !is_signed_in(&elsewhere));

    let dana = server.sign_in("dana", "the second one");
    root.ok("DELETE", "/v1/accounts/dana", None);
    assert!(!is_signed_in(&dana));
}

#[test]
fn a_token_cannot_be_stretched() {
    let (server, root) = start("admin.max_sign_in_age = '1h'");
    let end = |issued: &Value| -> jiff::Timestamp {
        issued["expires_at"].as_str().unwrap().parse().unwrap()
    };
    let bearer = |issued: &Value| server.api_with(issued["token"].as_str().unwrap());
    let slack = jiff::SignedDuration::from_mins(1);
    system(&server, &root, "robot", &[]);
    let tokens = "/v1/accounts/robot/tokens";
    let brief = root.ok("POST", tokens, Some(json!({ "lifetime_seconds": 600 })));
    let own = bearer(&brief).ok("POST", tokens, Some(json!({})));
    assert!(end(&own) < end(&brief) + slack);

    let dana = person(&server, &root, "dana", &["desk"]);
    let dana = bearer(&dana.ok("POST", "/v1/auth/renew", None));
    let deny = json!({ "effect": "deny", "roles": ["desk"], "actions": ["auth:login"] });
    let deny = add_rule(&root, deny);
    assert_eq!(status(&dana, "POST", "/v1/auth/renew"), 403);
    root.ok("DELETE", &deny, None);

    server.reload_with("admin.max_sign_in_age = '1s'");
    let mut dana = dana;
    wait_until("renewing ends", || {
        let (status, renewed) = dana.call("POST", "/v1/auth/renew", None);
        if status == 200 {
            dana = bearer(&renewed);
        }
        status == 401
    });
}

#[test]
fn self_service_and_steering_do_not_push_changes_out_of_the_audit_log() {
    let (server, root) = start("admin.max_audit_events = 10");
    let robot = system(&server, &root, "robot", &["probe"]);
    for _ in 0..12 {
        robot.ok("POST", "/v1/accounts/robot/tokens", Some(json!({})));
        assert_eq!(status(&root, "DELETE", "/v1/traces/1"), 404);
    }
    assert_eq!(events(&root, "trace_stop").len(), 10);
    assert_eq!(events(&root, "role_added")[0]["details"]["role"], "probe");
}

#[test]
fn managing_accounts_or_tokens_is_no_way_to_more_rights() {
    let (server, root) = start("");
    let clerk = person(&server, &root, "clerk", &["clerk"]);
    let plain = system(&server, &root, "plain", &[]);
    system(&server, &root, "mighty", &["admin"]);
    let actions = ["accounts:create", "accounts:update", "tokens:issue"];
    allow(&root, "clerk", &actions);

    let create = |key: &str, labels: &[&str]| {
        let account = json!({ "username": "new", "password": PASSWORD, key: labels });
        clerk.call("POST", "/v1/accounts", Some(account)).0
    };
    assert_eq!(create("roles", &["admin"]), 403);
    assert_eq!(create("tags", &["env:lab"]), 403);
    assert_eq!(create("roles", &[]), 201);
    let change = |body| clerk.call("PATCH", "/v1/accounts/root", Some(body)).0;
    assert_eq!(change(json!({ "password": PASSWORD })), 403);
    assert_eq!(change(json!({ "roles": [] })), 400);

    let issue = |api: &Api, name| {
        let path = format!("/v1/accounts/{name}/tokens");
        api.call("POST", &path, Some(json!({}))).0
    };
    assert_eq!(issue(&clerk, "plain"), 403);
    let delegation = json!({
        "effect": "allow", "roles": ["deployer"], "actions": ["tokens:issue"], "service_names": ["plain"],
    });
    add_rule(&root, delegation);
    let deployer = person(&server, &root, "deployer", &["deployer"]);
    assert_eq!(issue(&deployer, "plain"), 201);
    assert_eq!(issue(&deployer, "mighty"), 403);
    assert_eq!(issue(&clerk, "mighty"), 403);
    assert_eq!(issue(&clerk, "root"), 400);
    assert_eq!(issue(&plain, "plain"), 201);
    assert_eq!(issue(&plain, "mighty"), 403);
}

#[test]
fn a_system_token_cannot_outlive_its_age_by_renewing_or_issuing() {
    let (server, root) =
        start("admin.max_system_token_age = '10h'\nadmin.system_token_lifetime = '1h'");
    let robot = system(&server, &root, "robot", &[]);
    let age_by_hours = |hours: i64| {
        let update = format!(
            "UPDATE radgate_admin_tokens SET first_issued_at = first_issued_at - {}",
            hours * 3_600_000
        );
        sqlite(&server.config.path("state/admin.db"), &update);
    };
    let bearer = |issued: Value| server.api_with(issued["token"].as_str().unwrap());
    age_by_hours(9);
    let robot = bearer(robot.ok("POST", "/v1/auth/renew", None));
    age_by_hours(1);
    let (status, failure) = robot.call("POST", "/v1/auth/renew", None);
    assert_eq!(status, 401);
    assert_contains(&failure.to_string(), "have a new one issued");

    let issue = |by: &Api| bearer(by.ok("POST", "/v1/accounts/robot/tokens", Some(json!({}))));
    assert_eq!(issue(&robot).call("POST", "/v1/auth/renew", None).0, 401);
    issue(&root).ok("POST", "/v1/auth/renew", None);
}

#[test]
fn no_secret_is_in_a_reply_the_log_or_the_database() {
    let (server, root) = start("");
    let robot = system(&server, &root, "robot", &[]);
    let seed = enroll(&root, ROOT_PASSWORD).1["secret"].clone();
    try_sign_in(
        &server,
        "typed-in-the-wrong-field",
        "a wrong password",
        None,
    );
    root.ok("POST", "/v1/traces", Some(json!({ "subject": "alice" })));
    assert_eq!(alice_gets(&server, &[]), ACCEPT);

    let mut shown = String::new();
    for (method, route) in operations(&server) {
        for id in ["root", "robot", "1"].iter().filter(|_| method == "GET") {
            shown += &root.send("GET", &route.replace("{id}", id), "").1;
        }
    }
    server.wait_for_log("user=alice");
    shown += &server.log();
    assert_contains(&shown, "login_failed");
    assert!(!shown.contains("$argon2") && !shown.contains(seed.as_str().unwrap()));

    assert_eq!(server.config.mode("state/admin.db"), 0o600);
    let stored = server.config.read("state/admin.db") + &server.config.read("state/admin.db-wal");
    assert_contains(&stored, "$argon2id$");
    let secrets = [
        "typed-in-the-wrong-field",
        "a wrong password",
        ROOT_PASSWORD,
        SECRET,
        "wonderland",
        seed.as_str().unwrap(),
        &root.token,
        &robot.token,
    ];
    assert_lacks(&(shown + &stored), &secrets);
}
