//! Which server of a pool gets a request.

use std::collections::BTreeSet;

use crate::support::*;

fn pool(kind: &str, homes: &[Home; 2]) -> Config {
    Config::new().proxy_to(&homes.each_ref()).toml(format!(
        "pools.main.type = '{kind}'\nclients.nas.address = '127.0.0.0/24'"
    ))
}

fn two_homes() -> [Home; 2] {
    ["one", "two"].map(Home::accepting)
}

fn served_by(nas: &Nas, user: usize) -> String {
    nas.expect(&nas.pap(format!("u{user}@example.com"), "pw", &[]), ACCEPT)
        .text(REPLY_MESSAGE)
}

/// `log_in(key, round)` must reach one server for each key, and both servers over all the keys.
#[track_caller]
fn assert_sticks_and_spreads(log_in: impl Fn(usize, usize) -> String) {
    let mut used = BTreeSet::new();
    for key in 0..32 {
        let homes: BTreeSet<_> = (0..4).map(|round| log_in(key, round)).collect();
        assert_eq!(homes.len(), 1, "servers used for key {key}");
        used.extend(homes);
    }
    assert_eq!(used.len(), 2);
}

#[test]
fn fail_over_prefers_the_first() {
    let homes = two_homes();
    let server = pool("fail-over", &homes).start();
    assert!((0..10).all(|user| served_by(&server.nas(), user) == "one"));
}

#[test]
fn load_balance_shares_the_work() {
    let homes = two_homes();
    let server = pool("load-balance", &homes).start();
    let nas = server.nas();
    let first_share = (0..200)
        .filter(|&user| served_by(&nas, user) == "one")
        .count();
    assert!((40..=160).contains(&first_share), "{first_share} of 200");
}

#[test]
fn client_balance_goes_by_address() {
    let homes = two_homes();
    let server = pool("client-balance", &homes).start();
    assert_sticks_and_spreads(|key, round| {
        served_by(&server.nas_at(&format!("127.0.0.{}", key + 1)), round)
    });
}

#[test]
fn client_port_balance_goes_by_address_and_port() {
    let homes = two_homes();
    let server = pool("client-port-balance", &homes).start();
    let sockets: Vec<_> = (0..32).map(|_| server.nas()).collect();
    assert_sticks_and_spreads(|key, round| served_by(&sockets[key], round));
}

#[test]
fn keyed_balance_goes_by_the_key() {
    let homes = two_homes();
    let server = pool("keyed-balance", &homes)
        .users("DEFAULT Load-Balance-Key := \"%{User-Name}\"")
        .start();
    assert_sticks_and_spreads(|key, _| served_by(&server.nas(), key));
}

#[test]
fn an_eap_conversation_stays_on_one_server_even_across_a_reload() {
    let homes = ["one", "two"].map(|name| {
        Home::scripted(name, move |_| {
            let state = attr(STATE, rand::random::<[u8; 16]>());
            Some((
                CHALLENGE,
                vec![
                    attr(EAP_MESSAGE, b"\x01\x02\x00\x06\x0d\x20"),
                    state,
                    attr(CLASS, name),
                ],
            ))
        })
    });
    let server = pool("load-balance", &homes).start();
    let nas = server.nas();
    for user in 0..5 {
        let mut more = vec![attr(EAP_MESSAGE, b"\x02\x02\x00\x06\x0d\x00")];
        let mut used = BTreeSet::new();
        for round in 0..4 {
            let challenge =
                nas.expect(&nas.login(format!("u{user}@example.com"), &more), CHALLENGE);
            used.insert(challenge.text(CLASS));
            more.truncate(1);
            more.push(attr(STATE, challenge.one(STATE)));
            if round == 1 {
                server.reload();
            }
        }
        assert_eq!(used.len(), 1);
    }
}

#[test]
fn a_full_server_passes_work_to_the_next() {
    let homes = [Home::manual("one"), Home::accepting("two")];
    let server = pool("fail-over", &homes)
        .toml("home_servers.one.max_outstanding = 1")
        .start();
    let nas = server.nas();
    nas.send(&nas.pap("bob@example.com", "pw", &[]));
    homes[0].take();
    assert_eq!(served_by(&nas, 0), "two");
    assert_eq!(homes[0].requests().len(), 1);
}
