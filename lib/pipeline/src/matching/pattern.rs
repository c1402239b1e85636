use std::ops::Range;
use std::sync::{Arc, OnceLock};

use regex::bytes::{Regex, RegexBuilder};

use super::{perl, posix};
use crate::expansion::Text;
use radgate_source::{Diagnostic, Loader, Location, MAX_NESTING};

/// `%{0}` to `%{8}`.
pub const CAPTURE_GROUPS: usize = 9;

/// A regular expression over bytes, in POSIX's extended syntax or in Perl's. Matching takes linear time.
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

    /// For text that is in no file. The error says why it is no regex.
    pub fn new(text: &[u8]) -> Result<Self, &'static str> {
        let (regex, _) = translate(text)?;
        Self::from_translation(&regex, false)
    }

    fn build(text: &[u8], ignore_case: bool, location: &Location, loader: &Loader) -> Option<Self> {
        let built = translate(text).and_then(|(regex, needless_escape)| {
            if let Some(letter) = needless_escape {
                let message = format!("in a POSIX regex `\\{letter}` is just the letter {letter}");
                let warning = Diagnostic::warning(location, message).lint("regex-escape");
                loader.warn(|| warning.help("digits are `[0-9]`, and a backslash is `\\\\`"));
            }
            Self::from_translation(&regex, ignore_case)
        });
        built
            .map_err(|cause| loader.error(location, format!("bad regex: {cause}")))
            .ok()
    }

    fn from_translation(regex: &str, ignore_case: bool) -> Result<Self, &'static str> {
        let mut builder = RegexBuilder::new(regex);
        builder.unicode(false).dot_matches_new_line(true);
        // Each of our levels can be a repetition of a group of alternatives of sequences.
        builder.nest_limit(4 * MAX_NESTING as u32 + 4);
        match builder.case_insensitive(ignore_case).build() {
            Ok(regex) => Ok(Self(Arc::new(regex))),
            Err(regex::Error::Syntax(_)) if regex.starts_with(perl::FLAGS) => {
                Err("its brackets, ranges or repeats do not add up")
            }
            Err(_) => Err(posix::TOO_LARGE),
        }
    }

    #[inline]
    pub fn is_match(&self, subject: &[u8]) -> bool {
        self.0.is_match(subject)
    }
}

/// Into the `regex` crate's syntax, with any letter that was escaped for nothing.
fn translate(text: &[u8]) -> Result<(String, Option<char>), &'static str> {
    if let Some(text) = text.strip_prefix(perl::PERL_MARK.as_bytes()) {
        return Ok((perl::translate(text)?, None));
    }
    let translation = posix::translate(text)?;
    Ok((translation.regex, translation.needless_escape))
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
