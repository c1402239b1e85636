//! FreeRADIUS's `%{...}` expansions, as ours.

use radgate_pipeline::matching::CAPTURE_GROUPS;
use radgate_radius::text::escaped;

use super::operand::split_list;
use super::walk::Walk;
use super::{MAX_DEPTH, Result, arithmetic, refuse};
use crate::clients::SECRET_FIELDS;
use crate::instance::Instance;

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

/// Without a `walk`, as in a module's settings, attribute names are left for the loader to check.
pub(super) fn translate(text: &str, walk: Option<&Walk>) -> Result<String> {
    Expander { walk, depth: 0 }.text(text)
}

pub(super) fn is_one_expansion(text: &str) -> bool {
    split_braced(text).is_some_and(|(_, rest)| rest.is_empty())
}

/// What is inside the `%{...}` that the text starts with, and what follows it.
pub(super) fn split_braced(text: &str) -> Option<(&str, &str)> {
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

fn client_field(name: &str) -> Result<String> {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
    match name {
        "shortname" => Ok("%{Client-Shortname}".into()),
        _ if name.is_empty() || !name.chars().all(is_plain) || SECRET_FIELDS.contains(&name) => {
            refuse(
                "`%{client:...}` gives neither a secret nor a setting inside a block",
                "put the value into the client's `fields`",
            )
        }
        _ => Ok(format!("%{{client:{name}}}")),
    }
}

#[derive(Clone, Copy)]
pub(super) struct Expander<'e, 'w, 'a> {
    walk: Option<&'e Walk<'w, 'a>>,
    depth: usize,
}

impl Expander<'_, '_, '_> {
    fn text(self, mut rest: &str) -> Result<String> {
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

    fn letter(self, letter: char) -> Result<String> {
        match letter {
            '{' => refuse("a `%{` has no `}`", "close it"),
            'c' if !self.is_version_2() => Ok("%l".into()),
            'C' | 'M' | 'e' | 'n' if !self.is_version_2() => {
                refuse(format!("radgate has no expansion `%{letter}`"), INSTEAD)
            }
            _ => Ok(format!("%{letter}")),
        }
    }

    fn is_version_2(self) -> bool {
        self.walk.is_some_and(|walk| walk.translator.is_version_2)
    }

    pub(super) fn braced(mut self, inside: &str) -> Result<String> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return refuse("expansions are nested too deeply", "use a Tmp- attribute");
        }
        if let Some((first, rest)) = split_braced(inside) {
            let Some(otherwise) = rest.strip_prefix(":-") else {
                return refuse("an expansion cannot be read", INSTEAD);
            };
            let (first, otherwise) = (self.braced(first)?, self.text(otherwise)?);
            return Ok(format!("%{{{first}:-{otherwise}}}"));
        }
        if let Ok(group) = inside.parse::<usize>() {
            if group >= CAPTURE_GROUPS {
                return refuse(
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
    fn function(self, name: &str, argument: &str) -> Result<Option<String>> {
        let kind = self
            .walk
            .and_then(|walk| walk.translator.modules.type_of(name));
        let call = |name: &str, argument: String| Ok(Some(format!("%{{{name}:{argument}}}")));
        if TEXT_FUNCTIONS.contains(&name) {
            return call(name, self.text(argument)?);
        }
        if ATTRIBUTE_FUNCTIONS.contains(&name) {
            return call(name, self.attribute(argument.trim())?);
        }
        if name == "expr" || kind == Some("expr") {
            if self.is_version_2() {
                return call("expr", self.text(argument)?);
            }
            return call("expr", arithmetic::translate(argument, self)?);
        }
        if let (Some(walk), Some("sql" | "ldap")) = (self.walk, kind)
            && let Some(Instance::Carried(module)) = walk.translator.modules.instance(name)
        {
            return call(&module.name, self.text(argument)?);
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
        refuse(
            format!("radgate has no expansion `%{{{name}:...}}`"),
            INSTEAD,
        )
    }

    pub(super) fn attribute(self, written: &str) -> Result<String> {
        let (length, written) = written.split_at(usize::from(written.starts_with('#')));
        let number = if written.ends_with('#') { "#" } else { "" };
        let written = written.trim_end_matches('#');
        let mut name = match self.walk {
            Some(walk) => walk.source(written)?.to_string(),
            None => written.trim_start_matches('&').to_owned(),
        };
        if !self.is_version_2() {
            name = name.replace("[*]", "[,]");
        }
        Ok(format!("{length}{name}{number}"))
    }

    /// `&Attribute` in a calculation.
    pub(super) fn number(self, written: &str) -> Result<String> {
        let name = self.attribute(written)?;
        let reference = self.walk.and_then(|walk| walk.source(written).ok());
        let is_text = reference.is_some_and(|reference| {
            reference.attribute.data_type == radgate_radius::DataType::String
        });
        let form = if is_text { "" } else { "integer:" };
        Ok(format!("%{{{form}{name}}}"))
    }
}
