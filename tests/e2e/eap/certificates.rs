use super::*;

#[test]
fn a_certificate_logs_in_under_its_own_name_until_it_is_revoked() {
    let server = config().start();
    server.config.cert(&["issue", "bob"]);
    let device = |version| {
        Supplicant::certified("bob")
            .set("identity", "admin")
            .tls(version)
    };
    for version in ["1.2", "1.3"] {
        let dialogue = device(version).option("-e").log_in(&server);
        assert_eq!(dialogue.assert_accepted().vlans(), ["42"]);
        assert_contains(&dialogue.0, "Session-Id matches EAP-Key-Name");
    }
    server.config.cert(&["revoke", "bob"]);
    server.reload();
    for version in ["1.2", "1.3"] {
        device(version).log_in(&server).assert_refused();
    }
    assert_contains(&server.wait_for_log("EAP refusal sent"), "revoked");
}

#[test]
fn a_certificate_works_inside_a_tunnel() {
    let server = config().start();
    server.config.cert(&["issue", "bob"]);
    for (method, inner) in [("PEAP", "auth=TLS"), ("TTLS", "autheap=TLS")] {
        let device = Supplicant::new(method, inner, "admin", "unused")
            .set("ca_cert2", "certs/ca.pem")
            .set("client_cert2", "certs/issued/bob.pem")
            .set("private_key2", "certs/issued/bob.key");
        for version in ["1.2", "1.3"] {
            assert_eq!(
                device
                    .clone()
                    .tls(version)
                    .log_in(&server)
                    .assert_accepted()
                    .vlans(),
                ["42"]
            );
        }
    }
    assert_contains(&server.wait_for_log("Access-Accept"), "inner_user=bob");
}

#[test]
fn a_policy_decides_by_the_certificate() {
    let policy = r#"policy authorize {
        if (TLS-Client-Cert-Subject-Alt-Name-Upn =~ "@gone\.example$") { return reject }
    }"#;
    let config = with_policy(config(), policy).toml("modules.eap.certificate_identity = ['upn']");
    config.cert(&["issue", "here", "--upn", "ann@here.example"]);
    config.cert(&["issue", "gone", "--upn", "ann@gone.example"]);
    config.cert(&["issue", "nameless"]);
    let server = config.start();
    Supplicant::certified("here")
        .log_in(&server)
        .assert_accepted();
    server.wait_for_log("inner_user=ann@here.example");
    Supplicant::certified("gone")
        .log_in(&server)
        .assert_refused();
    Supplicant::certified("nameless")
        .log_in(&server)
        .assert_refused();
    server.wait_for_log("none of the names in certificate_identity");
}

#[test]
fn a_certificate_from_active_directory_goes_by_its_upn() {
    let config = config().toml("modules.eap.outer_identity = 'anonymous-or-same'");
    config.cert(&[
        "issue",
        "Ann",
        "--upn",
        "asmith@example.org",
        "--dns",
        "pc.example.org",
    ]);
    let server = config.start();
    let claiming = |name| {
        Supplicant::certified("Ann")
            .set("identity", name)
            .log_in(&server)
    };
    claiming("host/pc.example.org").assert_accepted();
    server.wait_for_log("inner_user=asmith@example.org");
    claiming("admin").assert_refused();
}

#[test]
fn the_log_says_which_side_distrusts_the_other() {
    let (server, foreign) = (config().start(), config());
    foreign.cert(&["issue", "bob"]);
    let path = |name| foreign.path(name).display().to_string();

    peap("bob", "builder")
        .set("ca_cert", &path("certs/ca.pem"))
        .log_in(&server)
        .assert_refused();
    server.wait_for_log("the device does not trust our CA");

    let stranger = Supplicant::certified("bob")
        .set("client_cert", &path("certs/issued/bob.pem"))
        .set("private_key", &path("certs/issued/bob.key"));
    stranger.log_in(&server).assert_refused();
    assert_contains(&server.wait_for_log("EAP refusal sent"), "CA");
}

#[test]
fn a_reload_brings_the_new_certificate() {
    let server = config().start();
    server
        .config
        .cert(&["renew-server", "--server-name", "new.example.org"]);
    let device = peap("bob", "builder").set("domain_match", "new.example.org");
    device.log_in(&server).assert_refused();
    server.reload();
    device.log_in(&server).assert_accepted();
}

#[test]
fn a_certificate_is_refused_while_its_ocsp_responder_is_silent() {
    let responder = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", responder.local_addr().unwrap());
    let server = config()
        .toml(format!(
            "modules.eap.tls.ocsp = {{ url = '{url}', timeout = '200ms' }}"
        ))
        .start();
    server.config.cert(&["issue", "bob"]);
    Supplicant::certified("bob")
        .log_in(&server)
        .assert_refused();
    assert_contains(&server.wait_for_log("Access-Reject"), "OCSP");

    server.config.merge("modules.eap.tls.ocsp.soft_fail = true");
    server.reload();
    Supplicant::certified("bob")
        .log_in(&server)
        .assert_accepted();
}
