//! The modules that have a setting or two.

use radgate_pipeline::{Code, Section};

use super::builder::{Conversion, Instance, InstanceBuilder};
use crate::findings::Impact;

const AUTHORIZE_OR_POST_AUTH: [Section; 2] = [Section::Authorize, Section::PostAuth];

pub(super) fn always(builder: InstanceBuilder) -> Conversion {
    builder.block.ignore_if("simulcount", "0");
    builder.block.ignore_if("mpp", "no");
    let name = builder.block.text("rcode").unwrap_or_else(|| "fail".into());
    match Code::from_name(&name) {
        Some(code) => Instance::Always(code).into(),
        None => builder.leave_out(
            Impact::Blocking,
            "its `rcode` is no code: return one instead",
        ),
    }
}

pub(super) fn date(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    // An empty table is not written.
    builder.put("type", "date");
    if let Some(format) = block.text("format") {
        builder.put("format", format);
    }
    builder.put_boolean("utc", block.boolean(&["utc"]), false);
    builder.finish("date", &[])
}

pub(super) fn expiration(builder: InstanceBuilder) -> Conversion {
    builder.finish("expiration", &AUTHORIZE_OR_POST_AUTH)
}

pub(super) fn logintime(mut builder: InstanceBuilder) -> Conversion {
    let setting = builder
        .block
        .first_of(&["minimum_timeout", "minimum-timeout"]);
    let seconds = builder.reader.number(setting, 1..=86_400);
    if let Some(seconds) = seconds.filter(|seconds| *seconds != 60) {
        builder.put("minimum_timeout", seconds);
    }
    builder.finish("logintime", &AUTHORIZE_OR_POST_AUTH)
}

pub(super) fn realm(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let (usual_format, usual_delimiter) = match &*builder.name {
        "ntdomain" => ("prefix", "\\"),
        "prefix" => ("prefix", "/"),
        _ => ("suffix", "@"),
    };
    let format = block.text("format").unwrap_or_else(|| "suffix".into());
    if !format.eq_ignore_ascii_case(usual_format) {
        builder.put("format", format.to_lowercase());
    }
    let delimiter = block.text("delimiter").unwrap_or_else(|| "@".into());
    let delimiter = delimiter.replace(r"\\", r"\");
    if delimiter != usual_delimiter {
        builder.put("delimiter", delimiter);
    }
    for key in ["ignore_default", "ignore_null"] {
        builder.put_boolean(key, block.boolean(&[key]), false);
    }
    let sections = [Section::Authorize, Section::Preacct, Section::RecvCoa];
    builder.finish("realm", &sections)
}

/// The module of 2.x, whose key is a list of attributes.
pub(super) fn acct_unique(mut builder: InstanceBuilder) -> Conversion {
    if let Some(setting) = builder.block.first_of(&["key"]) {
        let list = setting.text();
        let names = list.split([',', ' ', '\t']).filter(|name| !name.is_empty());
        let parts: Vec<_> = names.map(|name| format!("%{{{name}}}")).collect();
        if let Some(key) = builder.expansion(&parts.join(","), &setting.place) {
            builder.put("key", key);
        }
        builder.report(
            Impact::Replaced,
            &setting.place,
            "Acct-Unique-Session-Id is made of the same attributes, but is not the same text",
            "sessions that are open during the move get a second row in SQL; close the first",
        );
    }
    builder.finish("acct_unique", &[Section::Preacct, Section::Accounting])
}
