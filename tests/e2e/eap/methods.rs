use super::*;

const TUNNELS: [(&str, &str); 10] = [
    ("PEAP", "auth=MSCHAPV2"),
    ("PEAP", "auth=GTC"),
    ("PEAP", "auth=MD5"),
    ("TTLS", "auth=PAP"),
    ("TTLS", "auth=CHAP"),
    ("TTLS", "auth=MSCHAP"),
    ("TTLS", "auth=MSCHAPV2"),
    ("TTLS", "autheap=MSCHAPV2"),
    ("TTLS", "autheap=GTC"),
    ("TTLS", "autheap=MD5"),
];

#[test]
fn every_tunnel_gives_keys_and_the_vlan_for_the_right_password_only() {
    let server = config().start();
    for (method, inner) in TUNNELS {
        for version in ["1.2", "1.3"] {
            let device =
                |name, password| Supplicant::new(method, inner, name, password).tls(version);
            let dialogue = device("bob", "builder").log_in(&server);
            assert_eq!(
                dialogue.assert_accepted().vlans(),
                ["42"],
                "{method} {inner} {version}"
            );
            assert_contains(&dialogue.0, &format!("Using TLS version TLSv{version}"));
            device("bob", "wrecker").log_in(&server).assert_refused();
            device("nobody", "builder").log_in(&server).assert_refused();
        }
    }
    server.wait_for_log("eap: wrong password");
    let log = server.log();
    assert!(!log.contains("builder") && !log.contains("eap: eap:"));
}

#[test]
fn methods_without_tls_work_only_where_they_are_listed() {
    let server = config()
        .toml("modules.eap.methods = ['md5', 'gtc']")
        .start();
    let device = |method, password| Supplicant::new(method, "", "bob", password);
    for method in ["MD5", "GTC"] {
        let dialogue = device(method, "builder").option("-n").log_in(&server);
        assert_eq!(dialogue.assert_accepted().vlans(), ["42"]);
        device(method, "wrecker")
            .option("-n")
            .log_in(&server)
            .assert_refused();
    }
    device("MSCHAPV2", "builder")
        .log_in(&server)
        .assert_refused();
    server.wait_for_log("the device wants mschapv2, which is not enabled here");

    server.config.merge("modules.eap.methods = ['mschapv2']");
    server.reload();
    device("MSCHAPV2", "builder")
        .log_in(&server)
        .assert_accepted();
}

#[test]
fn a_salted_hash_serves_pap_and_gtc_and_the_log_says_why_not_mschap() {
    // The salt is `salt`, and the password `builder`.
    let users = "hashed Password-With-Header := \"{SSHA}XuqZo8Cby0+8guq9OzyThG7lmKRzYWx0\"";
    let server = config().users(users).start();
    ttls("hashed", "builder").log_in(&server).assert_accepted();
    Supplicant::new("PEAP", "auth=GTC", "hashed", "builder")
        .log_in(&server)
        .assert_accepted();
    peap("hashed", "builder").log_in(&server).assert_refused();
    assert_contains(&server.wait_for_log("Access-Reject"), "NT");
}

#[test]
fn a_windows_domain_is_left_out_of_the_hash() {
    let server = config()
        .users("\"CORP\\\\bob\" Cleartext-Password := builder")
        .start();
    peap("CORP\\bob", "builder")
        .log_in(&server)
        .assert_accepted();
}

#[test]
fn the_key_name_goes_only_to_a_nas_that_asks() {
    let server = config().start();
    for device in [peap("bob", "builder"), ttls("bob", "builder")] {
        for version in ["1.2", "1.3"] {
            let dialogue = device.clone().tls(version).option("-e").log_in(&server);
            assert_contains(
                &dialogue.0,
                "Locally derived EAP Session-Id matches EAP-Key-Name from server",
            );
        }
        assert!(
            !device
                .log_in(&server)
                .assert_accepted()
                .0
                .contains("Attribute 102")
        );
    }
}

#[test]
fn old_tls_versions_must_be_asked_for() {
    let server = config().start();
    let old = peap("bob", "builder")
        .tls("1.0")
        .set("openssl_ciphers", "DEFAULT@SECLEVEL=0");
    old.log_in(&server).assert_refused();
    assert_contains(&server.wait_for_log("EAP refusal sent"), "version");

    server.config.merge("modules.eap.tls.min_version = '1.0'");
    server.reload();
    old.log_in(&server).assert_accepted();
}

#[test]
fn fragments_fit_the_link_in_both_directions() {
    let server = config().start();
    server.config.cert(&["issue", "bob"]);
    let device = Supplicant::certified("bob").set_bare("fragment_size", "150");
    let longest = |device: Supplicant| {
        device
            .log_in(&server)
            .assert_accepted()
            .request_lengths()
            .into_iter()
            .max()
    };
    assert_eq!(longest(device.clone().option("-N12:d:300")), Some(296));
    assert_eq!(longest(device), Some(1000));
}

#[test]
fn a_proxy_passes_a_whole_conversation_on() {
    let home = config()
        .toml(format!("clients.nas.secret = '{HOME_SECRET}'"))
        .start();
    let proxy = Config::new()
        .toml(format!(
            "home_servers.home = {{ address = '{}', secret = '{HOME_SECRET}' }}
             pools.main.servers = ['home']
             realms.'example.com' = {{ pool = 'main', strip = false }}",
            home.config.auth.address()
        ))
        .start();
    proxy
        .config
        .write("certs/ca.pem", home.config.read("certs/ca.pem"));
    let device = peap("bob", "builder").set("anonymous_identity", "@example.com");
    assert_eq!(device.log_in(&proxy).assert_accepted().vlans(), ["42"]);
}
