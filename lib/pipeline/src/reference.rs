//! References to attributes, such as `reply:Filter-Id` and `Class[*]`, and the values that they read.

use std::borrow::Cow;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use radgate_radius::codec::MAX_TAG;
use radgate_radius::text::{Append, append_hex};
use radgate_radius::value::ValueError;
use radgate_radius::{Attribute, AttributeId, DataType, Dictionary, Octets, Pair, known};
use radgate_source::{Diagnostic, Location};
use smallvec::SmallVec;

use crate::expanded::{Expanded, Text};
use crate::{Build, ListName, Request};

/// An attribute in a list: `[list:]Name[:tag]`.
#[derive(Clone, Debug)]
pub struct Reference {
    pub list: ListName,
    pub attribute: Arc<Attribute>,
    /// `None` matches any tag.
    pub tag: Option<u8>,
    is_virtual: bool,
}

/// What references are read from.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub dictionary: &'a Dictionary,
    pub request: &'a Request,
    /// While an anchor is looked for, this list is cut to this length and read from its end.
    pub cut: Option<(ListName, usize)>,
}

const VIRTUAL: [AttributeId; 12] = [
    known::PACKET_TYPE,
    known::PACKET_SRC_IP_ADDRESS,
    known::PACKET_DST_IP_ADDRESS,
    known::PACKET_SRC_IPV6_ADDRESS,
    known::PACKET_DST_IPV6_ADDRESS,
    known::PACKET_SRC_PORT,
    known::PACKET_DST_PORT,
    known::PACKET_AUTHENTICATION_VECTOR,
    known::CLIENT_IP_ADDRESS,
    known::CLIENT_SHORTNAME,
    known::CURRENT_TIME,
    known::TIME_OF_DAY,
];

/// Server-side attributes that describe the request.
const FACTS: [AttributeId; 8] = [
    known::REALM,
    known::STRIPPED_USER_NAME,
    known::HINT,
    known::HUNTGROUP_NAME,
    known::GROUP,
    known::GROUP_NAME,
    known::PREFIX,
    known::SUFFIX,
];

const MULTIVALUED: [AttributeId; 7] = [
    known::GROUP_NAME,
    known::TLS_CLIENT_CERT_SUBJECT_ALT_NAME_DNS,
    known::TLS_CLIENT_CERT_SUBJECT_ALT_NAME_EMAIL,
    known::TLS_CLIENT_CERT_SUBJECT_ALT_NAME_UPN,
    known::TLS_CLIENT_CERT_X509V3_EXTENDED_KEY_USAGE,
    known::TLS_CLIENT_CERT_X509V3_EXTENDED_KEY_USAGE_OID,
    known::TLS_CLIENT_CERT_X509V3_CERTIFICATE_POLICIES,
];

impl<'a> Scope<'a> {
    pub fn new(dictionary: &'a Dictionary, request: &'a Request) -> Self {
        Self {
            dictionary,
            request,
            cut: None,
        }
    }
}

impl Reference {
    pub fn new(list: ListName, attribute: Arc<Attribute>, tag: Option<u8>) -> Self {
        Self {
            is_virtual: VIRTUAL.contains(&attribute.id),
            list,
            attribute,
            tag,
        }
    }

    /// Reads `[list:]Name[:tag]`. Without a list it means the request.
    pub fn compile(text: &str, location: &Location, build: &Build) -> Option<Self> {
        let is_tag = |rest: &str| rest.bytes().all(|byte| byte.is_ascii_digit());
        let (list, name) = match text.split_once(':') {
            Some((_, rest)) if is_tag(rest) => (ListName::Request, text),
            Some((list, name)) => (list_named(list, location, build)?, name),
            None => (ListName::Request, text),
        };
        Self::compile_in(list, name, location, build)
    }

    /// Reads `Name[:tag]`.
    pub fn compile_in(
        list: ListName,
        text: &str,
        location: &Location,
        build: &Build,
    ) -> Option<Self> {
        let Some((name, tag)) = text.split_once(':') else {
            return Some(Self::new(list, build.attribute(text, location)?, None));
        };
        let problem = if ListName::from_name(name).is_some() {
            format!("`{text}` names a list, which an item cannot do")
        } else {
            let attribute = build.attribute(name, location)?;
            match tag.parse().ok().filter(|tag| *tag <= MAX_TAG) {
                Some(tag) if attribute.tagged => {
                    return Some(Self::new(list, attribute, Some(tag)));
                }
                Some(_) => format!("`{name}` cannot have a tag"),
                None => format!("`{tag}` is not a tag: tags are 0 to {MAX_TAG}"),
            }
        };
        build
            .loader
            .error(&location.narrowed_to(text.as_bytes()), problem);
        None
    }

    /// Whether it describes the packet or the time, instead of standing in a list.
    pub fn is_virtual(&self) -> bool {
        self.is_virtual
    }

    /// Current-Time and Time-Of-Day, which can only be compared.
    pub fn is_clock(&self) -> bool {
        [known::CURRENT_TIME, known::TIME_OF_DAY].contains(&self.attribute.id)
    }

    /// Whether its instances name the user's groups, all of which a condition sees.
    pub fn is_membership(&self) -> bool {
        known::MEMBERSHIPS.contains(&self.attribute.id)
    }

    /// Whether a request commonly has several, each of which says something of its own.
    pub fn is_multivalued(&self) -> bool {
        self.is_membership()
            || self.attribute.is_av_pair()
            || MULTIVALUED.contains(&self.attribute.id)
    }

    /// Whether it looks for groups in the request, where no store puts them.
    pub fn misses_groups(&self) -> bool {
        self.list == ListName::Request
            && [known::GROUP, known::GROUP_NAME].contains(&self.attribute.id)
    }

    /// Whether `=` in a check item sets it in the control list, instead of comparing it.
    pub fn is_setting(&self) -> bool {
        let id = self.attribute.id;
        let is_fact = self.is_virtual || self.is_membership() || FACTS.contains(&id);
        id.is_server_side() && !is_fact
    }

    /// The instance that a condition sees.
    #[inline]
    pub fn first<'a>(&self, scope: Scope<'a>) -> Option<Cow<'a, Pair>> {
        if self.is_virtual {
            return self.virtual_value(scope.request).map(Cow::Owned);
        }
        let mut pairs = self.visible(scope).iter();
        let found = match scope.cut {
            Some((list, _)) if list == self.list => pairs.rfind(|pair| self.names(pair)),
            _ => pairs.find(|pair| self.names(pair)),
        };
        found.map(Cow::Borrowed)
    }

    /// Every instance, in order.
    pub fn all<'a>(&'a self, scope: Scope<'a>) -> impl Iterator<Item = Cow<'a, Pair>> {
        let (computed, listed) = if self.is_virtual {
            (self.virtual_value(scope.request), &[][..])
        } else {
            (None, self.visible(scope))
        };
        let listed = listed.iter().filter(|pair| self.names(pair));
        computed
            .map(Cow::Owned)
            .into_iter()
            .chain(listed.map(Cow::Borrowed))
    }

    #[inline]
    pub fn names(&self, pair: &Pair) -> bool {
        pair.id == self.attribute.id && self.tag.is_none_or(|tag| tag == pair.tag)
    }

    #[inline]
    fn visible<'a>(&self, scope: Scope<'a>) -> &'a [Pair] {
        let pairs = scope.request.lists.get(self.list);
        match scope.cut {
            Some((list, length)) if list == self.list => pairs.get(..length).unwrap_or(pairs),
            _ => pairs,
        }
    }

    fn virtual_value(&self, request: &Request) -> Option<Pair> {
        let id = self.attribute.id;
        if id == known::PACKET_TYPE {
            let code = match self.list {
                ListName::Request => request.code,
                ListName::Reply => request.reply_code?,
                ListName::ProxyRequest if request.lists.proxy_request.is_none() => return None,
                ListName::ProxyRequest => request.code,
                ListName::ProxyReply => request.proxy_reply_code?,
                _ => return None,
            };
            return Some(Pair::integer(id, code.0.into()));
        }
        let address = |of: SocketAddr, wants_ipv6: bool| match (of.ip(), wants_ipv6) {
            (IpAddr::V4(address), false) => Some(Pair::new(id, address.octets())),
            (IpAddr::V6(address), true) => Some(Pair::new(id, address.octets())),
            _ => None,
        };
        match id {
            _ if self.list != ListName::Request => None,
            known::PACKET_SRC_IP_ADDRESS | known::CLIENT_IP_ADDRESS => {
                address(request.source, false)
            }
            known::PACKET_SRC_IPV6_ADDRESS => address(request.source, true),
            known::PACKET_DST_IP_ADDRESS => address(request.destination, false),
            known::PACKET_DST_IPV6_ADDRESS => address(request.destination, true),
            known::PACKET_SRC_PORT => Some(Pair::integer(id, request.source.port().into())),
            known::PACKET_DST_PORT => Some(Pair::integer(id, request.destination.port().into())),
            known::PACKET_AUTHENTICATION_VECTOR => Some(Pair::new(id, request.authenticator)),
            known::CLIENT_SHORTNAME => Some(Pair::new(id, &request.client_name)),
            _ => None,
        }
    }
}

/// `check` is the older name of `control`.
pub(crate) fn find_list(name: &str) -> Option<ListName> {
    let is_check = name.eq_ignore_ascii_case("check");
    ListName::from_name(name).or(is_check.then_some(ListName::Control))
}

fn list_named(name: &str, location: &Location, build: &Build) -> Option<ListName> {
    let list = find_list(name);
    if list.is_none() {
        let location = location.narrowed_to(name.as_bytes());
        let error = Diagnostic::error(&location, format!("unknown list `{name}`"));
        build
            .loader
            .report(error.choices(name, ListName::ALL.map(ListName::name)));
    }
    list
}

impl fmt::Display for Reference {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.list != ListName::Request {
            write!(formatter, "{}:", self.list)?;
        }
        formatter.write_str(&self.attribute.name)?;
        if let Some(tag) = self.tag {
            write!(formatter, ":{tag}")?;
        }
        Ok(())
    }
}

/// `[list:]Name[:tag]`, perhaps with `[2]`, `[n]` or `[*]`.
#[derive(Clone, Debug)]
pub struct Selection {
    pub reference: Reference,
    pub index: Index,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Index {
    First,
    /// Counted from 0.
    At(usize),
    Last,
    All,
}

impl Selection {
    pub fn compile(text: &str, location: &Location, build: &Build) -> Option<Self> {
        let (name, index) = match text.split_once('[') {
            None => (text, Some(Index::First)),
            Some((name, "*]")) => (name, Some(Index::All)),
            Some((name, "n]")) => (name, Some(Index::Last)),
            Some((name, rest)) => {
                let number = rest.strip_suffix(']').and_then(|text| text.parse().ok());
                (name, number.map(Index::At))
            }
        };
        let reference = Reference::compile(name, location, build)?;
        let problem = match index {
            _ if reference.is_clock() => format!("`{name}` can only be compared with a literal"),
            Some(index) => return Some(Self { reference, index }),
            None => "an index is written `[0]`, `[n]` or `[*]`".to_owned(),
        };
        build.loader.error(location, problem);
        None
    }

    pub fn pairs<'a>(&'a self, scope: Scope<'a>) -> SmallVec<[Cow<'a, Pair>; 2]> {
        self.index.pick(&self.reference, scope)
    }
}

impl Index {
    pub(crate) fn pick<'a>(
        self,
        reference: &'a Reference,
        scope: Scope<'a>,
    ) -> SmallVec<[Cow<'a, Pair>; 2]> {
        let chosen = match self {
            Self::First => reference.first(scope),
            Self::At(position) => reference.all(scope).nth(position),
            Self::Last => reference.all(scope).last(),
            Self::All => return reference.all(scope).collect(),
        };
        chosen.into_iter().collect()
    }
}

/// Every instance of an attribute, or all that a list holds.
#[derive(Clone, Debug)]
pub enum Values {
    Attribute(Reference),
    List(ListName),
}

impl Values {
    /// Reads `[list:]Name[:tag]`, or the name of a list, which may have its colon.
    pub fn compile(text: &str, location: &Location, build: &Build) -> Option<Self> {
        if let Some(list) = find_list(text.trim_end_matches(':')) {
            return Some(Self::List(list));
        }
        let selection = Selection::compile(text, location, build)?;
        if !matches!(selection.index, Index::First | Index::All) {
            let message = "this takes every instance, so it cannot have an index";
            build.loader.error(location, message);
        }
        Some(Self::Attribute(selection.reference))
    }

    pub(crate) fn pairs<'a>(&'a self, scope: Scope<'a>) -> Vec<Cow<'a, Pair>> {
        match self {
            Self::Attribute(reference) => reference.all(scope).collect(),
            Self::List(list) => {
                let pairs = scope.request.lists.get(*list).iter();
                pairs.map(Cow::Borrowed).collect()
            }
        }
    }

    /// The text of each, as an expansion gives it.
    pub fn texts(&self, scope: Scope) -> Vec<Expanded> {
        let text_of = |pair: &Cow<Pair>| {
            let mut text = Text::new();
            match scope.dictionary.by_id(pair.id) {
                Some(attribute) => attribute.print(&pair.value, &mut text),
                None => scope.dictionary.print_value(pair, &mut text),
            }
            let secret = may_hold_secret(pair, scope.dictionary);
            Expanded { text, secret }
        };
        self.pairs(scope).iter().map(text_of).collect()
    }
}

/// A device's command counts, because it is cut for the log only where a reference names it.
pub(crate) fn may_hold_secret(pair: &Pair, dictionary: &Dictionary) -> bool {
    pair.tainted || dictionary.is_secret(pair) || pair.id == known::TACACS_COMMAND
}

/// A value of `from` as one of `to`. Bytes and numbers keep their meaning; the rest goes by its text.
pub(crate) fn convert(
    from: &Attribute,
    value: &[u8],
    to: &Attribute,
    tag: u8,
) -> Result<Octets, ValueError> {
    let is_bytes = matches!(from.data_type, DataType::String | DataType::Octets);
    let wants_number =
        to.data_type.is_unsigned() || matches!(to.data_type, DataType::Signed | DataType::Date);
    let mut text = Text::new();
    match (to.data_type, from.number(value)) {
        (DataType::String | DataType::Octets, _) if is_bytes && value.is_empty() => {}
        (DataType::String, _) if is_bytes => text.append_bytes(value),
        (DataType::Octets, _) if is_bytes => {
            text.append_bytes(b"0x");
            append_hex(value, &mut text);
        }
        (_, Some(number)) if wants_number => text.append_display(number),
        _ => from.print(value, &mut text),
    }
    to.parse(&text, tag)
}
