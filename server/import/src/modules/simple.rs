//! The modules that have a setting or two.

use radgate_pipeline::{Code, Section};

use super::draft::{Draft, Part};
use crate::findings::Weight;
use crate::instance::Instance;

const AUTHORIZE_OR_POST_AUTH: [Section; 2] = [Section::Authorize, Section::PostAuth];

pub(super) fn always(draft: Draft) -> Part {
    draft.block.pass_over_if("simulcount", "0");
    draft.block.pass_over_if("mpp", "no");
    let name = draft.block.text("rcode").unwrap_or_else(|| "fail".into());
    match Code::from_name(&name) {
        Some(code) => Instance::Always(code).into(),
        None => draft.leave_out(
            Weight::Blocking,
            "its `rcode` is no code: return one instead",
        ),
    }
}

pub(super) fn expiration(draft: Draft) -> Part {
    draft.carry("expiration", &AUTHORIZE_OR_POST_AUTH)
}

pub(super) fn logintime(mut draft: Draft) -> Part {
    let setting = draft.block.any(&["minimum_timeout", "minimum-timeout"]);
    let seconds = draft.reader.number(setting, 1..=86_400);
    if let Some(seconds) = seconds.filter(|seconds| *seconds != 60) {
        draft.put("minimum_timeout", seconds);
    }
    draft.carry("logintime", &AUTHORIZE_OR_POST_AUTH)
}

pub(super) fn realm(mut draft: Draft) -> Part {
    let block = draft.block;
    let (usual_format, usual_delimiter) = match &*draft.name {
        "ntdomain" => ("prefix", "\\"),
        "prefix" => ("prefix", "/"),
        _ => ("suffix", "@"),
    };
    let format = block.text("format").unwrap_or_else(|| "suffix".into());
    if !format.eq_ignore_ascii_case(usual_format) {
        draft.put("format", format.to_lowercase());
    }
    let delimiter = block.text("delimiter").unwrap_or_else(|| "@".into());
    let delimiter = delimiter.replace(r"\\", r"\");
    if delimiter != usual_delimiter {
        draft.put("delimiter", delimiter);
    }
    for key in ["ignore_default", "ignore_null"] {
        draft.put_switch(key, block.switch(&[key]), false);
    }
    let sections = [Section::Authorize, Section::Preacct, Section::RecvCoa];
    draft.carry("realm", &sections)
}

/// The module of 2.x, whose key is a list of attributes.
pub(super) fn acct_unique(mut draft: Draft) -> Part {
    if let Some(setting) = draft.block.any(&["key"]) {
        let list = setting.text();
        let names = list.split([',', ' ', '\t']).filter(|name| !name.is_empty());
        let parts: Vec<_> = names.map(|name| format!("%{{{name}}}")).collect();
        if let Some(key) = draft.expansion(&parts.join(","), &setting.place) {
            draft.put("key", key);
        }
        draft.report(
            Weight::Replaced,
            &setting.place,
            "Acct-Unique-Session-Id is made of the same attributes, but is not the same text",
            "sessions that are open during the move get a second row in SQL; close the first",
        );
    }
    draft.carry("acct_unique", &[Section::Preacct, Section::Accounting])
}
