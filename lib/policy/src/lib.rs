//! The named-policy language: text is parsed, compiled to flat instructions, and run by a small
//! machine that never recurses.

mod calls;
mod compiler;
mod early_returns;
mod files;
mod format;
mod lexer;
mod lints;
mod machine;
mod module;
mod parser;
mod program;
mod ranking;
mod runs;
mod syntax;
mod walk;

pub use early_returns::{EarlyReturn, early_returns};
pub use files::files_of;
pub use format::{format, tokens};
pub use module::POLICY;
