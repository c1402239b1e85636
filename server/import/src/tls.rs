//! The `tls` block of a listener or a home server.

use toml::Table;

use crate::findings::Weight;
use crate::reader::Reader;
use crate::tree::Block;

pub(crate) fn convert(block: &Block, reader: &Reader) -> Table {
    let mut table = Table::new();
    for (ours, theirs, is_secret) in [
        ("certificate", &["certificate_file"][..], false),
        ("key", &["private_key_file"], true),
        ("ca", &["ca_file", "CA_file"], false),
    ] {
        if let Some(setting) = block.any(theirs) {
            table.insert(
                ours.into(),
                reader.adopt(setting, "certs/radsec", is_secret).into(),
            );
        }
    }
    if let Some(password) = block.any(&["private_key_password"]) {
        table.insert("key_password".into(), reader.secret(password));
    }
    for (ours, theirs, our_default) in [
        ("min_version", "tls_min_version", "1.2"),
        ("max_version", "tls_max_version", "1.3"),
        ("ciphers", "cipher_list", "DEFAULT"),
    ] {
        if let Some(setting) = block.any(&[theirs]).filter(|it| it.text() != our_default) {
            table.insert(ours.into(), setting.text().into());
        }
    }
    report_the_rest(block, reader);
    table
}

fn report_the_rest(block: &Block, reader: &Reader) {
    let instead = "add any CAs that only it has to the file of `tls.ca`";
    reader
        .findings
        .lacks(Weight::LeftOut, block.any(&["ca_path", "CA_path"]), instead);
    let instead = "give the peer's table a `psk_identity` and a `psk`";
    reader.findings.lacks(
        Weight::LeftOut,
        block.any(&["psk_identity", "psk_query"]),
        instead,
    );
    block.pass_over(&["psk_hexphrase", "cache"]);
    if block.switch(&["require_client_cert"]) == Some(false) {
        let instead = "give every peer a certificate or a pre-shared key";
        reader.findings.lacks(
            Weight::LeftOut,
            block.setting("require_client_cert"),
            instead,
        );
    }
    reader.findings.lacks(
        Weight::Blocking,
        block.enabled(&["check_crl"]),
        "name the CRLs in `tls.crl`",
    );
    let by_name = "give each client a `certificate_name`, and each home server a `tls.server_name`";
    for key in ["check_cert_cn", "check_cert_issuer"] {
        reader
            .findings
            .lacks(Weight::Blocking, block.any(&[key]), by_name);
    }
    if let Some(verify) = block.block("verify") {
        reader
            .findings
            .lacks(Weight::Blocking, verify.any(&["client"]), by_name);
        verify.mark_all_read();
    }
    if let Some(ocsp) = block.block("ocsp") {
        reader.findings.lacks(
            Weight::Blocking,
            ocsp.enabled(&["enable"]),
            "name CRLs in `tls.crl`",
        );
        ocsp.mark_all_read();
    }
}
