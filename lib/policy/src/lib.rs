//! The named-policy language. Text is parsed, compiled to the flat instructions of a
//! [`program::Program`], and run by an interpreter that never recurses.

mod compiler;
mod definitions;
mod format;
mod interpreter;
mod lexer;
mod lints;
mod optimizer;
mod parser;
mod policies;
pub mod program;
mod syntax;

pub use definitions::{files_of, first_file};
pub use format::{format, tokens};
pub use interpreter::run;
pub use lints::{EarlyReturn, early_returns};
pub use policies::Policies;
