//! The keys that `perl` and `python` have in common.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use radgate_pipeline::{Build, Section};
use radgate_source::{Diagnostic, Location, Table};

use crate::process::{DetachOnDrop, Launch};
use crate::wire::{put_all, put_field, put_with};

/// The keys of `functions` that both languages have. A call names a function by its position,
/// and the shims know that of `detach`.
pub(crate) const FUNCTIONS: [&str; 10] = [
    "detach",
    "authorize",
    "authenticate",
    "post_auth",
    "pre_proxy",
    "post_proxy",
    "preacct",
    "accounting",
    "recv_coa",
    "send_coa",
];

/// The position in [`FUNCTIONS`].
pub(crate) fn function_of(section: Section) -> usize {
    match section {
        Section::Authorize | Section::TacacsAuthorize => 1,
        Section::Authenticate => 2,
        Section::PostAuth | Section::PostAuthReject => 3,
        Section::PreProxy => 4,
        Section::PostProxy | Section::PostProxyFail => 5,
        Section::Preacct => 6,
        Section::Accounting => 7,
        Section::RecvCoa => 8,
        Section::SendCoa => 9,
    }
}

/// The language has yet to add its shim, and its own fields of the set-up.
pub(crate) fn launch(
    name: &str,
    table: &Table,
    build: &Build,
    default_interpreter: &str,
    functions: &[&str],
) -> Launch {
    let (interpreter, location) = table.path("interpreter", default_interpreter);
    warn_if_absent(&interpreter, &location, build);
    let arguments = table.list("arguments").into_iter();
    let arguments = arguments.filter_map(|argument| argument.string().map(OsString::from));
    let mut set_up = Vec::new();
    put_all(&mut set_up, functions);
    put_config(&mut set_up, &table.table("config"));
    Launch {
        instance: name.into(),
        interpreter,
        arguments: arguments.collect(),
        variables: Vec::new(),
        shows_output: table.boolean("show_output", false),
        set_up,
        processes: build.services.get::<DetachOnDrop>().0.clone(),
    }
}

/// Only a warning, because a configuration may be checked on another machine than its server.
pub(crate) fn warn_if_absent(path: &Path, location: &Location, build: &Build) {
    if !path.exists() {
        build.loader.warn(|| {
            Diagnostic::warning(location, format!("there is no {}", path.display()))
                .lint("no-program")
                .help("without it, the module gives `fail`")
        });
    }
}

pub(crate) fn path_octets(path: PathBuf) -> Vec<u8> {
    path.into_os_string().into_encoded_bytes()
}

/// Three fields for each entry: its key, `text` or `table`, and its value.
fn put_config(out: &mut Vec<u8>, config: &Table) {
    put_with(out, |out| {
        for entry in config.entries() {
            put_field(out, entry.key().as_bytes());
            if entry.is_table()
                && let Some(inner) = entry.table()
            {
                put_field(out, b"table");
                put_config(out, &inner);
            } else {
                put_field(out, b"text");
                put_field(out, entry.string().unwrap_or_default().as_bytes());
            }
        }
    });
}
