//! Copies the files in the format of `users`. Lines keep their numbers, and change only where
//! radgate would read them differently.

use std::ops::Range;
use std::path::Path;
use std::sync::LazyLock;

use radgate_pipeline::matching::{PERL_MARK, looks_like_perl};
use radgate_pipeline::{ListName, Reference};
use radgate_source::Place;
use regex::bytes::Regex;

use super::builder::{FileCopier, InstanceBuilder};
use super::usage::GROUP_STORES;
use crate::findings::{Impact, Unsupported};
use crate::freeradius::raddb::{Include, lines, pattern, place_in, read_text};
use crate::freeradius::tree::Setting;

/// Names from before RFC 2058, which FreeRADIUS still knows.
const OLD_NAMES: [(&str, &str); 11] = [
    ("Password", "User-Password"),
    ("Client-Id", "NAS-IP-Address"),
    ("Client-Port-Id", "NAS-Port"),
    ("User-Service-Type", "Service-Type"),
    ("Framed-Address", "Framed-IP-Address"),
    ("Framed-Netmask", "Framed-IP-Netmask"),
    ("Framed-Filter-Id", "Filter-Id"),
    ("Login-Host", "Login-IP-Host"),
    ("Login-Port", "Login-TCP-Port"),
    ("Dialback-No", "Callback-Number"),
    ("Dialback-Name", "Callback-Id"),
];
const OLD_VALUES: [(&str, &str, &str); 3] = [
    (
        "Framed-Compression",
        "Van-Jacobsen-TCP-IP",
        "Van-Jacobson-TCP-IP",
    ),
    ("Service-Type", "Shell-User", "Administrative-User"),
    ("Auth-Type", "Crypt-Local", "Local"),
];
/// The Auth-Types that check the stored password.
const LOCAL_CHECKS: [&str; 6] = ["Local", "Crypt-Local", "PAP", "CHAP", "MS-CHAP", "EAP"];

/// The settings that `=` among the check items sets in FreeRADIUS too.
const SET_BY_EQUALS: [&str; 4] = [
    "Auth-Type",
    "Crypt-Password",
    "Expiration",
    "Strip-User-Name",
];

static NAME: LazyLock<Regex> = LazyLock::new(|| pattern(r#"^(?:"(?:[^"\\]|\\.)*"|\S*)"#));
static ITEM: LazyLock<Regex> = LazyLock::new(|| {
    pattern(concat!(
        r"^\s*([\w./:-]*?[\w./])\s*([:+=!<>-]=|[=!][~*]|[=<>])\s*",
        r#"("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`|[^\s,#"'`][^\s,#]*)\s*(,?)"#
    ))
});

pub(super) fn copy(builder: &mut InstanceBuilder, setting: &Setting, target: &str) {
    let source = builder.locate(setting);
    FileCopier::make(builder, &source, &setting.place, target, &rewrite);
}

/// Whether the file can be read and has nothing but comments.
pub(super) fn is_blank(builder: &InstanceBuilder, setting: &Setting) -> bool {
    let Ok(text) = read_text(&builder.locate(setting)) else {
        return false;
    };
    lines(&text).all(|line| matches!(line.trim_ascii_start(), [] | [b'#', ..]))
}

fn rewrite(copier: &mut FileCopier, source: &Path, text: &[u8]) -> Vec<u8> {
    let raddb = copier.builder.reader.raddb;
    let mut place = place_in(source, 0, raddb);
    let mut state = FileState::default();
    let mut copy = Vec::new();
    for text in lines(text) {
        place.line += 1;
        if let Some(include) = Include::read(text) {
            let paths = include.paths(source, raddb);
            let names = paths
                .iter()
                .map(|path| copier.include(path, &place, &rewrite));
            let includes: Vec<_> = names.map(|name| format!("$INCLUDE {name}")).collect();
            copy.extend(includes.join("\n").bytes());
        } else if text.starts_with(b"#") {
            copy.extend(text);
        } else if let Some(line) = Line::read(text) {
            let mut editor = LineEditor {
                builder: copier.builder,
                place: &place,
                state: &mut state,
            };
            copy.extend(editor.edit(line));
        } else {
            let (what, instead) = ("this line cannot be read", "correct it in the copy");
            copier
                .builder
                .report(Impact::Blocking, &place, what, instead);
            copy.extend(text);
        }
        copy.push(b'\n');
    }
    copy
}

/// Makes the changes to one line.
struct LineEditor<'a> {
    builder: &'a InstanceBuilder<'a>,
    place: &'a Place,
    state: &'a mut FileState,
}

/// What earlier lines of the file mean for this one.
#[derive(Default)]
struct FileState {
    /// A file may have thousands, and they are reported once.
    has_old_passwords: bool,
    /// The reply attributes that the present entry has set, in lower case.
    replied: Vec<String>,
}

impl LineEditor<'_> {
    fn edit(&mut self, mut line: Line) -> Vec<u8> {
        let is_first = !line.name.is_empty();
        // In the other files, an indented line holds rules rather than a reply.
        let is_of_users = self.builder.block.name == "files";
        if is_first {
            self.state.replied.clear();
        }
        let items = line.items.clone();
        for old in &items {
            let mut item = with_current_names(old);
            let rewritten = if item.operator.ends_with('~') {
                self.regex(&item)
            } else {
                self.expanded(&item)
            };
            if let Some(value) = &rewritten {
                item.value = value;
            }
            if is_of_users && !is_first && self.repeats_a_reply_item(&item) {
                item.operator = "+=";
            }
            let new = if is_first && self.builder.reader.raddb.is_version_2 {
                self.with_passwords_set(item, line.name, &items)
            } else {
                vec![item]
            };
            for item in &new {
                if let Some(Unsupported { what, instead }) =
                    check_item(item, is_of_users && is_first, self.builder)
                {
                    self.report_blocking(what, &instead);
                }
            }
            let is_same = |item: &Item| {
                (item.attribute, item.operator, item.value)
                    == (old.attribute, old.operator, old.value)
            };
            if !new.iter().all(is_same) {
                line.replace(old, &new);
            }
        }
        if let Some(comma) = line.last_comma.filter(|_| is_first) {
            line.remove(comma);
        }
        line.into_text()
    }

    fn expanded(&self, item: &Item) -> Option<Vec<u8>> {
        let text = str::from_utf8(item.unquoted()).ok()?;
        if !item.value.starts_with(b"\"") || !text.contains("%{") {
            return None;
        }
        let translated = self.builder.expansion(text, self.place);
        if translated.is_none() {
            let what = format!("the value of `{}` cannot be expanded", item.attribute);
            self.report_blocking(
                what,
                "rewrite it in the copy, or move the entry to a policy",
            );
        }
        Some(format!("\"{}\"", translated?).into())
    }

    /// 2.x compared User-Password with a request that had one, and then took it as the stored one.
    fn with_passwords_set<'a>(
        &mut self,
        item: Item<'a>,
        name: &[u8],
        all: &[Item],
    ) -> Vec<Item<'a>> {
        let mut setting = item.clone();
        setting.operator = ":=";
        if item.operator == "==" && (item.is("Crypt-Password") || item.is("Auth-Type")) {
            setting.operator = "=";
            return vec![setting];
        }
        if !item.is("User-Password") || !matches!(item.operator, "==" | "=" | ":=") {
            return vec![item];
        }
        if !std::mem::replace(&mut self.state.has_old_passwords, true) {
            self.builder.report(
                Impact::Replaced,
                self.place,
                "from here on, this file's User-Password check items are Cleartext-Password",
                "where one name has several entries with different passwords, only the first counts",
            );
        }
        setting.attribute = "Cleartext-Password";
        // There the comparison picks the entry, or is all that guards it.
        let skips_the_check =
            |other: &Item| other.is("Auth-Type") && !other.has_value(&LOCAL_CHECKS);
        if item.operator != ":=" && (name == b"DEFAULT" || all.iter().any(skips_the_check)) {
            return vec![item, setting];
        }
        vec![setting]
    }

    /// In FreeRADIUS, an item does not meet those of its own entry.
    fn repeats_a_reply_item(&mut self, item: &Item) -> bool {
        if !matches!(item.operator, "=" | ":=") || item.is("Fall-Through") {
            return false;
        }
        // A value may begin with its tag, as `":1:VLAN"` does.
        let tag = item
            .unquoted()
            .strip_prefix(b":")
            .and_then(|rest| rest.split(|byte| *byte == b':').next());
        let name = format!(
            "{}{}",
            item.attribute.to_lowercase(),
            tag.unwrap_or_default().escape_ascii()
        );
        let is_repeated = self.state.replied.contains(&name);
        self.state.replied.push(name);
        is_repeated
    }

    /// Ours are POSIX unless they say otherwise. Those of 3.x are Perl's.
    fn regex(&self, item: &Item) -> Option<Vec<u8>> {
        let (quote, written) = (&item.value[..1], item.unquoted());
        if !matches!(quote, b"\"" | b"'") {
            return None;
        }
        let regex = if self.builder.reader.raddb.is_version_2 {
            str::from_utf8(written).ok()?.replace(r"\\", r"\").into()
        } else {
            looks_like_perl(written).then(|| [PERL_MARK.as_bytes(), written].concat())?
        };
        Some([quote, &regex, quote].concat())
    }

    fn report_blocking(&self, what: impl Into<String>, instead: &str) {
        self.builder
            .report(Impact::Blocking, self.place, what, instead);
    }
}

fn with_current_names<'a>(item: &Item<'a>) -> Item<'a> {
    let mut item = item.clone();
    if let Some((_, name)) = OLD_NAMES.iter().find(|(old, _)| item.is(old)) {
        item.attribute = name;
    }
    let is_old = |(name, old, _): &&(&str, &str, &str)| item.is(name) && item.has_value(&[old]);
    if let Some((_, _, value)) = OLD_VALUES.iter().find(is_old) {
        item.value = value.as_bytes();
    }
    item
}

/// Why an item would not do in radgate what it did in FreeRADIUS.
fn check_item(item: &Item, is_check: bool, builder: &InstanceBuilder) -> Option<Unsupported> {
    let name = item.attribute.split(':').next().unwrap_or_default();
    if item.is("LDAP-Group") && item.operator == "!=" && !builder.reader.raddb.is_version_2 {
        return Some(Unsupported::new(
            "in an entry, FreeRADIUS 3.2 takes `LDAP-Group !=` to hold for members too",
            "keep the item if members are to be spared, or else remove it",
        ));
    }
    // The call of the module has the groups looked up first.
    if let Some((_, kind)) = GROUP_STORES
        .iter()
        .find(|(attribute, _)| item.is(attribute))
    {
        let usage = &builder.context.usage;
        let store = usage.group_store(kind);
        return store
            .is_none()
            .then(|| usage.no_group_store(&format!("`{name}`"), kind));
    }
    let Unsupported { what, instead } = check_meaning(item, is_check)
        .or_else(|| check_name_and_value(item, name, is_check, builder))?;
    // A word without a hyphen may be a piece of a password that lacks its quotes.
    let shown = if name.contains('-') || builder.context.dictionary.by_name(name).is_some() {
        format!("`{name}`")
    } else {
        "an attribute here".to_owned()
    };
    Some(Unsupported::new(format!("{shown} {what}"), instead))
}

fn check_meaning(item: &Item, is_check: bool) -> Option<Unsupported> {
    let compares = !matches!(item.operator, ":=" | "+=" | "=");
    if item.is_any(&["Group", "Group-Name"]) {
        Some(Unsupported::new(
            "tests the system's groups, which radgate does not read",
            "name the users in the file, or test LDAP-Group or SQL-Group",
        ))
    } else if item.is("EAP-Type") && !compares {
        Some(Unsupported::new(
            "does not hold a user to that method",
            "refuse the others in a policy of the inner site, by `outer.request:EAP-Type`",
        ))
    } else if item.is("Auth-Type") && item.has_value(&["System", "PAM", "Unix"]) {
        Some(Unsupported::new(
            "checks the system's accounts, which radgate does not read",
            "give the users a Crypt-Password, or check them with the ldap or exec module",
        ))
    } else if compares
        && (item.is_any(&["Auth-Type", "Login-Time"])
            || (item.is("Expiration") && item.operator != "=="))
    {
        Some(Unsupported::new(
            "is compared, which in radgate never holds",
            "set it with `:=`",
        ))
    } else if item.is("Fall-Through") && is_check {
        Some(Unsupported::new(
            "counts only among the reply items",
            "move it there",
        ))
    } else {
        None
    }
}

fn check_name_and_value(
    item: &Item,
    name: &str,
    is_check: bool,
    builder: &InstanceBuilder,
) -> Option<Unsupported> {
    let Some(attribute) = builder.context.dictionary.by_name(name) else {
        return Some(Unsupported::new(
            "is unknown to radgate",
            "define a vendor's attribute in `dictionary`; do what one of FreeRADIUS's own did in a policy",
        ));
    };
    // Auth-Type gets more values from the modules' names.
    let is_named = attribute.value_names().next().is_some() && !item.is("Auth-Type");
    let is_literal = !item.operator.ends_with(['~', '*']) && !item.value.contains(&b'%');
    if is_named && is_literal && !attribute.tagged && attribute.parse(item.unquoted(), 0).is_err() {
        return Some(Unsupported::new(
            "has no such value",
            "write its number in the copy",
        ));
    }
    let is_setting = Reference::new(ListName::Request, attribute, None).is_setting();
    if is_check && item.operator == "=" && is_setting && !item.is_any(&SET_BY_EQUALS) {
        return Some(Unsupported::new(
            "is set by `=`, where FreeRADIUS compared it with the request",
            "write `:=` if the entry is meant to apply, or else remove the entry",
        ));
    }
    None
}

/// One line, taken apart so that it can be changed in place.
struct Line<'a> {
    text: &'a [u8],
    /// Empty on an indented line.
    name: &'a [u8],
    items: Vec<Item<'a>>,
    last_comma: Option<usize>,
    edits: Vec<(Range<usize>, Vec<u8>)>,
}

#[derive(Clone)]
struct Item<'a> {
    attribute: &'a str,
    operator: &'a str,
    /// With its quotes.
    value: &'a [u8],
    span: Range<usize>,
}

impl<'a> Line<'a> {
    /// `None` if it is not a name and items, or items alone.
    fn read(text: &'a [u8]) -> Option<Self> {
        let name = NAME.find(text)?.as_bytes();
        let mut line = Self {
            text,
            name,
            items: Vec::new(),
            last_comma: None,
            edits: Vec::new(),
        };
        let mut at = name.len();
        while !matches!(text[at..].trim_ascii_start(), [] | [b'#', ..]) {
            let found = ITEM.captures(&text[at..])?;
            let [attribute, operator, value, comma] = [1, 2, 3, 4].map(|group| found.get(group));
            let (attribute, value, comma) = (attribute?, value?, comma?);
            line.items.push(Item {
                attribute: str::from_utf8(attribute.as_bytes()).ok()?,
                operator: str::from_utf8(operator?.as_bytes()).ok()?,
                value: value.as_bytes(),
                span: at + attribute.start()..at + value.end(),
            });
            line.last_comma = (!comma.is_empty()).then_some(at + comma.start());
            at += comma.end();
        }
        Some(line)
    }

    fn replace(&mut self, old: &Item, new: &[Item]) {
        let print = |item: &Item| {
            let start = format!("{} {} ", item.attribute, item.operator);
            [start.as_bytes(), item.value].concat()
        };
        let printed: Vec<_> = new.iter().map(print).collect();
        self.edits
            .push((old.span.clone(), printed.join(&b", "[..])));
    }

    fn remove(&mut self, at: usize) {
        self.edits.push((at..at + 1, Vec::new()));
    }

    /// The edits must have been made from left to right.
    fn into_text(self) -> Vec<u8> {
        let mut text = self.text.to_vec();
        for (span, new) in self.edits.into_iter().rev() {
            text.splice(span, new);
        }
        text
    }
}

impl Item<'_> {
    fn is(&self, attribute: &str) -> bool {
        self.attribute.eq_ignore_ascii_case(attribute)
    }

    fn is_any(&self, attributes: &[&str]) -> bool {
        attributes.iter().any(|attribute| self.is(attribute))
    }

    fn unquoted(&self) -> &[u8] {
        match self.value {
            [b'"' | b'\'' | b'`', inside @ .., _] => inside,
            bare => bare,
        }
    }

    fn has_value(&self, names: &[&str]) -> bool {
        names
            .iter()
            .any(|name| self.unquoted().eq_ignore_ascii_case(name.as_bytes()))
    }
}
