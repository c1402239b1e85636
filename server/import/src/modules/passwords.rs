//! pap, chap and mschap.

use radgate_pipeline::Section;

use super::draft::{Draft, Part};
use super::exec::split_command;
use crate::findings::Weight;
use crate::tree::Setting;

const SECTIONS: [Section; 2] = [Section::Authorize, Section::Authenticate];
/// The options of `ntlm_auth` that radgate gives itself.
const OWN_OPTIONS: [&str; 4] = [
    "--request-nt-key",
    "--username",
    "--challenge",
    "--nt-response",
];

pub(super) fn pap(draft: Draft) -> Part {
    draft.block.pass_over_if("normalise", "yes");
    // With either, a stored hash would be taken as the password itself.
    let scheme = draft.block.any(&["encryption_scheme"]);
    let instead = "store each hash in the attribute of its kind, or in Password-With-Header";
    draft.block_on(scheme.filter(|scheme| scheme.text() != "clear"), instead);
    draft.block_on(draft.block.enabled(&["auto_header"]), instead);
    draft.carry("pap", &SECTIONS)
}

pub(super) fn chap(draft: Draft) -> Part {
    draft.carry("chap", &SECTIONS)
}

pub(super) fn mschap(mut draft: Draft) -> Part {
    let block = draft.block;
    block.pass_over(&["pool"]);
    // What is in it stays unread, since passwords cannot be changed.
    block.block("passchange");
    for (key, default) in [
        ("use_mppe", true),
        ("require_encryption", false),
        ("require_strong", false),
        ("allow_retry", true),
    ] {
        draft.put_switch(key, block.switch(&[key]), default);
    }
    let strips_domain = block.switch(&["with_ntdomain_hack"]);
    let strips_domain = strips_domain.unwrap_or(!draft.reader.origin.is_version_2);
    draft.put_switch("with_ntdomain_hack", Some(strips_domain), true);
    if let Some(message) = block.any(&["retry_msg"]) {
        draft.put("retry_msg", message.text());
    }
    if let Some(command) = block.any(&["ntlm_auth"]) {
        ntlm_auth(&mut draft, command);
    } else if let Some(setting) = block.any(&["winbind_username"]) {
        block.pass_over(&["winbind_domain"]);
        draft.block_on(
            Some(setting),
            "give the module an `ntlm_auth` table, which asks winbind too",
        );
    }
    draft.carry("mschap", &SECTIONS)
}

fn ntlm_auth(draft: &mut Draft, setting: &Setting) {
    let mut words = split_command(&setting.text()).into_iter();
    draft.put("ntlm_auth.program", words.next().unwrap_or_default());
    let mut arguments = Vec::new();
    for word in words {
        let (option, value) = word.split_once('=').unwrap_or((&word, ""));
        if option == "--domain" && value.to_lowercase().contains("%{mschap:nt-domain") {
            draft.put("ntlm_auth.split_names", true);
            if let Some((_, default)) = value.split_once(":-") {
                draft.put("ntlm_auth.domain", default.trim_end_matches('}'));
            }
        } else if option == "--domain" && !value.contains('%') {
            draft.put("ntlm_auth.domain", value);
        } else if !OWN_OPTIONS.contains(&option) {
            arguments.extend(draft.vital_expansion(&word, setting));
        }
    }
    draft.put("ntlm_auth.always", true);
    if !arguments.is_empty() {
        draft.put("ntlm_auth.arguments", arguments);
    }
    draft.put_seconds(
        "ntlm_auth.timeout",
        draft.block.any(&["ntlm_auth_timeout"]),
        5,
    );
    draft.report(
        Weight::Replaced,
        &setting.place,
        "radgate gives ntlm_auth the name, the challenge and the response itself",
        "`DOMAIN\\user` and machines need `split_names`, and a machine's domain is then `domain`",
    );
}
