//! What FreeRADIUS would not start with, and the limits on what is read.

use std::io;

use radgate_source::Location;

/// Of blocks, and of references that lead to references.
pub(super) const MAX_DEPTH: usize = 64;
/// Settings and blocks, with those that includes, templates and references repeat.
pub(super) const MAX_ITEMS: usize = 2_000_000;
/// How much text all references together may stand for.
pub(super) const MAX_INSERTED_MIB: usize = 64;

pub(super) struct ParseError {
    pub(super) location: Location,
    pub(super) kind: ErrorKind,
}

/// No message quotes a value or a reference's path, since either may be a part of a secret.
#[derive(Debug, thiserror::Error)]
pub(super) enum ErrorKind {
    #[error("this `}}` closes nothing")]
    UnmatchedBrace,
    #[error("this block is never closed")]
    UnclosedBlock,
    #[error("this is not closed on its line")]
    UnclosedString,
    #[error("this condition needs its brackets closed, and then a `{{`")]
    UnclosedCondition,
    #[error(
        "this text is not UTF-8: save the file as UTF-8, or write each such byte in double quotes \
         as an octal escape, like \\351"
    )]
    NotUtf8,
    #[error("expected a name; a block's `{{` belongs on the line of its name")]
    ExpectedName,
    #[error("expected `{{` here, or `=` after the first word")]
    ExpectedBrace,
    #[error("a value with spaces needs quotes")]
    UnquotedSpaces,
    #[error("expected the end of the line after the closing quote")]
    TextAfterQuote,
    #[error("`templates` has no block of this name")]
    UnknownTemplate,
    #[error("a `${{...}}` here names no setting; single quotes keep it as text")]
    UnknownReference,
    #[error("references go round in a cycle, or more than {MAX_DEPTH} deep")]
    ReferenceCycle,
    #[error("blocks nest deeper than the limit of {MAX_DEPTH}")]
    TooDeep,
    #[error("there are more settings and blocks than the limit of {MAX_ITEMS}")]
    TooManyItems,
    #[error("references stand for more than the limit of {MAX_INSERTED_MIB} MiB")]
    TooMuchInserted,
    #[error("cannot read `{name}/`: {cause}")]
    UnreadableDirectory { name: String, cause: io::Error },
}

impl ParseError {
    pub(super) fn new(location: &Location, kind: ErrorKind) -> Self {
        let location = location.clone();
        Self { location, kind }
    }
}
