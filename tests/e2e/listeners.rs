//! Which address a request may come from and go to.

use std::net::SocketAddr;

use crate::support::*;

fn listening_on(hosts: &[&str]) -> Config {
    let config = Config::new();
    let port = config.auth.number;
    let tables: String = hosts
        .iter()
        .map(|host| format!("[[listen]]\ntype = 'auth'\naddress = '{host}:{port}'\n"))
        .collect();
    config.toml(tables).toml(format!(
        "clients.six = {{ address = '::/0', secret = '{SECRET}' }}"
    ))
}

/// The NAS insists that each reply comes from the address that it asked.
fn log_in_twice(server: &Server, source: &str, destination: &str) {
    let destination = SocketAddr::new(destination.parse().unwrap(), server.config.auth.number);
    let nas = Nas::new(source, destination, SECRET);
    let request = nas.alice(&[]);
    assert_eq!(nas.expect(&request, ACCEPT), nas.expect(&request, ACCEPT));
}

#[test]
fn a_wildcard_replies_from_the_address_asked() {
    in_own_namespace(|| {
        let server = listening_on(&["0.0.0.0"]).start();
        for destination in ["127.0.0.2", "127.0.0.1", "127.9.9.9"] {
            log_in_twice(&server, "127.0.0.1", destination);
        }
    });
}

#[test]
fn a_dual_stack_wildcard_unmaps_ipv4() {
    in_own_namespace(|| {
        must_run(
            "ip",
            &["address", "add", "2001:db8::7/128", "dev", "lo", "nodad"],
        );
        let server = listening_on(&["[::]"]).start();
        log_in_twice(&server, "127.0.0.1", "127.0.0.2");
        log_in_twice(&server, "::1", "2001:db8::7");
        server.wait_for_log("client=nas from=127.0.0.1:");
        server.wait_for_log("client=six from=[::1]:");
    });
}

#[test]
fn both_wildcards_share_a_port() {
    in_own_namespace(|| {
        let server = listening_on(&["[::]", "0.0.0.0"]).start();
        log_in_twice(&server, "127.0.0.1", "127.0.0.2");
        log_in_twice(&server, "::1", "::1");
    });
}

#[test]
fn a_reload_widens_a_listener_to_the_wildcard() {
    in_own_namespace(|| {
        let server = Config::new().start();
        let port = &server.config.auth;
        server.reload_with(format!(
            "listen = [{{ type = 'auth', address = '0.0.0.0:{port}' }}]"
        ));
        log_in_twice(&server, "127.0.0.1", "127.0.0.2");
        log_in_twice(&server, "127.0.0.1", "127.0.0.1");
    });
}

#[test]
fn the_demo_secret_draws_a_warning_off_loopback() {
    in_own_namespace(|| {
        let log = |host, network| {
            let client =
                format!("clients.nas = {{ address = '{network}', secret = 'testing123' }}");
            listening_on(&[host]).toml(client).start().stop()
        };
        assert_contains(&log("0.0.0.0", "192.0.2.0/24"), "demo secret");
        assert!(!log("127.0.0.1", "127.0.0.1/32").contains("demo secret"));
    });
}

#[test]
fn the_longest_client_prefix_wins_in_either_order() {
    let network = "clients.network = { address = '127.0.0.0/8', secret = 'secret-of-the-network' }";
    let host = "clients.host = { address = '127.0.0.2/32', secret = 'secret-of-the-host' }";
    for [first, second] in [[network, host], [host, network]] {
        let server = Config::new().toml(first).toml(second).start();
        let nas = |source, secret| Nas::new(source, server.config.auth.address(), secret);
        for nas in [
            nas("127.0.0.2", "secret-of-the-host"),
            nas("127.0.0.3", "secret-of-the-network"),
        ] {
            nas.expect(&nas.alice(&[]), ACCEPT);
        }
        let confused = nas("127.0.0.2", "secret-of-the-network");
        confused.send(&confused.alice(&[]));
        assert_contains(
            &server.wait_for_log("wrong-message-authenticator"),
            "peer=host",
        );
        confused.assert_nothing_received();
    }
}

#[test]
fn a_stranger_is_logged_once_and_counted_each_time() {
    let mut server = Config::new().toml("server.workers = 1").start();
    let stranger = server.nas_at("127.0.0.77");
    for _ in 0..20 {
        stranger.send(&stranger.alice(&[]));
    }
    server.nas().assert_nothing_pending();
    stranger.assert_nothing_received();
    assert_contains(&server.stop(), "reason=unknown-client total=20");
    let lines = server.log_lines("127.0.0.77");
    assert!((1..5).contains(&lines.len()), "{lines:?}");
    assert_contains(&lines[0], "add a [clients.NAME] table");
}

#[test]
fn a_listener_takes_only_its_own_kind_of_packet() {
    let server = Config::new().start();
    let (auth, acct) = (server.nas(), server.acct_nas());
    auth.expect_silence(&auth.record("s1", &[]));
    acct.expect_silence(&acct.alice(&[]));
    server.wait_for_log("reason=wrong-packet-type");
}

#[test]
fn a_port_in_use_stops_the_start_with_a_hint() {
    let server = Config::new().start();
    let output = run(&mut server.config.command("serve"), "").exits_with(1);
    assert_contains(&output, "radiusd.toml:");
    assert_contains(&output, "is another RADIUS server running?");
    assert_eq!(server.config.check().code, Some(0), "check binds nothing");
}
