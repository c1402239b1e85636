//! How the entries of a section combine, and sites.

use std::collections::BTreeSet;

use crate::support::*;

/// Each of the modules `a` and `b` accepts anybody, and puts its name in the reply.
fn with_two_stores(authorize: &str) -> Config {
    let entry = |name| format!("DEFAULT Auth-Type := Accept\n\tReply-Message += {name}\n");
    Config::new()
        .file("a", entry("a"))
        .file("b", entry("b"))
        .toml(format!(
            "sections.authorize = {authorize}
         modules.a = {{ type = 'files', filename = 'a' }}
         modules.b = {{ type = 'files', filename = 'b' }}
         modules.broken = {{ type = 'always', rcode = 'fail' }}"
        ))
}

/// The code of a login, and which of the stores ran.
fn log_in(nas: &Nas) -> (u8, String) {
    let reply = nas.exchange(&nas.alice(&[]));
    (
        reply.code(),
        String::from_utf8(reply.all(REPLY_MESSAGE).concat()).unwrap(),
    )
}

#[track_caller]
fn assert_outcome(authorize: &str, code: u8, stores: &str) {
    let server = with_two_stores(authorize).start();
    assert_eq!(log_in(&server.nas()), (code, stores.into()), "{authorize}");
}

#[test]
fn a_stop_code_ends_the_section() {
    for code in ["ok", "updated", "noop", "notfound"] {
        assert_outcome(&format!("['a', '{code}', 'b']"), ACCEPT, "ab");
    }
    for code in ["reject", "fail", "invalid", "userlock", "handled", "broken"] {
        assert_outcome(&format!("['a', '{code}', 'b']"), REJECT, "a");
    }
}

#[test]
fn an_override_replaces_just_its_code() {
    assert_outcome(
        "[{ module = 'notfound', notfound = 'reject' }, 'a']",
        REJECT,
        "",
    );
    assert_outcome(
        "[{ module = 'noop', notfound = 'reject' }, 'a']",
        ACCEPT,
        "a",
    );
    assert_outcome("[{ module = 'broken', fail = 'noop' }, 'a']", ACCEPT, "a");
}

#[test]
fn redundant_moves_on_only_after_a_failure() {
    assert_outcome("[{ redundant = ['a', 'b'] }]", ACCEPT, "a");
    assert_outcome("[{ redundant = ['broken', 'b', 'a'] }]", ACCEPT, "b");
    assert_outcome("[{ redundant = ['reject', 'b'] }]", REJECT, "");
    assert_outcome("[{ redundant = ['broken', 'fail'] }, 'a']", REJECT, "");
}

#[test]
fn load_balance_runs_one_module_and_uses_them_all() {
    let server = with_two_stores("[{ load-balance = ['a', 'b'] }]").start();
    let nas = server.nas();
    let outcomes: BTreeSet<_> = (0..64).map(|_| log_in(&nas)).collect();
    assert_eq!(
        outcomes,
        [(ACCEPT, "a".into()), (ACCEPT, "b".into())].into()
    );
}

#[test]
fn a_listener_runs_its_own_site() {
    let (config, guest_port) = (with_two_stores("['a']"), Port::reserve());
    let (usual, guest) = (config.auth.address(), guest_port.address());
    let server = config
        .toml(format!(
            "listen = [{{ type = 'auth', address = '{usual}' }}, {{ type = 'auth', address = '{guest}', site = 'guest' }}]
             sites.guest.authorize = ['b']"
        ))
        .start();
    assert_eq!(log_in(&server.nas()), (ACCEPT, "a".into()));
    assert_eq!(
        log_in(&Nas::new("127.0.0.1", guest, SECRET)),
        (ACCEPT, "b".into())
    );
}

#[test]
fn an_unknown_module_or_site_is_refused() {
    Config::new()
        .toml("sections.authorize = ['filse']")
        .assert_refused(&["radiusd.toml:", "did you mean `files`?"]);
    let config = Config::new();
    let listen = format!(
        "listen = [{{ type = 'auth', address = '{}', site = 'nowhere' }}]",
        config.auth.address()
    );
    config
        .toml(listen)
        .assert_refused(&["radiusd.toml:", "nowhere"]);
}

#[test]
fn a_named_expr_instance_calculates() {
    let server = Config::new()
        .toml("modules.sum.type = 'expr'\nsections.post-auth = ['policy']")
        .policy(
            r#"policy post-auth { reply = { Session-Timeout = "%{sum:%{NAS-Port} + 1 * 60}" } }"#,
        )
        .start();
    let nas = server.nas();
    let reply = nas.expect(&nas.alice(&[integer(NAS_PORT, 2)]), ACCEPT);
    assert_eq!(reply.integer(SESSION_TIMEOUT), 180);
}
