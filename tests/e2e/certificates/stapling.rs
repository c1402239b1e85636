//! OCSP stapling, seen by `eapol_test` and by OpenSSL as a RadSec client.

use openssl::ssl::{SslVersion, StatusType};

use super::ocsp::Responder;
use crate::support::*;

const PATIENT: &str = "ocsp_stapling = { timeout = '60s' }";

fn identity(responder: &Responder, name: &str) -> Identity {
    let path = |file: &str| responder.pki.path(file).display().to_string();
    Identity {
        certificate: path(&format!("{name}.pem")),
        key: path(&format!("{name}.key")),
        ca: path("ca.pem"),
    }
}

fn radsec(own: &Identity, keys: &str) -> Config {
    let config = Config::new();
    let (address, tls) = (config.auth.address(), own.table(keys));
    config.toml(format!(
        "listen = [{{ address = '{address}', transport = 'tls', {tls} }}]"
    ))
}

fn stapled(server: &Server, own: &Identity, version: SslVersion) -> Option<Vec<u8>> {
    let mut client = tls_client(&own.ca, Some(own));
    client.set_max_proto_version(Some(version)).unwrap();
    let mut client = client.build().configure().unwrap().verify_hostname(false);
    client.set_status_type(StatusType::OCSP).unwrap();
    let socket = connect(server.config.auth.address()).unwrap();
    let stream = client.connect("good", socket).unwrap();
    stream.ssl().ocsp_status().map(<[u8]>::to_vec)
}

fn expiry(server: &Server) -> u32 {
    let (_, metrics) = server.http_get("/metrics");
    let line = metrics.lines().find(|line| line.contains("kind=\"ocsp\""));
    line.unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_device_that_insists_on_it_logs_in() {
    let responder = Responder::new();
    let own = identity(&responder, "good");
    let config = Config::new().with_eap().toml(format!(
        "[modules.eap]\n{}",
        own.table(&format!("crl = [], {PATIENT}"))
    ));
    let server = config.start();
    let device = |version| {
        Supplicant::new("PEAP", "auth=MSCHAPV2", "alice", "wonderland")
            .set("ca_cert", &own.ca)
            .set("domain_match", "good")
            .tls(version)
    };
    // The responder has yet to answer, which holds up no handshake.
    device("1.2").log_in(&server).assert_accepted();
    let insisting = |version| device(version).set_bare("ocsp", "2").log_in(&server);
    insisting("1.2").assert_refused();

    responder.serve_one(|request| responder.signed_by("ca", request));
    server.wait_for_log("OCSP stapling has a response");
    for version in ["1.2", "1.3"] {
        insisting(version).assert_accepted();
    }
}

#[test]
fn a_listener_staples_only_what_it_has_verified_and_keeps_it_across_a_reload() {
    let responder = Responder::new();
    let own = identity(&responder, "good");
    let server = radsec(&own, PATIENT).with_admin().start();
    responder.serve_one(|request| responder.signed_by("stray", request));
    assert_contains(&server.wait_for_log("has no response"), "is not signed by");
    assert_eq!(stapled(&server, &own, SslVersion::TLS1_3), None);
    assert_eq!(expiry(&server), 0);

    responder.serve_one(|request| responder.signed_by("ca", request));
    server.wait_for_log("OCSP stapling has a response");
    server.reload();
    let response = std::fs::read(responder.pki.path("answer")).ok();
    for version in [SslVersion::TLS1_2, SslVersion::TLS1_3] {
        assert_eq!(stapled(&server, &own, version), response);
    }
    assert!(expiry(&server) > now());
}

#[test]
fn a_response_is_refreshed_and_is_dropped_when_the_certificate_is_revoked() {
    let responder = Responder::new();
    let (pki, own) = (&responder.pki, identity(&responder, "good"));
    let server = radsec(&own, PATIENT).start();
    // It holds for a minute, so it is due again after half of that.
    responder.serve_one(|request| {
        pki.write("query", request);
        pki.openssl(
            "ocsp -index database -CA ca.pem -rsigner ca.pem -rkey ca.key -nmin 1 -reqin query -respout answer",
        );
        std::fs::read(pki.path("answer")).unwrap()
    });
    server.wait_for_log("OCSP stapling has a response");
    let revoked =
        pki.read("database")
            .replacen("V\t491231000000Z\t", "R\t491231000000Z\t200101000000Z", 1);
    pki.write("database", revoked);
    // This takes the refresh and hangs up on it, and the old response must outlast that failure.
    let is_asked = || responder.listener.accept().is_ok();
    assert!(eventually(is_asked) || eventually(is_asked));
    server.wait_for_log("keeps its old response");
    assert!(stapled(&server, &own, SslVersion::TLS1_3).is_some());

    responder.serve_one(|request| responder.signed_by("ca", request));
    assert_contains(&server.wait_for_log("has no response"), "is revoked");
    assert_eq!(stapled(&server, &own, SslVersion::TLS1_3), None);
}

#[test]
fn it_is_off_unless_it_is_asked_for_and_check_says_what_it_lacks() {
    let responder = Responder::new();
    let own = identity(&responder, "good");
    let server = radsec(&own, "").start();
    assert_eq!(stapled(&server, &own, SslVersion::TLS1_3), None);
    radsec(&own, "ocsp_stapling = true").check().succeeds();
    responder.listener.set_nonblocking(true).unwrap();
    assert!(responder.listener.accept().is_err());

    radsec(&identity(&responder, "server"), "ocsp_stapling = true")
        .assert_refused(&["names no OCSP responder"]);
    let other = Authority::new();
    radsec(&own.trusting(&other), "ocsp_stapling = true").assert_refused(&["which signed ours"]);
}
