//! The sql instance whose database a counter or a pool uses, and their queries for it.

use std::sync::LazyLock;

use radgate_pipeline::Section;
use regex::bytes::Regex;

use crate::findings::Impact;
use crate::freeradius::modules::builder::{Conversion, InstanceBuilder};
use crate::freeradius::raddb::pattern;
use crate::freeradius::tree::{Block, Setting};
use crate::output::plain_name;

/// FreeRADIUS adds this function to SQLite, whose own `MAX` does the same.
static GREATEST: LazyLock<Regex> = LazyLock::new(|| pattern(r"(?i)\bGREATEST\s*\("));

pub(super) struct Database<'a> {
    pub(super) block: &'a Block,
    pub(super) is_sqlite: bool,
}

impl<'a> Database<'a> {
    pub(super) const INSTEAD: &'static str =
        "have it name one sql instance for SQLite, PostgreSQL or MySQL, and import again";

    /// The one that the module's settings name.
    pub(super) fn of(builder: &InstanceBuilder<'a>) -> Option<Self> {
        let aliases = [
            "sql_module_instance",
            "sql-module-instance",
            "sql-instance-name",
            "sqlmod-inst",
        ];
        let name = builder.block.first_of(&aliases);
        let name = name.map_or("sql".into(), Setting::text);
        let mut modules = builder.context.root.module_blocks();
        Self::new(modules.find(|block| block.name == "sql" && block.label() == name)?)
    }

    /// `None` unless radgate has its driver.
    pub(super) fn new(block: &'a Block) -> Option<Self> {
        let is_sqlite = match block.text("driver")?.trim_start_matches("rlm_sql_") {
            "sqlite" => true,
            "postgresql" | "mysql" => false,
            _ => return None,
        };
        Some(Self { block, is_sqlite })
    }

    /// Ends the conversion of a module that uses this database.
    pub(super) fn finish(
        &self,
        mut builder: InstanceBuilder,
        kind: &str,
        sections: &[Section],
    ) -> Conversion {
        let label = self.block.label();
        if label != "sql" {
            builder.put("sql", plain_name(&label));
        }
        let mut conversion = builder.finish(kind, sections);
        conversion.calls.push(label);
        conversion
    }
}

/// Translates a query in which the module itself replaces some letters after `%` or `%%`. Each of
/// `letters` has our text for it. A failure is reported as blocking.
pub(super) fn query_with(
    builder: &InstanceBuilder,
    database: &Database,
    query: &str,
    setting: &Setting,
    letters: &[(char, &str)],
) -> Option<String> {
    let mark = |letter| format!("LETTER_{letter}_OF_THE_MODULE");
    let mut text = query.to_owned();
    for (letter, _) in letters {
        for percent in ["%%", "%"] {
            text = text.replace(&format!("{percent}{letter}"), &mark(letter));
        }
    }
    if database.is_sqlite {
        let replaced = GREATEST.replace_all(text.as_bytes(), &b"MAX("[..]);
        text = String::from_utf8_lossy(&replaced).into_owned();
    }
    let mut text = builder.required_expansion(&text, setting)?;
    for (letter, ours) in letters {
        text = text.replace(&mark(letter), ours);
    }
    Some(text)
}

/// For a module that counts a user's records. FreeRADIUS does not tell the NAS who is in a tunnel,
/// and a roaming site may have promised its users that.
pub(super) fn keep_outer_name(builder: &mut InstanceBuilder) {
    if !builder.context.usage.logins_use_type("eap") {
        return;
    }
    builder.put("send_user_name", false);
    builder.report(
        Impact::Replaced,
        &builder.block.place,
        "as in FreeRADIUS, a session that the NAS accounts under an anonymous outer name counts against no limit",
        format!(
            "to have the NAS use the real name, remove `send_user_name` from `[modules.{}]`",
            builder.name
        ),
    );
}
