//! ldap: its servers, and how it finds a user. 2.x has at the top what 3.x has in blocks.

mod groups;
mod mapping;

use radgate_pipeline::Section;

use super::draft::{Draft, Part};
use crate::findings::Weight;
use crate::tree::Setting;

const USUAL_FILTER: &str = "(uid=%{%{Stripped-User-Name}:-%{User-Name}})";

pub(super) fn convert(mut draft: Draft) -> Part {
    let block = draft.block;
    let user = block.block("user").unwrap_or(block);
    let base = [user, block].map(|block| block.any(&["base_dn", "basedn"]));
    let Some(base) = base[0].or(base[1]) else {
        return draft.leave_out(Weight::Blocking, "make an ldap instance with a `base_dn`");
    };
    servers(&mut draft);
    let base_dn = draft.vital_expansion(&base.text(), base);
    draft.put("base_dn", base_dn.clone().unwrap_or_default());
    let filter = user.any(&["filter"]);
    let filter = filter.and_then(|filter| draft.vital_expansion(&filter.text(), filter));
    if let Some(filter) = filter.filter(|filter| filter != USUAL_FILTER) {
        draft.put("user_filter", filter);
    }
    match user.any(&["scope"]) {
        Some(scope) if matches!(&*scope.text(), "one" | "base") => draft.put("scope", scope.text()),
        _ => user.pass_over_if("scope", "sub"),
    }

    user.pass_over(&["access_positive", "access_attr_used_for_allow"]);
    draft.block_on(
        user.any(&["access_attribute", "access_attr"]),
        "test the attribute in `user_filter`, and reject when the module gives notfound",
    );
    let profile = block.block("profile").unwrap_or(block);
    profile.pass_over(&["base_filter"]);
    if profile.name == "profile" {
        profile.pass_over(&["filter"]);
    }
    for key in [
        "default",
        "attribute",
        "default_profile",
        "profile_attribute",
    ] {
        let instead = "profiles are not read: give their items by LDAP-Group in the users file";
        draft.block_on(profile.any(&[key]), instead);
    }
    for key in ["edir", "edir_autz", "edir_account_policy_check"] {
        let instead =
            "set `password_attribute = \"\"`, so that a bind applies the directory's policy";
        draft.block_on(block.enabled(&[key]), instead);
    }
    for sasl in [block, user].iter().filter_map(|block| block.block("sasl")) {
        draft.block_on(
            sasl.any(&["mech"]),
            "binds are simple ones: use `bind_dn` over TLS",
        );
    }
    if let Some(setting) = block.enabled(&["read_clients"]) {
        let what = "clients are not read from LDAP";
        draft.report(
            Weight::LeftOut,
            &setting.place,
            what,
            "list them under `[clients]`",
        );
    }
    for writes in ["accounting", "post-auth"]
        .iter()
        .filter_map(|name| block.block(name))
    {
        let what = "the module never writes to the directory";
        let instead = "if it is called in this section, keep such records in SQL or with linelog";
        draft.report(Weight::LeftOut, &writes.place, what, instead);
    }
    block.pass_over(&["accounting", "post-auth", "client", "user_dn"]);
    // Only 2.x chooses a bind by itself, and only if `authenticate` can do one.
    let chooses_a_bind = block.switch(&["set_auth_type"]).unwrap_or(true)
        && draft.reader.origin.is_version_2
        && draft
            .context
            .usage
            .section_calls("authenticate", &block.label());
    draft.put_switch("set_auth_type", Some(chooses_a_bind), true);
    draft.put_switch(
        "updated_if_mapped",
        Some(!draft.reader.origin.is_version_2),
        false,
    );

    mapping::convert(&mut draft);
    groups::convert(&mut draft, &base.text());
    draft.carry("ldap", &[Section::Authorize, Section::Authenticate])
}

fn servers(draft: &mut Draft) {
    let block = draft.block;
    let port = block.any(&["port"]).map(Setting::text);
    let mut urls = Vec::new();
    for setting in block.settings("server") {
        for server in setting
            .text()
            .split([' ', ','])
            .filter(|server| !server.is_empty())
        {
            urls.push(match port.as_deref() {
                _ if server.contains("://") => server.trim_end_matches('/').to_owned(),
                Some("636") => format!("ldaps://{server}"),
                Some(port) if port != "389" && !server.contains(':') => {
                    format!("ldap://{server}:{port}")
                }
                _ => format!("ldap://{server}"),
            });
        }
    }
    match &urls[..] {
        [] => draft.put("url", "ldap://localhost"),
        [only] => draft.put("url", only.as_str()),
        _ => draft.put("url", urls),
    }
    for (ours, theirs) in [("bind_dn", "identity"), ("bind_password", "password")] {
        if let Some(setting) = block.any(&[theirs]) {
            draft.put(ours, setting.text());
        }
    }
    let tls = block.block("tls").unwrap_or(block);
    draft.put_switch("start_tls", tls.switch(&["start_tls"]), false);
    draft.put_client_tls(tls);
    tls.pass_over(&["random_file", "randfile"]);
    tls.pass_over_if("require_cert", "demand");

    let options = block.block("options").unwrap_or(block);
    draft.put_seconds("timeout", options.any(&["res_timeout", "timeout"]), 3);
    options.pass_over_if("chase_referrals", "no");
    options.pass_over(&[
        "rebind",
        "srv_timelimit",
        "timelimit",
        "net_timeout",
        "ldap_debug",
    ]);
    options.pass_over(&["idle", "probes", "interval"]);
    block.pass_over(&["pool", "keepalive", "ldap_connections_number", "max_uses"]);
}
