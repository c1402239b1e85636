use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use radgate_pipeline::expansion::Template;
use radgate_pipeline::{Build, Scope};
use radgate_radius::text::append_hex;
use radgate_source::Table;

/// A `filename` setting that may hold expansions.
pub(crate) enum FileName {
    Fixed(Arc<Path>),
    Expanded { template: Template, root: PathBuf },
}

impl FileName {
    pub(crate) fn load(table: &Table, default: &str, build: &Build) -> Option<Self> {
        let template = build.template(table, "filename", default)?;
        let root = build.loader.root().to_owned();
        Some(match template.as_literal() {
            Some(name) => Self::Fixed(root.join(OsString::from_vec(name.into())).into()),
            None => Self::Expanded { template, root },
        })
    }

    /// What was substituted cannot add a directory, leave one, or make the path absolute.
    pub(crate) fn path(&self, scope: Scope) -> Arc<Path> {
        let (template, root) = match self {
            Self::Fixed(path) => return path.clone(),
            Self::Expanded { template, root } => (template, root),
        };
        let pieces = template.pieces(scope);
        let mut name = Vec::new();
        if pieces.first().is_some_and(|first| first.substituted) {
            name.extend_from_slice(b"./");
        }
        for piece in pieces {
            match (piece.substituted, piece.secret) {
                (false, _) => name.extend_from_slice(&piece.text),
                (true, false) => append_harmless(&piece.text, &mut name),
                (true, true) => name.extend_from_slice(b"hidden"),
            }
        }
        root.join(OsString::from_vec(name)).into()
    }
}

fn append_harmless(text: &[u8], name: &mut Vec<u8>) {
    for (index, &byte) in text.iter().enumerate() {
        if byte.is_ascii_alphanumeric() || b"-_:@+,".contains(&byte) || (byte == b'.' && index > 0)
        {
            name.push(byte);
        } else {
            name.push(b'%');
            append_hex(&[byte], name);
        }
    }
}
