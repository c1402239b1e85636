//! The `reference` of a linelog instance, and the messages that it picks from.

use toml::Table;

use super::builder::InstanceBuilder;
use crate::freeradius::tree::{Block, Setting};

/// The module's own settings, which are no messages although they stand beside them.
const SETTINGS: [&str; 9] = [
    "filename",
    "escape_filenames",
    "permissions",
    "group",
    "syslog_facility",
    "syslog_severity",
    "header",
    "format",
    "reference",
];

/// Says whether it could be carried over.
pub(super) fn put_messages(builder: &mut InstanceBuilder, reference: &Setting) -> bool {
    let text = reference.text();
    // The blocks that every path begins with need not be in the names.
    let (mut block, mut path) = (builder.block, &*text);
    while let Some((name, rest)) = path.split_once('.')
        && let Some(inner) = block.block(name)
    {
        (block, path) = (inner, rest);
    }
    let Some(path) = builder.expansion(path, &reference.place) else {
        return false;
    };
    let mut messages = Table::new();
    add_messages(builder, block, "", &mut messages);
    builder.block.inner_blocks().for_each(Block::mark_all_read);
    builder.put("reference", path);
    builder.put("messages", messages);
    true
}

fn add_messages(builder: &InstanceBuilder, block: &Block, prefix: &str, messages: &mut Table) {
    let is_top = std::ptr::eq(block, builder.block);
    for setting in block.inner_settings() {
        if is_top && SETTINGS.contains(&&*setting.name) {
            continue;
        }
        setting.is_read.set(true);
        if let Some(text) = builder.expansion(&setting.text(), &setting.place) {
            let name = format!("{prefix}{}", setting.name);
            messages.entry(name).or_insert(text.into());
        }
    }
    for inner in block.inner_blocks() {
        add_messages(
            builder,
            inner,
            &format!("{prefix}{}.", inner.name),
            messages,
        );
    }
}
