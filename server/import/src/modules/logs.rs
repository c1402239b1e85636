//! detail and linelog.

use radgate_pipeline::Section;

use super::draft::{Draft, Part};
use crate::findings::Weight;
use crate::tree::{Block, Setting};

pub(super) fn detail(mut draft: Draft) -> Part {
    let block = draft.block;
    block.pass_over(&["locking", "dirperm", "dir_permissions"]);
    block.pass_over_if("header", "%t");
    let name = block.any(&["filename", "detailfile"]);
    let Some(name) = name.map_or(Some("%A/detail".into()), |name| file_name(&draft, name)) else {
        return draft.leave_out(
            Weight::LeftOut,
            "make a detail instance with another `filename`",
        );
    };
    draft.put("filename", name);
    permissions(&mut draft);
    let key = "log_packet_header";
    draft.put_switch(key, block.switch(&[key]), false);
    let mut suppressed = Vec::new();
    for setting in block
        .blocks("suppress")
        .into_iter()
        .flat_map(Block::inner_settings)
    {
        let attribute = draft.context.dictionary.by_name(&setting.name);
        setting.is_read.set(attribute.is_some());
        if attribute.is_some_and(|attribute| !attribute.secret) {
            suppressed.push(setting.name.clone());
        }
    }
    if !suppressed.is_empty() {
        draft.put("suppress", suppressed);
    }
    draft.carry("detail", &Section::ALL)
}

/// Ours has one format, so messages for an accept and for a reject become an instance each.
pub(super) fn linelog(draft: Draft) -> Vec<Part> {
    let block = draft.block;
    let mut formats = vec![(None, block.any(&["format"]), Section::ALL.to_vec())];
    if let Some(reference) = block.any(&["reference"]) {
        if reference.text().contains("reply:Packet-Type") {
            for (suffix, code, section) in [
                ("accept", "Access-Accept", Section::PostAuth),
                ("reject", "Access-Reject", Section::PostAuthReject),
            ] {
                if let Some(message) = message(block, code) {
                    formats[0].2.retain(|other| *other != section);
                    formats.push((Some(suffix), Some(message), vec![section]));
                }
            }
        }
        draft.report(
            Weight::LeftOut,
            &reference.place,
            "`reference` picks no messages but those for an accept and a reject",
            "make a linelog instance for each other message, and pick one in a policy",
        );
        block.inner_blocks().for_each(Block::mark_all_read);
    }
    let convert = |(suffix, format, sections): (Option<&str>, _, Vec<_>)| {
        let own = suffix.map_or_else(
            || Draft::new(draft.context, draft.reader, block),
            |suffix| draft.sibling(suffix),
        );
        one_linelog(own, format, &sections)
    };
    formats.into_iter().map(convert).collect()
}

fn message<'a>(block: &'a Block, name: &str) -> Option<&'a Setting> {
    block
        .any(&[name])
        .or_else(|| block.inner_blocks().find_map(|inner| message(inner, name)))
}

fn one_linelog(mut draft: Draft, format: Option<&Setting>, sections: &[Section]) -> Part {
    let block = draft.block;
    let instead = "make a linelog instance with a `format` and a `filename`";
    let Some(format) = format.and_then(|format| draft.expansion(&format.text(), &format.place))
    else {
        return draft.leave_out(Weight::LeftOut, instead);
    };
    draft.put("format", format);
    let name = block.any(&["filename"]);
    if name.is_some_and(|name| name.text() == "syslog") {
        let facility = block.text("syslog_facility");
        draft.put(
            "syslog",
            facility.map_or("daemon".into(), |name| name.to_lowercase()),
        );
        match block.text("syslog_severity").as_deref() {
            None | Some("info") => {}
            Some("emergency" | "alert" | "critical" | "error") => draft.put("severity", "err"),
            Some(severity) => draft.put("severity", severity),
        }
        block.pass_over(&["permissions", "escape_filenames"]);
    } else if let Some(name) = name.and_then(|name| file_name(&draft, name)) {
        draft.put("filename", name);
        permissions(&mut draft);
    } else {
        return draft.leave_out(Weight::LeftOut, instead);
    }
    draft.carry("linelog", sections)
}

/// FreeRADIUS's directories belong to its user, and go with its package.
fn file_name(draft: &Draft, setting: &Setting) -> Option<String> {
    draft.block.pass_over(&["escape_filenames"]);
    let name = setting.text();
    let mut moves = Vec::new();
    for (key, ours, described) in [("radacctdir", "%A", "/radacct"), ("logdir", "%L", "")] {
        let old = draft.context.root.any(&[key]);
        moves.extend(old.map(|old| (old.text(), ours, described)));
    }
    let origin = draft.reader.origin;
    for raddb in origin.configured.iter().chain([&origin.directory]) {
        moves.push((raddb.display().to_string(), "%L", ""));
    }
    for (old, ours, described) in moves {
        let rest = name.strip_prefix(old.trim_end_matches('/'));
        if let Some(rest) = rest.filter(|rest| rest.starts_with('/')) {
            draft.report(
                Weight::Replaced,
                &setting.place,
                format!("this file moves from {old} to `state_dir`{described}"),
                "point whatever reads or rotates it there",
            );
            return Some(format!("{ours}{}", draft.expansion(rest, &setting.place)?));
        }
    }
    draft.expansion(&name, &setting.place)
}

fn permissions(draft: &mut Draft) {
    let Some(setting) = draft.block.any(&["permissions", "detailperm"]) else {
        return;
    };
    match i64::from_str_radix(&setting.text(), 8) {
        Ok(0o600) => {}
        Ok(mode @ 0o601..=0o666) => draft.put("permissions", mode),
        _ => setting.is_read.set(false),
    }
}
