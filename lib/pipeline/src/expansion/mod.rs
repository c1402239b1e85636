//! What `%` means inside a string. Substituted text is never expanded or parsed again.

mod arithmetic;
mod functions;
mod parse;

use std::ops::Range;
use std::sync::Arc;

use radgate_radius::text::{Append, HIDDEN, append_hex};
use radgate_radius::value::local_zone;
use radgate_radius::{Attribute, DataType, Pair, known};
use radgate_source::{Location, Setting, Table};

pub use self::arithmetic::calculate;
pub(crate) use self::arithmetic::parse_signed;
use self::functions::Function;
use self::parse::{Form, Listing, Part, Pick, Query, Target};
pub use self::parse::{MAX_LOOP_DEPTH, loop_depth};
pub use crate::expanded::{Expanded, Piece, Text};
use crate::reference::may_hold_secret;
use crate::trace::Step;
use crate::{
    Build, Context, Index, ListName, ModuleId, QueryError, Reference, Request, Scope, Selection,
    Values,
};

/// A string with its expansions compiled.
#[derive(Clone, Debug)]
pub struct Template {
    parts: Vec<Part>,
    /// The numbers of the module queries in it.
    queries: Range<u32>,
}

/// Why a query in a template has no answer. Each variant has the name of the instance.
#[derive(Debug, thiserror::Error)]
pub enum AskError {
    /// In a dry run only.
    #[error("{0} is taken to be down")]
    AssumedDown(Arc<str>),
    #[error("{0} answers no queries")]
    NoQueries(Arc<str>),
    #[error("{0} is overloaded or down")]
    NotAdmitted(Arc<str>),
    #[error("{0}: {1}")]
    Failed(Arc<str>, QueryError),
}

impl Build<'_> {
    /// Compiles a setting that may hold expansions, but no module queries.
    pub fn template(&self, table: &Table, key: &'static str, default: &str) -> Option<Template> {
        match table.get(key) {
            Some(setting) => self.template_of(setting),
            None => Template::compile(default.as_bytes(), &table.location(), self),
        }
    }

    pub fn template_of(&self, setting: Setting) -> Option<Template> {
        let location = setting.location();
        let template = Template::compile(setting.string()?.as_bytes(), &location, self)?;
        if template.has_queries() {
            self.loader
                .error(&location, "a module can be queried only from a policy");
            return None;
        }
        Some(template)
    }
}

impl Template {
    /// `text` has had its escapes read. Mistakes are reported within `location`.
    pub fn compile(text: &[u8], location: &Location, build: &Build) -> Option<Self> {
        let first_query = build.queries.get();
        let parts = parse::parse(text, location, build)?;
        let queries = first_query..build.queries.get();
        Some(Self { parts, queries })
    }

    /// Compiles a value of `attribute`. In a secret, what looks like a broken expansion is more
    /// likely a part of the secret, unless the whole value is a query or a copy from a list.
    pub fn compile_value(
        attribute: &Attribute,
        text: &[u8],
        location: &Location,
        build: &Build,
    ) -> Option<Self> {
        let is_query = text.starts_with(b"%{") && text.ends_with(b"}") && text.contains(&b':');
        let is_secret = attribute.is_secret_value(text) && !is_query;
        let compile = || Self::compile(text, location, build);
        build.loader.hiding_if(is_secret, location, compile)
    }

    /// The text, if it has no expansions.
    pub fn as_literal(&self) -> Option<&[u8]> {
        match &self.parts[..] {
            [] => Some(&[]),
            [Part::Literal(text)] => Some(text),
            _ => None,
        }
    }

    /// Whether [`Self::ask_modules`] must come before each expansion.
    pub fn has_queries(&self) -> bool {
        !self.queries.is_empty()
    }

    /// Gets the answers that the expansion will need, and no others. A module's failure is an
    /// error rather than an empty answer, so that an outage cannot pass for "no such row".
    pub async fn ask_modules(
        &self,
        context: Context<'_>,
        request: &mut Request,
        cut: Option<(ListName, usize)>,
    ) -> Result<(), AskError> {
        request
            .answers
            .retain(|(number, _)| !self.queries.contains(number));
        loop {
            let scope = Scope {
                cut,
                ..context.scope(request)
            };
            let mut expander = Expander::new(scope);
            expander.parts(&self.parts, &mut Text::new());
            let Some(query) = expander.unanswered else {
                return Ok(());
            };
            let answer = match &query.target {
                Target::Module(module) => {
                    // A query is a look-up, and so goes by the proved name.
                    let shown_before = request.show_proved_name(true);
                    let answer = query.ask(*module, context, request, cut).await;
                    request.show_proved_name(shown_before);
                    answer?
                }
                Target::Explode(selection, delimiter) => {
                    let mut count = Expanded::default();
                    let parts = explode(selection, *delimiter, request);
                    count.text.append_number(parts as u64);
                    request.trace_changes(context.dictionary(), None);
                    count
                }
            };
            request.answers.push((query.number, answer));
        }
    }

    #[inline]
    pub fn expand(&self, scope: Scope) -> Expanded {
        let mut expander = Expander::new(scope);
        let mut text = Text::new();
        expander.parts(&self.parts, &mut text);
        let secret = expander.saw_secret;
        Expanded { text, secret }
    }

    /// The expansion in pieces, for a caller that must escape what was substituted.
    pub fn pieces(&self, scope: Scope) -> Vec<Piece> {
        Expander::new(scope).pieces(&self.parts)
    }

    /// The expansion for a log, with whatever came from a secret left out.
    pub fn expand_hiding_secrets(&self, scope: Scope) -> Text {
        let mut text = Text::new();
        for piece in self.pieces(scope) {
            text.extend_from_slice(if piece.secret {
                HIDDEN.as_bytes()
            } else {
                &piece.text
            });
        }
        text
    }

    /// As [`Self::expand_hiding_secrets`], and a device's command is cut where a secret may follow.
    pub fn expand_for_trace(&self, scope: Scope) -> Text {
        let text = self.expand_hiding_secrets(scope);
        let is_command = |reference: &&Reference| reference.attribute.id == known::TACACS_COMMAND;
        if !self.references().iter().any(is_command) {
            return text;
        }
        let shown = radgate_radius::loggable_command(&String::from_utf8_lossy(&text));
        Text::from_slice(shown.as_bytes())
    }

    /// Every attribute that the template reads.
    pub fn references(&self) -> Vec<&Reference> {
        self.references_where(|_| true)
    }

    /// Those of which it reads the first instance, because no index says otherwise.
    pub fn unindexed_references(&self) -> Vec<&Reference> {
        self.references_where(|pick| matches!(pick, Pick::First))
    }

    fn references_where(&self, wanted: impl Fn(Pick) -> bool) -> Vec<&Reference> {
        let mut references = Vec::new();
        let mut pending: Vec<&Part> = self.parts.iter().collect();
        while let Some(part) = pending.pop() {
            match part {
                Part::Attribute(reference, pick, _) if wanted(*pick) => references.push(reference),
                Part::AttributeOr(reference, _) => references.push(reference),
                Part::Length(inner) => pending.push(inner),
                Part::Default(first, rest) => pending.extend(rest.iter().chain([&**first])),
                Part::Function(_, parts) | Part::NamedCapture(parts) => pending.extend(parts),
                Part::Query(query) => pending.extend(&query.parts),
                Part::Listing(listing) if wanted(listing.pick) => {
                    if let Values::Attribute(reference) = &listing.values {
                        references.push(reference);
                    }
                }
                _ => {}
            }
        }
        references
    }
}

impl Query {
    async fn ask(
        &self,
        module: ModuleId,
        context: Context<'_>,
        request: &mut Request,
        cut: Option<(ListName, usize)>,
    ) -> Result<Expanded, AskError> {
        let instance = context.pipeline.instance(module);
        request.progress.module = Some(module);
        if request.meets_assumed_outage() {
            return Err(AskError::AssumedDown(instance.name.clone()));
        }
        let Some(module) = instance.capabilities().queries else {
            return Err(AskError::NoQueries(instance.name.clone()));
        };
        let may_run_dry = instance.kind.is_safe_in_dry_run || module.is_read_only();
        if request.dry_run.is_some() && !may_run_dry {
            let note = format!(
                "{} is not asked here, because it might change something",
                instance.name
            );
            request.note_not_run();
            request.trace(None, || Step::Note(note));
            return Ok(Expanded::default());
        }
        let scope = Scope {
            cut,
            ..context.scope(request)
        };
        let pieces = Expander::new(scope).pieces(&self.parts);
        let secret = pieces.iter().any(|piece| piece.secret) || module.reads_a_secret(scope);
        let permit = match module.queue_for_queries() {
            Some(queue) => match queue.enter(context, request).await {
                None => return Err(AskError::NotAdmitted(instance.name.clone())),
                permit => permit,
            },
            None => None,
        };
        let answer = module.answer(pieces, context, request).await;
        match &answer {
            Err(QueryError::Unavailable(cause)) => {
                request.note_outage(cause.clone());
            }
            Err(QueryError::Overloaded(cause)) => {
                request.shed(cause.clone());
            }
            Err(QueryError::Refused(_)) | Ok(_) => {}
        }
        if let Some(permit) = permit {
            permit.finish(request);
        }
        let text = answer.map_err(|error| AskError::Failed(instance.name.clone(), error))?;
        let text = text.into();
        Ok(Expanded { text, secret })
    }
}

struct Expander<'s, 't> {
    scope: Scope<'s>,
    saw_secret: bool,
    /// The first query that was needed and has no answer yet.
    unanswered: Option<&'t Query>,
}

impl<'s, 't> Expander<'s, 't> {
    fn new(scope: Scope<'s>) -> Self {
        Self {
            scope,
            saw_secret: false,
            unanswered: None,
        }
    }

    fn parts(&mut self, parts: &'t [Part], out: &mut Text) {
        for part in parts {
            self.part(part, out);
        }
    }

    fn pieces(&mut self, parts: &'t [Part]) -> Vec<Piece> {
        let mut pieces = Vec::with_capacity(parts.len());
        for part in parts {
            let saw_secret_before = std::mem::take(&mut self.saw_secret);
            let mut text = Text::new();
            self.part(part, &mut text);
            pieces.push(Piece {
                text,
                substituted: !matches!(part, Part::Literal(_)),
                secret: self.saw_secret,
            });
            self.saw_secret |= saw_secret_before;
        }
        pieces
    }

    fn part(&mut self, part: &'t Part, out: &mut Text) {
        let request = self.scope.request;
        let start = out.len();
        match part {
            Part::Literal(text) => out.append_bytes(text),
            Part::Attribute(reference, pick, form) => {
                self.attribute(reference, *pick, *form, out);
            }
            Part::AttributeOr(reference, placeholder) => match reference.first(self.scope) {
                Some(pair) => self.value(&reference.attribute, &pair, Form::Text, out),
                None => out.append_bytes(placeholder.as_bytes()),
            },
            Part::Capture(group) => {
                self.saw_secret |= request.captures.is_secret();
                out.append_bytes(request.captures.group(*group));
            }
            Part::Listing(listing) => self.listing(listing, out),
            Part::NamedCapture(parts) => {
                let mut name = Text::new();
                self.parts(parts, &mut name);
                self.saw_secret |= request.captures.is_secret();
                out.append_bytes(request.captures.named_group(&name).unwrap_or_default());
            }
            Part::LoopValue(depth) => {
                if let Some(value) = request.loop_values.get(*depth) {
                    self.saw_secret |= value.secret;
                    out.append_bytes(&value.text);
                }
            }
            Part::Length(inner) => {
                self.part(inner, out);
                let length = out.drain(start..).len();
                if length > 0 {
                    out.append_number(length as u64);
                }
            }
            Part::Default(first, otherwise) => {
                self.part(first, out);
                if out.len() == start {
                    self.parts(otherwise, out);
                }
            }
            Part::Function(function, parts) => self.function(*function, parts, out),
            Part::Query(query) => match request
                .answers
                .iter()
                .find(|(number, _)| *number == query.number)
            {
                Some((_, answer)) => {
                    self.saw_secret |= answer.secret;
                    out.append_bytes(&answer.text);
                }
                None => {
                    // The queries inside this one come first.
                    self.parts(&query.parts, &mut Text::new());
                    self.unanswered.get_or_insert(query);
                }
            },
            Part::ClientField(name) => {
                let labels = request.client_labels.as_deref();
                let value = labels.and_then(|labels| labels.field(name));
                out.append_bytes(value.unwrap_or_default().as_bytes());
            }
            Part::Time(format) => {
                let local = request.time.to_zoned_datetime(local_zone().clone());
                out.append_display(local.strftime(format));
            }
            Part::PacketIdentifier => out.append_number(request.identifier.into()),
            Part::RequestDump => self.dump_request(out),
        }
    }

    fn attribute(&mut self, reference: &Reference, pick: Pick, form: Form, out: &mut Text) {
        let (scope, attribute) = (self.scope, &reference.attribute);
        let chosen = match pick {
            Pick::First => reference.first(scope),
            Pick::Index(index) => reference.all(scope).nth(index),
            Pick::Count => return out.append_number(reference.all(scope).count() as u64),
            Pick::Last => reference.all(scope).last(),
            Pick::All(separator) => {
                for (index, pair) in reference.all(scope).enumerate() {
                    if index > 0 {
                        out.push(separator);
                    }
                    self.value(attribute, &pair, form, out);
                }
                return;
            }
        };
        if let Some(pair) = chosen {
            self.value(attribute, &pair, form, out);
        }
    }

    fn value(&mut self, attribute: &Attribute, pair: &Pair, form: Form, out: &mut Text) {
        self.saw_secret |= attribute.is_secret_value(&pair.value) || pair.tainted;
        match form {
            Form::Bytes if attribute.data_type == DataType::Octets => out.append_bytes(&pair.value),
            Form::Text | Form::Bytes => attribute.print(&pair.value, out),
            Form::Raw => out.append_bytes(&pair.value),
            Form::Hex => append_hex(&pair.value, out),
            Form::Pair => self.scope.dictionary.print_pair(pair, out),
            Form::Tag if pair.tag == 0 => {}
            Form::Tag => out.append_number(pair.tag.into()),
            Form::Unsigned => {
                if let Some(number) = as_unsigned(attribute, &pair.value) {
                    out.append_display(number);
                }
            }
            Form::Number => {
                if let Some(number) = attribute.number(&pair.value) {
                    out.append_display(number);
                }
            }
        }
    }

    fn listing(&mut self, listing: &Listing, out: &mut Text) {
        let dictionary = self.scope.dictionary;
        let pairs = listing.values.pairs(self.scope);
        let chosen = match listing.pick {
            Pick::Count => return out.append_number(pairs.len() as u64),
            Pick::First => pairs.get(..1),
            Pick::Index(index) => pairs.get(index..=index),
            Pick::Last => pairs.get(pairs.len().saturating_sub(1)..),
            Pick::All(_) => Some(&pairs[..]),
        };
        for (index, pair) in chosen.into_iter().flatten().enumerate() {
            if index > 0 {
                out.append_bytes(&listing.separator);
            }
            self.saw_secret |= may_hold_secret(pair, dictionary);
            match dictionary.by_id(pair.id) {
                Some(attribute) => self.value(attribute, pair, listing.form, out),
                None if matches!(listing.form, Form::Pair) => dictionary.print_pair(pair, out),
                None => dictionary.print_value(pair, out),
            }
        }
    }

    fn function(&mut self, function: Function, parts: &'t [Part], out: &mut Text) {
        match function {
            Function::OfText(function) => {
                let mut argument = Text::new();
                self.parts(parts, &mut argument);
                function(&argument, out);
            }
            Function::OfPieces(function) => _ = function(&self.pieces(parts), out),
        }
    }

    fn dump_request(&mut self, out: &mut Text) {
        let dictionary = self.scope.dictionary;
        for pair in self.scope.request.lists.request.iter() {
            if pair.id.as_well_formed() != known::USER_PASSWORD {
                self.saw_secret |= dictionary.is_secret(pair);
                out.push(b'\t');
                dictionary.print_pair(pair, out);
                out.push(b'\n');
            }
        }
    }
}

/// The value's octets as a number in network order, as FreeRADIUS reads the types that are none.
/// It fills a short string, and a MAC address, with zeros at the end.
fn as_unsigned(attribute: &Attribute, value: &[u8]) -> Option<u128> {
    let (octets, width) = match attribute.data_type {
        DataType::String | DataType::Octets if value.len() <= 4 => (value, 4),
        DataType::String | DataType::Octets | DataType::Ethernet => (value, 8),
        DataType::Ipv4Prefix => (value.get(2..)?, 4),
        DataType::Ipv6Prefix => (value.get(2..)?, 16),
        DataType::Ipv6Address => (value, 16),
        _ => return attribute.number(value)?.try_into().ok(),
    };
    let mut filled = [0; 16];
    let place = filled[16 - width..].get_mut(..octets.len())?;
    place.copy_from_slice(octets);
    Some(u128::from_be_bytes(filled))
}

/// Replaces each selected value that holds the delimiter by its parts, and counts those.
fn explode(selection: &Selection, delimiter: u8, request: &mut Request) -> usize {
    let reference = &selection.reference;
    let Some(list) = request.lists.get_mut(reference.list) else {
        return 0;
    };
    let last = list.iter().filter(|pair| reference.names(pair)).count();
    let (mut parts, mut seen) = (Vec::new(), 0);
    list.retain(|pair| {
        seen += usize::from(reference.names(pair));
        let is_selected = match selection.index {
            Index::First => seen == 1,
            Index::At(index) => seen.checked_sub(1) == Some(index),
            Index::Last => seen == last,
            Index::All => true,
        };
        if !reference.names(pair) || !is_selected || !pair.value.contains(&delimiter) {
            return true;
        }
        let pieces = pair.value.split(|byte| *byte == delimiter);
        let pieces = pieces.filter(|piece| !piece.is_empty());
        parts.extend(pieces.map(|piece| {
            let mut part = Pair::new(pair.id, piece).with_tag(pair.tag);
            part.tainted = pair.tainted || reference.attribute.is_secret_value(&pair.value);
            part
        }));
        false
    });
    let count = parts.len();
    list.extend(parts);
    count
}
