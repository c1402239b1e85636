//! What is rewritten on the way to a home server and back, and which replies count.

use std::collections::HashSet;
use std::net::UdpSocket;

use crate::support::*;

const BOB: &str = "bob@example.com";

/// A server, its NAS, and a home server that the test plays by hand.
fn by_hand(settings: &str) -> (Server, Nas, Home) {
    let home = Home::manual("one");
    let server = Config::new().proxy_to(&[&home]).toml(settings).start();
    let nas = server.nas();
    (server, nas, home)
}

/// Sends a request, and returns it as sent and as forwarded.
#[track_caller]
fn forward(nas: &Nas, home: &Home, request: Packet) -> (Packet, Seen) {
    nas.send(&request);
    (request, home.take())
}

#[test]
fn the_password_and_the_signatures_are_made_anew() {
    let (_server, nas, home) = by_hand("");
    let password = "a password of more than two blocks of sixteen";
    let unsigned = nas.request(
        ACCESS_REQUEST,
        &[attr(USER_NAME, BOB), attr(USER_PASSWORD, password)],
    );
    let (request, seen) = forward(&nas, &home, unsigned);
    assert_eq!(seen.password(HOME_SECRET), password);
    let (first, second) = (attr(CLASS, b"\0\xff"), attr(CLASS, "second"));
    home.send(
        &seen,
        &seen.reply(ACCEPT, &[first.clone(), signature(), second.clone()]),
    );
    assert_eq!(nas.wait(&request, ACCEPT).attributes(), [first, second]);
}

#[test]
fn our_proxy_state_goes_last_and_does_not_come_back() {
    let (_server, nas, home) = by_hand("");
    for (code, states) in [
        (ACCEPT, &[][..]),
        (ACCEPT, &["z", "a", "a"]),
        (REJECT, &["2", "1"]),
    ] {
        let attributes: Vec<_> = states
            .iter()
            .map(|state| attr(PROXY_STATE, state))
            .collect();
        let (request, seen) = forward(&nas, &home, nas.pap(BOB, "pw", &attributes));
        assert_eq!(
            seen.all(PROXY_STATE).split_last().unwrap().1,
            request.all(PROXY_STATE)
        );
        home.answer(&seen, code, &[]);
        assert_eq!(nas.wait(&request, code).attributes(), attributes);
    }
}

#[test]
fn chap_keeps_its_challenge() {
    let (_server, nas, home) = by_hand("");
    let (request, seen) = forward(&nas, &home, nas.login(BOB, &[attr(CHAP_PASSWORD, [7; 17])]));
    assert_eq!(seen.one(CHAP_CHALLENGE), request.authenticator());
    let own = [attr(CHAP_PASSWORD, [7; 17]), attr(CHAP_CHALLENGE, [9; 20])];
    let (_, seen) = forward(&nas, &home, nas.login(BOB, &own));
    assert_eq!(seen.one(CHAP_PASSWORD), [7; 17]);
    assert_eq!(seen.one(CHAP_CHALLENGE), [9; 20]);
}

#[test]
fn salted_values_are_hidden_anew() {
    let (_server, nas, home) = by_hand("");
    let (request, seen) = forward(&nas, &home, nas.pap(BOB, "pw", &[]));
    let key: Vec<u8> = (1..=30).chain([0, 0]).collect();
    let hidden = |salt| hide_salted(&key, HOME_SECRET, &seen, salt);
    let tunnel = attr(TUNNEL_PASSWORD, [vec![5], hidden(1)].concat());
    home.answer(
        &seen,
        ACCEPT,
        &[
            tunnel,
            vsa(MICROSOFT, attr(16, hidden(2))),
            vsa(MICROSOFT, attr(17, hidden(3))),
        ],
    );

    let reply = nas.wait(&request, ACCEPT);
    let (tag, tunnel) = reply.one(TUNNEL_PASSWORD).split_first().unwrap();
    assert_eq!(*tag, 5);
    let values = [
        tunnel,
        reply.vendor(MICROSOFT, 16)[0],
        reply.vendor(MICROSOFT, 17)[0],
    ];
    for value in values {
        assert_eq!(reveal_salted(value, SECRET, &request), key);
    }
    assert_eq!(
        HashSet::from(values.map(|value| &value[..2])).len(),
        3,
        "distinct salts"
    );
}

#[test]
fn a_challenge_and_its_state_pass_through() {
    let (_server, nas, home) = by_hand("");
    let challenge = [attr(REPLY_MESSAGE, "Code?"), attr(STATE, b"\0opaque\xff")];
    let (request, seen) = forward(&nas, &home, nas.pap(BOB, "pw", &[]));
    home.answer(&seen, CHALLENGE, &challenge);
    assert_eq!(nas.wait(&request, CHALLENGE).attributes(), challenge);
    let (request, seen) = forward(&nas, &home, nas.pap(BOB, "123456", &challenge[1..]));
    assert_eq!(seen.one(STATE), b"\0opaque\xff");
    home.answer(&seen, ACCEPT, &[]);
    nas.wait(&request, ACCEPT);
}

#[test]
fn unknown_and_broken_attributes_pass_untouched_but_empty_ones_do_not() {
    let (_server, nas, home) = by_hand("");
    let numbered = |kind| vsa(EXAMPLE_VENDOR, attr(kind, "sixteen octets!!"));
    let odd = [
        numbered(MESSAGE_AUTHENTICATOR),
        numbered(EAP_MESSAGE),
        numbered(USER_PASSWORD),
        vsa(CISCO, b"\x01\x40short"),
        attr(NAS_PORT, [1; 3]),
    ];
    let with_empty = [&odd[..], &[attr(FILTER_ID, "")]].concat();
    let (request, seen) = forward(&nas, &home, nas.login(BOB, &with_empty));
    let forwarded = seen.attributes();
    assert_eq!(forwarded[1..forwarded.len() - 1], odd);
    home.answer(&seen, ACCEPT, &with_empty);
    assert_eq!(nas.wait(&request, ACCEPT).attributes(), odd);
}

#[test]
fn more_requests_than_identifiers_are_in_flight() {
    let (server, _, home) = by_hand("");
    let nases: Vec<_> = (0..12).map(|_| server.nas()).collect();
    let mut open = Vec::new();
    // In batches, so that no socket buffer overflows.
    for (batch, nas) in nases.iter().enumerate() {
        let requests: Vec<_> = (0..50)
            .map(|n| nas.pap(format!("u{batch}-{n}@example.com"), "pw", &[]))
            .collect();
        nas.send_all(&requests);
        let seen: Vec<_> = requests.iter().map(|_| home.take()).collect();
        open.push((nas, requests, seen));
    }
    let slots: HashSet<_> = home
        .requests()
        .iter()
        .map(|seen| (seen.from, seen.id()))
        .collect();
    assert_eq!(slots.len(), 600);
    for (nas, requests, seen) in open.iter().rev() {
        for seen in seen.iter().rev() {
            home.answer(seen, ACCEPT, &[attr(REPLY_MESSAGE, seen.one(USER_NAME))]);
        }
        for request in requests {
            assert_eq!(
                nas.wait(request, ACCEPT).text(REPLY_MESSAGE) + "@example.com",
                request.text(USER_NAME)
            );
        }
    }
}

#[test]
fn a_retransmission_is_not_proxied_twice() {
    let (_server, nas, home) = by_hand("");
    let (request, seen) = forward(&nas, &home, nas.pap(BOB, "one-time code", &[]));
    nas.expect_silence(&request);
    home.answer(&seen, ACCEPT, &[]);
    let reply = nas.wait(&request, ACCEPT);
    assert_eq!(nas.expect(&request, ACCEPT), reply);
    assert_eq!(home.requests().len(), 1);
}

#[test]
fn forged_replies_are_ignored() {
    let (_server, nas, home) = by_hand("home_servers.one.require_message_authenticator = true");
    let (request, seen) = forward(&nas, &home, nas.pap(BOB, "pw", &[]));
    let accept = seen.reply(ACCEPT, &[signature()]);
    home.send(
        &seen,
        &Packet([&accept.0[..4], &[0; 16], &accept.0[20..]].concat()),
    );
    home.send(
        &seen,
        &seen.reply(ACCEPT, &[attr(MESSAGE_AUTHENTICATOR, [0x55; 16])]),
    );
    home.send(&seen, &seen.reply(ACCEPT, &[]));
    home.send(&seen, &seen.reply(ACCT_RESPONSE, &[signature()]));
    UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .send_to(&accept.0, seen.from)
        .unwrap();
    home.answer(&seen, REJECT, &[attr(REPLY_MESSAGE, "genuine")]);
    assert_eq!(nas.wait(&request, REJECT).text(REPLY_MESSAGE), "genuine");
}

#[test]
fn auto_follows_the_first_reply_of_a_home_server() {
    for (first_reply, outcome) in [(vec![signature()], REJECT), (vec![], ACCEPT)] {
        let (_server, nas, home) = by_hand("");
        let (request, seen) = forward(&nas, &home, nas.pap(BOB, "pw", &[]));
        home.send(&seen, &seen.reply(ACCEPT, &first_reply));
        nas.wait(&request, ACCEPT);

        let (request, seen) = forward(&nas, &home, nas.pap(BOB, "pw", &[]));
        home.send(&seen, &seen.reply(ACCEPT, &[]));
        home.answer(&seen, REJECT, &[]);
        nas.wait(&request, outcome);
    }
}

#[test]
fn a_home_servers_reject_is_not_delayed_again() {
    let (_server, nas, home) = by_hand("server.reject_delay = '600s'");
    let (request, seen) = forward(&nas, &home, nas.pap(BOB, "wrong", &[]));
    home.answer(&seen, REJECT, &[]);
    nas.wait(&request, REJECT);
}

#[test]
fn too_many_proxy_states_end_a_loop() {
    let home = Home::accepting("one");
    let server = Config::new()
        .proxy_to(&[&home])
        .toml("server.max_proxy_hops = 3")
        .start();
    let nas = server.nas();
    for (hops, code) in [(3, ACCEPT), (4, REJECT)] {
        nas.expect(
            &nas.pap(BOB, "pw", &vec![attr(PROXY_STATE, "hop"); hops]),
            code,
        );
    }
    assert_eq!(home.requests().len(), 1);
    assert_contains(&server.wait_for_log("Access-Reject"), "loop");
}

#[test]
fn a_request_is_not_sent_back_where_it_came_from() {
    let home = Home::accepting("one");
    let config = Config::new().proxy_to(&[&home]);
    let address = format!("127.0.0.2:{}", config.auth);
    let server = config
        .toml(format!(
            "listen = [{{ type = 'auth', address = '{address}' }}]"
        ))
        .start();
    let nas = Nas::new(
        &home.address().ip().to_string(),
        address.parse().unwrap(),
        SECRET,
    );
    nas.expect(&nas.pap(BOB, "pw", &[]), REJECT);
    assert!(home.requests().is_empty());

    server.reload_with("home_servers.one.loop_prevention = false");
    nas.expect(&nas.pap(BOB, "pw", &[]), ACCEPT);
}

#[test]
fn accounting_is_acknowledged_only_after_the_home_server_has() {
    let (server, _, home) = by_hand("");
    let nas = server.acct_nas();
    let more = [
        attr(USER_NAME, BOB),
        integer(ACCT_INPUT_OCTETS, 77),
        attr(PROXY_STATE, "hop"),
    ];
    let (request, seen) = forward(&nas, &home, nas.record("s1", &more));
    assert_eq!(seen.text(ACCT_SESSION_ID), "s1");
    assert_eq!(seen.integer(ACCT_INPUT_OCTETS), 77);
    nas.assert_nothing_pending();
    home.answer(&seen, ACCT_RESPONSE, &[]);
    assert_eq!(nas.wait(&request, ACCT_RESPONSE).text(PROXY_STATE), "hop");
}

#[test]
fn the_time_a_record_was_held_is_added_to_its_delay() {
    let (silent, home) = (Home::manual("one"), Home::accepting("two"));
    let server = Config::new()
        .proxy_to(&[&silent, &home])
        .toml("home_servers.one.response_window = '1100ms'")
        .start();
    let nas = server.acct_nas();
    let more = [
        attr(USER_NAME, BOB),
        integer(ACCT_DELAY_TIME, 100),
        integer(EVENT_TIMESTAMP, 1_700_000_000),
    ];
    nas.expect(&nas.record("s1", &more), ACCT_RESPONSE);
    let seen = home.take();
    assert!(
        (101..=130).contains(&seen.integer(ACCT_DELAY_TIME)),
        "{seen:?}"
    );
    assert_eq!(seen.integer(EVENT_TIMESTAMP), 1_700_000_000);
}
