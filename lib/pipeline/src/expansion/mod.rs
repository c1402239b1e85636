//! What `%` means inside a string. Substituted text is never expanded or parsed again.

mod arithmetic;
mod expand;
mod parse;

use std::ops::Range;

use radgate_radius::Attribute;
use radgate_radius::text::HIDDEN;
use smallvec::SmallVec;

pub use arithmetic::calculate;
pub(crate) use arithmetic::parse_signed;

use self::expand::Expander;
use crate::{Build, Context, ListName, ModuleId, QueryError, Reference, Request, Scope};
use radgate_source::Location;

pub type Text = SmallVec<[u8; 64]>;

/// A string with its expansions compiled.
#[derive(Clone, Debug)]
pub struct Template {
    parts: Vec<Part>,
    /// The numbers of the module queries in it.
    queries: Range<u32>,
}

#[derive(Default)]
pub struct Expanded {
    pub text: Text,
    /// Some of it came from a secret.
    pub secret: bool,
}

/// One run of the admin's own text, or the result of one expansion.
pub struct Piece {
    pub text: Text,
    pub substituted: bool,
    pub secret: bool,
}

#[derive(Clone, Debug)]
enum Part {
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
enum Pick {
    First,
    Index(usize),
    Last,
    Count,
    /// Joined by this byte.
    All(u8),
}

#[derive(Clone, Copy, Debug)]
enum Form {
    Text,
    Number,
    Hex,
    Bytes,
}

#[derive(Clone, Copy, Debug)]
enum Function {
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
struct Query {
    number: u32,
    module: ModuleId,
    parts: Vec<Part>,
}

/// What modules have answered to a request's queries.
#[derive(Default)]
pub(crate) struct Answers(Vec<(u32, Expanded)>);

impl Template {
    /// `text` has had its escapes read. Mistakes are reported within `location`.
    pub fn compile(text: &[u8], location: &Location, build: &Build) -> Option<Self> {
        let first_query = build.queries.get();
        let parts = parse::parse(text, location, build)?;
        let queries = first_query..build.queries.get();
        Some(Self { parts, queries })
    }

    /// The same for a value of `attribute`. In a secret, what looks like a broken expansion is more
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
    ) -> Result<(), String> {
        request
            .answers
            .0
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
            // A query is a look-up, and so goes by the proved name.
            let shown_before = request.show_proved_name(true);
            let answer = query.ask(context, request, cut).await;
            request.show_proved_name(shown_before);
            request.answers.0.push((query.number, answer?));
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
        let is_command = |reference: &&Reference| {
            reference.attribute.id == radgate_radius::known::TACACS_COMMAND
        };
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
                Part::Function(_, parts) | Part::Query(Query { parts, .. }) => {
                    pending.extend(parts);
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
        context: Context<'_>,
        request: &mut Request,
        cut: Option<(ListName, usize)>,
    ) -> Result<Expanded, String> {
        let instance = context.pipeline.instance(self.module);
        request.progress.module = Some(self.module);
        if request.meets_assumed_outage() {
            return Err(format!("{} is taken to be down", instance.name));
        }
        if request.dry_run.is_some() && !instance.kind.is_safe_in_dry_run {
            return Ok(Expanded::default());
        }
        let scope = Scope {
            cut,
            ..context.scope(request)
        };
        let pieces = Expander::new(scope).pieces(&self.parts);
        let secret = pieces.iter().any(|piece| piece.secret);
        let Some(module) = instance.capabilities().queries else {
            return Err(format!("{} answers no queries", instance.name));
        };
        let permit = match module.queue_for_queries() {
            Some(queue) => match queue.enter(context, request).await {
                None => return Err(format!("{} is overloaded or down", instance.name)),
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
        let text = answer.map_err(|error| format!("{}: {error}", instance.name))?;
        let text = text.into();
        Ok(Expanded { text, secret })
    }
}

impl Answers {
    fn get(&self, query: &Query) -> Option<&Expanded> {
        let found = self.0.iter().find(|(number, _)| *number == query.number);
        found.map(|(_, answer)| answer)
    }
}
