//! The items of a `users` entry that load, but do not do what they seem to.

use radgate_pipeline::Reference;
use radgate_pipeline::edit::may_repeat;
use radgate_radius::{AttributeId, known};
use radgate_source::{Diagnostic, Loader};

use super::{Entry, ItemCompiler, RawItem};

/// Modules read these, like the stored passwords, from the control list alone.
const CONTROL_ONLY: [AttributeId; 5] = [
    known::AUTH_TYPE,
    known::EXPIRATION,
    known::LOGIN_TIME,
    known::SIMULTANEOUS_USE,
    known::TOTP_SECRET,
];

pub(super) struct ItemLints<'a> {
    entry: &'a Entry<'a>,
    item: &'a RawItem,
    reference: &'a Reference,
    loader: &'a Loader,
}

impl<'a> ItemLints<'a> {
    pub(super) fn new(
        entry: &'a Entry<'a>,
        item: &'a RawItem,
        reference: &'a Reference,
        compiler: &ItemCompiler<'a>,
    ) -> Self {
        Self {
            entry,
            item,
            reference,
            loader: compiler.build.loader,
        }
    }

    pub(super) fn are_wanted(&self) -> bool {
        self.loader.is_linting()
    }

    pub(super) fn of_control_item(&self) {
        if self.id() == known::USER_PASSWORD {
            self.misplaced(
                "`User-Password` is what a user sends, and no login is checked against this one",
                "store it as `Cleartext-Password`",
            );
        }
    }

    pub(super) fn of_comparison(&self) {
        let (name, symbol) = (&self.reference.attribute.name, self.item.symbol(self.entry));
        let is_deadline = self.id() == known::EXPIRATION && symbol == b"==";
        if self.is_control_only() && !is_deadline {
            self.misplaced(
                &format!(
                    "`{name}` belongs in the control list, but this entry compares it with the request"
                ),
                "set it with `:=`",
            );
        } else if self.id() == known::USER_PASSWORD && self.is_meant_to_store(symbol) {
            self.misplaced(
                "this compares `User-Password`, and leaves no stored password to check",
                "write `Cleartext-Password :=`",
            );
        } else if self.reference.misses_groups() {
            self.lint(
                "group-list",
                format!("an entry compares `{name}` with the request, which holds no groups"),
                "compare LDAP-Group or SQL-Group, or test `control:Group-Name[*]` in a policy",
            );
        } else if matches!(symbol, b"!=" | b"!~")
            && self.reference.is_multivalued()
            && !self.reference.is_membership()
        {
            self.lint(
                "several-values",
                format!("this holds if any `{name}` differs, even if another one matches"),
                "put an entry with `==` or `=~` above this one",
            );
        }
    }

    pub(super) fn of_reply_item(&self) {
        if self.is_control_only() {
            let name = &self.reference.attribute.name;
            self.misplaced(
                &format!(
                    "`{name}` belongs in the control list, but this entry has it as a reply item"
                ),
                "check items go on the entry's first line",
            );
        }
    }

    /// For an item that sets what an earlier one of its entry has set.
    pub(super) fn of_repeat(&self) {
        if self.are_wanted() && !may_repeat(self.id()) {
            let name = &self.reference.attribute.name;
            self.lint(
                "repeated-item",
                format!("this entry has set `{name}` already, and only one value is kept"),
                "`+=` adds another value",
            );
        }
    }

    /// With an Auth-Type or a stored password beside it, the comparison picks the entry.
    fn is_meant_to_store(&self, symbol: &[u8]) -> bool {
        let is_alone = |other: &RawItem| {
            let name = self.entry.source.bytes[other.attribute.clone()].to_ascii_lowercase();
            name == b"user-password" || !(name == b"auth-type" || name.ends_with(b"-password"))
        };
        matches!(symbol, b"=" | b"==")
            && !self.entry.is_default()
            && self.entry.checks.iter().all(is_alone)
    }

    fn id(&self) -> AttributeId {
        self.reference.attribute.id
    }

    fn is_control_only(&self) -> bool {
        let id = self.id();
        id.is_server_side() && (CONTROL_ONLY.contains(&id) || known::STORED_PASSWORDS.contains(&id))
    }

    fn misplaced(&self, message: &str, help: &str) {
        self.loader.warn(|| {
            Diagnostic::warning(&self.item.name_location(self.entry), message)
                .help(help)
                .lint("misplaced-item")
        });
    }

    fn lint(&self, name: &'static str, message: String, help: &str) {
        let location = self.item.name_location(self.entry);
        self.loader.lint(name, &location, message, help);
    }
}
