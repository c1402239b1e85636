//! The modules that read files in the format of `users`.

use radgate_pipeline::Section;

use super::draft::{Draft, Part};
use super::entries;
use crate::findings::Weight;
use crate::instance::Instance;

/// For each further file of a `files` instance: its spellings, and the section that reads it.
const OTHER_FILES: [(&[&str], Section); 4] = [
    (&["acctusersfile"], Section::Preacct),
    (&["preproxy_usersfile"], Section::PreProxy),
    (&["postauth_usersfile"], Section::PostAuth),
    (&["postproxy_usersfile"], Section::PostProxy),
];
const NO_POST_PROXY: &str = "entries cannot edit proxy-reply: do that in a post-proxy policy";
const USUAL_KEYS: [&str; 2] = [
    "%{%{Stripped-User-Name}:-%{User-Name}}",
    "%{Stripped-User-Name:-%{User-Name}}",
];

/// Ours reads one file, so each of FreeRADIUS's that has entries becomes an instance.
pub(super) fn files(draft: Draft) -> Vec<Part> {
    let block = draft.block;
    block.pass_over(&["moddir"]);
    block.pass_over_if("compat", "no");
    let key = block
        .any(&["key"])
        .filter(|key| !USUAL_KEYS.contains(&&*key.text()))
        .and_then(|key| draft.vital_expansion(&key.text(), key));
    let carry = |mut instance: Draft, filename: String, sections: &[Section]| {
        instance.put("filename", filename);
        if let Some(key) = &key {
            instance.put("key", key.as_str());
        }
        instance.carry("files", sections)
    };
    draft.block_on(
        block.any(&["auth_usersfile"]),
        "move its entries to the users file",
    );
    let common = block.any(&["filename"]);
    let mut others = Vec::new();
    let mut sections = vec![Section::Authorize];
    for (spellings, section) in OTHER_FILES {
        let Some(setting) = block.any(spellings) else {
            // In 3.x, `filename` serves the sections that have no file of their own.
            sections.extend(common.and(Some(section)));
            continue;
        };
        if entries::is_blank(&draft, setting) {
            continue;
        }
        if section == Section::PostProxy {
            draft.block_on(Some(setting), NO_POST_PROXY);
            continue;
        }
        let mut other = draft.sibling(&section.name().replace('-', "_"));
        let target = format!("{}.{section}", users_name(&draft));
        entries::copy(&mut other, setting, &target);
        others.push(carry(other, target, &[section]));
    }
    if let Some(position) = sections.iter().position(|one| *one == Section::PostProxy) {
        sections.remove(position);
        let is_called = draft
            .context
            .usage
            .section_calls("post-proxy", &block.label());
        draft.block_on(common.filter(|_| is_called), NO_POST_PROXY);
    }
    if sections.contains(&Section::PostAuth) {
        sections.push(Section::PostAuthReject);
    }

    let (mut draft, mut parts) = (draft, Vec::new());
    match block.any(&["usersfile"]).or(common) {
        Some(setting) => {
            let target = users_name(&draft);
            entries::copy(&mut draft, setting, &target);
            parts.push(carry(draft, target, &sections));
        }
        None => parts.push(Part::from(Instance::Missing {
            weight: Weight::Replaced,
            instead: "it has no file for this section, so nothing is needed".into(),
        })),
    }
    parts.extend(others);
    parts
}

fn users_name(draft: &Draft) -> String {
    match &*draft.name {
        "files" => "users".into(),
        name => format!("users-{name}"),
    }
}

pub(super) fn preprocess(mut draft: Draft) -> Part {
    let block = draft.block;
    block.pass_over(&["moddir", "ascend_channels_per_line"]);
    for key in ["hints", "huntgroups"] {
        let setting = block.any(&[key]);
        if let Some(setting) = setting.filter(|setting| !entries::is_blank(&draft, setting)) {
            let target = match &*draft.name {
                "preprocess" => key.into(),
                name => format!("{key}-{name}"),
            };
            entries::copy(&mut draft, setting, &target);
            draft.put(key, target);
        }
    }
    // Each changes the request before the rules see it, so a rule that refused may not match.
    for hack in [
        "with_ascend_hack",
        "with_ntdomain_hack",
        "with_specialix_jetstream_hack",
        "with_cisco_vsa_hack",
        "with_alvarion_vsa_hack",
        "with_cablelabs_vsa_hack",
    ] {
        draft.block_on(block.enabled(&[hack]), "edit the request in a policy");
    }
    draft.carry("preprocess", &[Section::Authorize, Section::Preacct])
}

pub(super) fn attr_filter(mut draft: Draft) -> Part {
    let block = draft.block;
    let Some(setting) = block.any(&["filename", "attrsfile"]) else {
        return draft.leave_out(Weight::Blocking, "give it a `filename`, and import again");
    };
    let short_name = draft.name.strip_prefix("attr_filter.");
    let target = format!("filters/{}", short_name.unwrap_or(&draft.name));
    entries::copy(&mut draft, setting, &target);
    draft.put("filename", target);
    let key = block.any(&["key"]);
    let key = key.and_then(|key| draft.vital_expansion(&key.text(), key));
    if let Some(key) = key.filter(|key| key != "%{Realm}") {
        draft.put("key", key);
    }
    draft.put_switch("relaxed", block.switch(&["relaxed"]), false);
    draft.carry("attr_filter", &Section::ALL)
}
