//! A client's own site, and the listeners that it may use.

mod counters;
mod dynamic;

use std::io::Read;

use crate::support::*;

/// The site `partner`, in which alice has the password `wholesale`.
pub(crate) fn with_partner_site(config: Config) -> Config {
    let users = "alice Cleartext-Password := wholesale\n\tFilter-Id = partner\n";
    config.file("partner-users", users).toml(
        "modules.partner-files = { type = 'files', filename = 'partner-users' }
         sites.partner = { authorize = ['partner-files', 'chap', 'pap'], authenticate = ['pap', 'chap'] }",
    )
}

/// Sends a login, and waits until the server has discarded it.
#[track_caller]
pub(crate) fn assert_unknown(server: &Server, nas: &Nas, source: &str) -> String {
    nas.send(&nas.alice(&[]));
    let line = server.wait_for_log(&format!("reason=unknown-client from={source}:"));
    nas.assert_nothing_received();
    line
}

#[test]
fn a_clients_site_runs_in_place_of_the_listeners() {
    let config = with_partner_site(Config::new());
    let listener = config.auth.address();
    let server = config
        .toml(format!(
            "listen = [{{ address = '{listener}', site = 'partner' }}]
             clients.own = {{ address = '127.0.0.2', secret = '{SECRET}', site = 'default' }}"
        ))
        .start();
    let (partner, own) = (server.nas(), server.nas_at("127.0.0.2"));
    partner.expect(&partner.alice(&[]), REJECT);
    partner.expect(&partner.pap("alice", "wholesale", &[]), ACCEPT);
    own.expect(&own.alice(&[]), ACCEPT);
    own.expect(&own.pap("alice", "wholesale", &[]), REJECT);
    let request = "User-Name = alice, User-Password = wonderland, Packet-Src-IP-Address = ";
    let explain = |source| server.config.explain(&format!("{request}{source}"));
    assert_contains(&explain("127.0.0.2"), "Access-Accept");
    assert_contains(&explain("127.0.0.1"), "Access-Reject");

    server.config.merge("sections.name = 'main'");
    server.config.assert_refused(&["unknown site `default`"]);
    server.reload_with("clients.own.site = 'main'");
    own.expect(&own.alice(&[]), ACCEPT);
}

#[test]
fn a_listener_takes_only_the_clients_of_its_list_and_its_transport() {
    let (config, other) = (Config::new(), Port::reserve());
    let (usual, apart) = (config.auth.address(), other.address());
    let server = config
        .toml(format!(
            "listen = [{{ address = '{usual}' }}, {{ address = '{usual}', transport = 'tcp' }},
                       {{ address = '{apart}', client_list = 'apart' }}]
             [clients]
             twin = {{ address = '127.0.0.1', secret = 'secret-of-the-twin', client_lists = ['apart'] }}
             wide = {{ address = '127.0.1.0/24', secret = '{SECRET}', client_lists = ['default', 'apart'] }}
             narrow = {{ address = '127.0.1.1', secret = 'secret-of-the-narrow' }}
             usual = {{ address = '127.0.0.2', secret = '{SECRET}' }}
             apart = {{ address = '127.0.0.3', secret = '{SECRET}', client_lists = 'apart' }}
             stream = {{ address = '127.0.0.4', secret = '{SECRET}', transports = ['tcp'] }}"
        ))
        .start();
    for (source, listener, secret) in [
        ("127.0.0.1", usual, SECRET),
        ("127.0.0.1", apart, "secret-of-the-twin"),
        ("127.0.1.1", usual, "secret-of-the-narrow"),
        ("127.0.1.1", apart, SECRET),
        ("127.0.1.2", usual, SECRET),
    ] {
        let nas = Nas::new(source, listener, secret);
        nas.expect(&nas.alice(&[]), ACCEPT);
    }
    for (source, listener) in [
        ("127.0.0.2", apart),
        ("127.0.0.3", usual),
        ("127.0.0.4", usual),
    ] {
        assert_unknown(&server, &Nas::new(source, listener, SECRET), source);
    }
    let over_tcp = server.radclient().over_tcp();
    let reply = over_tcp.auth("User-Name = alice, User-Password = wonderland");
    assert_eq!(reply.code, "Access-Accept");
    server.reload_with("clients.nas.transports = ['udp']");
    assert_eq!(connect(usual).unwrap().read(&mut [0]).unwrap(), 0);
    server.wait_for_log("reason=unknown-client from=127.0.0.1:");
}

#[test]
fn mistakes_in_where_a_client_belongs_are_errors() {
    let twin = format!(
        "clients.twin = {{ address = '127.0.0.1', secret = '{SECRET}', transports = ['udp'] }}"
    );
    for (settings, message) in [
        ("clients.nas.site = 'nowhere'", "unknown site `nowhere`"),
        (
            "clients.nas.client_lists = ['few']",
            "unknown client list `few`",
        ),
        ("clients.nas.client_lists = []", "needs at least one name"),
        ("clients.nas.transports = ['sctp']", "sctp"),
        (&twin, "has the same address as"),
        (
            "clients.nas.dynamic.site = 'default'",
            "a dynamic network has no secret",
        ),
        (
            "clients.net = { address = '10.0.0.0/8', dynamic = {} }",
            "`site`",
        ),
    ] {
        Config::new().toml(settings).assert_refused(&[message]);
    }
}

#[test]
fn response_delay_replaces_the_delay_of_one_reject() {
    let server = Config::new()
        .users(
            "quick Auth-Type := Reject\n\tFreeRADIUS-Response-Delay = 0, FreeRADIUS-Response-Delay-USec = 9000000
brief Auth-Type := Reject\n\tFreeRADIUS-Response-Delay-USec = 300000
slow Auth-Type := Reject\n\tFreeRADIUS-Response-Delay = 1
welcome Auth-Type := Accept\n\tFreeRADIUS-Response-Delay = 9",
        )
        .toml("server.reject_delay = '1h'")
        .start();
    let (nas, sent) = (server.nas(), std::time::Instant::now());
    let logins =
        ["other", "slow", "brief", "quick", "welcome"].map(|name| nas.pap(name, "pw", &[]));
    nas.send_all(&logins[..3]);
    for (login, least) in [(&logins[2], 300), (&logins[1], 1000)] {
        assert!(nas.wait(login, REJECT).attributes().is_empty());
        assert!(sent.elapsed().as_millis() >= least);
    }
    let sent = std::time::Instant::now();
    nas.expect(&logins[3], REJECT);
    nas.expect(&logins[4], ACCEPT);
    assert!(sent.elapsed().as_secs() < 9);
    nas.assert_nothing_pending();
}
