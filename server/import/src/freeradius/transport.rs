//! UDP, TCP or TLS, for a listener or a home server.

use toml::Table;

use super::authorities::{self, Otherwise};
use super::reader::Reader;
use super::tree::Block;
use crate::findings::Impact;
use crate::output::ConfigTable;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    /// Of a listener or a home server.
    pub(crate) fn of(block: &Block) -> Self {
        match (block.text("proto").as_deref(), block.block("tls")) {
            (_, Some(_)) => Self::Tls,
            (Some("tcp"), None) => Self::Tcp,
            _ => Self::Udp,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        }
    }

    pub(crate) fn write(self, entry: &mut ConfigTable) {
        if self != Self::Udp {
            entry.put("transport", self.name());
        }
    }

    /// `kind` is a `type` setting.
    pub(crate) fn usual_port(self, kind: &str) -> u16 {
        match kind {
            _ if self == Self::Tls => 2083,
            "acct" => 1813,
            "coa" => 3799,
            _ => 1812,
        }
    }
}

/// The `tls` block of a listener or a home server.
pub(crate) fn convert_tls(block: &Block, reader: &Reader) -> Table {
    let mut table = Table::new();
    for (ours, theirs, is_secret) in [
        ("certificate", &["certificate_file"][..], false),
        ("key", &["private_key_file"], true),
    ] {
        if let Some(setting) = block.first_of(theirs) {
            table.insert(
                ours.into(),
                reader
                    .import_file(setting, "certs/radsec", is_secret)
                    .into(),
            );
        }
    }
    if let Some(path) = authorities::import(block, Otherwise::Nobody, "certs/radsec", reader) {
        table.insert("ca".into(), path.into());
    }
    if let Some(password) = block.first_of(&["private_key_password"]) {
        table.insert("key_password".into(), reader.secret(password));
    }
    for (ours, theirs, our_default) in [
        ("min_version", "tls_min_version", "1.2"),
        ("max_version", "tls_max_version", "1.3"),
        ("ciphers", "cipher_list", "DEFAULT"),
    ] {
        if let Some(setting) = block
            .first_of(&[theirs])
            .filter(|it| it.text() != our_default)
        {
            table.insert(ours.into(), setting.text().into());
        }
    }
    report_the_rest(block, reader);
    table
}

fn report_the_rest(block: &Block, reader: &Reader) {
    let instead = "give the peer's table a `psk_identity` and a `psk`";
    reader.report_unsupported(
        Impact::LeftOut,
        block.first_of(&["psk_identity", "psk_query"]),
        instead,
    );
    block.ignore(&["psk_hexphrase", "cache"]);
    if block.boolean(&["require_client_cert"]) == Some(false) {
        let instead = "give every peer a certificate or a pre-shared key";
        reader.report_unsupported(
            Impact::LeftOut,
            block.setting("require_client_cert"),
            instead,
        );
    }
    reader.report_unsupported(
        Impact::Blocking,
        block.enabled(&["check_crl"]),
        "name the CRLs in `tls.crl`",
    );
    let by_name = "give each client a `certificate_name`, and each home server a `tls.server_name`";
    for key in ["check_cert_cn", "check_cert_issuer"] {
        reader.report_unsupported(Impact::Blocking, block.first_of(&[key]), by_name);
    }
    if let Some(verify) = block.block("verify") {
        reader.report_unsupported(Impact::Blocking, verify.first_of(&["client"]), by_name);
        verify.mark_all_read();
    }
    if let Some(ocsp) = block.block("ocsp") {
        reader.report_unsupported(
            Impact::Blocking,
            ocsp.enabled(&["enable"]),
            "name CRLs in `tls.crl`",
        );
        ocsp.mark_all_read();
    }
}
