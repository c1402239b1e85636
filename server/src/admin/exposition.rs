//! Prometheus's text format 0.0.4. The `prometheus-client` crate writes only OpenMetrics, whose
//! counters `promtool check metrics` does not recognise.

use std::fmt::{Display, Write};

#[derive(Default)]
pub(super) struct Exposition {
    text: String,
    family: &'static str,
}

pub(super) type Labels<'a> = [(&'a str, &'a str)];

impl Exposition {
    /// Begins the metric that the next samples belong to.
    pub(super) fn family(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.family = name;
        // Writing to a String cannot fail.
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        self
    }

    pub(super) fn sample(&mut self, labels: &Labels, value: impl Display) {
        self.part("", labels, value);
    }

    /// A histogram's `_bucket`, `_sum` or `_count`.
    pub(super) fn part(&mut self, suffix: &str, labels: &Labels, value: impl Display) {
        self.text.extend([self.family, suffix]);
        for (index, (name, value)) in labels.iter().enumerate() {
            self.text
                .extend([if index == 0 { "{" } else { "," }, name, "=\""]);
            for character in value.chars() {
                match character {
                    '\n' => self.text.push_str("\\n"),
                    '"' | '\\' => self.text.extend(['\\', character]),
                    _ => self.text.push(character),
                }
            }
            self.text.push('"');
        }
        if !labels.is_empty() {
            self.text.push('}');
        }
        let _ = writeln!(self.text, " {value}");
    }

    pub(super) fn finish(self) -> String {
        self.text
    }
}
