//! Where the scripts of `perl` and `python` instances are. Nothing here marks a setting as read.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::freeradius::raddb::Raddb;
use crate::freeradius::tree::{Block, Setting};

pub(super) const TYPES: [&str; 3] = ["perl", "python", "python3"];

const CODE_ENDINGS: [&str; 3] = ["pl", "pm", "py"];
const MAX_DEPTH: usize = 8;
/// Above those of dictionaries, and below those that radgate gives to instances.
const FIRST_AUTH_TYPE: u32 = 90_000;

/// A script of Perl, which 2.x names in `module`.
pub(super) fn perl_script(module: &Block, raddb: &Raddb) -> Option<PathBuf> {
    let is_named = |setting: &&Setting| matches!(&*setting.name, "filename" | "module");
    Some(raddb.locate(&module.inner_settings().find(is_named)?.text()))
}

/// Without `python_path`, the usual way is to have PYTHONPATH name the module's directory.
pub(super) fn python_path(module: &Block, raddb: &Raddb) -> Vec<PathBuf> {
    let mut settings = module.inner_settings();
    let Some(path) = settings.find(|setting| setting.name == "python_path") else {
        let usual = raddb.locate(&format!("mods-config/{}", module.name));
        return Vec::from_iter(usual.is_dir().then_some(usual));
    };
    let path = path.text();
    let directories = path.split(':').filter(|directory| !directory.is_empty());
    directories.map(|written| raddb.locate(written)).collect()
}

pub(super) fn python_file(name: &str, path: &[PathBuf]) -> Option<PathBuf> {
    let name = name.replace('.', "/");
    let candidates = path.iter().flat_map(|directory| {
        [format!("{name}.py"), format!("{name}/__init__.py")].map(|file| directory.join(file))
    });
    candidates.into_iter().find(|file| file.is_file())
}

/// The files that an instance names itself. There are none if it is of another type.
pub(super) fn main_files(module: &Block, raddb: &Raddb) -> Vec<PathBuf> {
    match &*module.name {
        "perl" => Vec::from_iter(perl_script(module, raddb)),
        "python" | "python3" => {
            let path = python_path(module, raddb);
            let names = module.inner_settings();
            let names = names.filter(|setting| setting.name.starts_with("mod_"));
            let mut files: Vec<_> = names
                .filter_map(|name| python_file(&name.text(), &path))
                .collect();
            files.sort();
            files.dedup();
            files
        }
        _ => Vec::new(),
    }
}

/// Lines for the dictionary. A script can read Auth-Type, so `Auth-Type Perl` has to keep its
/// spelling, which would otherwise be that of the instance `perl`.
pub(super) fn auth_type_spellings(root: &Block) -> Vec<String> {
    let respells = |label: &String| {
        let scripts = root.module_blocks();
        let scripts = scripts.filter(|module| TYPES.contains(&&*module.name));
        let mut names = scripts.map(Block::label);
        names.any(|name| name != *label && name.eq_ignore_ascii_case(label))
    };
    let blocks = root
        .server_parts()
        .flat_map(|section| section.inner_named("Auth-Type"));
    let labels: BTreeSet<_> = blocks.map(Block::label).filter(respells).collect();
    let numbered = labels.iter().zip(FIRST_AUTH_TYPE..);
    numbered
        .map(|(label, number)| format!("VALUE Auth-Type {label} {number}"))
        .collect()
}

/// What a script in `directory` may load: everything below it, or only the code if the rest is
/// FreeRADIUS's own configuration.
pub(super) fn files_in(directory: &Path, raddb: &Raddb) -> Vec<PathBuf> {
    let own = [
        "",
        "mods-config",
        "mods-enabled",
        "mods-available",
        "modules",
    ];
    let is_shared = own.iter().any(|own| directory == raddb.directory.join(own));
    let mut files = Vec::new();
    add_files(directory, MAX_DEPTH, &mut files);
    let is_code = |file: &PathBuf| {
        let ending = file.extension().unwrap_or_default();
        CODE_ENDINGS.iter().any(|code| ending == *code)
    };
    files.retain(|file| !is_shared || is_code(file));
    files.sort();
    files
}

fn add_files(directory: &Path, depth_left: usize, files: &mut Vec<PathBuf>) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let (name, path) = (entry.file_name(), entry.path());
        if name == "__pycache__" || name == ".git" {
            continue;
        }
        if path.is_file() {
            files.push(path);
        } else if depth_left > 0 && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            add_files(&path, depth_left - 1, files);
        }
    }
}
