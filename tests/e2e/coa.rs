//! CoA and Disconnect (RFC 5176): received, proxied, relayed and sent. FreeRADIUS plays the NAS.

use crate::support::*;

/// Adds a coa listener, and gives the client the secret that the peers in `support` have.
fn with_coa_listener(config: Config, coa: &Port) -> Config {
    let (acct, coa) = (config.acct.address(), coa.address());
    config.toml(format!(
        "listen = [{{ type = 'acct', address = '{acct}' }}, {{ type = 'coa', address = '{coa}' }}]
         clients.nas.secret = '{HOME_SECRET}'"
    ))
}

fn send(server: &Server, to: &Port, kind: &str, attributes: &str) -> Printed {
    server
        .config
        .radclient(HOME_SECRET)
        .send(to.address(), kind, attributes)
}

#[test]
fn the_sections_decide_between_ack_and_nak() {
    let coa = Port::reserve();
    let policy = r#"
        policy recv-coa {
            if (User-Name == "gone") { return notfound }
            if (User-Name == "boss") { return reject }
            if (User-Name == "elsewhere") { return noop }
        }
        policy send-coa { reply .= { Reply-Message = "%{reply:Packet-Type}" } }"#;
    let config = Config::new()
        .policy(policy)
        .toml("sections.recv-coa = ['policy']\nsections.send-coa = ['policy']");
    let server = with_coa_listener(config, &coa).start();

    send(
        &server,
        &coa,
        "coa",
        "User-Name = ann, State = 0x07, Proxy-State = 0x01, Message-Authenticator = 0x00",
    )
    .assert_is(
        "CoA-ACK",
        &[
            "State = 0x07",
            r#"Reply-Message = "CoA-ACK""#,
            "Proxy-State = 0x01",
        ],
    );
    for (name, cause) in [
        ("gone", "Session-Context-Not-Found"),
        ("boss", "Administratively-Prohibited"),
        ("elsewhere", "Proxy-Request-Not-Routable"),
    ] {
        let expected = [
            &format!("Error-Cause = {cause}"),
            r#"Reply-Message = "Disconnect-NAK""#,
        ];
        send(&server, &coa, "disconnect", &format!("User-Name = {name}"))
            .assert_is("Disconnect-NAK", &expected);
    }
    assert_contains(&server.wait_for_log("user=boss"), "policy.txt:4");
}

#[test]
fn a_stale_or_forged_request_is_discarded() {
    let coa = Port::reserve();
    let server = with_coa_listener(Config::new().toml("sections.recv-coa = ['ok']"), &coa).start();
    let now = now();
    let request = |id, stamp, secret| {
        Packet::build(
            COA_REQUEST,
            id,
            &[0; 16],
            &[integer(EVENT_TIMESTAMP, stamp)],
            secret,
        )
    };
    let nas = Nas::new("127.0.0.1", coa.address(), HOME_SECRET);

    nas.send(&request(1, now - 3600, HOME_SECRET));
    server.wait_for_log("stale-event-timestamp");
    nas.send(&request(2, now, "another-secret-altogether"));
    server.wait_for_log("wrong-authenticator");
    nas.assert_nothing_received();
    send(&server, &coa, "coa", &format!("Event-Timestamp = {now}")).assert_is("CoA-ACK", &[]);
}

#[test]
fn a_request_is_proxied_by_its_realm() {
    let (coa, nas_port) = (Port::reserve(), Port::reserve());
    let nas = freeradius_as_nas(&nas_port);
    let config = Config::new().toml(nas.realm()).toml(format!(
        "sections.recv-coa = ['suffix']\nhome_servers.freeradius.coa_address = '{}'",
        nas_port.address()
    ));
    let server = with_coa_listener(config, &coa).start();

    send(
        &server,
        &coa,
        "coa",
        "User-Name = 'ann@example.com', Filter-Id = slow",
    )
    .assert_is("CoA-ACK", &[]);
    assert_contains(
        &nas.config.read("detail"),
        "\tUser-Name = \"ann\"\n\tFilter-Id = \"slow\"\n",
    );
}

#[test]
fn a_request_is_relayed_only_to_a_client() {
    let (coa, nas_port) = (Port::reserve(), Port::reserve());
    let nas = freeradius_as_nas(&nas_port);
    let config = Config::new().toml(format!(
        "sections.recv-coa = ['coa']\nclients.nas.coa_port = {nas_port}"
    ));
    let server = with_coa_listener(config, &coa).start();

    send(
        &server,
        &coa,
        "disconnect",
        "User-Name = ann, NAS-IP-Address = 127.0.0.1",
    )
    .assert_is("Disconnect-ACK", &[]);
    send(&server, &coa, "coa", "User-Name = bo, NAS-Identifier = nas").assert_is("CoA-ACK", &[]);
    assert_contains(&nas.config.read("detail"), "User-Name = \"bo\"");
    let refused = send(
        &server,
        &coa,
        "coa",
        "User-Name = cy, NAS-IP-Address = 127.0.0.99",
    );
    assert_eq!(refused.code, "CoA-NAK");
    server.wait_for_log("127.0.0.99 is not a client");
}

#[test]
fn a_policy_changes_the_session_in_hand() {
    let nas_port = Port::reserve();
    let nas = freeradius_as_nas(&nas_port);
    let server = Config::new()
        .policy("policy accounting { if (Acct-Input-Gigawords > 9) { module throttle } }")
        .toml(format!(
            "sections.accounting = ['policy']
             clients.nas = {{ secret = '{HOME_SECRET}', coa_port = {nas_port} }}
             modules.throttle = {{ type = 'coa', attributes = {{ Filter-Id = 'slow-%{{User-Name}}' }} }}"
        ))
        .start();
    let record = "Acct-Status-Type = Interim-Update, User-Name = ann, Acct-Session-Id = s1, Acct-Input-Gigawords = 10";

    send(&server, &server.config.acct, "acct", record).assert_is("Accounting-Response", &[]);
    assert_contains(&server.wait_for_log("Sent CoA-Request"), "CoA-ACK from nas");
    let received = nas.config.read("detail");
    assert_contains(
        &received,
        "\tAcct-Session-Id = \"s1\"\n\tFilter-Id = \"slow-ann\"\n\tEvent-Timestamp",
    );
    assert_lacks(&received, &["Gigawords"]);
}

#[test]
fn a_nak_is_a_reject_for_a_module_that_waits() {
    let nas = Home::scripted("nas", |_| {
        Some((DISCONNECT_NAK, vec![integer(ERROR_CAUSE, 503)]))
    });
    let server = Config::new()
        .policy("policy accounting { if (module disconnect == reject) { reply .= { Reply-Message = refused } } }")
        .toml("sections.accounting = ['policy']\nmodules.disconnect.wait = true")
        .with_coa_nas(&nas)
        .start();

    send(
        &server,
        &server.config.acct,
        "acct",
        "Acct-Status-Type = Start, Acct-Session-Id = s1",
    )
    .assert_is("Accounting-Response", &[r#"Reply-Message = "refused""#]);
    assert_contains(
        &server.wait_for_log("Sent Disconnect-Request"),
        "Session-Context-Not-Found",
    );
}

#[test]
fn a_record_can_end_its_own_session() {
    let nas = mock_nas();
    let config = Config::new().toml("sections.accounting = ['disconnect']");
    let server = config.with_coa_nas(&nas).start();

    let acct = server.coa_client_nas();
    acct.expect(&acct.record("s1", &[]), ACCT_RESPONSE);
    let request = nas.take();
    assert_eq!(request.code(), DISCONNECT_REQUEST);
    assert_eq!(request.text(ACCT_SESSION_ID), "s1");
    server.wait_for_log("Disconnect-ACK from nas");
}
