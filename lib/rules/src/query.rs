//! What the rules are asked.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::LazyLock;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::fmt::temporal::Pieces;
use radgate_radius::value::local_zone;
use regex::Regex;
use serde_json::{Map, Value};

/// The section of [`Attributes`] that describes the user.
pub const USER_INFO: &str = "userinfo";
/// The section of [`Attributes`] that describes the request.
pub const REQUEST_DATA: &str = "Request Data";
pub(crate) const HEADERS: &str = "HTTP Request header";
pub(crate) const SECTIONS: [&str; 8] = [
    USER_INFO,
    "token",
    "tokeninfo",
    "container",
    "container_info",
    HEADERS,
    "HTTP Environment",
    REQUEST_DATA,
];

/// A query for any dialect. Each reads the fields that it knows.
#[derive(Default)]
pub struct Query {
    pub user: String,
    pub account_type: String,
    pub subject_uuid: String,
    pub realm: String,
    pub scope: String,
    pub action: String,
    pub command: String,
    pub client: Option<IpAddr>,
    pub time: Moment,
    pub groups: Vec<String>,
    pub roles: Vec<String>,
    /// The stores that hold the user. The first one identified them.
    pub resolvers: Vec<String>,
    pub resource: Resource,
    pub attributes: Attributes,
    /// The user chose how to spell the name and the realm, and a store may have taken any spelling.
    /// Whatever refuses a name then refuses them all.
    pub has_typed_names: bool,
}

#[derive(Default)]
pub struct Resource {
    pub fields: BTreeMap<String, String>,
    pub tags: Vec<String>,
}

#[derive(Default)]
pub struct Attributes {
    pub(crate) admin_realm: String,
    pub(crate) admin_user: String,
    pub(crate) node: String,
    pub(crate) user_agent: String,
    /// What conditions look at, by section and key.
    pub sections: BTreeMap<&'static str, BTreeMap<String, Operand>>,
}

/// The left side of a condition.
pub enum Operand {
    Text(String),
    List(Vec<String>),
    /// The instances of a RADIUS attribute. They are a list, and a lone one is text too.
    Instances(Vec<String>),
    Unusable,
}

/// An instant, and what the wall clock shows then.
#[derive(Clone, Copy, Default)]
pub struct Moment {
    pub(crate) instant: Timestamp,
    pub(crate) clock: DateTime,
}

type Object = Map<String, Value>;

impl Query {
    /// `None` unless the line is a JSON object whose known keys are well formed.
    pub fn from_json(line: &[u8], now: Moment) -> Option<Self> {
        let object: Object = serde_json::from_slice(line).ok()?;
        let client = text(&object, "client")?;
        Some(Self {
            user: text(&object, "user")?,
            account_type: text(&object, "account_type")?,
            subject_uuid: text(&object, "subject_uuid")?,
            realm: text(&object, "realm")?,
            scope: text(&object, "scope")?,
            action: text(&object, "action")?,
            command: text(&object, "command")?,
            client: match client.as_str() {
                "" => None,
                address => Some(address.parse().ok()?),
            },
            time: match given(&object, "time") {
                None => now,
                Some(time) => parse_rfc3339(time.as_str()?)?,
            },
            groups: texts(&object, "groups")?,
            roles: texts(&object, "roles")?,
            resolvers: texts(&object, "resolvers")?,
            resource: Resource::from_json(&inner(&object, "resource")?)?,
            attributes: Attributes::from_json(&inner(&object, "attributes")?)?,
            has_typed_names: false,
        })
    }
}

impl Resource {
    pub fn new(fields: &[(&str, &str)], tags: Vec<String>) -> Self {
        let owned = |&(key, value): &(&str, &str)| (key.to_owned(), value.to_owned());
        let fields = fields.iter().map(owned).collect();
        Self { fields, tags }
    }

    /// Empty if it is absent.
    pub fn field(&self, key: &str) -> &str {
        self.fields.get(key).map_or("", String::as_str)
    }

    fn from_json(object: &Object) -> Option<Self> {
        let mut fields = BTreeMap::new();
        for (key, value) in object {
            if key != "tags" && !value.is_null() {
                fields.insert(key.clone(), value.as_str()?.to_owned());
            }
        }
        let tags = texts(object, "tags")?;
        Some(Self { fields, tags })
    }
}

impl Attributes {
    fn from_json(object: &Object) -> Option<Self> {
        let mut sections = BTreeMap::new();
        for section in SECTIONS {
            let given = inner(object, section)?.into_iter();
            let present = given.filter(|(_, value)| !value.is_null());
            let operands = present.map(|(key, value)| (key, Operand::from_json(value)));
            sections.insert(section, operands.collect());
        }
        Some(Self {
            admin_realm: text(object, "adminrealm")?,
            admin_user: text(object, "adminuser")?,
            node: text(object, "pinode")?,
            user_agent: text(object, "user_agent")?,
            sections,
        })
    }
}

impl Operand {
    fn from_json(value: Value) -> Self {
        match value {
            Value::String(text) => Self::Text(text),
            other => serde_json::from_value(other).map_or(Self::Unusable, Self::List),
        }
    }
}

fn given<'a>(object: &'a Object, key: &str) -> Option<&'a Value> {
    object.get(key).filter(|value| !value.is_null())
}

fn text(object: &Object, key: &str) -> Option<String> {
    Some(given(object, key).map_or(Some(""), Value::as_str)?.into())
}

fn texts(object: &Object, key: &str) -> Option<Vec<String>> {
    match given(object, key) {
        None => Some(Vec::new()),
        Some(value) => serde_json::from_value(value.clone()).ok(),
    }
}

fn inner(object: &Object, key: &str) -> Option<Object> {
    match given(object, key) {
        None => Some(Object::new()),
        Some(value) => value.as_object().cloned(),
    }
}

impl Moment {
    pub fn local(instant: Timestamp) -> Self {
        let clock = local_zone().to_datetime(instant);
        Self { instant, clock }
    }
}

/// jiff alone takes many more forms.
pub(crate) fn parse_rfc3339(text: &str) -> Option<Moment> {
    static FORM: LazyLock<Regex> = LazyLock::new(|| {
        let time = r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d(?:\.\d{1,9})?";
        let offset = r"[Zz]|[+-](?:[01]\d|2[0-3]):\d\d";
        Regex::new(&format!(r"(?-u)^({time})(\d*)({offset})$")).expect("a fixed pattern")
    });
    let (_, [time, beyond_nanoseconds, offset]) = FORM.captures(text)?.extract();
    if !beyond_nanoseconds.is_empty() && !time.contains('.') {
        return None;
    }
    let text = format!("{time}{offset}");
    let pieces = Pieces::parse(&text).ok()?;
    let offset = pieces.to_numeric_offset()?;
    let clock = pieces.date().to_datetime(pieces.time()?);
    // The usual "never" is the last day of 9999, which is a day beyond jiff's last instant.
    let instant = offset.to_timestamp(clock).unwrap_or(Timestamp::MAX);
    Some(Moment { instant, clock })
}
