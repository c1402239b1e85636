//! The parts of a template, and the parser that finds them.

use radgate_radius::{AttributeId, known};
use radgate_source::{Diagnostic, Location, MAX_NESTING};

use crate::pattern::CAPTURE_GROUPS;
use crate::reference::find_list;
use crate::{Build, ListName, ModuleId, Reference};

#[derive(Clone, Debug)]
pub(super) enum Part {
    Literal(Vec<u8>),
    Attribute(Reference, Pick, Form),
    /// The attribute, or this placeholder if it is absent.
    AttributeOr(Reference, &'static str),
    Capture(usize),
    Length(Box<Part>),
    /// The first unless it is empty, else the rest.
    Default(Box<Part>, Vec<Part>),
    Function(Function, Vec<Part>),
    Query(Query),
    /// One of the `fields` of the request's client.
    ClientField(String),
    /// The request's time in this `strftime` format.
    Time(&'static str),
    PacketIdentifier,
    RequestDump,
}

/// Which instances of an attribute are shown.
#[derive(Clone, Copy, Debug)]
pub(super) enum Pick {
    First,
    Index(usize),
    Last,
    Count,
    /// Joined by this byte.
    All(u8),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Form {
    Text,
    Number,
    Hex,
    Bytes,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Function {
    Expr,
    ToLower,
    ToUpper,
    Md5,
    Sha1,
    Sha256,
    NtUser,
    NtDomain,
    UrlQuote,
    UrlUnquote,
    Length,
}

#[derive(Clone, Debug)]
pub(super) struct Query {
    pub(super) number: u32,
    pub(super) module: ModuleId,
    pub(super) parts: Vec<Part>,
}

const FUNCTIONS: [(&str, Function); 11] = [
    ("expr", Function::Expr),
    ("tolower", Function::ToLower),
    ("toupper", Function::ToUpper),
    ("md5", Function::Md5),
    ("sha1", Function::Sha1),
    ("sha256", Function::Sha256),
    ("nt-user", Function::NtUser),
    ("nt-domain", Function::NtDomain),
    ("urlquote", Function::UrlQuote),
    ("urlunquote", Function::UrlUnquote),
    ("strlen", Function::Length),
];
const FORMS: [(&str, Form); 3] = [
    ("hex", Form::Hex),
    ("integer", Form::Number),
    ("string", Form::Bytes),
];
const CLIENT: &str = "client";

pub(super) fn parse(text: &[u8], location: &Location, build: &Build) -> Option<Vec<Part>> {
    let mut parser = Parser {
        rest: text,
        depth: 0,
        has_unknown_name: false,
        location,
        build,
    };
    let parts = parser.text()?;
    (!parser.has_unknown_name).then_some(parts)
}

/// Bad syntax ends the parse with `None`. After a bad name it goes on, to report the others too.
struct Parser<'a> {
    rest: &'a [u8],
    depth: usize,
    has_unknown_name: bool,
    location: &'a Location,
    build: &'a Build<'a>,
}

impl<'a> Parser<'a> {
    /// Text up to the end or, inside `%{`, up to the `}`.
    fn text(&mut self) -> Option<Vec<Part>> {
        let mut parts = Vec::new();
        loop {
            let part = match *self.rest {
                [] => return Some(parts),
                [b'}', ..] if self.depth > 0 => return Some(parts),
                [b'%', b'{', ..] => self.braced()?,
                [b'%', letter, ..] if let Some(part) = self.one_letter(letter) => {
                    self.rest = &self.rest[2..];
                    part
                }
                [byte, ..] => {
                    self.rest = &self.rest[1..];
                    Part::Literal(vec![byte])
                }
            };
            match (parts.last_mut(), part) {
                (Some(Part::Literal(text)), Part::Literal(more)) => text.extend(more),
                (_, part) => parts.push(part),
            }
        }
    }

    fn one_letter(&self, letter: u8) -> Option<Part> {
        const NO_ADDRESS: &str = "?.?.?.?";
        let attribute = |list, id: AttributeId, placeholder| {
            let attribute = self.build.dictionary.by_id(id)?.clone();
            Some(Part::AttributeOr(
                Reference::new(list, attribute, None),
                placeholder,
            ))
        };
        let path =
            |path: &std::path::Path| Part::Literal(path.as_os_str().as_encoded_bytes().into());
        Some(match letter {
            b'%' => Part::Literal(b"%".into()),
            b'u' => attribute(ListName::Request, known::USER_NAME, "_")?,
            b'U' => attribute(ListName::Request, known::STRIPPED_USER_NAME, "_")?,
            b'i' => attribute(ListName::Request, known::CALLING_STATION_ID, "_")?,
            b's' => attribute(ListName::Request, known::CONNECT_INFO, "_")?,
            b'n' => attribute(ListName::Request, known::NAS_IP_ADDRESS, NO_ADDRESS)?,
            b'p' => attribute(ListName::Request, known::NAS_PORT, "0")?,
            b'C' => attribute(ListName::Request, known::CLIENT_SHORTNAME, "_")?,
            b'a' => attribute(ListName::Reply, known::FRAMED_PROTOCOL, "0")?,
            b'c' => attribute(ListName::Reply, known::CALLBACK_NUMBER, "_")?,
            b'f' => attribute(ListName::Reply, known::FRAMED_IP_ADDRESS, NO_ADDRESS)?,
            b'M' => attribute(ListName::Reply, known::FRAMED_MTU, "0")?,
            b'Y' => Part::Time("%Y"),
            b'm' => Part::Time("%m"),
            b'd' => Part::Time("%d"),
            b'H' => Part::Time("%H"),
            b'G' => Part::Time("%M"),
            b'D' => Part::Time("%Y%m%d"),
            b'l' => Part::Time("%s"),
            b'S' => Part::Time("%Y-%m-%d %H:%M:%S"),
            b'T' => Part::Time("%Y-%m-%d-%H.%M.%S.000000"),
            b't' => Part::Time("%a %b %e %H:%M:%S %Y"),
            b'I' => Part::PacketIdentifier,
            b'V' => Part::Literal(b"Verified".into()),
            b'v' => Part::Literal(env!("CARGO_PKG_VERSION").into()),
            b'R' => path(self.build.loader.root()),
            b'L' => path(self.build.state_dir),
            b'A' => path(&self.build.state_dir.join("radacct")),
            b'Z' => Part::RequestDump,
            _ => return None,
        })
    }

    fn braced(&mut self) -> Option<Part> {
        self.eat(b"%{");
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return self.fail(format!(
                "expansions nest deeper than the limit of {MAX_NESTING}"
            ));
        }
        let mut part = self.subject()?;
        if self.eat(b":-") {
            part = Part::Default(Box::new(part), self.text()?);
        }
        self.depth -= 1;
        if self.eat(b"}") {
            return Some(part);
        }
        if self.rest.is_empty() {
            return self.fail("a `%{` has no closing `}`".into());
        }
        let found = radgate_source::describe_character(self.rest);
        self.fail(format!(
            "expected `}}` or `:-` in the expansion, found {found}"
        ))
    }

    /// What stands between `%{` and the `}` or `:-`.
    fn subject(&mut self) -> Option<Part> {
        if self.rest.starts_with(b"%{") {
            return self.braced();
        }
        if self.eat(b"#") {
            let value = self.value(Form::Text)?;
            return Some(Part::Length(Box::new(value)));
        }
        let start = self.rest;
        let name = self.word();
        if self.eat(b":") {
            if let Some(function) = named(&FUNCTIONS, name)
                && !(function.yields_to_names() && self.is_taken(name))
            {
                return Some(Part::Function(function, self.text()?));
            }
            if name.eq_ignore_ascii_case(CLIENT) && !self.is_taken(name) {
                return match self.word() {
                    "" => self.fail("expected the name of a field after `%{client:`".into()),
                    field => Some(Part::ClientField(field.into())),
                };
            }
            if let Some(form) = named(&FORMS, name) {
                self.rest = self.rest.trim_ascii_start();
                return self.value(form);
            }
            let is_reference = self.rest.starts_with(b"-")
                || find_list(name).is_some()
                || self.build.dictionary.defined(name).is_some()
                || (!self.answers_queries(name) && self.build.dictionary.by_name(name).is_some());
            let is_module = self.build.instances.find(name).is_some();
            if !is_reference
                || (is_module && find_list(name).is_none() && self.answers_queries(name))
            {
                return self.query(name);
            }
        }
        self.rest = start;
        self.value(Form::Text)
    }

    fn is_taken(&self, name: &str) -> bool {
        self.answers_queries(name) || self.build.dictionary.defined(name).is_some()
    }

    fn answers_queries(&self, name: &str) -> bool {
        let instances = self.build.instances;
        instances
            .find(name)
            .is_some_and(|module| instances.answers_queries(module))
    }

    fn query(&mut self, name: &str) -> Option<Part> {
        let parts = self.text()?;
        let instances = self.build.instances;
        if let Some(module) = instances.find(name).filter(|_| self.answers_queries(name)) {
            instances.note_named(module);
            let number = self.build.queries.replace(self.build.queries.get() + 1);
            return Some(Part::Query(Query {
                number,
                module,
                parts,
            }));
        }
        let known = FUNCTIONS
            .iter()
            .map(|(name, _)| *name)
            .chain(FORMS.iter().map(|(name, _)| *name))
            .chain([CLIENT])
            .chain(ListName::ALL.map(ListName::name))
            .chain(instances.names().filter(|name| self.answers_queries(name)));
        let location = self.location.narrowed_to(name.as_bytes());
        let message =
            format!("`{name}` is not a list, a function or a module that answers queries");
        self.build
            .loader
            .report(Diagnostic::error(&location, message).choices(name, known));
        Some(self.unknown_name())
    }

    /// A capture, or a reference with its `[index]` and `#`.
    fn value(&mut self, mut form: Form) -> Option<Part> {
        let start = self.rest;
        self.word();
        while !self.rest.starts_with(b":-") && self.eat(b":") {
            self.word();
        }
        let name = str::from_utf8(&start[..start.len() - self.rest.len()]).unwrap_or_default();
        if name.is_empty() {
            return self.fail("expected an attribute name after `%{`".into());
        }
        match name.parse() {
            Ok(_) if matches!(form, Form::Hex | Form::Number) => {
                return self.fail(format!(
                    "`hex` and `integer` take an attribute, not `{name}`"
                ));
            }
            Ok(group) if group < CAPTURE_GROUPS => return Some(Part::Capture(group)),
            Ok(_) => return self.fail(format!("`%{{{name}}}` is no capture: they go from 0 to 8")),
            Err(_) => {}
        }
        let pick = self.pick()?;
        if self.eat(b"#") {
            form = Form::Number;
        }
        Some(match Reference::compile(name, self.location, self.build) {
            Some(reference) if reference.is_clock() => {
                return self.fail(format!(
                    "`{name}` can only be compared; `%H:%G` gives the time"
                ));
            }
            Some(reference) => Part::Attribute(reference, pick, form),
            None => self.unknown_name(),
        })
    }

    fn pick(&mut self) -> Option<Pick> {
        if self.eat(b"[#]") {
            return Some(Pick::Count);
        }
        if self.eat(b"[*]") {
            return Some(Pick::All(b'\n'));
        }
        if self.eat(b"[,]") {
            return Some(Pick::All(b','));
        }
        if self.eat(b"[n]") {
            return Some(Pick::Last);
        }
        if !self.eat(b"[") {
            return Some(Pick::First);
        }
        match self.word().parse() {
            Ok(index) if self.eat(b"]") => Some(Pick::Index(index)),
            _ => self.fail("an index is written `[0]`, `[n]`, `[#]`, `[*]` or `[,]`".into()),
        }
    }

    fn word(&mut self) -> &'a str {
        let in_word = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_./".contains(byte);
        let (word, rest) = self
            .rest
            .split_at(self.rest.iter().take_while(in_word).count());
        self.rest = rest;
        str::from_utf8(word).unwrap_or_default()
    }

    fn eat(&mut self, expected: &[u8]) -> bool {
        let rest = self.rest.strip_prefix(expected);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    fn unknown_name(&mut self) -> Part {
        self.has_unknown_name = true;
        Part::Literal(Vec::new())
    }

    fn fail<T>(&self, message: String) -> Option<T> {
        self.build.loader.error(self.location, message);
        None
    }
}

impl Function {
    /// Whether a module or an attribute of the same name comes first.
    fn yields_to_names(self) -> bool {
        !matches!(
            self,
            Self::Expr | Self::ToLower | Self::ToUpper | Self::Md5 | Self::UrlQuote
        )
    }
}

fn named<T: Copy>(table: &[(&str, T)], name: &str) -> Option<T> {
    let found = table
        .iter()
        .find(|(known, _)| known.eq_ignore_ascii_case(name));
    found.map(|(_, value)| *value)
}
