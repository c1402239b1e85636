//! Turns a virtual server's sections into lists of modules, and its unlang into policies.
//!
//! From the top down: `sections` and `authenticate` translate a site, `body` the statements of one
//! section, and `condition`, `comparison`, `update` and `operand` the parts of a statement. They
//! make the types of `statement`, which `policies` writes to files.

mod analysis;
mod authenticate;
mod body;
mod comparison;
mod condition;
mod operand;
mod policies;
mod scope;
mod sections;
mod statement;
mod stock;
mod translator;
mod update;

pub(crate) use self::analysis::{is_section_name, split_call};
pub(crate) use self::translator::Translator;
