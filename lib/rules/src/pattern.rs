//! Regexes that must match a whole text.

use fancy_regex::{CompileError, Error, ParseError};
use regex_automata::meta;
use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Hir, Look};

const MAX_COMPILED_SIZE: usize = 1 << 20;
const MAX_NESTING: u32 = 100;
/// Some 10 ms of work.
const MAX_BACKTRACKING_STEPS: usize = 1_000_000;

/// The `regex` crate's syntax, without regard to case. It takes linear time.
pub(crate) struct LinearPattern(meta::Regex);

/// Python's or Java's syntax, with look-around and back-references.
pub(crate) enum Pattern {
    Anything,
    Literal(String),
    Regex(Box<fancy_regex::Regex>),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum PatternError {
    #[error(transparent)]
    Syntax(Box<Error>),
    #[error("{}", describe_syntax_error(.0))]
    LinearSyntax(Box<regex_syntax::Error>),
    #[error("it is too large to compile")]
    TooLarge,
    #[error("compiled, it is larger than the limit of 1 MiB")]
    LinearTooLarge,
    #[error("it nests too deep to compile")]
    TooDeep,
    #[error(transparent)]
    Unsupported(Box<Error>),
    #[error(transparent)]
    LinearUnsupported(Box<meta::BuildError>),
}

impl PatternError {
    /// If the syntax is right, the text is certain to be meant as a regex.
    pub(crate) fn is_syntax(&self) -> bool {
        matches!(self, Self::Syntax(_) | Self::LinearSyntax(_))
    }
}

impl From<Error> for PatternError {
    fn from(error: Error) -> Self {
        match &error {
            Error::ParseError(_, ParseError::RecursionExceeded) => Self::TooDeep,
            Error::CompileError(cause) => match &**cause {
                CompileError::InnerError(inner) if inner.size_limit().is_some() => Self::TooLarge,
                CompileError::DfaBuildError(_) => Self::TooLarge,
                CompileError::FeatureNotYetSupported(_) => Self::Unsupported(Box::new(error)),
                _ => Self::Syntax(Box::new(error)),
            },
            _ => Self::Syntax(Box::new(error)),
        }
    }
}

/// On one line, without the pattern that the crate's own message repeats.
fn describe_syntax_error(error: &regex_syntax::Error) -> String {
    match error {
        regex_syntax::Error::Parse(error) => error.kind().to_string(),
        regex_syntax::Error::Translate(error) => error.kind().to_string(),
        other => other.to_string(),
    }
}

/// A rule could not be evaluated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct EvalError;

pub(crate) type TestResult = Result<bool, EvalError>;

impl LinearPattern {
    pub(crate) fn parse(pattern: &str) -> Result<Hir, PatternError> {
        let mut parser = ParserBuilder::new();
        parser.case_insensitive(true).nest_limit(MAX_NESTING);
        parser
            .build()
            .parse(pattern)
            .map_err(|error| PatternError::LinearSyntax(Box::new(error)))
    }

    pub(crate) fn new(parsed: Hir) -> Result<Self, PatternError> {
        let whole = Hir::concat(vec![Hir::look(Look::Start), parsed, Hir::look(Look::End)]);
        let limits = meta::Config::new().nfa_size_limit(Some(MAX_COMPILED_SIZE));
        let compiled = meta::Builder::new()
            .configure(limits)
            .build_from_hir(&whole);
        compiled
            .map(Self)
            .map_err(|error| match error.size_limit() {
                Some(_) => PatternError::LinearTooLarge,
                None => PatternError::LinearUnsupported(Box::new(error)),
            })
    }

    pub(crate) fn matches(&self, text: &str) -> bool {
        self.0.is_match(text)
    }
}

impl Pattern {
    /// A regex, or `*` for anything.
    pub(crate) fn or_star(pattern: &str, ignores_case: bool) -> Result<Self, PatternError> {
        match pattern {
            "*" => Ok(Self::Anything),
            _ => Self::new(pattern, ignores_case),
        }
    }

    pub(crate) fn new(pattern: &str, ignores_case: bool) -> Result<Self, PatternError> {
        if !ignores_case && !pattern.contains(|character| r"\.+*?()|[]{}^$".contains(character)) {
            return Ok(Self::Literal(pattern.to_owned()));
        }
        let pattern = with_quotations_escaped(pattern);
        let flags = if ignores_case { "(?i)" } else { "" };
        let compile = |text: &str| {
            fancy_regex::RegexBuilder::new(text)
                .backtrack_limit(MAX_BACKTRACKING_STEPS)
                .build()
        };
        // Wrapped, `a)|(b` would compile too.
        fancy_regex::Expr::parse_tree(&pattern)?;
        let regex = compile(&format!(r"{flags}\A(?:{pattern})\z"))
            // Under `(?x)`, a final comment would hide the closing bracket.
            .or_else(|_| compile(&format!("{flags}\\A(?:{pattern}\n)\\z")))?;
        Ok(Self::Regex(Box::new(regex)))
    }

    pub(crate) fn matches(&self, text: &str) -> TestResult {
        match self {
            Self::Anything => Ok(true),
            Self::Literal(literal) => Ok(literal == text),
            Self::Regex(regex) => regex.is_match(text).map_err(|_| EvalError),
        }
    }
}

/// Java's `\Q...\E`, which the engine lacks.
fn with_quotations_escaped(pattern: &str) -> String {
    let mut plain = String::new();
    let mut rest = pattern;
    while let Some((before, after)) = rest.split_once('\\') {
        plain.push_str(before);
        if let Some(quoted) = after.strip_prefix('Q') {
            let literal;
            (literal, rest) = quoted.split_once(r"\E").unwrap_or((quoted, ""));
            plain.push_str(&fancy_regex::escape(literal));
        } else {
            let mut characters = after.chars();
            plain.push('\\');
            plain.extend(characters.next());
            rest = characters.as_str();
        }
    }
    plain + rest
}

/// Like `Iterator::any`, for a test that can fail.
pub(crate) fn any<T>(
    items: impl IntoIterator<Item = T>,
    test: impl Fn(T) -> TestResult,
) -> TestResult {
    for item in items {
        if test(item)? {
            return Ok(true);
        }
    }
    Ok(false)
}

pub(crate) fn all<T>(
    items: impl IntoIterator<Item = T>,
    test: impl Fn(T) -> TestResult,
) -> TestResult {
    Ok(!any(items, |item| Ok(!test(item)?))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, text: &str) -> TestResult {
        Pattern::new(pattern, false).unwrap().matches(text)
    }

    fn linear(pattern: &str) -> Result<LinearPattern, PatternError> {
        LinearPattern::new(LinearPattern::parse(pattern)?)
    }

    #[test]
    fn only_a_whole_text_matches() {
        assert_eq!(matches("a|ab", "ab"), Ok(true));
        assert_eq!(matches("a|b", "ab"), Ok(false));
        assert_eq!(matches("a.", "ab\n"), Ok(false));
        assert_eq!(matches("(?x) a b # why", "ab"), Ok(true));
        assert_eq!(matches(r"(?i)(?!root)(\w)\1", "Aa"), Ok(true));
        assert_eq!(matches(r"\Qa.b\E\\Q", r"a.b\Q"), Ok(true));
        assert!(linear("(?x) A b # why").unwrap().matches("ab"));
    }

    #[test]
    fn a_pattern_must_compile_by_itself() {
        assert!(Pattern::new("a)|(b", false).is_err());
        assert!(linear("a)|(b").is_err());
        assert!(linear(r"\pL{1000}").is_err());
    }

    #[test]
    fn backtracking_is_bounded() {
        assert_eq!(matches(r"(a|aa)*\1(?=b)", &"a".repeat(80)), Err(EvalError));
    }
}
