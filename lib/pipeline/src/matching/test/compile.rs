use radgate_radius::text::{HIDDEN, escaped};
use radgate_radius::{Octets, known, loggable_command};

use super::{Check, Subject, Test};
use crate::edit::{ValueText, literal_value};
use crate::expansion::Template;
use crate::matching::{Comparison, Pattern, Schedule, parse_time_of_day};
use crate::{Build, Reference};

impl Test {
    /// `right` may be missing only for `=*` and `!*`. A [`Subject::Text`] is called `written`.
    pub fn compile(
        subject: Subject,
        written: &[u8],
        comparison: Comparison,
        right: Option<ValueText>,
        build: &Build,
    ) -> Option<Self> {
        Self::compile_with_case(subject, written, comparison, right, false, build)
    }

    /// With `ignores_case`, a regex on the right matches in any letter case.
    pub fn compile_with_case(
        subject: Subject,
        written: &[u8],
        comparison: Comparison,
        right: Option<ValueText>,
        ignores_case: bool,
        build: &Build,
    ) -> Option<Self> {
        let subject = match subject {
            Subject::First(reference) | Subject::Any(reference) if reference.is_membership() => {
                Subject::Groups(reference)
            }
            other => other,
        };
        let mut text = match &subject {
            Subject::First(reference) | Subject::Groups(reference) => reference.to_string(),
            Subject::Any(reference) | Subject::One(reference, _) if written.is_empty() => {
                reference.to_string()
            }
            _ => String::from_utf8_lossy(written).into_owned(),
        };
        let mut right_at = usize::MAX;
        let check = match right {
            Some(right) if !matches!(comparison, Comparison::Present | Comparison::Absent) => {
                text = format!("{text} {} ", comparison.symbol());
                if ignores_case {
                    text.push_str("nocase ");
                }
                right_at = text.len();
                text.push_str(&shown(&subject, comparison, right.text));
                compile_check(&subject, comparison, &right, ignores_case, build)?
            }
            _ => {
                if comparison == Comparison::Absent {
                    text.push_str(" !* ANY");
                }
                Check::Existence
            }
        };
        Some(Self {
            subject,
            comparison,
            check,
            right_at: right_at.min(text.len()),
            text: text.into(),
        })
    }
}

/// Whether `right` gives away a secret that `subject` holds.
fn is_secret(subject: &Subject, right: &[u8]) -> bool {
    let references = match subject {
        Subject::Text(template) => template.references(),
        _ => Vec::from_iter(subject.reference()),
    };
    let mut attributes = references.iter().map(|left| &left.attribute);
    attributes.any(|attribute| attribute.is_secret_value(right))
}

/// The right side, for a trace.
fn shown(subject: &Subject, comparison: Comparison, right: &[u8]) -> String {
    if is_secret(subject, right) {
        return HIDDEN.to_owned();
    }
    let is_command = |left: &Reference| left.attribute.id == known::TACACS_COMMAND;
    let mut text = escaped(right);
    if comparison.takes_regex() {
        text = text.replace(r"\\", r"\");
    } else if subject.reference().is_some_and(is_command) {
        text = loggable_command(&text);
    }
    format!("\"{text}\"")
}

fn compile_check(
    subject: &Subject,
    comparison: Comparison,
    right: &ValueText,
    ignores_case: bool,
    build: &Build,
) -> Option<Check> {
    if !is_secret(subject, right.text) {
        build.loader.warn_of_lookalike(right.location);
    }
    let reference = subject.reference();
    let is_equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual);
    if matches!(subject, Subject::Groups(_)) && !is_equality && !comparison.takes_regex() {
        let message = format!("groups cannot be compared with `{}`", comparison.symbol());
        build.loader.error(right.location, message);
        return None;
    }
    if let Some(clock) = reference.filter(|reference| reference.is_clock()) {
        return compile_clock_check(clock, comparison, right.text)
            .map_err(|message| build.loader.error(right.location, message))
            .ok();
    }
    if comparison.takes_regex() {
        let compile = if ignores_case {
            Pattern::ignoring_case
        } else {
            Pattern::compile
        };
        let compile = || compile(right.text, right.location, build.loader);
        let is_secret = is_secret(subject, right.text);
        let pattern = build.loader.hiding_if(is_secret, right.location, compile);
        return pattern.map(Check::Regex);
    }
    match reference {
        None => Some(Check::Value(Octets::from_slice(right.text))),
        Some(reference) if right.expands => {
            Template::compile_value(&reference.attribute, right.text, right.location, build)
                .map(Check::Expanded)
        }
        Some(reference) => {
            literal_value(&reference.attribute, right.text, 0, right.location, build)
                .map(Check::Value)
        }
    }
}

fn compile_clock_check(
    clock: &Reference,
    comparison: Comparison,
    text: &[u8],
) -> Result<Check, String> {
    let (name, shown) = (&clock.attribute.name, escaped(text));
    let is_schedule = clock.attribute.id == known::CURRENT_TIME;
    let is_equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual);
    if comparison.takes_regex() || (is_schedule && !is_equality) {
        return Err(format!(
            "{name} cannot be compared with `{}`",
            comparison.symbol()
        ));
    }
    if is_schedule {
        let schedule = Schedule::parse(text).map(Check::Schedule);
        return schedule.map_err(|error| format!("`{shown}` does not fit {name}: {error}"));
    }
    parse_time_of_day(text)
        .map(Check::TimeOfDay)
        .ok_or_else(|| format!("`{shown}` does not fit {name}: expected H:MM or H:MM:SS"))
}
