//! A test and what it found, for the trace.

use radgate_radius::text::{HIDDEN, append_quoted};
use radgate_radius::value::local_zone;

use super::{Subject, Test};
use crate::Scope;

impl Test {
    /// A secret that was copied elsewhere would be given away by what it is found to equal.
    pub(super) fn describe(&self, scope: Scope) -> String {
        let is_secret = match &self.subject {
            Subject::First(reference)
            | Subject::Any(reference)
            | Subject::One(reference, _)
            | Subject::Groups(reference) => reference.all(scope).any(|pair| pair.tainted),
            Subject::Text(template) => template.expand(scope).secret,
        };
        if is_secret && self.right_at < self.text.len() {
            return format!("{}{HIDDEN}", &self.text[..self.right_at]);
        }
        self.text.to_string()
    }

    pub(super) fn describe_subject(&self, scope: Scope) -> String {
        let pairs: Vec<_> = match &self.subject {
            Subject::First(reference) | Subject::Any(reference) if reference.is_clock() => {
                let now = local_zone().to_datetime(scope.request.time);
                return now.strftime("%a %H:%M:%S").to_string();
            }
            Subject::First(reference) => reference.first(scope).into_iter().collect(),
            Subject::One(reference, index) => index.pick(reference, scope).into_vec(),
            Subject::Any(reference) | Subject::Groups(reference) => reference.all(scope).collect(),
            Subject::Text(template) => {
                let mut quoted = Vec::new();
                append_quoted(&template.expand_for_trace(scope), &mut quoted);
                return String::from_utf8_lossy(&quoted).into_owned();
            }
        };
        let values: Vec<_> = pairs
            .iter()
            .map(|pair| scope.dictionary.describe_value(pair))
            .collect();
        if values.is_empty() {
            "nothing".to_owned()
        } else {
            values.join(", ")
        }
    }
}
