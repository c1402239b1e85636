//! Attribute references, literals, regexes and expanded strings.

use std::fmt;
use std::sync::Arc;

use radgate_pipeline::matching::{PERL_MARK, Pattern};
use radgate_pipeline::{ListName, Section};
use radgate_radius::text::escaped;
use radgate_radius::{Attribute, AttributeId, DataType, known};

use super::analysis::TunnelSide;
use super::scope::Scope;
use crate::findings::{Unsupported, unsupported};
use crate::freeradius::modules::Instance;
use crate::freeradius::tree::{Quote, Value};
use crate::freeradius::xlat;
use crate::freeradius::xlat::split_list;

#[derive(Clone)]
pub(super) enum Operand {
    Reference(Reference),
    Literal(String),
    /// With our expansions, and not yet quoted.
    Expanded(String),
}

#[derive(Clone)]
pub(super) struct Reference {
    pub(super) list: ListName,
    pub(super) attribute: Arc<Attribute>,
    tag: Option<u8>,
    /// What stands between the brackets: a number, `n`, `*` or `#`.
    pub(super) index: Option<String>,
}

impl Operand {
    pub(super) fn reference(&self) -> Option<&Reference> {
        match self {
            Self::Reference(reference) => Some(reference),
            _ => None,
        }
    }
}

impl Reference {
    /// Without its list and index.
    pub(super) fn item(&self) -> String {
        match self.tag {
            Some(tag) => format!("{}:{tag}", self.attribute.name),
            None => self.attribute.name.to_string(),
        }
    }

    pub(super) fn without_index(&self) -> String {
        match self.list {
            ListName::Request => self.item(),
            list => format!("{list}:{}", self.item()),
        }
    }

    /// Whether it stands for instances with any tag.
    pub(super) fn covers_tags(&self) -> bool {
        self.attribute.tagged && self.tag.is_none()
    }

    pub(super) fn is_every_instance(&self) -> bool {
        self.index.as_deref() == Some("*")
    }

    pub(super) fn is_integer(&self) -> bool {
        use DataType::{Byte, Integer, Integer64, Short, Signed};
        matches!(
            self.attribute.data_type,
            Byte | Short | Integer | Integer64 | Signed
        )
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.without_index())?;
        match &self.index {
            Some(index) => write!(formatter, "[{index}]"),
            None => Ok(()),
        }
    }
}

pub(super) fn quoted(text: &str) -> String {
    format!("\"{}\"", escaped(text.as_bytes()))
}

/// `Vendor-9-Attr-1`
fn vendor_attribute(name: &str) -> Option<AttributeId> {
    let (vendor, number) = name.strip_prefix("Vendor-")?.split_once("-Attr-")?;
    AttributeId::from_dotted(&[26, vendor.parse().ok()?, number.parse().ok()?])
}

impl Scope<'_> {
    /// A bare word is taken as a literal unless it starts with `&`.
    pub(super) fn operand(&self, value: &Value) -> Result<Operand, Unsupported> {
        let text = value.text();
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return unsupported(
                "a value is not UTF-8",
                "write it in the policy, with octal escapes or in hex",
            );
        }
        Ok(match value.quote {
            Quote::Back => Operand::Expanded(format!("%{{{}:}}", self.run(&text, None)?)),
            Quote::None if text.starts_with('&') => Operand::Reference(self.source(&text)?),
            Quote::Double if text.contains('%') => match xlat::translate(&text, self)? {
                expanded if expanded.contains('%') => Operand::Expanded(expanded),
                constant => Operand::Literal(constant),
            },
            _ => Operand::Literal(text),
        })
    }

    /// What is assigned to an attribute or compared with it. In version 3 a bare word that names
    /// another attribute refers to that.
    pub(super) fn operand_for(
        &self,
        target: &Reference,
        value: &Value,
    ) -> Result<Operand, Unsupported> {
        if value.quote == Quote::None
            && !self.context.is_version_2
            && target.attribute.value_of(&value.raw).is_none()
            && let Ok(reference) = self.source(&value.raw)
        {
            return Ok(Operand::Reference(reference));
        }
        self.operand(value)
    }

    /// The attribute of a string that is only `"%{Attribute}"`. Version 3 compares that itself.
    pub(super) fn sole_attribute(&self, value: &Value) -> Option<Reference> {
        let name = value.raw.strip_prefix("%{")?.strip_suffix('}')?;
        let is_plain = value.quote == Quote::Double && !name.contains(['%', '*', '#']);
        self.source(name)
            .ok()
            .filter(|_| is_plain && !self.context.is_version_2)
    }

    /// A reference that is read.
    pub(super) fn source(&self, written: &str) -> Result<Reference, Unsupported> {
        let mut reference = self.reference(written, ListName::Request)?;
        let name = &reference.attribute.name;
        let is_of_certificate =
            name.starts_with("TLS-Client-Cert-") || name.starts_with("TLS-Cert-");
        let is_too_early =
            self.context.side == TunnelSide::Outer && self.section != Section::PostAuth;
        if is_of_certificate && (reference.list != ListName::Request || is_too_early) {
            return unsupported(
                format!(
                    "{name} is only in the request list, once the certificate has been checked"
                ),
                "test the request list in post-auth, or in the eap module's `certificate_site`",
            );
        }
        if reference.attribute.id == known::MODULE_FAILURE_MESSAGE {
            if self.section != Section::PostAuthReject {
                return unsupported(
                    "Module-Failure-Message is filled in only once a login has been rejected",
                    "test the module's code, as in `if (reject)`",
                );
            }
            // A tunnel's reason is part of the outer one, and needs no session-state to get out.
            if reference.list == ListName::SessionState {
                reference.list = ListName::Request;
            }
        }
        if reference.attribute.id != known::PACKET_TYPE {
            self.check_readable(reference.list)?;
        }
        // FreeRADIUS makes this one up from the reply's code.
        if reference.list == ListName::Request
            && reference.attribute.id == known::RESPONSE_PACKET_TYPE
        {
            reference = match self.section {
                Section::Authorize | Section::Authenticate => {
                    self.reference("Response-Packet-Type", ListName::Control)?
                }
                _ => self.reference("Packet-Type", ListName::Reply)?,
            };
        }
        Ok(reference)
    }

    pub(super) fn check_readable(&self, list: ListName) -> Result<(), Unsupported> {
        let is_of_proxy = matches!(list, ListName::ProxyRequest | ListName::ProxyReply);
        if is_of_proxy && matches!(self.section, Section::PostAuth | Section::PostAuthReject) {
            return unsupported(
                format!("{list} is empty once post-proxy has run"),
                "move this to post-proxy, or test `reply` and `proxy-reply:Packet-Type`",
            );
        }
        Ok(())
    }

    pub(super) fn reference(
        &self,
        written: &str,
        default: ListName,
    ) -> Result<Reference, Unsupported> {
        let (list, rest) = split_list(written);
        let (rest, index) = match rest.strip_suffix(']').and_then(|rest| rest.split_once('[')) {
            Some((rest, index)) => (rest, Some(index)),
            None => (rest, None),
        };
        let (name, tag) = match rest.split_once(':').map(|(name, tag)| (name, tag.parse())) {
            Some((name, Ok(tag @ 0..32))) => (name, Some(tag)),
            _ => (rest, None),
        };
        let is_index =
            |index: &str| ["n", "*", "#"].contains(&index) || index.parse::<u16>().is_ok();
        let dictionary = self.context.modules.dictionary();
        let by_numbers = || dictionary.by_id(vendor_attribute(name)?).cloned();
        let attribute = dictionary.by_name(name).or_else(by_numbers);
        match attribute {
            Some(attribute) if index.is_none_or(is_index) => Ok(Reference {
                list: list.unwrap_or(default),
                tag: tag.filter(|_| attribute.tagged),
                attribute,
                index: index.map(str::to_owned),
            }),
            _ if name.is_empty() => unsupported(
                "a whole list stands where radgate takes one attribute",
                "name the attributes",
            ),
            _ => unsupported(
                format!("radgate has no attribute `{}`", escaped(rest.as_bytes())),
                "if it is a vendor's or your own, define it in `dictionary`, and add this to the \
                 policy again; if FreeRADIUS computed it, test something else",
            ),
        }
    }

    /// A literal for this attribute, as a WORD or a STRING in which nothing is expanded.
    pub(super) fn literal(&self, attribute: &Attribute, text: &str) -> Result<String, Unsupported> {
        let mut text = text;
        if attribute.id == known::AUTH_TYPE {
            text = self.auth_type(attribute, text)?;
        } else if ![known::CURRENT_TIME, known::TIME_OF_DAY].contains(&attribute.id)
            && attribute.parse(text.as_bytes(), 0).is_err()
        {
            return unsupported(
                format!("radgate cannot read the value for {}", attribute.name),
                "write a number, an address, or a name that the dictionary has",
            );
        }
        let is_word = text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.ends_with(|last: char| last.is_ascii_alphanumeric())
            && text
                .chars()
                .all(|next| next.is_ascii_alphanumeric() || "-._".contains(next));
        let is_text = attribute.data_type == DataType::String;
        Ok(if is_word && !is_text {
            text.to_owned()
        } else {
            quoted(text)
        })
    }

    fn auth_type<'n>(
        &'n self,
        attribute: &Attribute,
        name: &'n str,
    ) -> Result<&'n str, Unsupported> {
        let context = self.context;
        if let Some(method) = context.auth_type_of(name) {
            return Ok(method);
        }
        if attribute.value_of(name).is_some()
            || context.analysis.auth_types.contains(&name.to_lowercase())
        {
            return Ok(name);
        }
        match context.modules.instance(name) {
            Some(Instance::Converted(module)) => Ok(&module.name),
            _ => unsupported(
                format!("nothing here does Auth-Type {}", escaped(name.as_bytes())),
                "set the Auth-Type of a module that `authenticate` lists",
            ),
        }
    }

    /// unlang's `/regex/flags`, as the policy language's string that follows `=~`.
    pub(super) fn regex(&self, written: &str, flags: &str) -> Result<String, Unsupported> {
        let mut pattern = written.replace(r"\/", "/");
        if self.context.doubles_backslashes {
            pattern = pattern.replace(r"\\", r"\");
        }
        let expands = pattern.contains("%{");
        if flags.contains(|flag| !"im".contains(flag)) {
            return unsupported(
                "a regex has a flag other than `i` and `m`",
                "write the regex without it",
            );
        }
        let is_plain = |next: char| next.is_ascii_alphanumeric() || " ^@_-|:/,=".contains(next);
        let is_posix = (self.context.is_version_2 && !expands)
            || (pattern.replace(r"\.", "").chars().all(is_plain) && !flags.contains('m'));
        if !is_posix {
            let lines = if flags.contains('m') { "(?m)" } else { "" };
            pattern = format!("{PERL_MARK}{lines}{pattern}");
        }
        let prefix = if flags.contains('i') { "nocase " } else { "" };
        if let Err(cause) = Pattern::new(xlat::without_expansions(&pattern).as_bytes()) {
            return unsupported(
                format!("radgate cannot run this regex: {cause}"),
                "say the same with several tests, joined by `&&` and `!`",
            );
        }
        let mut prefix = prefix.to_owned();
        if expands {
            pattern = xlat::translate(&pattern, self)?;
            prefix += "expand ";
        }
        let pattern = pattern.replace("\\\"", "\"").replace('"', "\\\"");
        Ok(format!("{prefix}\"{pattern}\""))
    }
}

impl xlat::Resolver for Scope<'_> {
    fn is_version_2(&self) -> bool {
        self.context.is_version_2
    }

    fn module_type(&self, name: &str) -> Option<&str> {
        self.context.modules.type_of(name)
    }

    fn module_name(&self, name: &str) -> Option<&str> {
        match self.context.modules.instance(name)? {
            Instance::Converted(module) => Some(&module.name),
            _ => None,
        }
    }

    fn attribute(&self, written: &str) -> Result<String, Unsupported> {
        Ok(self.source(written)?.to_string())
    }

    fn definition(&self, written: &str) -> Option<Arc<Attribute>> {
        Some(self.source(written).ok()?.attribute)
    }

    fn constant(&self, written: &str) -> Option<String> {
        match &*written.trim_start_matches('&').to_lowercase() {
            "virtual-server" => Some(self.context.site_name.clone()),
            "request-processing-stage" => Some(
                self.section
                    .variant_of()
                    .unwrap_or(self.section)
                    .to_string(),
            ),
            _ => None,
        }
    }

    fn command(&self, line: &str) -> Result<String, Unsupported> {
        self.run(line, None)
    }

    fn safe_characters(&self) -> Option<String> {
        self.context.modules.safe_characters()
    }
}
