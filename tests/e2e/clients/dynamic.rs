//! Clients that are looked up when they first speak.

use std::io::{Read, Write};

use super::{assert_unknown, with_partner_site};
use crate::sql::store::sqlite;
use crate::support::*;

const LOOK_UP: &str = r#"
policy authorize {
    control = { Tmp-String-0 := "%{sql:INSERT INTO asked VALUES ('%{Packet-Src-IP-Address}%{User-Name}')}" }
    control = { Tmp-String-1 := "%{sql:SELECT network FROM routers WHERE sender = '%{Packet-Src-IP-Address}'}" }
    if (control:Tmp-String-1 =~ "/") {
        control = {
            FreeRADIUS-Client-IP-Prefix := "%{control:Tmp-String-1}"
            FreeRADIUS-Client-Shortname := "router-%{Packet-Src-IP-Address}"
            FreeRADIUS-Client-Secret := "%{sql:SELECT secret FROM routers WHERE sender = '%{Packet-Src-IP-Address}'}"
            FreeRADIUS-Client-Virtual-Server := "%{sql:SELECT site FROM routers WHERE sender = '%{Packet-Src-IP-Address}'}"
            FreeRADIUS-Client-Require-MA := yes
        }
        return ok
    }
    return notfound
}"#;

/// 127.0.0.0/24 is dynamic, inside a client that has all of loopback.
fn config(settings: &str) -> Config {
    let config = with_partner_site(Config::new());
    let (path, listener) = (config.path("routers.db"), config.auth.address());
    sqlite(
        &path,
        "CREATE TABLE asked (sender); CREATE TABLE routers (sender, network, secret, site)",
    );
    config.policy(LOOK_UP).toml(format!(
        "listen = [{{ address = '{listener}' }}, {{ address = '{listener}', transport = 'tcp' }}]
         modules.sql.url = 'sqlite:{}'
         sites.find.authorize = ['policy']
         clients.nas.address = '127.0.0.0/8'
         clients.routers = {{ address = '127.0.0.0/24', dynamic = {{ site = 'find', {settings} }} }}",
        path.display()
    ))
}

fn query(server: &Server, sql: &str) -> String {
    sqlite(&server.config.path("routers.db"), sql)
        .trim()
        .to_owned()
}

fn add(server: &Server, [sender, network, secret, site]: [&str; 4]) {
    query(
        server,
        &format!("INSERT INTO routers VALUES ('{sender}', '{network}', '{secret}', '{site}')"),
    );
}

#[test]
fn the_first_packets_are_answered_after_one_look_up() {
    let mut server = config("lifetime = '0s'").start_traced();
    add(
        &server,
        ["127.0.0.2", "127.0.0.2/31", "secret-of-the-router", ""],
    );
    add(&server, ["127.0.0.4", "127.0.0.4/32", SECRET, "partner"]);
    let router = |source| Nas::new(source, server.config.auth.address(), "secret-of-the-router");
    let (nas, neighbour) = (router("127.0.0.2"), router("127.0.0.3"));
    let logins: Vec<_> = (0..20).map(|_| nas.alice(&[])).collect();
    nas.expect_all(&logins, ACCEPT);
    neighbour.expect(&neighbour.alice(&[]), ACCEPT);
    nas.expect_silence(&nas.unsigned_alice(&[]));
    assert_eq!(query(&server, "SELECT * FROM asked"), "127.0.0.2");
    server.wait_for_log("client=router-127.0.0.2");

    let partner = server.nas_at("127.0.0.4");
    partner.expect(&partner.pap("alice", "wholesale", &[]), ACCEPT);
    partner.expect(&partner.alice(&[]), REJECT);

    query(&server, "DELETE FROM routers");
    nas.expect(&nas.alice(&[]), ACCEPT);
    server.reload();
    assert_unknown(&server, &nas, "127.0.0.2");
    assert_lacks(&server.stop(), &["secret-of-the-router"]);
}

#[test]
fn a_look_up_that_fails_admits_nobody_and_is_not_repeated_at_once() {
    let server = config("retry_interval = '1h', max_clients = 1").start();
    for (row, cause) in [
        (["127.0.0.2", "", SECRET, ""], "has found no client"),
        (
            ["127.0.0.3", "127.0.0.9/32", SECRET, ""],
            "does not hold the sender's address",
        ),
        (
            ["127.0.0.4", "127.0.0.0/16", SECRET, ""],
            "not inside the dynamic network",
        ),
        (
            ["127.0.0.5", "127.0.0.5/32", "", ""],
            "no FreeRADIUS-Client-Secret",
        ),
        (
            ["127.0.0.6", "127.0.0.6/32", SECRET, "nowhere"],
            "`nowhere`, which is no site",
        ),
    ] {
        add(&server, row);
        assert_contains(
            &assert_unknown(&server, &server.nas_at(row[0]), row[0]),
            cause,
        );
    }
    query(&server, "DELETE FROM routers; DELETE FROM asked");
    for sender in ["127.0.0.2", "127.0.0.7", "127.0.0.8"] {
        add(&server, [sender, &format!("{sender}/32"), SECRET, ""]);
    }
    let [refused, first, second] =
        ["127.0.0.2", "127.0.0.7", "127.0.0.8"].map(|it| server.nas_at(it));
    refused.send(&refused.alice(&[]));
    server.nas_at("127.0.0.9").send(&Packet(vec![1, 2, 3]));
    first.expect(&first.alice(&[]), ACCEPT);
    assert_contains(
        &assert_unknown(&server, &second, "127.0.0.8"),
        "max_clients",
    );
    refused.assert_nothing_received();
    let outside = server.nas_at("127.0.1.1");
    outside.expect(&outside.alice(&[]), ACCEPT);
    assert_eq!(query(&server, "SELECT * FROM asked"), "127.0.0.7");

    let request = "User-Name = alice, Packet-Src-IP-Address = 127.0.0.7";
    let explained = run(&mut server.config.command("explain"), request);
    assert_contains(&explained.output, "dynamic network");
}

#[test]
fn a_connection_outlasts_its_clients_lifetime_only_while_the_client_is_found() {
    let server = config("lifetime = '1s'").start();
    add(&server, ["127.0.0.1", "127.0.0.1/32", SECRET, ""]);
    let (nas, mut stream) = (server.nas(), connect(server.config.auth.address()).unwrap());
    for lookups in [1, 2] {
        wait_until("it has been looked up", || {
            server.log_lines("Dynamic client added").len() >= lookups
        });
        stream.write_all(&nas.alice(&[]).0).unwrap();
        let mut reply = [0; 38];
        stream.read_exact(&mut reply).unwrap();
        assert_eq!(reply[0], ACCEPT);
    }
    query(&server, "DELETE FROM routers");
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    assert_unknown(&server, &nas, "127.0.0.1");
}
