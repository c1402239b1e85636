//! The counters of each client.

use crate::support::*;

fn start(limit: usize) -> (Server, Port) {
    let (config, status) = (Config::new(), Port::reserve());
    let (auth, acct) = (config.auth.address(), config.acct.address());
    let config = config.toml(format!(
        "server.max_counted_clients = {limit}
         listen = [{{ address = '{auth}' }}, {{ type = 'acct', address = '{acct}' }},
                   {{ type = 'status', address = '{}' }}]
         clients.other = {{ address = '127.0.1.0/24', secret = '{SECRET}' }}
         clients.third = {{ address = '127.0.0.3', secret = '{SECRET}' }}",
        status.address()
    ));
    let server = config.with_admin().start();
    for (source, rejects) in [("127.0.0.1", 1), ("127.0.1.7", 2), ("127.0.0.3", 3)] {
        let nas = server.nas_at(source);
        let login = nas.alice(&[]);
        nas.expect(&login, ACCEPT);
        nas.expect(&login, ACCEPT);
        for _ in 0..rejects {
            nas.expect(&nas.pap("alice", "wrong", &[]), REJECT);
        }
    }
    (server, status)
}

#[test]
fn metrics_have_as_many_clients_as_are_asked_for() {
    let (server, _status) = start(2);
    server.reload_with(format!(
        "clients.added = {{ address = '127.0.0.4', secret = '{SECRET}' }}"
    ));
    let (_, metrics) = server.http_get("/metrics");
    for line in [
        r#"requests_total{client="nas",address="127.0.0.1/32",type="auth",result="reject"} 1"#,
        r#"requests_total{client="other",address="127.0.1.0/24",type="auth",result="reject"} 2"#,
        r#"requests_total{client="other",address="127.0.1.0/24",type="auth",result="accept"} 1"#,
        r#"drops_total{client="other",address="127.0.1.0/24",reason="duplicate"} 1"#,
    ] {
        assert_contains(&metrics, &format!("\nradgate_client_{line}\n"));
    }
    assert_lacks(&metrics, &["third", "added", r#"/24",type="acct""#]);
    server.reload_with("server.max_counted_clients = 0");
    assert_lacks(&server.http_get("/metrics").1, &["client=\""]);
}

#[test]
fn status_server_tells_of_other_clients_only_on_a_status_listener() {
    let (server, status) = start(2);
    let ask = |listener: &Port, whose: &str| {
        let request = format!(
            "FreeRADIUS-Statistics-Type = 33, FreeRADIUS-Stats-Client-{whose}, Message-Authenticator = 0x00"
        );
        let reply = server
            .radclient()
            .send(listener.address(), "status", &request);
        assert_eq!(reply.attributes[2], "FreeRADIUS-Total-Access-Rejects = 6");
        reply.attributes[10..].join("\n")
    };
    for whose in ["IP-Address = 127.0.1.9", "Number = 1"] {
        let of_other = ask(&status, whose);
        for line in [
            "IP-Address = 127.0.1.0",
            "Netmask = 24",
            "Requests = 4",
            "Rejects = 2",
        ] {
            assert_contains(&of_other, line);
        }
        assert_contains(&ask(&server.config.auth, whose), "No such client");
    }
    assert_contains(
        &ask(&server.config.auth, "IP-Address = 127.0.0.1"),
        "Rejects = 1",
    );
    assert_contains(
        &ask(&status, "IP-Address = 127.0.0.3"),
        "max_counted_clients",
    );
    assert_contains(&ask(&status, "Number = 3"), "No such client");

    let nas = Nas::new("127.0.0.1", status.address(), SECRET);
    nas.expect_silence(&nas.alice(&[]));
}
