//! What became of one of FreeRADIUS's module instances.

use std::path::PathBuf;

use radgate_pipeline::Section;

use crate::findings::Weight;

pub(crate) enum Instance {
    Carried(Carried),
    /// An `always` instance, which is only its code.
    Always(radgate_pipeline::Code),
    /// Calls of it are left out and count as `noop`.
    Missing {
        /// For a call in a section that decides a login. Elsewhere nothing blocks.
        weight: Weight,
        instead: String,
    },
}

pub(crate) struct Carried {
    /// It can be written after `module` in a policy.
    pub(crate) name: String,
    /// Its `[modules.NAME]`. It is empty if the defaults do.
    pub(crate) table: toml::Table,
    pub(crate) files: Vec<File>,
    /// Where a call does the same work. Elsewhere radgate needs none, and the call counts as `noop`.
    pub(crate) sections: Vec<Section>,
}

/// A file of the new directory.
pub(crate) struct File {
    pub(crate) path: PathBuf,
    pub(crate) content: Vec<u8>,
    pub(crate) is_secret: bool,
}
