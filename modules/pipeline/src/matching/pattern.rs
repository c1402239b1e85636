use std::ops::Range;
use std::sync::{Arc, OnceLock};

use regex::bytes::{Regex, RegexBuilder};

use super::posix;
use crate::expansion::Text;
use crate::text::{Diagnostic, Loader, Location, MAX_NESTING};

/// `%{0}` to `%{8}`.
pub const CAPTURE_GROUPS: usize = 9;

/// A POSIX extended regular expression over bytes. Matching takes linear time.
#[derive(Clone, Debug)]
pub struct Pattern(Arc<Regex>);

/// What the last `=~` matched. The groups are worked out only if an expansion asks for one.
#[derive(Default)]
pub struct Captures {
    pattern: Option<Pattern>,
    subject: Text,
    secret: bool,
    groups: OnceLock<[Range<usize>; CAPTURE_GROUPS]>,
}

impl Pattern {
    pub fn compile(text: &[u8], location: &Location, loader: &Loader) -> Option<Self> {
        Self::build(text, false, location, loader)
    }

    pub fn ignoring_case(text: &[u8], location: &Location, loader: &Loader) -> Option<Self> {
        Self::build(text, true, location, loader)
    }

    fn build(text: &[u8], ignore_case: bool, location: &Location, loader: &Loader) -> Option<Self> {
        let built = posix::translate(text).and_then(|translation| {
            if let Some(letter) = translation.needless_escape {
                let message = format!("in a POSIX regex `\\{letter}` is just the letter {letter}");
                let warning = Diagnostic::warning(location, message).lint("regex-escape");
                loader.warn(|| warning.help("digits are `[0-9]`, and a backslash is `\\\\`"));
            }
            let mut builder = RegexBuilder::new(&translation.regex);
            builder.unicode(false).dot_matches_new_line(true);
            // Each of our levels can be a repetition of a group of alternatives of sequences.
            builder.nest_limit(4 * MAX_NESTING as u32 + 4);
            let built = builder.case_insensitive(ignore_case).build();
            built.map_err(|_| posix::TOO_LARGE)
        });
        match built {
            Ok(regex) => Some(Self(Arc::new(regex))),
            Err(cause) => {
                loader.error(location, format!("bad regex: {cause}"));
                None
            }
        }
    }

    #[inline]
    pub fn is_match(&self, subject: &[u8]) -> bool {
        self.0.is_match(subject)
    }
}

impl Captures {
    #[inline]
    pub fn clear(&mut self) {
        self.pattern = None;
        self.secret = false;
    }

    /// Remembers that `pattern` matched `subject`.
    pub(super) fn set(&mut self, pattern: &Pattern, subject: Text, secret: bool) {
        *self = Self {
            pattern: Some(pattern.clone()),
            subject,
            secret,
            groups: OnceLock::new(),
        };
    }

    pub fn is_secret(&self) -> bool {
        self.secret
    }

    /// Empty for a group that took no part in the match, and when nothing has matched.
    pub fn group(&self, number: usize) -> &[u8] {
        let Some(Pattern(regex)) = &self.pattern else {
            return &[];
        };
        let groups = self.groups.get_or_init(|| {
            let found = regex.captures(&self.subject);
            let range = |number| Some(found.as_ref()?.get(number)?.range());
            std::array::from_fn(|number| range(number).unwrap_or_default())
        });
        &self.subject[groups.get(number).cloned().unwrap_or_default()]
    }
}
