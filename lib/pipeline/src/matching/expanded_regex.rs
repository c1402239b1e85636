//! A regex with expansions in it, which is compiled each time that it is tested.

use radgate_radius::text::Append;
use radgate_source::{Location, Place};

use super::test::{Subject, Test};
use crate::expansion::{Piece, Template};
use crate::literal::ValueText;
use crate::pattern::{PERL_MARK, Pattern, RegexError};
use crate::{Build, Context, ListName, Request, Scope};

pub struct ExpandedRegex {
    /// Its regex was made for an empty request, to find mistakes at load.
    trial: Test,
    template: Template,
    ignores_case: bool,
}

impl ExpandedRegex {
    /// `compile_test` makes the test from its right side.
    pub fn compile(
        text: &[u8],
        ignores_case: bool,
        location: &Location,
        build: &Build,
        compile_test: impl FnOnce(ValueText) -> Option<Test>,
    ) -> Option<Self> {
        let template = Template::compile(text, location, build)?;
        let nothing = Request::default();
        let pieces = template.pieces(Scope::new(build.dictionary, &nothing));
        let trial = compile_test(ValueText {
            text: &regex_of(&pieces),
            expands: false,
            location,
        })?;
        Some(Self {
            trial,
            template,
            ignores_case,
        })
    }

    /// The templates whose module queries must be answered first.
    pub fn templates(&self) -> impl Iterator<Item = &Template> {
        let left = match &self.trial.subject {
            Subject::Text(template) => Some(template),
            _ => None,
        };
        left.into_iter().chain([&self.template])
    }

    /// As [`Test::run`].
    pub fn run(
        &self,
        context: Context,
        request: &mut Request,
        cut: Option<(ListName, usize)>,
        place: &Place,
    ) -> Result<bool, RegexError> {
        let scope = Scope {
            cut,
            ..context.scope(request)
        };
        let pieces = self.template.pieces(scope);
        let pattern = Pattern::with_case(&regex_of(&pieces), self.ignores_case)?;
        let shown = self.template.expand_for_trace(scope);
        let test = self.trial.with_regex(pattern, &shown);
        Ok(test.run(context.dictionary(), request, cut, place))
    }
}

/// Substituted text matches only itself.
fn regex_of(pieces: &[Piece]) -> Vec<u8> {
    let mut regex = Vec::from(PERL_MARK);
    for (position, piece) in pieces.iter().enumerate() {
        if !piece.substituted {
            let unmarked = piece.text.strip_prefix(PERL_MARK.as_bytes());
            regex.extend(unmarked.filter(|_| position == 0).unwrap_or(&piece.text));
            continue;
        }
        for byte in &piece.text {
            regex.append_display(format_args!("\\x{byte:02x}"));
        }
    }
    regex
}
