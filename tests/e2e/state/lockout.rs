//! `lockout`.

use super::fixture::*;
use crate::support::*;

super::on_every_engine!(failures_at_any_server_add_up_until_a_success);

fn failures_at_any_server_add_up_until_a_success(engine: &mut Engine) {
    let start = || {
        engine
            .config()
            .toml(LOCKOUT)
            .users("bob Cleartext-Password := pw")
            .start()
    };
    let (one, two) = (start(), start());
    for _ in 0..2 {
        guess(&one, "alice", &[]);
        guess(&two, "alice", &[]);
        assert_eq!(alice_gets(&one, &[]), ACCEPT);
    }
    guess(&one, "alice", &[]);
    guess(&two, "ALICE ", &[]);
    guess(&one, "alice", &[attr(EAP_MESSAGE, [2, 0, 0, 5, 1])]);
    assert_eq!(alice_gets(&two, &[]), REJECT);
    two.wait_for_log("locked out after 3 failed logins");
    let nas = two.nas();
    nas.expect(&nas.pap("bob", "pw", &[]), ACCEPT);
}

#[test]
fn a_lock_ends_although_the_user_keeps_trying_and_its_record_is_swept() {
    let engine = Engine::sqlite();
    let server = engine
        .config()
        .toml(LOCKOUT)
        .toml("modules.lockout.duration = '300ms'")
        .start();
    // On a busy machine a lock may end before it is seen.
    wait_until("alice is locked out", || {
        for _ in 0..3 {
            guess(&server, "alice", &[]);
        }
        alice_gets(&server, &[]) == REJECT
    });
    wait_until("the lock ends", || alice_gets(&server, &[]) == ACCEPT);
    wait_until("the record is gone", || {
        engine.query("SELECT count(*) FROM radgate_records", "") == "0"
    });
}

#[test]
fn a_key_counts_something_else_than_the_account() {
    let config = Config::new().toml(LOCKOUT);
    let server = config
        .toml("modules.lockout.key = '%{Calling-Station-Id}'")
        .start();
    for name in ["a", "b", "c"] {
        guess(&server, name, &[device("guesser")]);
    }
    assert_eq!(alice_gets(&server, &[device("guesser")]), REJECT);
    assert_eq!(alice_gets(&server, &[device("another")]), ACCEPT);
}

#[test]
fn a_failure_of_an_earlier_module_is_not_the_users() {
    let config = Config::new().toml(LOCKOUT);
    let server = config
        .toml("sections.authorize = ['fail', 'lockout']")
        .start();
    for _ in 0..3 {
        assert_eq!(alice_gets(&server, &[]), REJECT);
    }
    server.reload_with(LOCKOUT);
    assert_eq!(alice_gets(&server, &[]), ACCEPT);
}

#[test]
fn an_outage_is_not_held_against_the_user() {
    let engine = Engine::sqlite();
    let policy = "policy authorize { if (NAS-Port) { return fail } }";
    let config = engine.config().toml(LOCKOUT).policy(policy);
    let server = config
        .toml("sections.authorize = ['files', 'lockout', 'policy', 'pap']")
        .start();
    for _ in 0..3 {
        guess(&server, "alice", &[integer(NAS_PORT, 1)]);
    }
    assert_eq!(alice_gets(&server, &[]), ACCEPT);
}
