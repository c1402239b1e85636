//! Compiles and lints single items.

use std::rc::Rc;

use foldhash::HashMap;
use radgate_pipeline::edit::{Item, Operator, ValueText, literal_value, may_repeat};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::{Comparison, Subject, Test, regex_as_written};
use radgate_pipeline::{Build, ListName, Reference};
use radgate_radius::{AttributeId, Octets, known};
use radgate_source::{Diagnostic, Loader, Location};

use super::entry::{Entry, RawItem};

/// Modules read these, like the stored passwords, from the control list alone.
const CONTROL_ONLY: [AttributeId; 5] = [
    known::AUTH_TYPE,
    known::EXPIRATION,
    known::LOGIN_TIME,
    known::SIMULTANEOUS_USE,
    known::TOTP_SECRET,
];

/// Compiles the items of entries. It remembers attribute names, as a file repeats a few of them
/// millions of times.
pub(crate) struct ItemCompiler<'a> {
    pub(crate) build: &'a Build<'a>,
    references: HashMap<Box<[u8]>, Rc<Reference>>,
}

impl<'a> ItemCompiler<'a> {
    pub(crate) fn new(build: &'a Build<'a>) -> Self {
        let references = HashMap::default();
        Self { build, references }
    }

    /// Reports `Session-Timeout=60` in column one, which would silently be a user's name.
    pub(crate) fn check_name(&self, entry: &Entry) {
        let name = entry.name.as_written(entry.source);
        if entry.name.quote == Some(b'"') && name.contains(&b'\\') {
            self.warn_of_octal(entry, name);
        }
        if entry.name.quote.is_some() || !name.contains(&b'=') {
            return;
        }
        let length = name
            .iter()
            .take_while(|byte| !b"=:+".contains(byte))
            .count();
        let attribute = String::from_utf8_lossy(&name[..length]);
        if self.build.dictionary.by_name(&attribute).is_some() {
            let location = entry.source.at(entry.name.span.clone());
            let error = Diagnostic::error(
                &location,
                "this looks like a reply item, but starts a new entry",
            );
            self.build
                .loader
                .report(error.help("reply items are indented"));
        }
    }

    /// In `"CORP\100234"`, the start of a staff number reads as an octal escape.
    fn warn_of_octal(&self, entry: &Entry, mut written: &[u8]) {
        let is_text = str::from_utf8(&entry.name()).is_ok();
        while !written.is_empty() {
            match written {
                [b'\\', first @ b'0'..=b'3', b'0'..=b'7', b'0'..=b'7', ..]
                    if *first < b'2' || !is_text =>
                {
                    return self.build.loader.warn(|| {
                        let message = "the backslash and three digits in this name are one octet";
                        Diagnostic::warning(&entry.source.at(entry.name.span.clone()), message)
                            .help("in double quotes, the backslash after a domain is `\\\\`")
                            .lint("name-escape")
                    });
                }
                [b'\\', _, rest @ ..] | [_, rest @ ..] => written = rest,
                [] => {}
            }
        }
    }

    pub(crate) fn reference(&mut self, entry: &Entry, item: &RawItem) -> Option<Rc<Reference>> {
        let name = &entry.source.bytes[item.attribute.clone()];
        if let Some(reference) = self.references.get(name) {
            return Some(reference.clone());
        }
        let (text, location) = (String::from_utf8_lossy(name), item.name_location(entry));
        let follows_comma = entry.source.bytes[..item.attribute.start].ends_with(b",");
        let attribute = text.split(':').next().unwrap_or_default();
        if follows_comma
            && self.build.dictionary.by_name(attribute).is_none()
            && location.may_be_secret()
        {
            let error = Diagnostic::error(
                &location,
                "this is no attribute, and may be part of a secret",
            );
            self.build
                .loader
                .report(error.help("a value with a comma in it needs quotes"));
            return None;
        }
        let reference = Reference::compile_in(ListName::Request, &text, &location, self.build)?;
        let reference = Rc::new(reference);
        self.references.insert(name.into(), reference.clone());
        Some(reference)
    }

    /// The item as an assignment. Any other operator is reported.
    pub(crate) fn assignment(
        &self,
        entry: &Entry,
        item: &RawItem,
        target: &Reference,
    ) -> Option<Item> {
        let Some(operator) = Operator::from_symbol(item.symbol(entry)) else {
            self.wrong_operator(entry, item, "`=`, `:=`, `+=` or `-=`");
            return None;
        };
        let location = self.value_location(entry, item);
        let value = ValueText {
            text: &item.value.text(entry.source),
            expands: item.expands(entry),
            location: &location,
        };
        let compiled = Item::compile(target, operator, value, self.build)?;
        self.refuse_queries(compiled.template().into_iter(), &location)?;
        Some(compiled)
    }

    /// The item as a test that any instance may satisfy, with `=` read as `==`.
    pub(crate) fn test(&self, entry: &Entry, item: &RawItem, subject: &Reference) -> Option<Test> {
        let symbol = item.symbol(entry);
        let comparison =
            Comparison::from_symbol(symbol).or((symbol == b"=").then_some(Comparison::Equal));
        let Some(comparison) = comparison else {
            self.wrong_operator(entry, item, "a comparison such as `==`");
            return None;
        };
        let text = if comparison.takes_regex() {
            regex_as_written(item.value.as_written(entry.source)).into()
        } else {
            item.value.text(entry.source)
        };
        let location = self.value_location(entry, item);
        let right = ValueText {
            text: &text,
            expands: item.expands(entry),
            location: &location,
        };
        let subject = Subject::Any(subject.clone());
        let test = Test::compile(subject, b"", comparison, Some(right), self.build)?;
        self.refuse_queries(test.templates(), &location)?;
        Some(test)
    }

    /// A `Yes` or a `No`, such as that of Fall-Through.
    pub(crate) fn flag(&self, entry: &Entry, item: &RawItem, target: &Reference) -> bool {
        let value = self.literal(entry, item, target);
        value.is_some_and(|value| value.iter().any(|&octet| octet != 0))
    }

    pub(crate) fn literal(
        &self,
        entry: &Entry,
        item: &RawItem,
        target: &Reference,
    ) -> Option<Octets> {
        let location = self.value_location(entry, item);
        let text = item.value.text(entry.source);
        literal_value(&target.attribute, &text, 0, &location, self.build)
    }

    pub(crate) fn wrong_operator(&self, entry: &Entry, item: &RawItem, wanted: &str) {
        let symbol = String::from_utf8_lossy(item.symbol(entry));
        let message = format!("`{symbol}` has no meaning here; this item takes {wanted}");
        self.build
            .loader
            .error(&entry.source.at(item.operator.clone()), message);
    }

    fn value_location(&self, entry: &Entry, item: &RawItem) -> Location {
        let location = entry.source.at(item.value.span.clone());
        if !location.bytes().is_ascii() && str::from_utf8(location.bytes()).is_err() {
            self.build.loader.warn_not_utf8(&location);
        }
        location
    }

    fn refuse_queries<'t>(
        &self,
        mut templates: impl Iterator<Item = &'t Template>,
        at: &Location,
    ) -> Option<()> {
        if templates.any(Template::has_queries) {
            self.build
                .loader
                .error(at, "a module can be queried only from a policy");
            return None;
        }
        Some(())
    }
}

/// Reports an item that loads, but does not do what it seems to.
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

    pub(super) fn are_enabled(&self) -> bool {
        self.loader.is_linting()
    }

    pub(super) fn check_control_item(&self) {
        if self.id() == known::USER_PASSWORD {
            self.misplaced(
                "`User-Password` is what a user sends, and no login is checked against this one",
                "store it as `Cleartext-Password`",
            );
        }
    }

    pub(super) fn check_comparison(&self) {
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

    pub(super) fn check_reply_item(&self) {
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
    pub(super) fn check_repeat(&self) {
        if self.are_enabled() && !may_repeat(self.id()) {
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
