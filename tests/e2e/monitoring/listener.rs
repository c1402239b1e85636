use std::io::{Read, Write};

use super::*;

/// Replaces the listeners by an auth listener and these admin listeners.
fn set_admin(config: &Config, listeners: &[(&Port, &str)]) {
    let mut text = format!("listen = [{{ address = '{}' }}", config.auth.address());
    for (port, more) in listeners {
        text += &format!(
            ", {{ type = 'admin', address = '{}', {more} }}",
            port.address()
        );
    }
    config.merge(text + "]");
}

fn is_healthy(mut stream: impl Read + Write) -> bool {
    let mut status = [0; 12];
    stream
        .write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        .is_ok()
        && stream.read_exact(&mut status).is_ok()
        && status.ends_with(b"200")
}

fn answers(port: &Port) -> bool {
    connect(port.address()).is_ok_and(is_healthy)
}

fn answers_https(port: &Port, authority: &Authority, name: &str, own: Option<&Identity>) -> bool {
    let client = tls_client(&authority.path("ca.pem"), own).build();
    let stream = connect(port.address()).unwrap();
    client.connect(name, stream).is_ok_and(is_healthy)
}

#[test]
fn a_reload_adds_moves_and_removes_it() {
    let (server, first, second) = (Config::new().start(), Port::reserve(), Port::reserve());
    set_admin(&server.config, &[(&first, "")]);
    server.reload();
    assert!(answers(&first));
    set_admin(&server.config, &[(&second, "")]);
    server.reload();
    assert!(!answers(&first) && answers(&second));

    let _taken = std::net::TcpListener::bind(first.address()).unwrap();
    set_admin(&server.config, &[(&first, "")]);
    assert_contains(&server.try_reload(), "cannot listen");
    assert!(answers(&second));
    set_admin(&server.config, &[]);
    server.reload();
    assert!(!answers(&second));
}

#[test]
fn https_takes_a_new_certificate_and_can_ask_for_the_callers() {
    let (config, port, authority) = (Config::new(), Port::reserve(), Authority::new());
    let old = authority.issue("old.example");
    let new = authority.issue("new.example");
    set_admin(&config, &[(&port, &old.one_way_listener())]);
    let server = config.start();
    assert!(answers_https(&port, &authority, "old.example", None));
    assert!(!answers(&port));
    set_admin(&server.config, &[(&port, &new.listener())]);
    server.reload();
    assert!(!answers_https(&port, &authority, "new.example", None));
    assert!(answers_https(&port, &authority, "new.example", Some(&old)));
}

#[test]
fn connections_are_bounded_and_a_silent_one_is_closed() {
    let (config, port) = (Config::new(), Port::reserve());
    set_admin(
        &config,
        &[(&port, "max_connections = 1, stall_timeout = '1h'")],
    );
    let server = config.start();
    let held = connect(port.address()).unwrap();
    assert!(is_healthy(&held));
    assert!(!answers(&port));
    server.wait_for_log("too-many-connections");
    drop(held);
    wait_until("there is room again", || answers(&port));

    set_admin(&server.config, &[(&port, "stall_timeout = '100ms'")]);
    server.reload();
    let mut silent = connect(port.address()).unwrap();
    silent.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn check_knows_the_listener() {
    let with = |listener: &str| {
        let auth = "{ address = '127.0.0.1:1812', transport = 'tcp' }";
        Config::new().toml(format!("listen = [{auth}, {{ {listener} }}]"))
    };
    let warns = |listener| {
        let output = with(listener).check().succeeds();
        output.contains("in clear text")
    };
    assert!(!warns("type = 'admin'"));
    assert!(warns("type = 'admin', address = '0.0.0.0:9812'"));
    for (listener, message) in [
        (
            "type = 'admin', address = '127.0.0.1:1812'",
            "already takes this address",
        ),
        (
            "type = 'admin', transport = 'tls'",
            "HTTPS needs a `certificate`",
        ),
        ("type = 'admin', transport = 'udp'", "`tcp`"),
        ("type = 'admim', address = '127.0.0.1:9812'", "`admin`"),
    ] {
        with(listener).assert_refused(&[message]);
    }
}

#[test]
fn a_reload_through_the_api_gives_its_diagnostics() {
    let server = Config::new().with_admin().start();
    let (api, nas) = (server.api(), server.nas());
    server.config.write("users", "bob No-Such-Attribute := 1\n");
    let (_, outcome) = api.call("POST", "/v1/reload", None);
    assert_eq!(outcome["applied"], false, "{outcome}");
    assert_contains(&outcome["diagnostics"].to_string(), "users:1");
    assert_eq!(metric(&server, "radgate_last_reload_successful"), Some(0.0));
    nas.expect(&nas.alice(&[]), ACCEPT);

    server
        .config
        .write("users", "bob Cleartext-Password := builder\n");
    assert_eq!(api.ok("POST", "/v1/reload", None)["applied"], true);
    assert_eq!(metric(&server, "radgate_last_reload_successful"), Some(1.0));
    nas.expect(&nas.pap("bob", "builder", &[]), ACCEPT);
}

#[test]
fn a_server_that_is_stopping_is_not_ready() {
    let home = Home::manual("home");
    let mut server = Config::new().proxy_to(&[&home]).with_admin().start();
    let nas = server.nas();
    nas.send(&nas.pap("bob@example.com", "any", &[]));
    let waiting = home.take();
    wait_for_metric(&server, r#"radgate_waiting_requests{queue="login"}"#, 1.0);
    server.signal(Signal::SIGTERM);
    wait_until("it is not ready", || server.http_get("/readyz").0 == 503);
    home.answer(&waiting, ACCEPT, &[]);
    assert_eq!(server.wait().code(), Some(0));
}
