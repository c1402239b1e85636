//! The `perl` and `python` modules: scripts that were written for FreeRADIUS's `rlm_perl` and
//! `rlm_python3`, in long-lived processes of the system's interpreters.
//!
//! Each process runs one of the programs in `shims/`, which loads the script and calls its
//! functions. `wire` describes what radgate and a shim say to each other.

mod message;
mod module;
mod perl;
mod pool;
mod process;
mod python;
mod settings;
mod wire;

pub const MODULE_TYPES: &[radgate_pipeline::ModuleType] = &[perl::TYPE, python::TYPE];
