use std::sync::Arc;

use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::Comparison;
use radgate_pipeline::{Build, Reference, Section, Selection};
use radgate_radius::text::unescape;
use radgate_source::{Location, Source};

use crate::compiler::code_named;
use crate::lexer::{Kind, Token};
use crate::syntax::{Item, ItemOperator};

/// The policy that is being looked at.
#[derive(Clone, Copy)]
pub(super) struct Linter<'a> {
    pub(super) build: &'a Build<'a>,
    pub(super) source: &'a Arc<Source>,
    /// Where it can run. Empty if nothing calls it.
    pub(super) sections: &'a [Section],
}

impl<'a> Linter<'a> {
    pub(super) fn locate(self, token: &Token) -> Location {
        self.source.at(token.span.clone())
    }

    pub(super) fn line(self, token: &Token) -> u32 {
        self.source.place(token.span.start).line
    }

    pub(super) fn written(self, token: &Token) -> &'a [u8] {
        token.written(self.source)
    }

    pub(super) fn text(self, token: &Token) -> Vec<u8> {
        unescape(self.written(token))
    }

    pub(super) fn word(self, token: &Token) -> &'a str {
        str::from_utf8(self.written(token)).unwrap_or_default()
    }

    pub(super) fn reference(self, word: &Token) -> Option<Reference> {
        if code_named(self.word(word), self.build).is_some() {
            return None;
        }
        Reference::compile(self.word(word), &self.locate(word), self.build)
    }

    pub(super) fn read_by(self, item: &Item) -> Vec<Reference> {
        match item.operator {
            ItemOperator::Filter(
                Comparison::Matches | Comparison::DoesNotMatch | Comparison::Absent,
            ) => Vec::new(),
            _ => self.references_in(&item.value),
        }
    }

    /// The attributes that a string's expansions read, or the one that a reference names.
    pub(super) fn references_in(self, string: &Token) -> Vec<Reference> {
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
