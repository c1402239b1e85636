//! The list of findings that goes into the new directory.

use std::collections::BTreeMap;

use radgate_radius::text::misleads_a_reader;

use crate::findings::{Finding, Weight};
use crate::instance::File;
use crate::{Imported, Origin};

pub const REPORT_FILE: &str = "IMPORT.md";

/// Each title, with its introduction.
const CHAPTERS: [(Weight, &str, &str); 4] = [
    (
        Weight::Blocking,
        "Unresolved",
        "Each of these could let in someone who was refused before. `radgate check` and \
         `radgate serve` fail until you\nhave dealt with it and removed its `[[unresolved]]` table \
         from radiusd.toml.",
    ),
    (
        Weight::LeftOut,
        "Left out",
        "These are missing, and nobody gains access by that.",
    ),
    (
        Weight::Replaced,
        "Done differently",
        "radgate does these in its own way.",
    ),
    (
        Weight::Needless,
        "Not needed",
        "There is nothing to do about these.",
    ),
];

pub(crate) fn file(origin: &Origin, imported: &Imported) -> File {
    let mut text = format!(
        "# Imported from FreeRADIUS {}\n\n\
         Files and lines are those of {}. radgate never reads this report.\n",
        imported.version,
        one_line(&origin.directory.to_string_lossy())
    );
    for (weight, title, introduction) in CHAPTERS {
        let findings = imported
            .findings
            .iter()
            .filter(|found| found.weight == weight);
        let entries: String = grouped(findings).iter().map(|same| entry(same)).collect();
        if !entries.is_empty() {
            text += &format!("\n## {title}\n\n{introduction}\n\n{entries}");
        }
    }
    File {
        path: REPORT_FILE.into(),
        content: text.into(),
        is_secret: false,
    }
}

/// Those that say the same go together, in the order of their first places.
fn grouped<'a>(findings: impl Iterator<Item = &'a Finding>) -> Vec<Vec<&'a Finding>> {
    let mut by_text: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for finding in findings {
        by_text
            .entry((&finding.what, &finding.instead))
            .or_default()
            .push(finding);
    }
    let mut groups = Vec::from_iter(by_text.into_values());
    groups.sort();
    groups
}

fn entry(same: &[&Finding]) -> String {
    let places = Vec::from_iter(same.iter().map(|found| format!("`{}`", found.place)));
    let Finding { what, instead, .. } = same[0];
    let head = one_line(&format!("- {}: {what}", places.join(", ")));
    if instead.is_empty() {
        return format!("{head}.\n");
    }
    format!("{head}.\n  - {}\n", one_line(instead))
}

/// Names come from the admin's files, and must not end a comment or drive a terminal.
pub fn one_line(text: &str) -> String {
    let is_unfit = |letter: char| letter.is_control() || misleads_a_reader(letter);
    text.replace(is_unfit, "\u{fffd}")
}
