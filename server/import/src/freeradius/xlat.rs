//! FreeRADIUS's `%{...}` expansions, as ours.

use std::sync::Arc;

use radgate_pipeline::ListName;
use radgate_pipeline::expansion::loop_depth;
use radgate_pipeline::matching::CAPTURE_GROUPS;
use radgate_radius::text::escaped;
use radgate_radius::{Attribute, DataType};

use crate::findings::{Unsupported, unsupported};

/// Traces show a client's `fields`, so these never become one.
pub(crate) const SECRET_CLIENT_FIELDS: [&str; 2] = ["secret", "password"];
const TEXT_FUNCTIONS: [&str; 8] = [
    "tolower",
    "toupper",
    "urlunquote",
    "unescape",
    "strlen",
    "base64tohex",
    "rand",
    "randstr",
];
/// These take text, or `&Attribute` for that attribute's octets.
const OCTET_FUNCTIONS: [&str; 8] = [
    "md4", "md5", "sha1", "sha224", "sha256", "sha384", "sha512", "base64",
];
/// These only write to the debug output.
const DEBUG_FUNCTIONS: [&str; 2] = ["debug", "debug_attr"];
/// What our `escape` always keeps, besides letters and digits.
const ALWAYS_SAFE: &str = "@.-_: /";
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
    /// What the dictionary says of that attribute, if that is known here.
    fn definition(&self, _written: &str) -> Option<Arc<Attribute>> {
        None
    }

    /// The value of an attribute that depends only on where it is read, as Virtual-Server does.
    fn constant(&self, _written: &str) -> Option<String> {
        None
    }

    /// The name of an instance that runs this command line.
    fn command(&self, _line: &str) -> Result<String, Unsupported> {
        unsupported("a module's setting cannot run a command", INSTEAD)
    }

    /// Those of the `expr` module.
    fn safe_characters(&self) -> Option<String> {
        None
    }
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

pub(crate) fn without_expansions(mut text: &str) -> String {
    let mut plain = String::new();
    while let Some(start) = text.find("%{")
        && let Some((_, after)) = split_braced(&text[start..])
    {
        plain += &text[..start];
        text = after;
    }
    plain + text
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
            return Ok(match &*first {
                "" => otherwise,
                constant if !is_one_expansion(constant) => first,
                _ => format!("%{{{first}:-{otherwise}}}"),
            });
        }
        if let Ok(group) = inside.parse::<usize>() {
            let prefix = if group < CAPTURE_GROUPS { "" } else { "regex:" };
            return Ok(format!("%{{{prefix}{group}}}"));
        }
        if loop_depth(inside).is_some() {
            return Ok(format!("%{{{inside}}}"));
        }
        if let Some(value) = self.resolver.constant(inside) {
            return Ok(value.replace('%', "%%"));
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
        if kind.is_none_or(|kind| kind == "expr")
            && let Some(call) = self.built_in(name, argument)?
        {
            return Ok(Some(call));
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
        if kind == Some("exec") {
            return call(&self.resolver.command(argument)?, String::new());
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

    /// `None` if FreeRADIUS has no function of this name that we have too.
    fn built_in(self, name: &str, argument: &str) -> Result<Option<String>, Unsupported> {
        let cannot_read = || {
            let what = format!("the arguments of `%{{{name}:...}}` cannot be read");
            Unsupported::new(what, INSTEAD)
        };
        let first_and_rest = || {
            argument
                .trim_start()
                .split_once(' ')
                .ok_or_else(cannot_read)
        };
        let inside = match name {
            _ if DEBUG_FUNCTIONS.contains(&name) => return Ok(Some(String::new())),
            _ if TEXT_FUNCTIONS.contains(&name) => format!("{name}:{}", self.text(argument)?),
            _ if OCTET_FUNCTIONS.contains(&name) => format!("{name}:{}", self.octets(argument)?),
            "urlquote" if self.resolver.is_version_2() => {
                format!("{name}:{}", self.text(argument)?)
            }
            "urlquote" => format!("percent-encode:{}", self.text(argument)?),
            "regex" => format!("regex:{}", self.text(argument)?),
            "escape" => format!(
                "escape:{} {}",
                self.kept_characters()?,
                self.text(argument)?
            ),
            "hex" | "tag" => format!("{name}:{}", self.attribute(argument.trim())?),
            "integer" | "string" | "length" => self.of_attribute(name, argument.trim())?,
            "attr" | "attr_num" | "vendor_num" => return self.of_definition(name, argument.trim()),
            "pairs" => {
                let is_list = matches!(split_list(argument.trim()), (Some(_), ""));
                let index = if is_list { "[,]" } else { "" };
                format!(
                    "pairs:{}",
                    self.attribute(&format!("{}{index}", argument.trim()))?
                )
            }
            "hmacmd5" | "hmacsha1" => {
                let (text, key) = first_and_rest()?;
                format!("{name}:{} {}", self.octets(text)?, self.octets(key)?)
            }
            "lpad" | "rpad" => {
                let (attribute, rest) = first_and_rest()?;
                format!(
                    "{name}:%{{{}}} {}",
                    self.attribute(attribute)?,
                    self.text(rest)?
                )
            }
            "substring" if argument.trim_start().starts_with('&') => {
                let (attribute, rest) = first_and_rest()?;
                format!(
                    "{name}:%{{{}}} {}",
                    self.attribute(attribute)?,
                    self.text(rest)?
                )
            }
            "substring" => format!("{name}:{}", self.text(argument)?),
            "concat" | "explode" => {
                let (attribute, mark) = first_and_rest()?;
                let attribute = self.attribute(attribute)?.replace("[,]", "[*]");
                let is_all = attribute.ends_with("[*]");
                if mark.contains('%') || (name == "explode" && mark.len() != 1) {
                    return Err(cannot_read());
                }
                match name {
                    "concat" if !is_all => attribute,
                    "concat" => format!("{name}:{} {mark}", attribute.trim_end_matches("[*]")),
                    _ => format!("{name}:{attribute} {mark}"),
                }
            }
            _ => return Ok(None),
        };
        Ok(Some(format!("%{{{inside}}}")))
    }

    fn octets(self, argument: &str) -> Result<String, Unsupported> {
        if argument.trim_start().starts_with('&') && !self.resolver.is_version_2() {
            return Ok(format!("%{{bytes:{}}}", self.attribute(argument.trim())?));
        }
        self.text(argument)
    }

    /// What these functions give depends on the attribute's type.
    fn of_attribute(self, function: &str, written: &str) -> Result<String, Unsupported> {
        use DataType::{Ethernet, Ipv4Prefix, Ipv6Address, Ipv6Prefix, Octets, String};
        let name = self.attribute(written)?;
        let definition = self.resolver.definition(written);
        Ok(match (function, definition.map(|it| it.data_type)) {
            ("length", _) => format!("strlen:%{{bytes:{name}}}"),
            (
                "integer",
                Some(String | Octets | Ethernet | Ipv4Prefix | Ipv6Address | Ipv6Prefix),
            ) => {
                format!("unsigned:{name}")
            }
            ("string", Some(String)) => format!("until-nul:%{{{name}}}"),
            ("string", Some(other)) if other != Octets => format!("bytes:{name}"),
            _ => format!("{function}:{name}"),
        })
    }

    fn of_definition(self, function: &str, written: &str) -> Result<Option<String>, Unsupported> {
        self.attribute(written)?;
        Ok(self
            .resolver
            .definition(written)
            .map(|attribute| match function {
                "attr" => attribute.name.to_string(),
                "attr_num" => attribute.id.number().to_string(),
                _ => attribute.id.vendor().to_string(),
            }))
    }

    /// Those of the `expr` module's safe characters that our `escape` has to be told of.
    fn kept_characters(self) -> Result<String, Unsupported> {
        let Some(safe) = self.resolver.safe_characters() else {
            return Ok(String::new());
        };
        let is_usual =
            |letter: &char| letter.is_ascii_alphanumeric() || ALWAYS_SAFE.contains(*letter);
        if safe.contains('}')
            || !(' '..='~')
                .filter(is_usual)
                .all(|letter| safe.contains(letter))
        {
            let what = "`%{escape:...}` cannot use these `safe_characters`";
            return unsupported(what, INSTEAD);
        }
        let more: String = safe.chars().filter(|letter| !is_usual(letter)).collect();
        Ok(more.replace('%', "%%"))
    }

    fn attribute(self, written: &str) -> Result<String, Unsupported> {
        if let (Some(list), index) = split_list(written)
            && index.starts_with('[')
        {
            return Ok(format!("{list}:{}", index.replace("[*]", "[,]")));
        }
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
        let is_text = self.is_string(written);
        let verb = if is_text { "parse" } else { "format" };
        Ok(format!("{verb} {}", self.number(written)?))
    }

    fn is_string(self, written: &str) -> bool {
        let definition = self.resolver.definition(written);
        definition.is_some_and(|attribute| attribute.data_type == DataType::String)
    }

    /// `&Attribute` in a calculation.
    fn number(self, written: &str) -> Result<String, Unsupported> {
        let name = self.attribute(written)?;
        let is_text = self.is_string(written);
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
        if self.eat("~") {
            return Ok(Term {
                text: format!("0 - {} - 1", self.operand(depth + 1)?.as_operand()),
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
