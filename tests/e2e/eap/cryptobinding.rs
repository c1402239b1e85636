//! PEAP's cryptobinding. `eapol_test` succeeds only if the accept has the keys that it derived.

use super::*;

const VALID: &str = "Valid cryptobinding TLV received";

#[derive(Clone, Copy)]
enum Binding {
    Unused,
    IfOffered,
    Required,
}

fn device(inner: &str, name: &str, binding: Binding, tls: &str) -> Supplicant {
    let (binding, is_old) = (binding as u8, u8::from(tls != "1.3"));
    let phase1 = format!("crypto_binding={binding} tls_disable_tlsv1_3={is_old}");
    Supplicant::new("PEAP", &format!("auth={inner}"), name, "builder")
        .set("phase1", &phase1)
        .set("ca_cert2", "certs/ca.pem")
}

fn bob(binding: Binding) -> Supplicant {
    device("MSCHAPV2", "bob", binding, "1.2")
}

#[test]
fn every_inner_method_is_bound_to_its_tunnel() {
    let server = config().start();
    server.config.cert(&["issue", "bob"]);
    for inner in ["MSCHAPV2", "GTC", "MD5", "TLS"] {
        for tls in ["1.2", "1.3"] {
            let dialogue = device(inner, "bob", Binding::Required, tls)
                .set("client_cert2", "certs/issued/bob.pem")
                .set("private_key2", "certs/issued/bob.key")
                .log_in(&server);
            assert_eq!(dialogue.assert_accepted().vlans(), ["42"], "{inner} {tls}");
            assert_contains(&dialogue.0, VALID);
        }
    }
}

#[test]
fn the_key_requires_it_or_turns_it_off() {
    let server = config().start();
    bob(Binding::Unused).log_in(&server).assert_accepted();

    server.reload_with("modules.eap.cryptobinding = 'required'");
    bob(Binding::IfOffered).log_in(&server).assert_accepted();
    bob(Binding::Unused).log_in(&server).assert_refused();
    server.wait_for_log("does not use cryptobinding");

    server.reload_with("modules.eap.cryptobinding = 'off'");
    let dialogue = bob(Binding::IfOffered).log_in(&server);
    assert_lacks(&dialogue.assert_accepted().0, &[VALID]);
    let insisting = bob(Binding::Required).option("-t3").log_in(&server);
    assert_contains(&insisting.0, "No cryptobinding TLV");
}

#[test]
fn a_resumed_session_is_bound_with_or_without_an_inner_login() {
    // A login that no stored password decided has to be repeated in the resumed tunnel.
    let policy = r#"policy post-auth { if (User-Name == "admin") { control = { Cleartext-Password !* ANY } } }"#;
    let server = config()
        .users("bob Cleartext-Password := builder\nadmin Cleartext-Password := builder")
        .policy(policy)
        .toml("sections.post-auth = ['policy']\nmodules.eap.cryptobinding = 'required'")
        .start();
    for (name, skips_inner_login) in [("bob", true), ("admin", false)] {
        let twice = device("MSCHAPV2", name, Binding::Required, "1.2").option("-r1");
        let dialogue = twice.log_in(&server);
        assert_eq!(dialogue.assert_accepted().0.matches(VALID).count(), 2);
        assert_eq!(dialogue.0.contains("IPMK from TK"), skips_inner_login);
    }
}

#[test]
fn a_proxied_inner_login_is_bound_by_the_keys_that_its_home_server_sends() {
    let home = config()
        .toml("modules.eap.methods = ['mschapv2']")
        .users("\"bob@example.com\" Cleartext-Password := builder")
        .start();
    let server = config()
        .toml(format!(
            "home_servers.home = {{ address = '{}', secret = '{SECRET}' }}
             pools.main.servers = ['home']
             realms.'example.com' = {{ pool = 'main', strip = false }}",
            home.config.auth.address()
        ))
        .start();
    let log_in = |binding| device("MSCHAPV2", "bob@example.com", binding, "1.2").log_in(&server);
    assert_contains(&log_in(Binding::Required).assert_accepted().0, VALID);

    home.reload_with("modules.mschap.use_mppe = false");
    assert_lacks(&log_in(Binding::IfOffered).assert_accepted().0, &[VALID]);
    server.reload_with("modules.eap.cryptobinding = 'required'");
    log_in(Binding::IfOffered).assert_refused();
    server.wait_for_log("has no MPPE keys");
}

#[test]
fn a_device_with_another_inner_key_is_rejected() {
    let key = format!("0x{}", "11".repeat(16));
    let policy = format!("policy post-auth {{ reply = {{ MS-MPPE-Recv-Key := {key} }} }}");
    let server = config()
        .policy(policy)
        .toml("sections.post-auth = ['policy']")
        .start();
    let dialogue = bob(Binding::IfOffered).option("-t3").log_in(&server);
    assert_contains(&dialogue.0, "Invalid Compound_MAC");
    dialogue.assert_refused();
}
