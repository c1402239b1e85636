//! Seeded properties of the parsers in this crate, and the form of diagnostics.

mod diagnostics;
mod parsers;
mod support;
