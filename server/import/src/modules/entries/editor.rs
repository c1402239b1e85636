//! The changes to one line.

use radgate_pipeline::matching::{PERL_MARK, looks_like_perl};
use radgate_source::Place;

use super::line::{Item, Line};
use super::objections::objection_to;
use crate::findings::Weight;
use crate::modules::draft::Draft;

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

pub(super) struct Editor<'a> {
    pub(super) draft: &'a Draft<'a>,
    pub(super) place: &'a Place,
    pub(super) memory: &'a mut Memory,
}

/// What earlier lines of the file mean for this one.
#[derive(Default)]
pub(super) struct Memory {
    /// A file may have thousands, and they are reported once.
    has_old_passwords: bool,
    /// The reply attributes that the present entry has set, in lower case.
    replied: Vec<String>,
}

impl Editor<'_> {
    pub(super) fn edit(&mut self, mut line: Line) -> Vec<u8> {
        let is_first = !line.name.is_empty();
        // In the other files, an indented line holds rules rather than a reply.
        let is_of_users = self.draft.block.name == "files";
        if is_first {
            self.memory.replied.clear();
        }
        let items = line.items.clone();
        for old in &items {
            let mut item = modernised(old);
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
            let new = if is_first && self.draft.reader.origin.is_version_2 {
                self.with_passwords_set(item, line.name, &items)
            } else {
                vec![item]
            };
            for item in &new {
                if let Some((what, instead)) =
                    objection_to(item, is_of_users && is_first, self.draft)
                {
                    self.block(what, &instead);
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
        let translated = self.draft.expansion(text, self.place);
        if translated.is_none() {
            let what = format!("the value of `{}` cannot be expanded", item.attribute);
            self.block(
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
        if !std::mem::replace(&mut self.memory.has_old_passwords, true) {
            self.draft.report(
                Weight::Replaced,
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
        let is_repeated = self.memory.replied.contains(&name);
        self.memory.replied.push(name);
        is_repeated
    }

    /// Ours are POSIX unless they say otherwise. Those of 3.x are Perl's.
    fn regex(&self, item: &Item) -> Option<Vec<u8>> {
        let (quote, written) = (&item.value[..1], item.unquoted());
        if !matches!(quote, b"\"" | b"'") {
            return None;
        }
        let regex = if self.draft.reader.origin.is_version_2 {
            str::from_utf8(written).ok()?.replace(r"\\", r"\").into()
        } else {
            looks_like_perl(written).then(|| [PERL_MARK.as_bytes(), written].concat())?
        };
        Some([quote, &regex, quote].concat())
    }

    fn block(&self, what: impl Into<String>, instead: &str) {
        self.draft
            .report(Weight::Blocking, self.place, what, instead);
    }
}

fn modernised<'a>(item: &Item<'a>) -> Item<'a> {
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
