//! Copies the files in the format of `users`. Lines keep their numbers, and change only where
//! radgate would read them differently.

mod line;

use std::path::Path;

use radgate_pipeline::text::Place;

use self::line::{Item, Line};
use super::copies::{Copies, Include, lines, place_in, read_text};
use super::draft::Draft;
use crate::findings::Weight;
use crate::tree::Setting;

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

pub(super) fn copy(draft: &mut Draft, setting: &Setting, target: &str) {
    let source = draft.locate(setting);
    Copies::make(draft, &source, &setting.place, target, &rewrite);
}

/// Whether the file can be read and has nothing but comments.
pub(super) fn is_blank(draft: &Draft, setting: &Setting) -> bool {
    let Ok(text) = read_text(&draft.locate(setting)) else {
        return false;
    };
    lines(&text).all(|line| matches!(line.trim_ascii_start(), [] | [b'#', ..]))
}

fn rewrite(copies: &mut Copies, source: &Path, text: &[u8]) -> Vec<u8> {
    let origin = copies.draft.reader.origin;
    let mut place = place_in(source, 0, origin);
    let mut has_old_passwords = false;
    let mut copy = Vec::new();
    for text in lines(text) {
        place.line += 1;
        if let Some(include) = Include::read(text) {
            let paths = include.paths(source, origin);
            let names = (paths.iter()).map(|path| copies.include(path, &place, &rewrite));
            let includes: Vec<_> = names.map(|name| format!("$INCLUDE {name}")).collect();
            copy.extend(includes.join("\n").bytes());
        } else if text.starts_with(b"#") {
            copy.extend(text);
        } else if let Some(line) = Line::read(text) {
            let mut editor = Editor {
                draft: copies.draft,
                place: &place,
                has_old_passwords: &mut has_old_passwords,
            };
            copy.extend(editor.edit(line));
        } else {
            let (what, instead) = ("this line cannot be read", "correct it in the copy");
            copies.draft.report(Weight::Blocking, &place, what, instead);
            copy.extend(text);
        }
        copy.push(b'\n');
    }
    copy
}

struct Editor<'a> {
    draft: &'a Draft<'a>,
    place: &'a Place,
    /// A file may have thousands, and they are reported once.
    has_old_passwords: &'a mut bool,
}

impl Editor<'_> {
    fn edit(&mut self, mut line: Line) -> Vec<u8> {
        let is_first = !line.name.is_empty();
        let items = line.items.clone();
        for old in &items {
            let mut item = modernised(old);
            let expanded = self.expanded(&item);
            if let Some(value) = &expanded {
                item.value = value;
            }
            let new = if is_first && self.draft.reader.origin.is_version_2 {
                self.with_passwords_set(item, line.name, &items)
            } else {
                vec![item]
            };
            for item in &new {
                self.examine(item);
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
        if !item.value.starts_with(b"\"") || !text.contains("%{") || item.operator.ends_with('~') {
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
        if !std::mem::replace(self.has_old_passwords, true) {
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

    fn examine(&self, item: &Item) {
        let context = self.draft.context;
        let name = item.attribute.split(':').next().unwrap_or_default();
        let compares = !matches!(item.operator, ":=" | "+=" | "=");
        let group_source = [("LDAP-Group", "ldap"), ("SQL-Group", "sql")]
            .into_iter()
            .find(|(attribute, _)| item.is(attribute));
        if let Some((_, kind)) = group_source {
            if !(context.usage).always_runs_before(kind, &self.draft.block.label()) {
                self.block(
                    format!("`{name}` is tested where the {kind} module may not have run yet"),
                    &format!(
                        "run {kind} before `{}`, since it finds the groups",
                        self.draft.name
                    ),
                );
            }
        } else if item.is("Group") || item.is("Group-Name") {
            self.block(
                format!("`{name}` tests the system's groups, which radgate does not read"),
                "name the users in the file, or test LDAP-Group or SQL-Group",
            );
        } else if item.is("EAP-Type") && !compares {
            self.block(
                "setting `EAP-Type` does not hold a user to that method",
                "refuse the others in a policy of the inner site, by `outer.request:EAP-Type`",
            );
        } else if item.is("Auth-Type") && item.has_value(&["System", "PAM", "Unix"]) {
            self.block(
                "this Auth-Type checks the system's accounts, which radgate does not read",
                "give the users a Crypt-Password, or check them with the ldap or exec module",
            );
        } else if compares
            && ["Auth-Type", "Expiration", "Login-Time"]
                .iter()
                .any(|one| item.is(one))
        {
            self.block(
                format!("`{name}` is compared, which in radgate never holds"),
                "set it with `:=`",
            );
        } else if let Some(attribute) = context.dictionary.by_name(name) {
            // Auth-Type gets more values from the modules' names.
            let is_named = attribute.value_names().next().is_some() && !item.is("Auth-Type");
            let is_literal = !item.operator.ends_with(['~', '*']) && !item.value.contains(&b'%');
            if is_named
                && is_literal
                && !attribute.tagged
                && attribute.parse(item.unquoted(), 0).is_err()
            {
                self.block(
                    format!("`{name}` has no such value"),
                    "write its number in the copy",
                );
            }
        } else if name.to_lowercase().starts_with("exec-program") {
            self.block(
                format!("`{name}` runs a program, which an entry cannot do"),
                "make an exec instance of it, call that from a policy, and remove the item",
            );
        } else {
            self.block(
                format!("radgate does not know `{name}`"),
                "define a vendor's attribute in `dictionary`; do what one of FreeRADIUS's own did in a policy",
            );
        }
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
