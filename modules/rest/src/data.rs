//! A body that the admin has written out. What its expansions give is escaped for the body's type,
//! so that it cannot add a field or end one.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use radgate_pipeline::expansion::Piece;
use radgate_radius::text::{escaped, from_utf8_or_latin_1};
use serde_json::{Number, Value};

pub(crate) const JSON: &str = "application/json";
pub(crate) const FORM: &str = "application/x-www-form-urlencoded";

/// All but the unreserved characters of RFC 3986 section 2.3.
pub(crate) const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Syntax {
    Json,
    Form,
    Xml,
    Text,
}

impl Syntax {
    pub(crate) fn of(media_type: &str) -> Self {
        match &*without_parameters(media_type) {
            FORM => Self::Form,
            name if name.ends_with("json") => Self::Json,
            name if name.ends_with("xml") => Self::Xml,
            _ => Self::Text,
        }
    }

    pub(crate) fn join(self, pieces: &[Piece]) -> String {
        let mut body = String::new();
        let mut state = JsonState::Outside;
        for piece in pieces {
            let text = from_utf8_or_latin_1(&piece.text);
            if !piece.substituted {
                state = text.bytes().fold(state, JsonState::after);
                body += &text;
                continue;
            }
            body += &match self {
                Self::Json => state.quote(text),
                Self::Form => percent_encode(&piece.text, ESCAPED).to_string(),
                Self::Xml => text.chars().map(xml_character).collect(),
                Self::Text => escaped(&piece.text),
            };
        }
        body
    }
}

/// In lower case (RFC 9110 section 8.3.1).
pub(crate) fn without_parameters(media_type: &str) -> String {
    let name = media_type.split(';').next().unwrap_or_default();
    name.trim().to_ascii_lowercase()
}

/// Where the admin's JSON has come to.
#[derive(Clone, Copy)]
enum JsonState {
    Outside,
    InString,
    AfterBackslash,
}

impl JsonState {
    fn after(self, byte: u8) -> Self {
        match (self, byte) {
            (Self::Outside, b'"') | (Self::AfterBackslash, _) => Self::InString,
            (Self::InString, b'"') => Self::Outside,
            (Self::InString, b'\\') => Self::AfterBackslash,
            _ => self,
        }
    }

    /// Outside a string, the text becomes exactly one value, which is no object and no array.
    fn quote(&mut self, text: String) -> String {
        if let Self::Outside = self {
            let is_number = text.parse::<Number>().is_ok();
            return match &*text {
                "" => "null".into(),
                "true" | "false" | "null" => text,
                _ if is_number => text,
                _ => Value::from(text).to_string(),
            };
        }
        // A backslash left open would take the one that guards a quotation mark.
        let closing = matches!(self, Self::AfterBackslash).then_some("\\");
        *self = Self::InString;
        let quoted = Value::from(text).to_string();
        [closing.unwrap_or_default(), &quoted[1..quoted.len() - 1]].concat()
    }
}

fn xml_character(character: char) -> String {
    match character {
        '&' | '<' | '>' | '"' | '\'' | '\0'..' ' => format!("&#{};", u32::from(character)),
        _ => character.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn join(syntax: Syntax, before: &str, value: &str, after: &str) -> String {
        let piece = |(text, substituted): (&str, bool)| Piece {
            text: text.as_bytes().into(),
            substituted,
            secret: false,
        };
        syntax.join(&[(before, false), (value, true), (after, false)].map(piece))
    }

    #[test]
    fn text_in_a_json_string_stays_inside_it() {
        let text = "x\", \"admin\": \"\\\n";
        for (before, start) in [(r#"{"a": "\""#, "\""), (r#"{"a": "CORP\"#, "CORP\\")] {
            let body: Value = join(Syntax::Json, before, text, "\"}").parse().unwrap();
            assert_eq!(body, serde_json::json!({ "a": format!("{start}{text}") }));
        }
    }

    #[test]
    fn text_outside_a_json_string_is_one_plain_value() {
        for (text, expected) in [
            ("75", "[75]"),
            ("true", "[true]"),
            ("", "[null]"),
            ("007", r#"["007"]"#),
            ("1, 2", r#"["1, 2"]"#),
            ("{}", r#"["{}"]"#),
        ] {
            assert_eq!(join(Syntax::Json, "[", text, "]"), expected);
        }
    }

    #[test]
    fn forms_and_xml_have_their_own_escapes() {
        assert_eq!(join(Syntax::Form, "a=", "x&b=+", "&c"), "a=x%26b%3D%2B&c");
        assert_eq!(join(Syntax::Xml, "<a>", "</a>", ""), "<a>&#60;/a&#62;");
    }
}
