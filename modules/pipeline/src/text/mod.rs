//! Files that people edit: the one reader for them, and the one way to report a mistake in them.

mod allowance;
mod decode;
mod diagnostic;
mod dictionaries;
mod encoding;
mod exposure;
mod loader;
mod mask;
mod settings;
mod source;

pub use allowance::Allowances;
pub use decode::{DecodeError, decode, describe_character};
pub use diagnostic::{Diagnostic, Severity};
pub use dictionaries::load_dictionary;
pub use encoding::Encoding;
pub use exposure::{DEMO_PASSWORD, DEMO_SECRET};
pub use loader::{
    Includes, Loader, MAX_DIAGNOSTICS, MAX_FILE_SIZE, MAX_INCLUDE_DEPTH, ReadError, read_bytes,
};
pub use settings::{Setting, Table, read_toml};
pub use source::{Location, Place, Source};

/// How deep blocks, brackets and expansions may nest.
pub const MAX_NESTING: usize = 256;
