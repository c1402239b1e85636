use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use radgate_radius::closest_name;
use radgate_radius::text::misleads_a_reader;

use super::mask::mask_secrets;
use super::{Allowances, Location, Place};

/// How much of a very long line is shown on each side of the mistake.
const CONTEXT_BYTES: usize = 120;

/// A mistake in a file, or something that looks like one.
#[derive(Clone, Debug)]
#[must_use]
pub struct Diagnostic {
    pub severity: Severity,
    pub message: String,
    pub place: Option<Place>,
    pub help: Vec<String>,
    /// A short name for this kind of warning.
    pub lint: Option<&'static str>,
    excerpt: Option<Excerpt>,
    /// For a warning, the lints that the comments of its file silence.
    allowances: Option<Arc<Allowances>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug)]
struct Excerpt {
    line: String,
    underlined: Range<usize>,
}

impl Diagnostic {
    pub fn error(location: &Location, message: impl Into<String>) -> Self {
        Self {
            place: Some(location.place()),
            excerpt: Some(Excerpt::new(location)),
            ..Self::without_place(message)
        }
    }

    pub fn warning(location: &Location, message: impl Into<String>) -> Self {
        Self {
            severity: Severity::Warning,
            allowances: Some(location.source.allowances().clone()),
            ..Self::error(location, message)
        }
    }

    pub fn without_place(message: impl Into<String>) -> Self {
        Self {
            severity: Severity::Error,
            message: message.into(),
            place: None,
            help: Vec::new(),
            lint: None,
            excerpt: None,
            allowances: None,
        }
    }

    pub fn help(mut self, text: impl Into<String>) -> Self {
        self.help.push(text.into());
        self
    }

    pub fn lint(mut self, name: &'static str) -> Self {
        self.lint = Some(name);
        self
    }

    pub(super) fn is_silenced(&self) -> bool {
        match (&self.allowances, self.lint, &self.place) {
            (Some(allowances), Some(lint), Some(place)) => allowances.silence(lint, place.line),
            _ => false,
        }
    }

    /// Stars out the underlined text, for a caller that knows it to be a secret whatever it looks
    /// like.
    pub fn hiding_if(mut self, is_secret: bool) -> Self {
        if is_secret && let Some(Excerpt { line, underlined }) = &mut self.excerpt {
            line.replace_range(underlined.clone(), &"*".repeat(underlined.len()));
        }
        self
    }

    /// Puts words that quote nothing in the place of what was said about the secret at `location`.
    pub(super) fn hide_secret(&mut self, location: &Location) {
        let (message, help) = match self.lint {
            Some(_) => (
                "this secret has an escape that may not mean what it seems to",
                "a backslash is `\\\\`",
            ),
            None if self.message.starts_with("bad regex") => {
                ("bad regex", "it is about a secret, so no more is shown")
            }
            None => (
                "this secret holds a `%{` that starts no valid expansion",
                "write `%%` for each `%` of the secret, or in a `users` file put it in single quotes",
            ),
        };
        let hidden = Self::error(location, message).hiding_if(true);
        (self.message, self.place, self.excerpt) = (hidden.message, hidden.place, hidden.excerpt);
        self.help = vec![help.to_owned()];
    }

    pub fn suggestion(self, name: Option<&str>) -> Self {
        match name {
            Some(name) => self.help(format!("did you mean `{name}`?")),
            None => self,
        }
    }

    /// Suggests the candidate nearest to `name`, or lists them all if there are few.
    pub fn choices<'a>(self, name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Self {
        let candidates: Vec<_> = candidates.into_iter().collect();
        match closest_name(name, candidates.iter().copied()) {
            None if (1..=16).contains(&candidates.len()) => {
                self.help(format!("the choices are `{}`", candidates.join("`, `")))
            }
            nearest => self.suggestion(nearest),
        }
    }

    /// Draws it as rustc would, without a final line break.
    pub fn render(&self, colour: bool) -> String {
        let level = match self.severity {
            Severity::Error => Level::ERROR,
            Severity::Warning => Level::WARNING,
        };
        let mut title = level.primary_title(printable(self.message.as_bytes()));
        if let Some(lint) = self.lint {
            title = title.id(lint);
        }
        let mut group = Group::with_title(title);
        if let (Some(place), Some(excerpt)) = (&self.place, &self.excerpt) {
            let snippet = Snippet::source(&excerpt.line)
                .path(printable(place.file.as_bytes()))
                .line_start(place.line as usize)
                .annotation(AnnotationKind::Primary.span(excerpt.underlined.clone()));
            group = group.element(snippet);
        }
        for help in &self.help {
            group = group.element(Level::HELP.message(printable(help.as_bytes())));
        }
        let renderer = if colour {
            Renderer::styled()
        } else {
            Renderer::plain()
        };
        renderer.render(&[group])
    }
}

/// On one line, for a log.
impl fmt::Display for Diagnostic {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(place) = &self.place {
            write!(formatter, "{place}: ")?;
        }
        formatter.write_str(&self.message)?;
        self.help
            .iter()
            .try_for_each(|help| write!(formatter, "; {help}"))
    }
}

impl Location {
    /// The text in backticks, for a syntax error. A stray word may well be the rest of a password
    /// with a quote or a comma in it, and is then not repeated.
    pub fn quoted(&self) -> String {
        if self.may_be_secret() {
            return "text that may be part of a secret".to_owned();
        }
        let excerpt = Excerpt::new(self);
        format!("`{}`", &excerpt.line[excerpt.underlined])
    }

    /// Whether the text is starred out when its line is quoted.
    pub fn may_be_secret(&self) -> bool {
        let excerpt = Excerpt::new(self);
        let shown = &excerpt.line[excerpt.underlined];
        shown.contains('*') && shown.as_bytes() != self.bytes()
    }
}

impl Excerpt {
    fn new(location: &Location) -> Self {
        let bytes = &location.source.bytes;
        let offset = location.span.start.min(bytes.len());
        let line_start = offset - (location.place().column as usize - 1);
        let rest = &bytes[line_start..];
        let mut line = rest[..memchr::memchr(b'\n', rest).unwrap_or(rest.len())].to_vec();
        mask_secrets(&mut line);

        let start = offset - line_start;
        let end = (start + location.span.len().min(4 * CONTEXT_BYTES)).min(line.len());
        let before = printable(&line[start.saturating_sub(CONTEXT_BYTES)..start]);
        let marked = printable(&line[start..end]);
        let after = printable(&line[end..line.len().min(end + CONTEXT_BYTES)]);
        Self {
            underlined: before.len()..before.len() + marked.len(),
            line: format!("{before}{marked}{after} "),
        }
    }
}

fn printable(bytes: &[u8]) -> String {
    let unfit = |character| character != '\t' && misleads_a_reader(character);
    String::from_utf8_lossy(bytes).replace(unfit, "\u{fffd}")
}
