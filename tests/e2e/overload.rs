//! More waiting work than the server has room or time for.

use crate::support::*;

const BOB: &str = "bob@example.com";

fn with_room_for_two(home: &Home) -> Server {
    Config::new()
        .proxy_to(&[home])
        .toml("server = { max_requests = 2, workers = 1 }")
        .start()
}

#[test]
fn new_work_is_shed_and_work_in_hand_is_finished() {
    let home = Home::manual("one");
    let server = with_room_for_two(&home);
    let nas = server.nas();
    let [first, second, third] = [(); 3].map(|()| nas.pap(BOB, "pw", &[]));
    let seen = [&first, &second].map(|request| {
        nas.send(request);
        home.take()
    });
    nas.send(&third);
    assert_contains(&server.wait_for_log("reason=overloaded"), "max_requests");
    assert_eq!(home.requests().len(), 2);
    for (request, seen) in [first, second].iter().zip(&seen) {
        home.answer(seen, ACCEPT, &[]);
        nas.wait(request, ACCEPT);
    }

    // What was shed has left no mark, so its retransmission is served.
    nas.send(&third);
    home.answer(&home.take(), ACCEPT, &[]);
    nas.wait(&third, ACCEPT);
}

#[test]
fn stuck_accounting_does_not_starve_logins() {
    let home = Home::manual("one");
    let server = with_room_for_two(&home);
    let (nas, books) = (server.nas(), server.acct_nas());
    for number in 0..10 {
        books.send(&books.record(&format!("s{number}"), &[attr(USER_NAME, BOB)]));
    }
    server.wait_for_log("reason=overloaded");
    assert_eq!([home.take().code(), home.take().code()], [ACCT_REQUEST; 2]);
    let login = nas.pap(BOB, "pw", &[]);
    nas.send(&login);
    home.answer(&home.take(), ACCEPT, &[]);
    nas.wait(&login, ACCEPT);
}

#[test]
fn a_request_is_given_up_at_its_deadline() {
    let home = Home::manual("one");
    let mut server = Config::new()
        .proxy_to(&[&home])
        .toml("server.max_request_time = '200ms'")
        .start();
    let nas = server.nas();
    nas.send(&nas.pap(BOB, "pw", &[]));
    assert_contains(&server.wait_for_log("reason=deadline"), "max_request_time");
    nas.assert_nothing_pending();
    server.stop();
}

/// The module `gate` runs one program at a time, which waits until the file `open` is there.
fn with_gate() -> Config {
    let config = Config::new();
    let (entered, open) = (config.path("entered"), config.path("open"));
    let script = format!("touch {entered:?}; until [ -e {open:?} ]; do sleep 0.02; done");
    config.toml(format!(
        "server.max_queue_time = '50ms'
         modules.gate = {{ type = 'exec', program = '/bin/sh', arguments = ['-c', '{script}'], \
                           max_processes = 1, timeout = '25s' }}"
    ))
}

/// Sends a login that stays inside the gate.
fn occupy_gate(server: &Server, nas: &Nas) -> Packet {
    let login = nas.alice(&[]);
    nas.send(&login);
    wait_until("it runs", || server.config.path("entered").exists());
    login
}

#[test]
fn nothing_can_turn_overload_into_an_answer() {
    let policy = "policy authorize {\n redundant { module gate\n module ok }\n control = { Auth-Type := Accept }\n}";
    for authorize in [
        "'gate'",
        "{ redundant = ['gate', 'ok'] }",
        "{ module = 'gate', fail = 'ok' }",
        "{ module = 'gate', fail = 'reject' }",
        "'policy'",
    ] {
        let server = with_gate()
            .policy(policy)
            .toml(format!(
                "sections.authorize = [{authorize}, 'files', 'pap']"
            ))
            .start();
        let nas = server.nas();
        let inside = occupy_gate(&server, &nas);
        let shed = nas.alice(&[]);
        nas.send(&shed);
        let line = server.wait_for_log("reason=overloaded");
        assert_contains(&line, "gate: its turn did not come within max_queue_time");
        nas.assert_nothing_received();

        server.config.write("open", "");
        nas.wait(&inside, ACCEPT);
        nas.expect(&shed, ACCEPT);
    }
}

#[test]
fn a_login_that_never_waits_is_served_when_the_server_is_full() {
    let home = Home::manual("one");
    let server = with_room_for_two(&home);
    let nas = server.nas();
    for _ in 0..2 {
        nas.send(&nas.pap(BOB, "pw", &[]));
        home.take();
    }
    nas.expect(&nas.alice(&[]), ACCEPT);
}

#[test]
fn a_site_chooses_silence_or_a_reject_when_a_backend_is_down() {
    let mut slapd = Slapd::start("");
    slapd.stop();
    let server = Config::new()
        .toml(slapd.module())
        .toml("sections.authorize = ['ldap', 'files', 'pap']")
        .start();
    let nas = server.nas();
    nas.expect(&nas.alice(&[]), REJECT);

    server.reload_with("sections.when_backend_down = 'discard'");
    let login = nas.alice(&[]);
    nas.send(&login);
    assert_contains(&server.wait_for_log("reason=backend-down"), "ldap: ");
    nas.assert_nothing_received();
    slapd.restart();
    nas.expect(&login, ACCEPT);

    // Once another store has answered, a wrong password is the user's own fault.
    slapd.stop();
    server.reload_with("sections.authorize = [{ redundant = ['ldap', 'files'] }, 'pap']");
    nas.expect(&nas.pap("alice", "wrong", &[]), REJECT);
}

#[test]
fn a_fault_that_one_request_causes_is_no_outage() {
    let query = "print \"%{sql:SELECT json('%{User-Name}')}\"";
    let server = Config::new()
        .policy(format!("policy authorize {{ {query} }}"))
        .toml(
            "modules.sql = {}
             modules.odd = { type = 'exec', program = '/bin/sh', arguments = ['-c', 'exit 99'] }
             sections = { authorize = ['odd'], when_backend_down = 'discard' }",
        )
        .start();
    assert_eq!(alice_gets(&server, &[]), REJECT);
    server.reload_with("sections.authorize = ['policy']");
    assert_eq!(alice_gets(&server, &[]), REJECT);
    server.wait_for_log("malformed JSON");
}
