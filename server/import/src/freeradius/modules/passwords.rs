//! pap, chap and mschap.

use radgate_pipeline::Section;

use super::builder::{Conversion, InstanceBuilder};
use super::exec::split_command;
use crate::findings::Impact;
use crate::freeradius::tree::Setting;

const SECTIONS: [Section; 2] = [Section::Authorize, Section::Authenticate];
/// The options of `ntlm_auth` that radgate gives itself.
const OWN_OPTIONS: [&str; 4] = [
    "--request-nt-key",
    "--username",
    "--challenge",
    "--nt-response",
];
const USUAL_NTLM_AUTH: &str = "/usr/bin/ntlm_auth";
/// What an expansion that gives only the user's name has between its braces.
const NAME_PARTS: [&str; 5] = [
    "user-name",
    "stripped-user-name",
    "mschap:user-name",
    ":-",
    ":-none",
];

pub(super) fn pap(builder: InstanceBuilder) -> Conversion {
    builder.block.ignore_if("normalise", "yes");
    // With either, a stored hash would be taken as the password itself.
    let scheme = builder.block.first_of(&["encryption_scheme"]);
    let instead = "store each hash in the attribute of its kind, or in Password-With-Header";
    builder.report_blocking(scheme.filter(|scheme| scheme.text() != "clear"), instead);
    builder.report_blocking(builder.block.enabled(&["auto_header"]), instead);
    builder.finish("pap", &SECTIONS)
}

pub(super) fn chap(builder: InstanceBuilder) -> Conversion {
    builder.finish("chap", &SECTIONS)
}

pub(super) fn mschap(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    block.ignore(&["pool"]);
    // What is in it stays unread, since passwords cannot be changed.
    block.block("passchange");
    for (key, default) in [
        ("use_mppe", true),
        ("require_encryption", false),
        ("require_strong", false),
        ("allow_retry", true),
    ] {
        builder.put_boolean(key, block.boolean(&[key]), default);
    }
    let strips_domain = block.boolean(&["with_ntdomain_hack"]);
    let strips_domain = strips_domain.unwrap_or(!builder.reader.raddb.is_version_2);
    builder.put_boolean("with_ntdomain_hack", Some(strips_domain), true);
    if let Some(message) = block.first_of(&["retry_msg"]) {
        builder.put("retry_msg", message.text());
    }
    if let Some(command) = block.first_of(&["ntlm_auth"]) {
        ntlm_auth(&mut builder, command);
    } else if let Some(setting) = block.first_of(&["winbind_username"]) {
        winbind(&mut builder, setting);
    }
    builder.finish("mschap", &SECTIONS)
}

/// FreeRADIUS asks winbind through its library, and `ntlm_auth` asks it the same.
fn winbind(builder: &mut InstanceBuilder, name: &Setting) {
    let domain = builder
        .block
        .first_of(&["winbind_domain"])
        .map(Setting::text);
    let is_the_users = |part: &str| NAME_PARTS.contains(&&*part.to_lowercase());
    let text = name.text();
    let mut parts = text.split(['%', '{', '}']).filter(|part| !part.is_empty());
    if !parts.all(is_the_users) || !domain.is_none_or(|domain| put_domain(builder, &domain)) {
        return builder.report_blocking(
            Some(name),
            "give the module an `ntlm_auth` table, which asks winbind too",
        );
    }
    builder.put("ntlm_auth.program", USUAL_NTLM_AUTH);
    builder.put("ntlm_auth.always", true);
    builder.report(
        Impact::Replaced,
        &name.place,
        format!(
            "winbind is asked through {USUAL_NTLM_AUTH}, for Stripped-User-Name or else User-Name"
        ),
        "`DOMAIN\\user` and machines need `split_names`, and a machine's domain is then `domain`",
    );
}

/// Says whether it could be carried over.
fn put_domain(builder: &mut InstanceBuilder, value: &str) -> bool {
    if value.to_lowercase().contains("%{mschap:nt-domain") {
        builder.put("ntlm_auth.split_names", true);
        if let Some((_, default)) = value.split_once(":-") {
            builder.put("ntlm_auth.domain", default.trim_end_matches('}'));
        }
    } else if value.contains('%') {
        return false;
    } else {
        builder.put("ntlm_auth.domain", value);
    }
    true
}

fn ntlm_auth(builder: &mut InstanceBuilder, setting: &Setting) {
    let mut words = split_command(&setting.text()).into_iter();
    builder.put("ntlm_auth.program", words.next().unwrap_or_default());
    let mut arguments = Vec::new();
    for word in words {
        let (option, value) = word.split_once('=').unwrap_or((&word, ""));
        let is_domain = option == "--domain" && put_domain(builder, value);
        if !is_domain && !OWN_OPTIONS.contains(&option) {
            arguments.extend(builder.required_expansion(&word, setting));
        }
    }
    builder.put("ntlm_auth.always", true);
    if !arguments.is_empty() {
        builder.put("ntlm_auth.arguments", arguments);
    }
    builder.put_seconds(
        "ntlm_auth.timeout",
        builder.block.first_of(&["ntlm_auth_timeout"]),
        5,
    );
    builder.report(
        Impact::Replaced,
        &setting.place,
        "radgate gives ntlm_auth the name, the challenge and the response itself",
        "`DOMAIN\\user` and machines need `split_names`, and a machine's domain is then `domain`",
    );
}
