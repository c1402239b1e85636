//! More requests than a home server, or our room for it, can take.

use crate::support::*;

const BOB: &str = "bob@example.com";

/// With a `post-proxy-fail` that would turn any other failure into an accept.
fn forgiving(config: Config) -> Config {
    config
        .policy("policy post-proxy-fail { control = { Response-Packet-Type := Access-Accept } }")
        .toml("sections.post-proxy-fail = ['policy']")
}

#[test]
fn a_full_server_is_a_discard_that_leaves_no_mark() {
    let home = Home::manual("one");
    let server = forgiving(Config::new().proxy_to(&[&home]))
        .toml("home_servers.one.max_outstanding = 1")
        .start();
    let nas = server.nas();
    let [first, second] = [(); 2].map(|()| nas.pap(BOB, "pw", &[]));
    nas.send(&first);
    let seen = home.take();
    nas.send(&second);
    assert_contains(&server.wait_for_log("reason=overloaded"), "max_outstanding");
    nas.assert_nothing_pending();
    home.answer(&seen, ACCEPT, &[]);
    nas.wait(&first, ACCEPT);

    nas.send(&second);
    home.answer(&home.take(), ACCEPT, &[]);
    nas.wait(&second, ACCEPT);
    assert_lacks(&server.log(), &["zombie"]);
}

#[test]
fn a_conversation_goes_first_and_never_to_another_server() {
    let (home, other) = (Home::manual("one"), Home::accepting("two"));
    let server = Config::new()
        .proxy_to(&[&home, &other])
        .toml("home_servers.one.max_outstanding = 1")
        .start();
    let nas = server.nas();
    let [first, second] = ["first", "second"].map(|state| {
        let request = nas.pap(BOB, "pw", &[]);
        nas.send(&request);
        home.answer(&home.take(), CHALLENGE, &[attr(STATE, state)]);
        nas.wait(&request, CHALLENGE);
        nas.pap(BOB, "code", &[attr(STATE, state)])
    });
    nas.send(&nas.pap(BOB, "pw", &[]));
    home.take();
    assert_eq!(login(&server, BOB, "pw", ACCEPT).text(REPLY_MESSAGE), "two");

    nas.send(&first);
    assert_eq!(home.take().text(STATE), "first");
    nas.send(&second);
    server.wait_for_log("reason=overloaded");
    assert_eq!(other.requests().len(), 1);
}

#[test]
fn stuck_servers_leave_room_for_another_realm() {
    let stuck = ["one", "two", "three"].map(Home::manual);
    let live = Home::accepting("live");
    let server = Config::new()
        .proxy_to(&stuck.each_ref())
        .toml(live.table())
        .toml(
            "server = { max_requests = 64, workers = 1 }
             pools.other.servers = ['live']
             realms.'example.net'.pool = 'other'",
        )
        .start();
    let nas = server.nas();
    for _ in 0..100 {
        nas.send(&nas.pap(BOB, "pw", &[]));
    }
    assert_contains(&server.wait_for_log("reason=overloaded"), "still free");
    login(&server, "bob@example.net", "pw", ACCEPT);
    login(&server, "alice", "wonderland", ACCEPT);
    wait_until("each has its share", || {
        stuck.each_ref().map(|home| home.requests().len()) == [33, 16, 8]
    });
}

#[test]
fn a_server_that_says_that_it_is_overloaded_causes_no_reject() {
    let home = Home::scripted("one", |_| {
        Some((PROTOCOL_ERROR, vec![integer(ERROR_CAUSE, 506)]))
    });
    let server = forgiving(Config::new().proxy_to(&[&home])).start();
    let nas = server.nas();
    nas.send(&nas.pap(BOB, "pw", &[]));
    assert_contains(
        &server.wait_for_log("reason=overloaded"),
        "Resources-Unavailable",
    );
    nas.assert_nothing_pending();
}
