use super::*;

const INNER: &str = "server inner-tunnel {\n authorize {\n eap\n files\n mschap\n pap\n }\n\
                     authenticate {\n pap\n mschap\n eap\n }\n}\n";

fn with_eap(module: &str) -> Move {
    let sections = "authorize {\n eap\n}\nauthenticate {\n eap\n}\n";
    let moved = Move::with_servers(&format!("{FILES}{module}"), sections, INNER);
    moved.from.cert(&["new-ca"]);
    moved
}

fn own_module(in_config: &str, in_peap: &str) -> String {
    format!(
        "eap {{\n default_eap_type = tls\n tls-config own {{\n\
         private_key_file = ${{cadir}}/server.key\n certificate_file = ${{cadir}}/server.pem\n\
         ca_file = ${{cadir}}/ca.pem\n{in_config}\n}}\n tls {{\n tls = own\n}}\n\
         peap {{\n tls = own\n virtual_server = inner-tunnel\n{in_peap}\n}}\n mschapv2 {{\n}}\n}}\n"
    )
}

/// The devices' files stay in the old directory.
fn log_in(device: &Supplicant, files: &Config, server: &Server) -> Dialogue {
    device.log_in_at(&server.config.auth, files)
}

#[test]
fn the_stock_module_does_peap_and_ttls_and_trusts_no_public_ca() {
    let module = stock_file("mods-available/eap")
        .replace(
            "/etc/ssl/private/ssl-cert-snakeoil.key",
            "${cadir}/server.key",
        )
        .replace(
            "/etc/ssl/certs/ssl-cert-snakeoil.pem",
            "${cadir}/server.pem",
        );
    let moved = with_eap(&module);
    moved.import();
    assert_module(
        &moved.to,
        "eap",
        "methods = ['md5', 'peap', 'ttls', 'mschapv2', 'gtc']
         inner_site = 'inner-tunnel'
         copy_request_to_tunnel = []
         use_tunneled_reply = []
         keep_outer_lists = true
         resume = []
         tls = { certificate = 'certs/server.pem', key = 'certs/server.key', max_version = '1.2' }",
    );
    let server = moved.to.start();
    for (method, inner) in [("PEAP", "auth=MSCHAPV2"), ("TTLS", "auth=PAP")] {
        let device = |password| Supplicant::new(method, inner, "alice", password);
        log_in(&device("wonderland"), &moved.from, &server).assert_accepted();
        log_in(&device("wrong"), &moved.from, &server).assert_refused();
    }
}

#[test]
fn a_crl_in_ca_path_still_revokes() {
    let moved = with_eap(&own_module("ca_path = ${cadir}\n check_crl = yes", ""));
    for arguments in [["issue", "good"], ["issue", "gone"], ["revoke", "gone"]] {
        moved.from.cert(&arguments);
    }
    moved
        .from
        .write("certs/0123abcd.r0", moved.from.read("certs/crl.pem"));
    moved.import();
    let server = moved.to.start();
    log_in(&Supplicant::certified("good"), &moved.from, &server).assert_accepted();
    log_in(&Supplicant::certified("gone"), &moved.from, &server).assert_refused();
}

#[test]
fn checks_of_certificates_that_we_lack_block() {
    for (in_config, in_peap, reason) in [
        ("check_crl = yes", "", "check_crl"),
        ("check_cert_cn = %{NAS-Identifier}", "", "check_cert_cn"),
        ("verify {\n client = /bin/false\n}", "", "`client`"),
        ("", "require_client_cert = yes", "require_client_cert"),
    ] {
        with_eap(&own_module(in_config, in_peap)).assert_blocked(reason);
    }
}

#[test]
fn an_edit_of_the_outer_reply_blocks_unless_the_inner_reply_can_carry_it() {
    let with_edit = |in_peap| {
        let moved = with_eap(&own_module("", in_peap));
        let edit = "post-auth {\n update outer.reply {\n Tunnel-Private-Group-Id := 7\n}\n}\n";
        let inner = "server inner-tunnel {\n";
        moved.edited(inner, &format!("{inner}{edit}"))
    };
    with_edit("").assert_blocked("outer.reply");

    let moved = with_edit("use_tunneled_reply = yes");
    moved.import();
    let server = moved.to.start();
    let device = Supplicant::new("PEAP", "auth=MSCHAPV2", "alice", "wonderland");
    assert_eq!(log_in(&device, &moved.from, &server).vlans(), ["7"]);
}

#[test]
fn an_encrypted_key_and_the_ocsp_settings_come_along() {
    let ocsp = "private_key_password = sesame\n ocsp {\n enable = yes\n override_cert_url = yes\n\
                url = \"http://127.0.0.1:9/\"\n softfail = no\n}";
    let moved = with_eap(&own_module(ocsp, "").replace("server.key", "locked.key"));
    let lock = "pkey -in certs/server.key -aes256 -passout pass:sesame -out certs/locked.key";
    run(&mut openssl_in(moved.from.directory(), lock), "").succeeds();
    moved.from.cert(&["issue", "good"]);
    assert!(!moved.import().contains("sesame"));
    let server = moved.to.start();
    let device = Supplicant::new("PEAP", "auth=MSCHAPV2", "alice", "wonderland");
    log_in(&device, &moved.from, &server).assert_accepted();
    log_in(&Supplicant::certified("good"), &moved.from, &server).assert_refused();
    server.wait_for_log("OCSP");
}

#[test]
fn an_inner_request_is_proxied_through_the_sections_of_the_outer_site() {
    let moved = with_eap(&own_module("", ""));
    let filter = "server default {\n post-proxy {\n update proxy-reply {\n Class !* ANY\n}\n}\n";
    let settings = settings(&moved.edited("server default {\n", filter).imported());
    let outer = &settings["sections"]["post-proxy"];
    assert_eq!(&settings["sites"]["inner-tunnel"]["post-proxy"], outer);
}

#[test]
fn the_inner_post_auth_may_test_groups_but_keeps_no_reply_in_session_state() {
    let with_post_auth = |unlang: &str| {
        let moved = with_eap(&(own_module("", "") + &stock_file("mods-available/ldap")));
        let (start, authorize) = ("server inner-tunnel {\n", " authorize {\n eap\n files");
        let sections = format!(
            "{start}post-auth {{\n{unlang}\n}}\n authorize {{\n eap {{\n ok = return\n}}\n ldap"
        );
        moved.edited(&format!("{start}{authorize}"), &sections)
    };
    let by_group = with_post_auth("if (&LDAP-Group == 'out') {\n reject\n}").imported();
    assert_contains(&by_group.read("sites/inner-tunnel.txt"), "LDAP-Group");
    with_post_auth("update session-state {\n &Filter-Id := x\n}").assert_blocked("session-state");
}
