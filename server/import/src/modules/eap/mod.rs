//! eap: its methods and its tunnels.

mod tls;
mod trust;

use radgate_pipeline::Section;

use super::draft::{Draft, Part};
use crate::findings::Weight;
use crate::tree::{Block, Setting};

/// The site for the logins of certificates, where FreeRADIUS ran none.
pub(crate) const EMPTY_SITE: &str = "certificate-logins";

const METHODS: [&str; 6] = ["peap", "ttls", "tls", "mschapv2", "gtc", "md5"];
const INNER_METHODS: [&str; 4] = ["mschapv2", "gtc", "md5", "tls"];
const UNSUPPORTED: [&str; 8] = ["leap", "pwd", "fast", "teap", "sim", "aka", "tnc", "ikev2"];

pub(super) fn convert(mut draft: Draft) -> Part {
    let block = draft.block;
    let mut methods = methods_of(block, &METHODS);
    for method in UNSUPPORTED.iter().filter_map(|name| block.block(name)) {
        method.mark_all_read();
        let what = format!("the EAP method `{}` is not offered", method.name);
        let instead = "move its devices to PEAP, TTLS or TLS, or proxy them";
        draft.report(Weight::LeftOut, &method.place, what, instead);
    }
    let tls_methods: Vec<_> = METHODS[..3]
        .iter()
        .filter_map(|name| block.block(name))
        .collect();
    let admits_certificates = tls::convert(&mut draft, &tls_methods);
    methods.retain(|method| *method != "tls" || admits_certificates);
    if methods.is_empty() {
        return draft.leave_out(
            Weight::LeftOut,
            "make an eap instance with a method that radgate has",
        );
    }
    put_first(
        &mut methods,
        block.text("default_eap_type").as_deref().unwrap_or("md5"),
    );
    if methods != METHODS[..3] {
        draft.put("methods", methods.clone());
    }
    let mut sites = Vec::from_iter(tunnels(&mut draft, admits_certificates));
    if admits_certificates {
        sites.push(certificate_site(&mut draft));
    }
    draft.put("keep_outer_lists", true);
    password_methods(&draft);

    draft.put_seconds("timeout", block.any(&["timer_expire"]), 60);
    let most = draft
        .reader
        .number(block.any(&["max_sessions"]), 1..=1_000_000);
    if let Some(most) = most.filter(|most| *most != 16_384) {
        draft.put("max_conversations", most);
    }
    block.pass_over_if("ignore_unknown_eap_types", "no");
    block.pass_over_if("cisco_accounting_username_bug", "no");
    let part = draft.carry("eap", &[Section::Authorize, Section::Authenticate]);
    Part { sites, ..part }
}

fn methods_of(module: &Block, among: &[&'static str]) -> Vec<&'static str> {
    let is_enabled = |name: &&str| module.inner_blocks().any(|method| method.name == *name);
    among.iter().copied().filter(is_enabled).collect()
}

fn put_first(methods: &mut [&str], default: &str) {
    methods.sort_by_key(|method| !method.eq_ignore_ascii_case(default));
}

fn password_methods(draft: &Draft) {
    draft.block.block("md5");
    if let Some(gtc) = draft.block.block("gtc") {
        let is_local =
            |checker: &&Setting| matches!(&*checker.text().to_lowercase(), "pap" | "local");
        draft.block_on(
            gtc.any(&["auth_type"]).filter(|checker| !is_local(checker)),
            "GTC is checked like PAP: set that Auth-Type in the inner site's authorize",
        );
    }
    if let Some(mschapv2) = draft.block.block("mschapv2") {
        mschapv2.pass_over_if("send_error", "no");
        mschapv2.pass_over_if("with_ntdomain_hack", "no");
    }
}

/// Gives the inner site, if they name one.
fn tunnels(draft: &mut Draft, admits_certificates: bool) -> Option<String> {
    let block = draft.block;
    let tunnels: Vec<_> = ["peap", "ttls"]
        .iter()
        .filter_map(|name| block.block(name))
        .collect();
    let first = tunnels.first()?;
    let site_of = |tunnel: &Block| tunnel.any(&["virtual_server"]).map(Setting::text);
    let site = site_of(first);
    for tunnel in &tunnels {
        if site_of(tunnel) != site {
            let what = "PEAP and TTLS have different virtual servers, and both now use PEAP's";
            let instead = "merge the two, and tell them apart by `outer.request:EAP-Type`";
            draft.report(Weight::Blocking, &tunnel.place, what, instead);
        }
        report_differences(draft, tunnel);
    }
    put_tunnels_with(draft, "copy_request_to_tunnel", &tunnels);
    put_tunnels_with(draft, "use_tunneled_reply", &tunnels);

    // The inner server's own eap instance says what runs inside a tunnel.
    let usage = &draft.context.usage;
    let inner = site
        .as_ref()
        .and_then(|site| usage.authenticator_of(site, "eap"));
    let inner = inner.unwrap_or(block);
    let mut methods = methods_of(inner, &INNER_METHODS);
    // Another instance's certificates are held against its own CAs.
    let is_same = std::ptr::eq(inner, block);
    methods.retain(|method| *method != "tls" || (is_same && admits_certificates));
    let defaults: Vec<_> = tunnels
        .iter()
        .filter_map(|tunnel| tunnel.text("default_eap_type"))
        .collect();
    put_first(
        &mut methods,
        defaults.first().map_or("mschapv2", String::as_str),
    );
    if methods.is_empty() {
        let what = "no EAP method is enabled for the inside of a tunnel, and radgate needs one";
        let instead = "set `inner_methods` to those that devices may use";
        draft.report(Weight::Blocking, &first.place, what, instead);
    } else if methods != INNER_METHODS[..3 + usize::from(admits_certificates)] {
        draft.put("inner_methods", methods);
    }
    draft.put("inner_site", site.as_deref()?);
    site
}

/// Lists the tunnels in which a switch is on, under a key of the same name.
fn put_tunnels_with(draft: &mut Draft, key: &str, tunnels: &[&Block]) {
    let names: Vec<_> = tunnels
        .iter()
        .filter(|tunnel| tunnel.enabled(&[key]).is_some())
        .map(|tunnel| tunnel.name.as_str())
        .collect();
    if names.len() < tunnels.len() {
        draft.put(key, names);
    }
}

/// FreeRADIUS runs no inner request for a certificate, unless the method names a server for that.
fn certificate_site(draft: &mut Draft) -> String {
    let method = draft.block.block("tls");
    let server = method.and_then(|method| method.any(&["virtual_server"]));
    draft.block_on(
        server,
        "that site now gets the certificate's name as User-Name, and admits without `Auth-Type := Accept`: have its authorize reject the others",
    );
    let site = server.map_or(EMPTY_SITE.into(), Setting::text);
    draft.put("certificate_site", site.as_str());
    site
}

fn report_differences(draft: &Draft, tunnel: &Block) {
    draft.block_on(
        tunnel.enabled(&["require_client_cert"]),
        "a tunnel takes no certificate besides the password: use EAP-TLS, alone or as the only inner method",
    );
    tunnel.pass_over(&["include_length", "proxy_tunneled_request_as_eap"]);
    draft.block_on(
        tunnel.enabled(&["soh"]),
        "statements of health are not read",
    );
}
