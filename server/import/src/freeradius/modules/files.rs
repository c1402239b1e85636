//! The modules that read files in the format of `users`.

use radgate_pipeline::Section;

use super::builder::{Conversion, Instance, InstanceBuilder};
use super::users_file;
use crate::findings::Impact;

/// For each further file of a `files` instance: its names, and the section that reads it.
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
pub(super) fn files(builder: InstanceBuilder) -> Vec<Conversion> {
    let block = builder.block;
    block.ignore(&["moddir"]);
    block.ignore_if("compat", "no");
    let key = block
        .first_of(&["key"])
        .filter(|key| !USUAL_KEYS.contains(&&*key.text()))
        .and_then(|key| builder.required_expansion(&key.text(), key));
    let finish = |mut instance: InstanceBuilder, filename: String, sections: &[Section]| {
        instance.put("filename", filename);
        if let Some(key) = &key {
            instance.put("key", key.as_str());
        }
        instance.finish("files", sections)
    };
    builder.report_blocking(
        block.first_of(&["auth_usersfile"]),
        "move its entries to the users file",
    );
    let common = block.first_of(&["filename"]);
    let mut others = Vec::new();
    let mut sections = vec![Section::Authorize];
    for (aliases, section) in OTHER_FILES {
        let Some(setting) = block.first_of(aliases) else {
            // In 3.x, `filename` serves the sections that have no file of their own.
            sections.extend(common.and(Some(section)));
            continue;
        };
        if users_file::is_blank(&builder, setting) {
            continue;
        }
        if section == Section::PostProxy {
            builder.report_blocking(Some(setting), NO_POST_PROXY);
            continue;
        }
        let mut other = builder.with_suffix(&section.name().replace('-', "_"));
        let target = format!("{}.{section}", users_name(&builder));
        users_file::copy(&mut other, setting, &target);
        others.push(finish(other, target, &[section]));
    }
    if let Some(position) = sections.iter().position(|one| *one == Section::PostProxy) {
        sections.remove(position);
        let is_called = builder
            .context
            .usage
            .section_calls("post-proxy", &block.label());
        builder.report_blocking(common.filter(|_| is_called), NO_POST_PROXY);
    }
    if sections.contains(&Section::PostAuth) {
        sections.push(Section::PostAuthReject);
    }

    let (mut builder, mut conversions) = (builder, Vec::new());
    match block.first_of(&["usersfile"]).or(common) {
        Some(setting) => {
            let target = users_name(&builder);
            users_file::copy(&mut builder, setting, &target);
            conversions.push(finish(builder, target, &sections));
        }
        None => conversions.push(Conversion::from(Instance::Missing {
            impact: Impact::Replaced,
            instead: "it has no file for this section, so nothing is needed".into(),
        })),
    }
    conversions.extend(others);
    conversions
}

fn users_name(builder: &InstanceBuilder) -> String {
    match &*builder.name {
        "files" => "users".into(),
        name => format!("users-{name}"),
    }
}

pub(super) fn preprocess(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    block.ignore(&["moddir", "ascend_channels_per_line"]);
    for key in ["hints", "huntgroups"] {
        let setting = block.first_of(&[key]);
        if let Some(setting) = setting.filter(|setting| !users_file::is_blank(&builder, setting)) {
            let target = match &*builder.name {
                "preprocess" => key.into(),
                name => format!("{key}-{name}"),
            };
            users_file::copy(&mut builder, setting, &target);
            builder.put(key, target);
        }
    }
    let strips_domain = block.boolean(&["with_ntdomain_hack"]);
    builder.put_boolean("with_ntdomain_hack", strips_domain, false);
    // Each changes the request before the rules see it, so a rule that refused may not match.
    for hack in [
        "with_ascend_hack",
        "with_specialix_jetstream_hack",
        "with_cisco_vsa_hack",
        "with_alvarion_vsa_hack",
        "with_cablelabs_vsa_hack",
    ] {
        builder.report_blocking(block.enabled(&[hack]), "edit the request in a policy");
    }
    builder.finish("preprocess", &[Section::Authorize, Section::Preacct])
}

pub(super) fn attr_filter(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let Some(setting) = block.first_of(&["filename", "attrsfile"]) else {
        return builder.leave_out(Impact::Blocking, "give it a `filename`, and import again");
    };
    let short_name = builder.name.strip_prefix("attr_filter.");
    let target = format!("filters/{}", short_name.unwrap_or(&builder.name));
    users_file::copy(&mut builder, setting, &target);
    builder.put("filename", target);
    let key = block.first_of(&["key"]);
    let key = key.and_then(|key| builder.required_expansion(&key.text(), key));
    if let Some(key) = key.filter(|key| key != "%{Realm}") {
        builder.put("key", key);
    }
    builder.put_boolean("relaxed", block.boolean(&["relaxed"]), false);
    builder.finish("attr_filter", &Section::ALL)
}
