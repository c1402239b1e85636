//! What `check` says about policies that load. Each lint keeps quiet unless it is sure, and takes
//! time in proportion to the text.

mod branches;
mod facts;
mod filters;
mod lists;
mod original;
mod reply;
mod values;

use std::sync::Arc;

use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::Comparison;
use radgate_pipeline::{Build, Reference, Section, Selection, Usage};
use radgate_radius::text::unescape;
use radgate_source::{Location, Source};

pub(crate) use self::reply::adds_to_reply;
use crate::compiler::code_named;
use crate::files::{Definition, Definitions};
use crate::lexer::{Kind, Token};
use crate::program::Program;
use crate::syntax::{Item, ItemOperator};

/// The policy that is being looked at.
#[derive(Clone, Copy)]
struct Linter<'a> {
    build: &'a Build<'a>,
    source: &'a Arc<Source>,
    /// Where it can run. Empty if nothing calls it.
    sections: &'a [Section],
}

/// `definitions` have compiled to `program` without an error.
pub(crate) fn check(definitions: &Definitions, program: &Program, usage: &Usage, build: &Build) {
    let mut called = vec![false; program.policies.len()];
    for (callee, _) in program.policies.iter().flat_map(|policy| &policy.calls) {
        called[*callee] = true;
    }
    let may_be_migrated = original::could_load(definitions, program);
    let edits_request_groups = definitions.all.iter().any(|definition| {
        values::edits_request_groups(&definition.location.source, &definition.body, build)
    });
    for (definition, called) in definitions.all.iter().zip(called) {
        let reach = usage.of(&definition.location.place());
        if reach.is_none() && !called {
            report_unused(definition, build);
        }
        let linter = Linter {
            build,
            source: &definition.location.source,
            sections: reach.map_or(&[], |reach| &reach.sections),
        };
        let reply_from = reach.and_then(|reach| reach.reply_from.as_deref());
        branches::check(linter, &definition.body);
        let reply_is_empty = !called && reach.is_some_and(|reach| !reach.reply_may_be_filled);
        filters::check(linter, &definition.body, reply_is_empty);
        values::check(linter, &definition.body, edits_request_groups);
        lists::check(linter, &definition.body);
        reply::check(linter, &definition.body, reply_from);
        if may_be_migrated {
            original::check_returns(linter, &definition.body);
        }
    }
}

fn report_unused(definition: &Definition, build: &Build) {
    let name = &definition.name;
    let help = match Section::from_name(name) {
        Some(section) if section.name() == &**name => {
            format!("it runs only if `{section}` in radiusd.toml lists this policy module")
        }
        Some(section) => format!("the section's policy is `{section}`, in lower case"),
        None => format!("call it with `{name}()`, or remove it"),
    };
    let message = format!("the policy `{name}` is never called");
    build
        .loader
        .lint("unused-policy", &definition.location, message, help);
}

impl<'a> Linter<'a> {
    fn locate(self, token: &Token) -> Location {
        self.source.at(token.span.clone())
    }

    fn line(self, token: &Token) -> u32 {
        self.source.place(token.span.start).line
    }

    fn written(self, token: &Token) -> &'a [u8] {
        token.written(self.source)
    }

    fn text(self, token: &Token) -> Vec<u8> {
        unescape(self.written(token))
    }

    fn word(self, token: &Token) -> &'a str {
        str::from_utf8(self.written(token)).unwrap_or_default()
    }

    fn reference(self, word: &Token) -> Option<Reference> {
        if code_named(self.word(word), self.build).is_some() {
            return None;
        }
        Reference::compile(self.word(word), &self.locate(word), self.build)
    }

    fn read_by(self, item: &Item) -> Vec<Reference> {
        match item.operator {
            ItemOperator::Filter(
                Comparison::Matches | Comparison::DoesNotMatch | Comparison::Absent,
            ) => Vec::new(),
            _ => self.references_in(&item.value),
        }
    }

    /// The attributes that a string's expansions read, or the one that a reference names.
    fn references_in(self, string: &Token) -> Vec<Reference> {
        if matches!(string.kind, Kind::Indexed | Kind::Reference) {
            let text = self.word(string).trim_start_matches('&');
            let selection = Selection::compile(text, &self.locate(string), self.build);
            return Vec::from_iter(selection.map(|selection| selection.reference));
        }
        let text = self.text(string);
        if !text.contains(&b'%') {
            return Vec::new();
        }
        let location = self.locate(string);
        Template::compile(&text, &location, self.build)
            .map(|template| template.references().into_iter().cloned().collect())
            .unwrap_or_default()
    }
}
