//! A report for people, and for tools.

use std::fmt::{self, Display, Formatter};

use radgate_radius::text::append_quoted;
use serde_json::{Map, Value, json};

use super::Report;
use super::cause::Origin;
use super::change::{Change, ListChange};
use super::report::{Group, Tally};
use crate::tools::output::counted;

/// Raised when a member changes its meaning or goes away. New members may appear at any time.
const JSON_VERSION: u32 = 1;
const SHOWN_GROUPS: usize = 50;
const SHOWN_CHANGES: usize = 4;

impl Display for Report {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let groups = self.groups();
        for group in groups.iter().take(SHOWN_GROUPS) {
            write_group(group, self.has_exact_users(), out)?;
        }
        let not_shown = groups.iter().skip(SHOWN_GROUPS).map(|group| group.requests);
        let not_shown = not_shown.sum::<u64>() + self.ungrouped;
        if not_shown > 0 {
            writeln!(
                out,
                "Other lines affect {}; --json lists more.\n",
                counted(not_shown, "request")
            )?;
        }
        match (self.replayed, self.different) {
            (0, _) => writeln!(out, "Replayed no request.")?,
            (all, 0) => writeln!(out, "Replayed {}: no differences.", counted(all, "request"))?,
            (all, different) => writeln!(
                out,
                "Replayed {}: {different} would be treated differently.",
                counted(all, "request")
            )?,
        }
        if self.assumed_answers > 0 {
            writeln!(
                out,
                "The home server's answer was assumed for {} (see --home).",
                self.assumed_answers
            )?;
        }
        if self.inferred_causes > 0 {
            writeln!(
                out,
                "The line was inferred from like requests for {} (see --trace-all).",
                self.inferred_causes
            )?;
        }
        if !self.unknown_names.is_empty() {
            let names = Vec::from_iter(self.unknown_names.iter().map(String::as_str));
            writeln!(
                out,
                "Left out, as neither configuration knows them: {}.",
                names.join(", ")
            )?;
        }
        if !self.skipped.counts.is_empty() {
            writeln!(out, "Skipped:")?;
        }
        for (reason, count) in &self.skipped.counts {
            writeln!(out, "{count:>9} {}", reason.names().1)?;
        }
        let mut notes = self.skipped.notes.iter();
        notes.try_for_each(|(_, note)| writeln!(out, "warning: {note}"))
    }
}

fn write_group(group: &Group, has_exact_users: bool, out: &mut Formatter<'_>) -> fmt::Result {
    match &group.cause.origin {
        Origin::Line { side, file, line } => write!(out, "{file}:{line} ({})", side.name())?,
        Origin::Unknown => write!(out, "No line found")?,
    }
    writeln!(out, ": {}", group.cause.text)?;
    write!(out, "  {}", counted(group.requests, "request"))?;
    let examples: Vec<_> = group.examples().map(quoted).collect();
    if !examples.is_empty() {
        let bound = if has_exact_users { "" } else { "at least " };
        let more = if group.users > examples.len() as u64 {
            ", ..."
        } else {
            ""
        };
        write!(
            out,
            " of {bound}{}: {}{more}",
            counted(group.users, "user"),
            examples.join(", ")
        )?;
    }
    writeln!(out)?;
    let mut others = group.requests;
    for Tally {
        change, requests, ..
    } in group.changes().into_iter().take(SHOWN_CHANGES)
    {
        write!(out, "  {requests} x ")?;
        write_change(change, out)?;
        others -= requests;
    }
    if others > 0 {
        writeln!(out, "  {others} x other changes")?;
    }
    writeln!(out)
}

fn write_change(change: &Change, out: &mut Formatter<'_>) -> fmt::Result {
    match change.outcome {
        [old, new] if old == new => writeln!(out, "still {old}")?,
        [old, new] => writeln!(out, "{old} -> {new}")?,
    }
    if let Some(route) = &change.route {
        let [old, new] = route
            .each_ref()
            .map(|route| route.as_deref().unwrap_or("not proxied"));
        writeln!(out, "      {old} -> {new}")?;
    }
    for (list, prefix) in [(&change.reply, ""), (&change.proxied, "proxy-request:")] {
        for (sign, items) in [
            ("-", &list.removed),
            ("+", &list.added),
            ("order of", &list.reordered),
        ] {
            for item in items {
                writeln!(out, "      {sign} {prefix}{item}")?;
            }
        }
    }
    Ok(())
}

impl Report {
    pub(crate) fn to_json(&self) -> Value {
        let skipped = self.skipped.counts.iter();
        let skipped: Map<_, _> = skipped
            .map(|(reason, &count)| (reason.names().0.into(), count.into()))
            .collect();
        json!({
            "version": JSON_VERSION,
            "replayed": self.replayed,
            "different": self.different,
            "assumed_answers": self.assumed_answers,
            "inferred_causes": self.inferred_causes,
            "ungrouped": self.ungrouped,
            "users_are_exact": self.has_exact_users(),
            "skipped": skipped,
            "unknown_attributes": self.unknown_names,
            "warnings": self.skipped.notes.iter().map(|(_, note)| note.as_str()).collect::<Value>(),
            "groups": self.groups().into_iter().map(group_json).collect::<Value>(),
        })
    }
}

fn group_json(group: &Group) -> Value {
    let mut cause = json!({ "text": group.cause.text });
    if let Origin::Line { side, file, line } = &group.cause.origin {
        cause["side"] = side.name().into();
        cause["file"] = (**file).into();
        cause["line"] = (*line).into();
    }
    let list = |list: &ListChange| json!({ "removed": list.removed, "added": list.added, "reordered": list.reordered });
    let changes = group.changes().into_iter().map(
        |Tally {
             change, requests, ..
         }| {
            json!({
                "requests": requests,
                "request": change.request,
                "old": change.outcome[0],
                "new": change.outcome[1],
                "route": change.route.as_ref().map(|[old, new]| json!({ "old": old, "new": new })),
                "reply": list(&change.reply),
                "proxied": list(&change.proxied),
            })
        },
    );
    json!({
        "cause": cause,
        "requests": group.requests,
        "users": group.users,
        "examples": group.examples().map(String::from_utf8_lossy).collect::<Value>(),
        "changes": changes.collect::<Value>(),
    })
}

fn quoted(user: &[u8]) -> String {
    let mut text = Vec::new();
    append_quoted(user, &mut text);
    String::from_utf8_lossy(&text).into_owned()
}
