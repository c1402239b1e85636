//! Files that people edit: the one reader for them, and the one way to report a mistake in them.

mod allowance;
mod decode;
mod diagnostic;
mod dictionaries;
mod document;
mod encoding;
mod exposure;
mod includes;
mod loader;
mod lookalike;
mod mask;
mod settings;
mod source;

pub use allowance::Allowances;
pub use decode::{DecodeError, decode, describe_character};
pub use diagnostic::{Diagnostic, Severity};
pub use dictionaries::load_dictionary;
pub use document::read_toml;
pub use encoding::Encoding;
pub use exposure::{DEMO_PASSWORD, DEMO_SECRET};
pub use includes::{Includes, MAX_INCLUDE_DEPTH};
pub use loader::{Loader, MAX_DIAGNOSTICS, MAX_FILE_SIZE, ReadError, read_bytes};
pub use lookalike::{Lookalike, fold};
pub use settings::{Setting, Table};
pub use source::{Location, Place, Source};

/// How deep blocks, brackets and expansions may nest.
pub const MAX_NESTING: usize = 256;
