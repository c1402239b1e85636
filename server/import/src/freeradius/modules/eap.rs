//! eap: its methods and its tunnels.

use radgate_pipeline::Section;

use super::builder::{Conversion, InstanceBuilder};
use super::eap_tls;
use crate::findings::Impact;
use crate::freeradius::tree::{Block, Setting};

const METHODS: [&str; 6] = ["peap", "ttls", "tls", "mschapv2", "gtc", "md5"];
const INNER_METHODS: [&str; 4] = ["mschapv2", "gtc", "md5", "tls"];
const UNSUPPORTED: [&str; 8] = ["leap", "pwd", "fast", "teap", "sim", "aka", "tnc", "ikev2"];

pub(super) fn convert(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let mut methods = methods_of(block, &METHODS);
    for method in UNSUPPORTED.iter().filter_map(|name| block.block(name)) {
        method.mark_all_read();
        let what = format!("the EAP method `{}` is not offered", method.name);
        let instead = "move its devices to PEAP, TTLS or TLS, or proxy them";
        builder.report(Impact::LeftOut, &method.place, what, instead);
    }
    let tls_methods: Vec<_> = METHODS[..3]
        .iter()
        .filter_map(|name| block.block(name))
        .collect();
    let certificate_site = eap_tls::convert(&mut builder, &tls_methods);
    let admits_certificates = certificate_site.is_some();
    methods.retain(|method| *method != "tls" || admits_certificates);
    if methods.is_empty() {
        return builder.leave_out(
            Impact::LeftOut,
            "make an eap instance with a method that radgate has",
        );
    }
    put_first(
        &mut methods,
        block.text("default_eap_type").as_deref().unwrap_or("md5"),
    );
    if methods != METHODS[..3] {
        builder.put("methods", methods.clone());
    }
    let mut sites = Vec::from_iter(tunnels(&mut builder, admits_certificates));
    sites.extend(certificate_site);
    builder.put("keep_outer_lists", true);
    password_methods(&builder);

    builder.put_seconds("timeout", block.first_of(&["timer_expire"]), 60);
    let max = builder
        .reader
        .number(block.first_of(&["max_sessions"]), 1..=1_000_000);
    if let Some(max) = max.filter(|max| *max != 16_384) {
        builder.put("max_conversations", max);
    }
    block.ignore_if("ignore_unknown_eap_types", "no");
    block.ignore_if("cisco_accounting_username_bug", "no");
    let conversion = builder.finish("eap", &[Section::Authorize, Section::Authenticate]);
    Conversion {
        sites,
        ..conversion
    }
}

fn methods_of(module: &Block, among: &[&'static str]) -> Vec<&'static str> {
    let is_enabled = |name: &&str| module.inner_blocks().any(|method| method.name == *name);
    among.iter().copied().filter(is_enabled).collect()
}

fn put_first(methods: &mut [&str], default: &str) {
    methods.sort_by_key(|method| !method.eq_ignore_ascii_case(default));
}

fn password_methods(builder: &InstanceBuilder) {
    builder.block.block("md5");
    if let Some(gtc) = builder.block.block("gtc") {
        let is_local =
            |checker: &&Setting| matches!(&*checker.text().to_lowercase(), "pap" | "local");
        builder.report_blocking(
            gtc.first_of(&["auth_type"])
                .filter(|checker| !is_local(checker)),
            "GTC is checked like PAP: set that Auth-Type in the inner site's authorize",
        );
    }
    if let Some(mschapv2) = builder.block.block("mschapv2") {
        mschapv2.ignore_if("send_error", "no");
        mschapv2.ignore_if("with_ntdomain_hack", "no");
    }
}

/// Gives the inner site, if they name one.
fn tunnels(builder: &mut InstanceBuilder, admits_certificates: bool) -> Option<String> {
    let block = builder.block;
    let tunnels: Vec<_> = ["peap", "ttls"]
        .iter()
        .filter_map(|name| block.block(name))
        .collect();
    let first = tunnels.first()?;
    let site_of = |tunnel: &Block| tunnel.first_of(&["virtual_server"]).map(Setting::text);
    let site = site_of(first);
    for tunnel in &tunnels {
        if site_of(tunnel) != site {
            let what = "PEAP and TTLS have different virtual servers, and both now use PEAP's";
            let instead = "merge the two, and tell them apart by `outer.request:EAP-Type`";
            builder.report(Impact::Blocking, &tunnel.place, what, instead);
        }
        report_differences(builder, tunnel);
    }
    put_tunnels_with(builder, "copy_request_to_tunnel", &tunnels);
    put_tunnels_with(builder, "use_tunneled_reply", &tunnels);

    // The inner server's own eap instance says what runs inside a tunnel.
    let usage = &builder.context.usage;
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
        builder.report(Impact::Blocking, &first.place, what, instead);
    } else if methods != INNER_METHODS[..3 + usize::from(admits_certificates)] {
        builder.put("inner_methods", methods);
    }
    builder.put("inner_site", site.as_deref()?);
    site
}

/// Lists the tunnels in which a switch is on, under a key of the same name.
fn put_tunnels_with(builder: &mut InstanceBuilder, key: &str, tunnels: &[&Block]) {
    let names: Vec<_> = tunnels
        .iter()
        .filter(|tunnel| tunnel.enabled(&[key]).is_some())
        .map(|tunnel| tunnel.name.as_str())
        .collect();
    if names.len() < tunnels.len() {
        builder.put(key, names);
    }
}

fn report_differences(builder: &InstanceBuilder, tunnel: &Block) {
    builder.report_blocking(
        tunnel.enabled(&["require_client_cert"]),
        "a tunnel takes no certificate besides the password: use EAP-TLS, alone or as the only inner method",
    );
    tunnel.ignore(&["include_length", "proxy_tunneled_request_as_eap"]);
    builder.report_blocking(
        tunnel.enabled(&["soh"]),
        "statements of health are not read",
    );
}
