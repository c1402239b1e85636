//! FreeRADIUS's `%{...}` expansions, as ours.

use radgate_pipeline::ListName;
use radgate_pipeline::matching::CAPTURE_GROUPS;
use radgate_radius::text::escaped;

use crate::findings::{Unsupported, unsupported};

/// Traces show a client's `fields`, so these never become one.
pub(crate) const SECRET_CLIENT_FIELDS: [&str; 2] = ["secret", "password"];
const TEXT_FUNCTIONS: [&str; 8] = [
    "tolower",
    "toupper",
    "md5",
    "sha1",
    "sha256",
    "urlquote",
    "urlunquote",
    "strlen",
];
const ATTRIBUTE_FUNCTIONS: [&str; 3] = ["hex", "integer", "string"];
const INSTEAD: &str = "use one of the policy language's expansions, or have an `exec` or `rest` module set an attribute";
/// Of blocks and calls together, of a condition's brackets, and of expansions.
pub(crate) const MAX_DEPTH: usize = 64;

/// The operators of `%{expr:...}`, from the loosest binding to the tightest.
const EXPR_LEVELS: [&[&str]; 4] = [&["&", "|"], &["<<", ">>"], &["+", "-"], &["*", "/", "%%"]];

/// What the names in an expansion mean where it is written: in a module's setting, or in a section.
pub(crate) trait Resolver {
    fn is_version_2(&self) -> bool;
    /// The type of the module instance of this name.
    fn module_type(&self, name: &str) -> Option<&str>;
    /// Our name for that instance, if it can be carried over.
    fn module_name(&self, name: &str) -> Option<&str>;
    /// A reference to an attribute, as we write it.
    fn attribute(&self, written: &str) -> Result<String, Unsupported>;
    fn is_string_attribute(&self, written: &str) -> bool;
}

/// A module's setting calls no other module, and its attributes are left for the loader to check.
pub(crate) struct ModuleSetting;

impl Resolver for ModuleSetting {
    fn is_version_2(&self) -> bool {
        false
    }

    fn module_type(&self, _: &str) -> Option<&str> {
        None
    }

    fn module_name(&self, _: &str) -> Option<&str> {
        None
    }

    fn attribute(&self, written: &str) -> Result<String, Unsupported> {
        Ok(written.trim_start_matches('&').to_owned())
    }

    fn is_string_attribute(&self, _: &str) -> bool {
        false
    }
}

pub(crate) fn translate(text: &str, resolver: &dyn Resolver) -> Result<String, Unsupported> {
    Expander { resolver, depth: 0 }.text(text)
}

pub(crate) fn list_named(name: &str) -> Option<ListName> {
    match name {
        "check" | "config" => Some(ListName::Control),
        "outer" | "parent" | "parent.request" => Some(ListName::OuterRequest),
        "outer.check" | "outer.config" => Some(ListName::OuterControl),
        _ => ListName::from_name(name.strip_prefix("current.").unwrap_or(name)),
    }
}

/// Splits off `list:`. The rest is empty where the whole list is meant.
pub(crate) fn split_list(written: &str) -> (Option<ListName>, &str) {
    let written = written.strip_prefix('&').unwrap_or(written);
    let (first, rest) = written.split_once(':').unwrap_or((written, ""));
    match (list_named(first), written.strip_prefix("outer.")) {
        (Some(list), _) => (Some(list), rest),
        (None, Some(name)) => (Some(ListName::OuterRequest), name),
        (None, None) => (None, written),
    }
}

pub(crate) fn is_one_expansion(text: &str) -> bool {
    split_braced(text).is_some_and(|(_, rest)| rest.is_empty())
}

/// What is inside the `%{...}` that the text starts with, and what follows it.
fn split_braced(text: &str) -> Option<(&str, &str)> {
    let inside = text.strip_prefix("%{")?;
    let mut depth = 0_usize;
    for (position, character) in inside.char_indices() {
        match character {
            '{' if inside[..position].ends_with('%') => depth += 1,
            '}' if depth == 0 => return Some((&inside[..position], &inside[position + 1..])),
            '}' => depth -= 1,
            _ => {}
        }
    }
    None
}

fn client_field(name: &str) -> Result<String, Unsupported> {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
    match name {
        "shortname" => Ok("%{Client-Shortname}".into()),
        _ if name.is_empty()
            || !name.chars().all(is_plain)
            || SECRET_CLIENT_FIELDS.contains(&name) =>
        {
            unsupported(
                "`%{client:...}` gives neither a secret nor a setting inside a block",
                "put the value into the client's `fields`",
            )
        }
        _ => Ok(format!("%{{client:{name}}}")),
    }
}

#[derive(Clone, Copy)]
struct Expander<'a> {
    resolver: &'a dyn Resolver,
    depth: usize,
}

impl Expander<'_> {
    fn text(self, mut rest: &str) -> Result<String, Unsupported> {
        let mut translated = String::new();
        while let Some(start) = rest.find('%') {
            translated += &rest[..start];
            rest = &rest[start..];
            if let Some((inside, after)) = split_braced(rest) {
                translated += &self.braced(inside)?;
                rest = after;
            } else if let Some(letter) = rest[1..].chars().next() {
                translated += &self.letter(letter)?;
                rest = &rest[1 + letter.len_utf8()..];
            } else {
                break;
            }
        }
        Ok(translated + rest)
    }

    fn letter(self, letter: char) -> Result<String, Unsupported> {
        match letter {
            '{' => unsupported("a `%{` has no `}`", "close it"),
            'c' if !self.resolver.is_version_2() => Ok("%l".into()),
            'C' | 'M' | 'e' | 'n' if !self.resolver.is_version_2() => {
                unsupported(format!("radgate has no expansion `%{letter}`"), INSTEAD)
            }
            _ => Ok(format!("%{letter}")),
        }
    }

    fn braced(mut self, inside: &str) -> Result<String, Unsupported> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return unsupported("expansions are nested too deeply", "use a Tmp- attribute");
        }
        if let Some((first, rest)) = split_braced(inside) {
            let Some(otherwise) = rest.strip_prefix(":-") else {
                return unsupported("an expansion cannot be read", INSTEAD);
            };
            let (first, otherwise) = (self.braced(first)?, self.text(otherwise)?);
            return Ok(format!("%{{{first}:-{otherwise}}}"));
        }
        if let Ok(group) = inside.parse::<usize>() {
            if group >= CAPTURE_GROUPS {
                return unsupported(
                    format!("`%{{{group}}}` is beyond radgate's last capture, `%{{8}}`"),
                    "write the groups that you do not need as `(?:...)`",
                );
            }
            return Ok(format!("%{{{group}}}"));
        }
        if let Some((name, argument)) = inside.split_once(':')
            && split_list(inside).0.is_none()
            && let Some(call) = self.function(name, argument)?
        {
            return Ok(call);
        }
        match inside.split_once(":-") {
            Some((name, otherwise)) => {
                let (name, otherwise) = (self.attribute(name)?, self.text(otherwise)?);
                Ok(format!("%{{%{{{name}}}:-{otherwise}}}"))
            }
            None => Ok(format!("%{{{}}}", self.attribute(inside)?)),
        }
    }

    /// `None` if the colon belongs to an attribute's tag or default.
    fn function(self, name: &str, argument: &str) -> Result<Option<String>, Unsupported> {
        let kind = self.resolver.module_type(name);
        let call = |name: &str, argument: String| Ok(Some(format!("%{{{name}:{argument}}}")));
        if TEXT_FUNCTIONS.contains(&name) {
            return call(name, self.text(argument)?);
        }
        if ATTRIBUTE_FUNCTIONS.contains(&name) {
            return call(name, self.attribute(argument.trim())?);
        }
        if name == "expr" || kind == Some("expr") {
            if self.resolver.is_version_2() {
                return call("expr", self.text(argument)?);
            }
            return call("expr", translate_expr(argument, self)?);
        }
        if kind == Some("date")
            && let Some(module) = self.resolver.module_name(name)
        {
            return call(module, self.date_query(argument.trim())?);
        }
        if let Some("sql" | "ldap" | "perl") = kind
            && let Some(module) = self.resolver.module_name(name)
        {
            return call(module, self.text(argument)?);
        }
        if argument.starts_with(|first: char| first == '-' || first.is_ascii_digit())
            && name.starts_with(|first: char| first.is_ascii_uppercase())
        {
            return Ok(None);
        }
        if name == "client" {
            return client_field(argument).map(Some);
        }
        if name == "mschap" || kind == Some("mschap") {
            match &*argument.trim().to_lowercase() {
                "user-name" => return call("nt-user", "%{User-Name}".into()),
                "nt-domain" => return call("nt-domain", "%{User-Name}".into()),
                _ => {}
            }
        }
        let name = escaped(name.as_bytes());
        unsupported(
            format!("radgate has no expansion `%{{{name}:...}}`"),
            INSTEAD,
        )
    }

    fn attribute(self, written: &str) -> Result<String, Unsupported> {
        let (length, written) = written.split_at(usize::from(written.starts_with('#')));
        let number = if written.ends_with('#') { "#" } else { "" };
        let written = written.trim_end_matches('#');
        let mut name = self.resolver.attribute(written)?;
        if !self.resolver.is_version_2() {
            name = name.replace("[*]", "[,]");
        }
        Ok(format!("{length}{name}{number}"))
    }

    /// FreeRADIUS parses a string attribute, and formats any other.
    fn date_query(self, written: &str) -> Result<String, Unsupported> {
        if matches!(written, "now" | "request") {
            return Ok("format %l".into());
        }
        let is_text = self.resolver.is_string_attribute(written);
        let verb = if is_text { "parse" } else { "format" };
        Ok(format!("{verb} {}", self.number(written)?))
    }

    /// `&Attribute` in a calculation.
    fn number(self, written: &str) -> Result<String, Unsupported> {
        let name = self.attribute(written)?;
        let is_text = self.resolver.is_string_attribute(written);
        let form = if is_text { "" } else { "integer:" };
        Ok(format!("%{{{form}{name}}}"))
    }
}

/// Version 3's `%{expr:...}` has precedence. Ours runs from left to right, and so needs brackets.
fn translate_expr(text: &str, expander: Expander) -> Result<String, Unsupported> {
    let mut parser = ExprParser {
        rest: text,
        expander,
    };
    let translated = parser.level(0, 0)?;
    if !parser.rest.trim().is_empty() {
        return cannot_calculate();
    }
    Ok(translated.text)
}

fn cannot_calculate<T>() -> Result<T, Unsupported> {
    unsupported(
        "radgate cannot do this calculation",
        "write it with `+ - * / % & |` and brackets",
    )
}

struct ExprParser<'a> {
    rest: &'a str,
    expander: Expander<'a>,
}

struct Term {
    text: String,
    has_operator: bool,
}

impl Term {
    fn as_operand(&self) -> String {
        if self.has_operator {
            format!("({})", self.text)
        } else {
            self.text.clone()
        }
    }
}

impl ExprParser<'_> {
    fn level(&mut self, level: usize, depth: usize) -> Result<Term, Unsupported> {
        let Some(operators) = EXPR_LEVELS.get(level) else {
            return self.operand(depth);
        };
        let mut left = self.level(level + 1, depth)?;
        while let Some(&operator) = operators.iter().find(|operator| self.eat(operator)) {
            let right = self.level(level + 1, depth)?;
            let step = match (operator, right.text.parse::<u32>()) {
                ("<<", Ok(bits @ 0..63)) => format!(" * {}", 1_u64 << bits),
                (">>", Ok(bits @ 0..63)) => format!(" / {}", 1_u64 << bits),
                ("<<" | ">>", _) => return cannot_calculate(),
                _ => format!(" {operator} {}", right.as_operand()),
            };
            left.text += &step;
            left.has_operator = true;
        }
        Ok(left)
    }

    fn operand(&mut self, depth: usize) -> Result<Term, Unsupported> {
        if depth > MAX_DEPTH {
            return cannot_calculate();
        }
        if self.eat("(") {
            let inner = self.level(0, depth + 1)?;
            return if self.eat(")") {
                Ok(inner)
            } else {
                cannot_calculate()
            };
        }
        if self.eat("-") {
            return Ok(Term {
                text: format!("0 - {}", self.operand(depth + 1)?.as_operand()),
                has_operator: true,
            });
        }
        let text = if let Some((inside, rest)) = split_braced(self.rest) {
            self.rest = rest;
            self.expander.braced(inside)?
        } else if self.eat("%l") || self.eat("%c") {
            "%l".into()
        } else if self.eat("&") {
            let name = self.word("-_.:[]");
            self.expander.number(&name)?
        } else if self.rest.starts_with(|first: char| first.is_ascii_digit()) {
            self.word("")
        } else {
            return cannot_calculate();
        };
        let has_operator = false;
        Ok(Term { text, has_operator })
    }

    fn word(&mut self, marks: &str) -> String {
        let in_word = |next: char| next.is_ascii_alphanumeric() || marks.contains(next);
        let after = self.rest.trim_start_matches(in_word);
        let word = self.rest[..self.rest.len() - after.len()].to_owned();
        self.rest = after;
        word
    }

    fn eat(&mut self, expected: &str) -> bool {
        self.rest = self.rest.trim_start();
        let rest = self.rest.strip_prefix(expected);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }
}
