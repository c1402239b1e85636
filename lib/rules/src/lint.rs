//! Reports what loads, but cannot be what its author meant. It is an error where it could let
//! someone in, and a warning elsewhere.

use radgate_source::{Diagnostic, Loader, Location, Lookalike, Severity};

use crate::Reason;

/// The lint for what has no effect on any decision.
pub(crate) const IGNORED: &str = "ignored-in-rules";
/// The lint for a part of a rule that no query can satisfy.
pub const NEVER_MATCHES: &str = "never-matches";

/// A deny that never matches lets someone in. An allow that never does only keeps them out.
pub(crate) fn severity_for(effect: Option<Reason>) -> Severity {
    match effect {
        Some(Reason::PolicyDeny) => Severity::Error,
        _ => Severity::Warning,
    }
}

/// Reports an error, or a warning under the name `lint`.
pub fn report(
    loader: &Loader,
    location: &Location,
    severity: Severity,
    lint: &'static str,
    message: String,
) {
    match severity {
        Severity::Error => loader.error(location, message),
        Severity::Warning => loader.warn(|| Diagnostic::warning(location, message).lint(lint)),
    }
}

/// The one of `known` that `word` misses by its letter case, its separators, a final `s` or one
/// letter.
pub(crate) fn near_miss<'k>(word: &str, known: &[&'k str]) -> Option<&'k str> {
    /// With fewer letters than this, two differences make another word.
    const SHORTEST_STEM: usize = 4;
    let letters = |text: &str| -> String {
        let folded = radgate_source::fold(text);
        folded.replace(['_', '-', ' '], "")
    };
    let stem = |text: &str| text.strip_suffix('s').unwrap_or(text).to_owned();
    let written = letters(word);
    let distance = |name: &str| {
        let name = letters(name);
        let of_words = strsim::osa_distance(&written, &name);
        if stem(&name).len() < SHORTEST_STEM {
            return of_words;
        }
        of_words.min(strsim::osa_distance(&stem(&written), &stem(&name)))
    };
    let nearest = known.iter().map(|name| (distance(name), *name)).min()?;
    (nearest.0 <= 1 && !known.contains(&word)).then_some(nearest.1)
}

/// Why a name that is compared as it stands is unlikely to equal anyone's.
pub(crate) fn problem_in_name(name: &str) -> Option<String> {
    if let Some(found) = Lookalike::find(name) {
        Some(format!("has {found}"))
    } else if name.trim() != name {
        Some("starts or ends with white space".into())
    } else if name.is_empty() {
        Some("is empty".into())
    } else if name == "*" || name.contains(".*") {
        Some("is compared as text, and is no pattern".into())
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn near_misses_are_told_from_other_words() {
        let known = ["id", "users", "groups", "args", "expires_at"];
        for word in [
            "group",
            "Groups",
            "GROUP",
            "gruops",
            "grop",
            "groups ",
            "gr\u{43e}u\u{440}s",
        ] {
            assert_eq!(near_miss(word, &known), Some("groups"), "{word}");
        }
        assert_eq!(near_miss("expiresAt", &known), Some("expires_at"));
        assert_eq!(near_miss("arg", &known), Some("args"));
        for word in ["groups", "tags", "org", "owner", "comment", "created_at"] {
            assert_eq!(near_miss(word, &known), None, "{word}");
        }
    }
}
