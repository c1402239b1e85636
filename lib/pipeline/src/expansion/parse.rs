//! The parts of a template, and the parser that finds them.

use radgate_radius::{AttributeId, DataType, known};
use radgate_source::{Diagnostic, Location, MAX_NESTING};

use super::functions::{FUNCTIONS, Function};
use crate::pattern::CAPTURE_GROUPS;
use crate::reference::find_list;
use crate::{Build, ListName, ModuleId, Reference, Selection, Values};

#[derive(Clone, Debug)]
pub(super) enum Part {
    Literal(Vec<u8>),
    Attribute(Reference, Pick, Form),
    /// The attribute, or this placeholder if it is absent.
    AttributeOr(Reference, &'static str),
    Listing(Box<Listing>),
    Capture(usize),
    /// `%{regex:...}`
    NamedCapture(Vec<Part>),
    /// The value of the `foreach` at this depth.
    LoopValue(usize),
    Length(Box<Part>),
    /// The first unless it is empty, else the rest.
    Default(Box<Part>, Vec<Part>),
    Function(Function, Vec<Part>),
    Query(Box<Query>),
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
    /// Octets as they are, and any other type as text.
    Bytes,
    /// Any type as it is in a packet.
    Raw,
    Unsigned,
    Tag,
    /// `Name = value`
    Pair,
}

/// Attributes in a way that [`Part::Attribute`] cannot show them.
#[derive(Clone, Debug)]
pub(super) struct Listing {
    pub(super) values: Values,
    pub(super) pick: Pick,
    pub(super) form: Form,
    /// It takes the place of the one in [`Pick::All`].
    pub(super) separator: Vec<u8>,
}

/// A part that has to be worked out before the text can be expanded.
#[derive(Clone, Debug)]
pub(super) struct Query {
    pub(super) number: u32,
    pub(super) target: Target,
    pub(super) parts: Vec<Part>,
}

#[derive(Clone, Debug)]
pub(super) enum Target {
    Module(ModuleId),
    /// `%{explode:...}`, which edits the list, with its delimiter.
    Explode(Selection, u8),
}

/// How deep `foreach` may nest, and so how many `%{Foreach-Variable-N}` there are.
pub const MAX_LOOP_DEPTH: usize = 8;

const FORMS: [(&str, Form); 7] = [
    ("hex", Form::Hex),
    ("integer", Form::Number),
    ("string", Form::Bytes),
    ("bytes", Form::Raw),
    ("unsigned", Form::Unsigned),
    ("tag", Form::Tag),
    ("pairs", Form::Pair),
];
/// For any other prefix, a module or an attribute of the same name comes first.
const RESERVED: [&str; 8] = [
    "expr", "tolower", "toupper", "md5", "urlquote", "hex", "integer", "string",
];
const OTHER_PREFIXES: [&str; 4] = ["client", "regex", "concat", "explode"];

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
            let is_reserved = RESERVED.iter().any(|word| word.eq_ignore_ascii_case(name));
            if (is_reserved || !self.is_taken(name))
                && prefixes().any(|prefix| prefix.eq_ignore_ascii_case(name))
            {
                return self.built_in(name);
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

    /// What follows one of the [`prefixes`] and its colon.
    fn built_in(&mut self, name: &str) -> Option<Part> {
        if let Some(function) = named(&FUNCTIONS, name) {
            return Some(Part::Function(function, self.text()?));
        }
        if let Some(form) = named(&FORMS, name) {
            self.rest = self.rest.trim_ascii_start();
            return self.value(form);
        }
        match &*name.to_ascii_lowercase() {
            "regex" => Some(Part::NamedCapture(self.text()?)),
            "concat" => self.concat(),
            "explode" => self.explode(),
            _ => match self.word() {
                "" => self.fail("expected the name of a field after `%{client:`".into()),
                field => Some(Part::ClientField(field.into())),
            },
        }
    }

    fn concat(&mut self) -> Option<Part> {
        let values = Values::compile(self.first_argument(), self.location, self.build);
        let separator = match &self.text()?[..] {
            [] => Vec::new(),
            [Part::Literal(text)] => text.clone(),
            _ => return self.fail("the separator of `concat` cannot be an expansion".into()),
        };
        let Some(values) = values else {
            return Some(self.unknown_name());
        };
        Some(Part::Listing(Box::new(Listing {
            values,
            pick: Pick::All(0),
            form: Form::Text,
            separator,
        })))
    }

    fn explode(&mut self) -> Option<Part> {
        let selection = Selection::compile(self.first_argument(), self.location, self.build);
        let parts = self.text()?;
        let Some(selection) = selection else {
            return Some(self.unknown_name());
        };
        let reference = &selection.reference;
        let is_text = matches!(
            reference.attribute.data_type,
            DataType::String | DataType::Octets
        );
        if !is_text || reference.list.is_outer() || reference.is_virtual() {
            return self.fail("`explode` takes a string or octets that can be edited".into());
        }
        match &parts[..] {
            [Part::Literal(text)] if let [delimiter] = text[..] => {
                Some(self.new_query(Target::Explode(selection, delimiter), Vec::new()))
            }
            _ => self.fail("the delimiter of `explode` must be one character".into()),
        }
    }

    /// The text up to a space, which is eaten.
    fn first_argument(&mut self) -> &'a str {
        let in_argument = |byte: &&u8| !b" }".contains(byte);
        let length = self.rest.iter().take_while(in_argument).count();
        let (argument, rest) = self.rest.split_at(length);
        self.rest = rest;
        self.eat(b" ");
        str::from_utf8(argument).unwrap_or_default()
    }

    fn new_query(&self, target: Target, parts: Vec<Part>) -> Part {
        let number = self.build.queries.replace(self.build.queries.get() + 1);
        Part::Query(Box::new(Query {
            number,
            target,
            parts,
        }))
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
            return Some(self.new_query(Target::Module(module), parts));
        }
        let known = prefixes()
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
        if let Some(depth) = loop_depth(name).filter(|_| !self.is_taken(name)) {
            return match form {
                Form::Text => Some(Part::LoopValue(depth)),
                _ => self.fail(format!("`{name}` is text, and has no other form")),
            };
        }
        let pick = self.pick()?;
        if self.eat(b"#") {
            form = Form::Number;
        }
        let is_list = name.ends_with(':') && !matches!(pick, Pick::First);
        if is_list || matches!(form, Form::Pair) {
            return Some(self.listing(name, pick, form));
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

    fn listing(&mut self, name: &str, pick: Pick, form: Form) -> Part {
        let Some(values) = Values::compile(name, self.location, self.build) else {
            return self.unknown_name();
        };
        let separator = match (pick, form) {
            (Pick::All(b','), Form::Pair) => b", ".into(),
            (Pick::All(separator), _) => vec![separator],
            _ => Vec::new(),
        };
        Part::Listing(Box::new(Listing {
            values,
            pick,
            form,
            separator,
        }))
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

/// What may stand before the colon, besides a list or a module.
fn prefixes<'a>() -> impl Iterator<Item = &'a str> {
    let functions = FUNCTIONS.into_iter().map(|(name, _)| name);
    let forms = FORMS.into_iter().map(|(name, _)| name);
    functions.chain(forms).chain(OTHER_PREFIXES)
}

/// The N of `Foreach-Variable-N`.
pub fn loop_depth(name: &str) -> Option<usize> {
    let (prefix, number) = name.rsplit_once('-')?;
    let depth = number.parse().ok().filter(|depth| *depth < MAX_LOOP_DEPTH);
    depth.filter(|_| prefix.eq_ignore_ascii_case("Foreach-Variable"))
}

fn named<T: Copy>(table: &[(&str, T)], name: &str) -> Option<T> {
    let found = table
        .iter()
        .find(|(known, _)| known.eq_ignore_ascii_case(name));
    found.map(|(_, value)| *value)
}
