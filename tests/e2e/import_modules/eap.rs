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
    let port = server.config.auth.address().port();
    Dialogue(run(&mut device.command(files, port), "").output)
}

#[test]
fn the_stock_module_does_peap_and_ttls_and_trusts_no_public_ca() {
    let module = stock("mods-available/eap")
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
        ("check_cert_cn = %{User-Name}", "", "check_cert_cn"),
        ("check_cert_issuer = \"/CN=x\"", "", "check_cert_issuer"),
        ("verify {\n client = /bin/false\n}", "", "`client`"),
        ("", "require_client_cert = yes", "require_client_cert"),
    ] {
        with_eap(&own_module(in_config, in_peap)).assert_blocked(reason);
    }
}
