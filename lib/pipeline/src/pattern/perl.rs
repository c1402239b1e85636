//! Rewrites PCRE's regular expressions in the `regex` crate's syntax.
//!
//! The two differ quietly: in PCRE `$` also matches before a last newline, `a++` never gives back,
//! `\<` and a stray `{` are ordinary characters, and `[`, `&&` and `--` mean nothing in brackets.

use super::error::RegexError;
use super::posix::literal;

/// A regex that starts with this comment is in Perl's syntax.
pub const PERL_MARK: &str = "(?#perl)";

/// Each translation starts with these: a dot matches no newline.
pub(super) const FLAGS: &str = "(?-s)";
const END: &str = r"(?:\n?\z)";

type Result<T> = std::result::Result<T, RegexError>;

/// Whether a regex has something that only makes sense in Perl's syntax, as `\d` and `(?i)` do.
pub fn looks_like_perl(mut regex: &[u8]) -> bool {
    loop {
        regex = match regex {
            [] => return false,
            [b'(', b'?', ..] => return true,
            [b'\\', letter, ..] if letter.is_ascii_alphabetic() => return true,
            [b'\\', _, rest @ ..] | [_, rest @ ..] => rest,
        };
    }
}

pub(super) fn translate(mut rest: &[u8]) -> Result<String> {
    let mut regex = String::from(FLAGS);
    let mut is_multi_line = false;
    while let Some(&byte) = rest.split_off_first() {
        match byte {
            b'\\' => escape(&mut rest, false, &mut regex)?,
            b'[' => bracket(&mut rest, &mut regex)?,
            b'(' => is_multi_line |= group(&mut rest, &mut regex)?,
            b'$' if is_multi_line => regex.push('$'),
            b'$' => regex.push_str(END),
            b'{' if interval_length(rest).is_none() => literal(byte, &mut regex),
            b'*' | b'+' | b'?' | b'{' => {
                regex.push(byte.into());
                let length = interval_length(rest).filter(|_| byte == b'{');
                let interval = rest.split_off(..length.unwrap_or(0)).unwrap_or_default();
                regex.push_str(&String::from_utf8_lossy(interval));
                if rest.starts_with(b"+") {
                    return Err(RegexError::PossessiveRepeat);
                }
            }
            b')' | b'|' | b'^' | b'.' => regex.push(byte.into()),
            other => literal(other, &mut regex),
        }
    }
    Ok(regex)
}

/// Of `2}`, `2,}` or `2,5}`.
fn interval_length(rest: &[u8]) -> Option<usize> {
    let inside = rest
        .iter()
        .take_while(|byte| matches!(byte, b'0'..=b'9' | b','));
    let length = inside.count();
    (rest.first()?.is_ascii_digit() && rest.get(length) == Some(&b'}')).then_some(length + 1)
}

/// What follows a `(`. Returns whether it makes `^` and `$` match at every line.
fn group(rest: &mut &[u8], regex: &mut String) -> Result<bool> {
    regex.push('(');
    let Some(after) = rest.strip_prefix(b"?") else {
        return Ok(false);
    };
    match after {
        [b'=' | b'!', ..] | [b'<', b'=' | b'!', ..] => Err(RegexError::LookAround),
        [b'<', name @ ..] | [b'P', b'<', name @ ..] => {
            let end = name.iter().position(|byte| *byte == b'>');
            let (name, after) = name.split_at(end.ok_or(RegexError::UnclosedGroupName)?);
            name_group(name, regex);
            *rest = &after[1..];
            Ok(false)
        }
        _ => {
            let length = after
                .iter()
                .take_while(|byte| b"ims-".contains(byte))
                .count();
            let Some(&end @ (b':' | b')')) = after.get(length) else {
                return Err(RegexError::UnsupportedGroup);
            };
            let flags = String::from_utf8_lossy(&after[..length]);
            let is_multi_line = flags.contains('m');
            if is_multi_line && (end == b':' || flags.contains('-')) {
                return Err(RegexError::PartialMultiLine);
            }
            regex.push_str(&format!("?{flags}{}", char::from(end)));
            *rest = &after[length + 1..];
            Ok(is_multi_line)
        }
    }
}

/// A group whose name is no identifier, or is taken, is known by its number only.
fn name_group(name: &[u8], regex: &mut String) {
    let in_name = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let is_identifier =
        name.iter().all(in_name) && name.first().is_some_and(|first| !first.is_ascii_digit());
    let mark = format!("?P<{}>", String::from_utf8_lossy(name));
    if is_identifier && !regex.contains(&mark) {
        regex.push_str(&mark);
    }
}

fn escape(rest: &mut &[u8], in_brackets: bool, regex: &mut String) -> Result<()> {
    match *rest
        .split_off_first()
        .ok_or(RegexError::TrailingBackslash)?
    {
        same @ (b'd' | b'D' | b'w' | b'W' | b's' | b'S' | b'n' | b'r' | b't' | b'f') => {
            regex.extend(['\\', same.into()]);
        }
        anchor @ (b'b' | b'B' | b'A' | b'z') if !in_brackets => regex.extend(['\\', anchor.into()]),
        b'Z' if !in_brackets => regex.push_str(END),
        b'x' => {
            let digits = rest
                .split_off(..2)
                .and_then(|digits| str::from_utf8(digits).ok());
            let byte = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
            literal(byte.ok_or(RegexError::BadHexEscape)?, regex);
        }
        b'1'..=b'9' | b'g' | b'k' => return Err(RegexError::BackReference),
        other if other.is_ascii_alphanumeric() => {
            return Err(RegexError::UnsupportedEscape);
        }
        other => literal(other, regex),
    }
    Ok(())
}

fn bracket(rest: &mut &[u8], regex: &mut String) -> Result<()> {
    regex.push('[');
    if let Some(after) = rest.strip_prefix(b"^") {
        regex.push('^');
        *rest = after;
    }
    let first_member = regex.len();
    while !rest.starts_with(b"]") || regex.len() == first_member {
        if is_class(rest) {
            bracket_member(rest, regex)?;
            continue;
        }
        bracket_member(rest, regex)?;
        if let [b'-', after @ ..] = *rest
            && !after.starts_with(b"]")
            && !is_class(after)
        {
            *rest = after;
            regex.push('-');
            bracket_member(rest, regex)?;
        }
    }
    *rest = &rest[1..];
    regex.push(']');
    Ok(())
}

fn is_class(rest: &[u8]) -> bool {
    matches!(rest, [b'\\', b'd' | b'D' | b'w' | b'W' | b's' | b'S', ..])
        || named_class(rest).is_some()
}

/// Such as `[:alpha:]`.
fn named_class(rest: &[u8]) -> Option<&[u8]> {
    let name = rest.strip_prefix(b"[:")?;
    let length = name
        .iter()
        .take_while(|byte| byte.is_ascii_lowercase() || **byte == b'^')
        .count();
    name[length..]
        .starts_with(b":]")
        .then(|| &rest[..length + 4])
}

fn bracket_member(rest: &mut &[u8], regex: &mut String) -> Result<()> {
    if let Some(class) = named_class(rest) {
        regex.push_str(&String::from_utf8_lossy(class));
        *rest = &rest[class.len()..];
        return Ok(());
    }
    match *rest.split_off_first().ok_or(RegexError::UnclosedBracket)? {
        b'\\' => escape(rest, true, regex)?,
        other => literal(other, regex),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::Pattern;

    #[test]
    fn only_its_own_escapes_and_flags_look_like_perl() {
        for (regex, is_perl) in [
            (r"^\d+$", true),
            ("(?i)a", true),
            (r"LAB\\dan", false),
            (r"\(?a\.", false),
        ] {
            assert_eq!(super::looks_like_perl(regex.as_bytes()), is_perl, "{regex}");
        }
    }

    #[test]
    fn what_needs_backtracking_is_refused() {
        for pattern in [
            r"(a)\1", "(?=a)", "(?<!a)b", "a++", "a{2}+", "(?>a)", r"\Qa\E", "(?x)a", "[a", "(a",
        ] {
            let marked = format!("{}{pattern}", super::PERL_MARK);
            assert!(Pattern::new(marked.as_bytes()).is_err(), "{pattern}");
        }
    }
}
