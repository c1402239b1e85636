//! detail and linelog.

use radgate_pipeline::Section;

use super::builder::{Conversion, InstanceBuilder};
use super::linelog::put_messages;
use crate::findings::Impact;
use crate::freeradius::tree::{Block, Setting};

pub(super) fn detail(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    block.ignore(&["locking", "dirperm", "dir_permissions"]);
    block.ignore_if("header", "%t");
    let name = block.first_of(&["filename", "detailfile"]);
    let Some(name) = name.map_or(Some("%A/detail".into()), |name| file_name(&builder, name)) else {
        return builder.leave_out(
            Impact::LeftOut,
            "make a detail instance with another `filename`",
        );
    };
    builder.put("filename", name);
    permissions(&mut builder);
    let key = "log_packet_header";
    builder.put_boolean(key, block.boolean(&[key]), false);
    let mut suppressed = Vec::new();
    for setting in block
        .blocks("suppress")
        .into_iter()
        .flat_map(Block::inner_settings)
    {
        let attribute = builder.context.dictionary.by_name(&setting.name);
        setting.is_read.set(true);
        if attribute.is_none() {
            let what = format!("radgate has no attribute `{}` to suppress", setting.name);
            let instead = "add its vendor's dictionary, and name it in `suppress`";
            builder.report(Impact::LeftOut, &setting.place, what, instead);
        }
        if attribute.is_some_and(|attribute| !attribute.secret) {
            suppressed.push(setting.name.clone());
        }
    }
    if !suppressed.is_empty() {
        builder.put("suppress", suppressed);
    }
    builder.finish("detail", &Section::ALL)
}

pub(super) fn linelog(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let instead = "make a linelog instance with a `format` and a `filename`";
    let format = block.first_of(&["format"]);
    if let Some(text) = format.and_then(|format| builder.expansion(&format.text(), &format.place)) {
        builder.put("format", text);
    }
    let has_lines = match block.first_of(&["reference"]) {
        Some(reference) => put_messages(&mut builder, reference),
        None => builder.table.contains_key("format"),
    };
    if !has_lines {
        return builder.leave_out(Impact::LeftOut, instead);
    }
    let name = block.first_of(&["filename"]);
    if name.is_some_and(|name| name.text() == "syslog") {
        let facility = block.text("syslog_facility");
        builder.put(
            "syslog",
            facility.map_or("daemon".into(), |name| name.to_lowercase()),
        );
        match block.text("syslog_severity").as_deref() {
            None | Some("info") => {}
            Some("emergency" | "alert" | "critical" | "error") => builder.put("severity", "err"),
            Some(severity) => builder.put("severity", severity),
        }
        block.ignore(&["permissions", "escape_filenames"]);
    } else if let Some(name) = name.and_then(|name| file_name(&builder, name)) {
        builder.put("filename", name);
        permissions(&mut builder);
    } else {
        return builder.leave_out(Impact::LeftOut, instead);
    }
    builder.finish("linelog", &Section::ALL)
}

/// FreeRADIUS's directories belong to its user, and go with its package.
fn file_name(builder: &InstanceBuilder, setting: &Setting) -> Option<String> {
    builder.block.ignore(&["escape_filenames"]);
    let name = setting.text();
    let mut moves = Vec::new();
    for (key, ours, described) in [("radacctdir", "%A", "/radacct"), ("logdir", "%L", "")] {
        let old = builder.context.root.first_of(&[key]);
        moves.extend(old.map(|old| (old.text(), ours, described)));
    }
    let raddb = builder.reader.raddb;
    for directory in raddb.configured.iter().chain([&raddb.directory]) {
        moves.push((directory.display().to_string(), "%L", ""));
    }
    for (old, ours, described) in moves {
        let rest = name.strip_prefix(old.trim_end_matches('/'));
        if let Some(rest) = rest.filter(|rest| rest.starts_with('/')) {
            builder.report(
                Impact::Replaced,
                &setting.place,
                format!("this file moves from {old} to `state_dir`{described}"),
                "point whatever reads or rotates it there",
            );
            return Some(format!(
                "{ours}{}",
                builder.expansion(rest, &setting.place)?
            ));
        }
    }
    builder.expansion(&name, &setting.place)
}

fn permissions(builder: &mut InstanceBuilder) {
    let Some(setting) = builder.block.first_of(&["permissions", "detailperm"]) else {
        return;
    };
    match i64::from_str_radix(&setting.text(), 8) {
        Ok(0o600) => {}
        Ok(mode @ 0o601..=0o666) => builder.put("permissions", mode),
        _ => setting.is_read.set(false),
    }
}
