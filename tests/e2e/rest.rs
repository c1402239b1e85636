//! The `rest` module against a web server on loopback.

use serde_json::{Value, json};

use crate::support::*;

/// Asks the service in `authorize`, and then checks any stored password.
fn config(port: &Port) -> Config {
    Config::new().toml(format!(
        "sections.authorize = ['rest', 'files', 'pap']\n[modules.rest]\ntimeout = '20s'\n\
         url = 'http://127.0.0.1:{port}/api'\nauthorize = {{ method = 'GET', path = '/users/%{{User-Name}}' }}"
    ))
}

fn web() -> (Web, Port) {
    let port = Port::reserve();
    (Web::start(&port, None), port)
}

fn body_of_only_call(web: &Web) -> Value {
    let calls = web.calls();
    assert_eq!(calls.len(), 1);
    assert_contains(&calls[0].head, "content-type: application/json");
    serde_json::from_str(&calls[0].body).unwrap()
}

#[test]
fn an_answer_sets_attributes_without_expansion() {
    let (web, port) = web();
    let answer = json!({
        "status": "found",
        "control:Cleartext-Password": "builder",
        "Session-Timeout": 60,
        "Idle-Timeout": null,
        "reply:Filter-Id": { "op": ":=", "value": ["one", "%{User-Password}"] },
    });
    web.answer(200, &answer.to_string());
    let server = config(&port).start();
    let reply = login(&server, "bob", "builder", ACCEPT);
    assert_eq!(reply.integer(SESSION_TIMEOUT), 60);
    assert_eq!(reply.all(FILTER_ID), [&b"one"[..], b"%{User-Password}"]);
    login(&server, "bob", "wrecker", REJECT);
    assert_contains(&web.calls()[0].head, "GET /api/users/bob HTTP/1.1");
}

#[test]
fn the_status_is_the_code_and_a_bad_answer_fails() {
    let (web, port) = web();
    let server = config(&port).start();
    let huge = " ".repeat(300_000);
    // `files` knows alice, so she gets in unless the code stops the section.
    for (status, body, code, logged) in [
        (404, "<html>", ACCEPT, "user=alice"),
        (404, &huge, ACCEPT, "user=alice"),
        (401, "<html>", REJECT, "status 401"),
        (403, "", REJECT, "status 403"),
        (500, "", REJECT, "status 500"),
        (
            302,
            "",
            REJECT,
            "status 302 Found; redirects are not followed",
        ),
        (200, "<html>", REJECT, "not a JSON object"),
        (
            200,
            r#"{"control:Expiraton": 1}"#,
            REJECT,
            "`control:Expiraton` in the answer",
        ),
        (
            200,
            r#"{"Session-Timeout": "soon"}"#,
            REJECT,
            "does not fit",
        ),
        (200, &huge, REJECT, "longer than 262144 octets"),
    ] {
        web.answer(status, body);
        login(&server, "alice", "wonderland", code);
        server.wait_for_log(logged);
        assert_eq!(web.calls().len(), 1);
    }
    web.answer(401, r#"{"Reply-Message": "unpaid"}"#);
    assert_eq!(
        login(&server, "alice", "wonderland", REJECT).text(REPLY_MESSAGE),
        "unpaid"
    );
}

#[test]
fn a_name_stays_one_segment_and_one_parameter() {
    let (web, port) = web();
    let server = config(&port)
        .toml("modules.rest.authorize.path = '/users/%{User-Name}?n=%{User-Name}'")
        .start();
    login(&server, "a/b?c&d=#e %2f\r\né", "pw", REJECT);
    let escaped = "a%2Fb%3Fc%26d%3D%23e%20%252f%0D%0A%C3%A9";
    assert_contains(
        &web.calls()[0].head,
        &format!("GET /api/users/{escaped}?n={escaped} "),
    );
    for name in [".", "..", "../admin"] {
        login(&server, name, "pw", REJECT);
    }
    let nas = server.nas();
    nas.expect(&nas.request(ACCESS_REQUEST, &[signature()]), REJECT);
    server.wait_for_log("an expansion in `path` is empty");
    assert!(web.calls().is_empty());
}

#[test]
fn the_service_checks_a_password_that_stays_one_json_string() {
    let (web, port) = web();
    let server = Config::new()
        .toml(format!(
            "sections = {{ authorize = ['rest'], authenticate = ['rest'] }}\n[modules.rest]\n\
             url = 'http://127.0.0.1:{port}'\ntimeout = '20s'\n\
             authenticate.body = {{ user = '%{{User-Name}}', password = '%{{User-Password}}' }}"
        ))
        .start();
    let (name, password) = (r#"bob","admin":"yes"#, "\\\"\n");
    login(&server, name, password, ACCEPT);
    assert_eq!(
        body_of_only_call(&web),
        json!({ "user": name, "password": password })
    );
    login(&server, "bob", "\0", REJECT);
    let explained = server.config.explain("User-Name = bob, User-Password = pw");
    assert_contains(&explained, "would send a POST");
    assert!(web.calls().is_empty());
    web.answer(401, "");
    login(&server, "bob", "wrong", REJECT);
}

#[test]
fn the_whole_request_goes_without_its_password() {
    let (web, port) = web();
    let server = config(&port)
        .toml("modules.rest.authorize.method = 'POST'")
        .start();
    let nas = server.nas();
    nas.expect(
        &nas.alice(&[integer(NAS_PORT, 7), attr(CLASS, [1]), attr(CLASS, [2])]),
        ACCEPT,
    );
    let expected = json!({
        "User-Name": { "type": "string", "value": ["alice"] },
        "NAS-Port": { "type": "integer", "value": [7] },
        "Class": { "type": "octets", "value": ["0x01", "0x02"] },
    });
    assert_eq!(body_of_only_call(&web), expected);
}

#[test]
fn a_record_is_acknowledged_only_if_the_service_takes_it() {
    let (web, port) = web();
    let server = config(&port)
        .toml("sections.accounting = ['rest']\nmodules.rest.accounting.path = '/acct'")
        .start();
    let nas = server.acct_nas();
    nas.expect(&nas.record("taken", &[]), ACCT_RESPONSE);
    assert_eq!(
        body_of_only_call(&web)["Acct-Session-Id"]["value"],
        json!(["taken"])
    );
    web.answer(404, "");
    nas.send(&nas.record("lost", &[]));
    server.wait_for_log("status 404");
    nas.assert_nothing_pending();
}

#[test]
fn an_outage_is_logged_once_without_credentials_and_heals() {
    let port = Port::reserve();
    let mut server = config(&port)
        .file(
            "url",
            format!("http://me:hush@127.0.0.1:{port}/api?key=hush"),
        )
        .file("token", "hush\n")
        .toml("modules.rest = { url.file = 'url', headers.X-Token.file = 'token' }")
        .start();
    login(&server, "alice", "wonderland", REJECT);
    login(&server, "alice", "wonderland", REJECT);
    let web = Web::start(&port, None);
    login(&server, "alice", "wonderland", ACCEPT);
    let head = web.calls().remove(0).head;
    for part in [
        "/api/users/alice?key=hush ",
        "x-token: hush\r",
        "authorization: Basic bWU6aHVzaA==",
    ] {
        assert_contains(&head, part);
    }
    server.reload();
    login(&server, "alice", "wonderland", ACCEPT);
    assert_eq!(web.connections(), 1);
    let log = server.stop();
    assert_eq!(log.matches("is down").count(), 1);
    assert_eq!(log.matches("is up again").count(), 1);
    assert_lacks(&log, &["hush"]);
}

#[test]
fn a_body_that_never_ends_meets_the_deadline() {
    let (web, port) = web();
    web.answer_raw("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{");
    let server = config(&port).toml("modules.rest.timeout = '200ms'").start();
    login(&server, "alice", "wonderland", REJECT);
    server.wait_for_log("no answer within 200ms");
}

#[test]
fn https_verifies_the_authority_and_the_name() {
    let (port, ours, other) = (Port::reserve(), Authority::new(), Authority::new());
    let web = Web::start(&port, Some(&ours.issue("web.example")));
    for (host, trusted, code) in [
        ("127.0.0.1", &ours, ACCEPT),
        ("127.0.0.1", &other, REJECT),
        ("localhost", &ours, REJECT),
    ] {
        let ca = trusted.path("ca.pem");
        let server = config(&port)
            .toml(format!(
                "modules.rest = {{ url = 'https://{host}:{port}', tls.ca = {ca:?} }}"
            ))
            .start();
        login(&server, "alice", "wonderland", code);
        assert_eq!(web.calls().len(), usize::from(code == ACCEPT));
        if code == REJECT {
            assert_contains(&server.wait_for_log("is down"), "certificate verify failed");
        }
    }
}

#[test]
fn replay_asks_the_service_but_tells_it_nothing() {
    let (web, port) = web();
    web.answer(200, r#"{"control:Cleartext-Password": "builder"}"#);
    let old =
        config(&port).toml("sections.post-auth = ['rest']\nmodules.rest.post-auth.path = '/seen'");
    let new = config(&port).toml("sections.authorize = ['files', 'pap']");
    let report = crate::replay::report(&old, &new, &[], "User-Name = bob, User-Password = builder");
    let change = &report["groups"][0]["changes"][0];
    assert_eq!(
        [&change["old"], &change["new"]],
        ["Access-Accept", "Access-Reject"]
    );
    let calls = web.calls();
    assert!(!calls.is_empty());
    for call in calls {
        assert_contains(&call.head, "GET /api/users/bob ");
    }
}

#[test]
fn mistakes_in_the_settings_are_named() {
    let port = Port::reserve();
    for (settings, message) in [
        (
            "modules.rest.url = 'http://127.0.0.1/%{User-Name}'",
            "expansions go in a section's `path`",
        ),
        (
            "modules.rest.authorize.path = '%{User-Name}'",
            "must begin with",
        ),
        ("modules.rest.authorize.body.a = 'b'", "a GET has no body"),
        ("modules.rest.authorize.data = 'b'", "a GET has no body"),
        (
            "modules.rest.accounting.body = 'text/xml'",
            "without `data`",
        ),
        ("modules.rest.authorize.username = 'b'", "needs both"),
        ("modules.rest.tls.ca = 'users'", "`tls` has no effect"),
        ("sections.post-auth = ['rest']", "has no `post-auth` table"),
    ] {
        config(&port).toml(settings).assert_refused(&[message]);
    }
}

#[test]
fn a_call_that_may_be_repeated_outlives_its_connection() {
    let timed_out = "HTTP/1.1 408 X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";
    for (call, farewell) in [
        ("method = 'GET'", ""),
        ("method = 'PUT'", ""),
        ("method = 'POST', read_only = true", ""),
        ("method = 'POST', idempotent = true", ""),
        ("method = 'POST'", timed_out),
    ] {
        let (web, port) = web();
        web.close_when_reused(farewell);
        let mut server = config(&port)
            .toml(format!("modules.rest.authorize = {{ {call} }}"))
            .start();
        wait_until("a call is repeated", || {
            login(&server, "alice", "wonderland", ACCEPT);
            web.calls().len() == 2
        });
        assert_lacks(&server.stop(), &["is down"]);
    }
}

#[test]
fn a_post_is_never_sent_twice_and_avoids_idle_connections() {
    let (web, port) = web();
    web.close_when_reused("");
    let server = config(&port)
        .toml("modules.rest.authorize.method = 'POST'")
        .start();
    wait_until("a connection closes under a call", || {
        let code = alice_gets(&server, &[]);
        assert_eq!(web.calls().len(), 1);
        code == REJECT
    });
    login(&server, "alice", "wonderland", ACCEPT);
    std::thread::sleep(std::time::Duration::from_millis(1500));
    login(&server, "alice", "wonderland", ACCEPT);
}

#[test]
fn bodies_as_web_servers_send_them() {
    let (web, port) = web();
    let server = config(&port).start();
    let answer_with = |header: &str, body: &[u8]| {
        let length = body.len();
        let head = format!("HTTP/1.1 200 OK\r\n{header}\r\nContent-Length: {length}\r\n\r\n");
        web.answer_raw([head.as_bytes(), body].concat());
    };
    let message = || login(&server, "alice", "wonderland", ACCEPT).text(REPLY_MESSAGE);
    let (json, latin_1) = (
        r#"{"Reply-Message": "café"}"#,
        b"{\"Reply-Message\": \"caf\xe9\"}",
    );
    let marked = format!("\u{feff}{json}\r\n");
    for (charset, body) in [
        ("utf-8", marked.as_bytes()),
        ("UTF-16", &utf16(&marked, u16::to_le_bytes)),
        ("\"ISO-8859-1\"", latin_1),
        ("ISO-8859-1", json.as_bytes()),
    ] {
        answer_with(
            &format!("Content-Type: application/json;charset={charset}"),
            body,
        );
        assert_eq!(message(), "café", "{charset}");
    }
    let (first, second) = json.split_at(16);
    web.answer_raw(format!(
        "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n\
         10\r\n{first}\r\n{:x}\r\n{second}\r\n0\r\n\r\n",
        second.len()
    ));
    assert_eq!(message(), "café");
    assert_contains(&web.calls()[0].head, "accept-encoding: identity");

    for (header, body, logged) in [
        (
            "Content-Encoding: gzip",
            &b"\x1f\x8b\x08\0"[..],
            "Content-Encoding `gzip`",
        ),
        (
            "Content-Type: text/plain; charset=koi8-r",
            latin_1,
            "character set `koi8-r`",
        ),
        (
            "Content-Type: application/json",
            latin_1,
            "is not text in UTF-8",
        ),
    ] {
        answer_with(header, body);
        login(&server, "alice", "wonderland", REJECT);
        server.wait_for_log(logged);
    }
}

#[test]
fn a_busy_or_broken_service_is_silence_and_a_bad_answer_is_not() {
    let (web, port) = web();
    let server = config(&port)
        .toml("sections.when_backend_down = 'discard'")
        .start();
    let nas = server.nas();
    for (status, reason) in [(429, "reason=overloaded"), (503, "reason=backend-down")] {
        web.answer(status, "");
        nas.send(&nas.alice(&[]));
        assert_contains(&server.wait_for_log(reason), &format!("status {status}"));
        nas.assert_nothing_received();
    }
    for (status, body) in [(400, ""), (200, "<html>")] {
        web.answer(status, body);
        login(&server, "alice", "wonderland", REJECT);
    }
}

#[test]
fn a_user_can_add_no_header_and_cannot_pass_for_another() {
    let (web, port) = web();
    let header = r#"control = { REST-HTTP-Header += "X-Device: %{Calling-Station-Id}" }"#;
    let server = config(&port)
        .policy(format!("policy authorize {{ {header} }}"))
        .toml("sections.authorize = ['policy', 'rest', 'files', 'pap']")
        .toml("modules.rest.authorize = { username = '%{User-Name}', password = 'pw' }")
        .users("DEFAULT Auth-Type := Accept")
        .start();
    let nas = server.nas();
    for (name, device, code) in [
        ("ann", "one\r\nX-Admin: yes", REJECT),
        ("ann:p", "one", REJECT),
        ("ann", "one", ACCEPT),
    ] {
        nas.expect(
            &nas.pap(name, "x", &[attr(CALLING_STATION_ID, device)]),
            code,
        );
    }
    let calls = web.calls();
    assert_eq!(calls.len(), 1);
    assert_contains(&calls[0].head, "x-device: one\r\n");
    assert_contains(&calls[0].head, "authorization: Basic YW5uOnB3\r\n");
}
