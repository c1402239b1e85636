//! Protocol-Error (RFC 7930), as we send it and as we take it.

use super::wire::Wire;
use super::*;

const BOB: &str = "bob@example.com";

fn refusing(name: &str, cause: u32) -> Home {
    Home::scripted(name, move |_| {
        Some((PROTOCOL_ERROR, vec![integer(ERROR_CAUSE, cause)]))
    })
}

/// A response window that no test would sit out, so only the error can bring on the next server.
fn fail_over(homes: &[&Home]) -> Server {
    let long_waits =
        "home_servers.first.response_window = '100s'\nserver.max_request_time = '200s'";
    let config = Config::new().proxy_to(homes).toml(long_waits);
    config.toml("server.log_auth = true").start()
}

#[test]
fn a_server_that_cannot_route_stays_alive_and_the_next_is_asked_at_once() {
    for cause in [406, 502, 505, 506] {
        let (first, second) = (refusing("first", cause), Home::accepting("second"));
        let server = fail_over(&[&first, &second]);
        for _ in 0..2 {
            let accept = login(&server, BOB, "pw", ACCEPT);
            assert_eq!(accept.text(REPLY_MESSAGE), "second");
        }
        let books = server.acct_nas();
        books.expect(&books.record("one", &[attr(USER_NAME, BOB)]), ACCT_RESPONSE);
        assert_eq!((first.requests().len(), second.requests().len()), (3, 3));
        assert_lacks(&server.log(), &["zombie", "Discarded"]);
    }
}

#[test]
fn a_fault_in_the_request_is_neither_tried_elsewhere_nor_passed_on() {
    let (first, second) = (refusing("first", 404), Home::accepting("second"));
    let server = fail_over(&[&first, &second]);
    assert!(
        login(&server, BOB, "pw", REJECT)
            .all(ERROR_CAUSE)
            .is_empty()
    );
    server.wait_for_log("first answered with Protocol-Error (Error-Cause = Invalid-Request)");
    let books = server.acct_nas();
    books.send(&books.record("one", &[attr(USER_NAME, BOB)]));
    server.wait_for_log("reason=unanswered");
    books.assert_nothing_received();
    assert!(second.requests().is_empty());
}

#[test]
fn an_unsigned_error_does_not_teach_us_to_take_unsigned_accepts() {
    let (first, second) = (Home::manual("first"), Home::accepting("second"));
    let server = fail_over(&[&first, &second]);
    server.reload_with("home_servers.first.require_message_authenticator = 'auto'");
    let nas = server.nas();
    let request = nas.pap(BOB, "pw", &[]);
    nas.send(&request);
    let seen = first.take();
    first.send(&seen, &seen.reply(PROTOCOL_ERROR, &[]));
    nas.wait(&request, ACCEPT);
    assert_lacks(&server.log(), &["require_message_authenticator is false"]);
}

#[test]
fn a_listener_answers_a_type_that_it_does_not_take() {
    let server = listening("transport = 'tcp', type = 'auth'").start();
    let mut wire = Wire::tcp(&server);
    let record = wire.nas.record("one", &[attr(PROXY_STATE, "kept")]);
    let error = wire.expect(&record, PROTOCOL_ERROR);
    assert_eq!(error.integer(ERROR_CAUSE), 406);
    assert_eq!(error.one(241), [4, 0, 0, 0, ACCT_REQUEST]);
    assert_eq!(error.text(PROXY_STATE), "kept");
    wire.log_in();

    let address = server.config.auth.address().to_string();
    let mut client = radgate(&["client", "-s", "-P", "tcp", &address, "acct", SECRET]);
    let output = run(&mut client, "Acct-Status-Type = Start").exits_with(1);
    for part in [
        "Received Protocol-Error",
        "Error-Cause = Unsupported-Extension",
        "Rejected      : 1",
    ] {
        assert_contains(&output, part);
    }
}

#[test]
fn over_tls_a_record_goes_on_from_a_server_that_takes_only_logins() {
    let own = Authority::new();
    let identity = own.issue("radius.example.org");
    let far = listening(&format!("type = 'auth', {}", identity.listener())).start();
    let second = Home::accepting("second");
    let server = proxying(far.config.auth.address(), &identity.home(""))
        .toml(second.table())
        .toml("pools.main.servers = ['far', 'second']\nserver.max_request_time = '200s'")
        .start();
    let books = server.acct_nas();
    books.expect(&books.record("one", &[attr(USER_NAME, BOB)]), ACCT_RESPONSE);
    assert_eq!(second.requests().len(), 1);
    login(&server, "alice@example.com", "wonderland", ACCEPT);
    assert_lacks(&server.log(), &["zombie", "Discarded"]);
}
