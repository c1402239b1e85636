//! Rewrites POSIX extended regular expressions in the `regex` crate's syntax.
//!
//! The two differ quietly: in POSIX a backslash inside brackets is an ordinary character, `&&` and
//! `[` mean nothing there, and `a+?` is `(a+)?` rather than a lazy match.

use std::fmt::Write;

use radgate_source::MAX_NESTING;

use super::error::RegexError;

const CLASSES: [&str; 12] = [
    "alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space",
    "upper", "xdigit",
];

pub(super) struct Translation {
    pub(super) regex: String,
    /// A letter such as the `d` of `\d`, whose writer probably had Perl in mind.
    pub(super) needless_escape: Option<char>,
}

type Result<T> = std::result::Result<T, RegexError>;

pub(super) fn translate(mut rest: &[u8]) -> Result<Translation> {
    let mut regex = String::new();
    let mut needless_escape = None;
    let mut open_groups = Vec::new();
    // Where the thing that a quantifier would repeat starts, and how many it has already.
    let mut repeatable: Option<(usize, usize)> = None;
    while let Some(&byte) = rest.split_off_first() {
        let start = regex.len();
        let mut atom = Some(start);
        match byte {
            b'*' | b'+' | b'?' | b'{' => {
                let (from, quantifiers) = repeatable.ok_or(match byte {
                    b'?' if regex.ends_with('(') => RegexError::PerlGroupInPosix,
                    _ => RegexError::NothingToRepeat,
                })?;
                if quantifiers > MAX_NESTING {
                    return Err(RegexError::TooLarge);
                }
                if quantifiers > 0 {
                    regex.insert_str(from, "(?:");
                    regex.push(')');
                }
                match byte {
                    b'{' => interval(&mut rest, &mut regex)?,
                    _ => regex.push(byte.into()),
                }
                repeatable = Some((from, quantifiers + 1));
                continue;
            }
            b'(' if open_groups.len() == MAX_NESTING => return Err(RegexError::TooLarge),
            b'(' | b'|' | b'^' | b'$' => {
                if byte == b'(' {
                    open_groups.push(start);
                }
                regex.push(byte.into());
                atom = None;
            }
            b')' => {
                atom = Some(open_groups.pop().ok_or(RegexError::UnopenedGroup)?);
                regex.push(')');
            }
            b'.' => regex.push('.'),
            b'[' => bracket(&mut rest, &mut regex)?,
            b'\\' => match *rest
                .split_off_first()
                .ok_or(RegexError::TrailingBackslash)?
            {
                b'1'..=b'9' => return Err(RegexError::BackReference),
                // The GNU extensions.
                special @ (b'w' | b'W' | b's' | b'S' | b'b' | b'B' | b'<' | b'>') => {
                    regex.extend(['\\', special.into()]);
                }
                other => {
                    if other.is_ascii_alphabetic() {
                        needless_escape.get_or_insert(other.into());
                    }
                    literal(other, &mut regex);
                }
            },
            other => literal(other, &mut regex),
        }
        repeatable = atom.map(|start| (start, 0));
    }
    if open_groups.is_empty() {
        Ok(Translation {
            regex,
            needless_escape,
        })
    } else {
        Err(RegexError::UnclosedGroup)
    }
}

fn interval(rest: &mut &[u8], regex: &mut String) -> Result<()> {
    let end = rest
        .iter()
        .position(|&byte| byte == b'}')
        .ok_or(RegexError::BadCount)?;
    let inside = str::from_utf8(&rest[..end]).map_err(|_| RegexError::BadCount)?;
    *rest = &rest[end + 1..];
    let count = |text: &str| text.parse::<u16>().map_err(|_| RegexError::BadCount);
    let (least, most) = match inside.split_once(',') {
        None => (count(inside)?, Some(count(inside)?)),
        Some((least, "")) => (count(least)?, None),
        Some(("", most)) => (0, Some(count(most)?)),
        Some((least, most)) => (count(least)?, Some(count(most)?)),
    };
    if most.is_some_and(|most| most < least) {
        return Err(RegexError::ReversedCount);
    }
    let most = most.map(|most| most.to_string()).unwrap_or_default();
    regex.push_str(&format!("{{{least},{most}}}"));
    Ok(())
}

fn bracket(rest: &mut &[u8], regex: &mut String) -> Result<()> {
    regex.push('[');
    if let Some(after) = rest.strip_prefix(b"^") {
        regex.push('^');
        *rest = after;
    }
    let first_member = regex.len();
    loop {
        match **rest {
            [b']', ..] if regex.len() > first_member => break,
            [b'[', b':', ..] => {
                let written = |class: &&str| rest.starts_with(format!("[:{class}:]").as_bytes());
                let class = CLASSES.into_iter().find(written);
                let class = class.ok_or(RegexError::UnknownClass)?;
                regex.push_str(&format!("[:{class}:]"));
                *rest = &rest[class.len() + 4..];
            }
            _ => {
                let low = bracket_character(rest)?;
                literal(low, regex);
                if matches!(**rest, [b'-', next, ..] if next != b']') {
                    *rest = &rest[1..];
                    let high = bracket_character(rest)?;
                    if high < low {
                        return Err(RegexError::ReversedRange);
                    }
                    regex.push('-');
                    literal(high, regex);
                }
            }
        }
    }
    *rest = &rest[1..];
    regex.push(']');
    Ok(())
}

fn bracket_character(rest: &mut &[u8]) -> Result<u8> {
    let (character, length) = match **rest {
        [b'[', b'.', character, b'.', b']', ..] | [b'[', b'=', character, b'=', b']', ..] => {
            (character, 5)
        }
        [character, ..] => (character, 1),
        [] => return Err(RegexError::UnclosedBracket),
    };
    *rest = &rest[length..];
    Ok(character)
}

pub(super) fn literal(byte: u8, regex: &mut String) {
    if byte.is_ascii_alphanumeric() {
        regex.push(byte.into());
    } else {
        // Writing to a String cannot fail.
        let _ = write!(regex, "\\x{byte:02x}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(pattern: &str, subject: &str) -> Option<String> {
        let translation = translate(pattern.as_bytes()).unwrap();
        let mut builder = regex::bytes::RegexBuilder::new(&translation.regex);
        let regex = builder.unicode(false).build().unwrap();
        let matched = regex.find(subject.as_bytes())?;
        Some(String::from_utf8_lossy(matched.as_bytes()).into())
    }

    #[test]
    fn posix_meanings_are_kept() {
        for (pattern, subject, matched) in [
            (r"^[^\]+", r"LAB\tom", "LAB"),
            (r"[\.]+", r"a\.b", r"\."),
            ("[]a[&&~-]+", "x]a[&~-y", "]a[&~-"),
            ("a+?", "aaa", "aaa"),
            ("(ab){,2}c", "abababc", "ababc"),
            ("[[:xdigit:][.-.]]+", "x0-Fx", "0-F"),
            (r"\d", "1d", "d"),
            ("zoë }", "zoë }", "zoë }"),
        ] {
            assert_eq!(
                found(pattern, subject).as_deref(),
                Some(matched),
                "{pattern}"
            );
        }
    }

    #[test]
    fn mistakes_are_refused() {
        for pattern in [
            "(a",
            "a)",
            "[a",
            "*a",
            "(?i)a",
            r"(a)\1",
            "a{2,1}",
            "[z-a]",
            "[[:word:]]",
            "a\\",
        ] {
            assert!(translate(pattern.as_bytes()).is_err(), "{pattern}");
        }
    }
}
