//! perl, python and python3, with copies of their scripts.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use radgate_pipeline::Section;
use radgate_source::{Place, read_bytes};
use regex::bytes::Regex;
use toml::{Table, Value};

use super::builder::{Conversion, InstanceBuilder};
use super::script_files::{files_in, main_files, perl_script, python_file, python_path};
use crate::findings::Impact;
use crate::freeradius::raddb::{lines, pattern, place_in};
use crate::freeradius::tree::{Block, Item};
use crate::output::File;

/// What follows `func_` in both modules, and is a key of our `functions`.
const FUNCTIONS: [&str; 10] = [
    "authorize",
    "authenticate",
    "post_auth",
    "pre_proxy",
    "post_proxy",
    "preacct",
    "accounting",
    "recv_coa",
    "send_coa",
    "detach",
];
const PERL_FUNCTIONS: [&str; 3] = ["xlat", "start_accounting", "stop_accounting"];

/// It has a group if the argument is one string in which Perl replaces nothing.
static XLAT_CALL: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"radiusd::xlat\b(?:\s*\(\s*(?:'([^'\\]*)'|"([^"\\$@]*)")\s*\))?"#));

pub(super) fn perl(mut builder: InstanceBuilder) -> Conversion {
    let (block, raddb) = (builder.block, builder.reader.raddb);
    let named = block.first_of(&["filename", "module"]);
    let (Some(named), Some(script)) = (named, perl_script(block, raddb)) else {
        return builder.leave_out(Impact::Blocking, "make a perl instance with a `filename`");
    };
    if !script.is_file() {
        let what = format!("there is no script {}", script.display());
        let instead = "the module gives `fail` until it is at `filename`";
        builder.report(Impact::LeftOut, &named.place, what, instead);
    }
    let mut code = vec![script.clone()];
    if let Some(directory) = script.parent() {
        let copied = copy_directory(&mut builder, directory, &named.place);
        let is_library = |file: &PathBuf| file.extension().is_some_and(|ending| ending == "pm");
        code.extend(copied.into_iter().filter(is_library));
    }
    // A script that has no usual ending may have been passed over.
    copy(&mut builder, &script, &named.place);
    builder.put("filename", new_path(&builder, &script));
    if let Some(flags) = block.first_of(&["perl_flags"]) {
        builder.put("arguments", Vec::from_iter(flags.text().split_whitespace()));
    }
    for key in FUNCTIONS.into_iter().chain(PERL_FUNCTIONS) {
        let function = block.first_of(&[&format!("func_{key}")]).map(|f| f.text());
        let is_default = |function: &String| function == key && !key.ends_with("_accounting");
        if let Some(function) = function.filter(|function| !is_default(function)) {
            builder.put_at(&["functions", key], function);
        }
    }
    // A call in `session` is reported where it stands.
    block.ignore(&["func_checksimul"]);
    for file in code {
        put_expansions(&mut builder, &file);
    }
    finish(builder, "perl")
}

pub(super) fn python(mut builder: InstanceBuilder) -> Conversion {
    let (block, raddb) = (builder.block, builder.reader.raddb);
    if block.name == "python" {
        // 2.x gave a script each string in quotes, so its comparisons would now come out otherwise.
        let (impact, what) = if raddb.is_version_2 {
            let what = "the script runs under Python 3, and its values have lost their quotes";
            (Impact::Blocking, what)
        } else {
            (Impact::Replaced, "the script runs under Python 3")
        };
        let instead = "try it with `radgate explain --run-scripts`";
        builder.report(impact, &block.place, what, instead);
    }
    let path = python_path(block, raddb);
    let named = block.first_of(&["python_path"]);
    for directory in &path {
        let place = named.map_or(&block.place, |named| &named.place);
        copy_directory(&mut builder, directory, place);
    }
    let directories = path.iter().map(|directory| new_path(&builder, directory));
    let directories: Vec<_> = directories.collect();
    if !directories.is_empty() {
        builder.put("python_path", directories);
    }
    for (key, lists) in [("pass_all_vps", "tuple"), ("pass_all_vps_dict", "dict")] {
        if block.enabled(&[key]).is_some() {
            builder.put("lists", lists);
        }
    }
    for key in FUNCTIONS.into_iter().chain(["instantiate"]) {
        let module = block.first_of(&[&format!("mod_{key}")]);
        let function = block.first_of(&[&format!("func_{key}")]);
        let Some((module, function)) = module.zip(function) else {
            continue;
        };
        let name = module.text();
        if python_file(&name, &path).is_none() {
            let what = format!("the Python module `{name}` is not in `python_path`");
            let instead = "see that /usr/bin/python3 finds it, or add its directory there";
            builder.report(Impact::Replaced, &block.place, what, instead);
        }
        builder.put_at(&["functions", key], format!("{name}.{}", function.text()));
    }
    // `module` only serves `${.module}`, and each process has an interpreter of its own.
    block.ignore(&["module", "cext_compat", "mod_checksimul", "func_checksimul"]);
    finish(builder, "python")
}

fn finish(mut builder: InstanceBuilder, kind: &str) -> Conversion {
    let (block, raddb) = (builder.block, builder.reader.raddb);
    let mut texts = Vec::new();
    if let Some(config) = block.block("config") {
        config.mark_all_read();
        let table = config_table(config);
        texts.push((config.place.clone(), table.to_string().into_bytes()));
        builder.put("config", table);
    }
    for file in main_files(block, raddb) {
        texts.extend(code_lines(&builder, &file));
    }
    let homes = raddb.configured.iter().chain([&raddb.directory]);
    let homes: Vec<_> = homes.map(|home| format!("{}/", home.display())).collect();
    for (place, text) in texts {
        let text = String::from_utf8_lossy(&text);
        if homes.iter().any(|home| text.contains(home)) {
            let what = "the script is given or names a file in the old directory";
            let instead =
                "let radgate's user read it, and move it before you remove that directory";
            builder.report(Impact::Replaced, &place, what, instead);
        }
    }
    builder.finish(kind, &Section::ALL)
}

/// The first of a name counts, and a name without a value is nothing.
fn config_table(config: &Block) -> Table {
    let mut table = Table::new();
    for item in &config.items {
        let value: Value = match item {
            Item::Block(block) => config_table(block).into(),
            Item::Setting(setting) if setting.value.is_some() => setting.text().into(),
            Item::Setting(_) => continue,
        };
        table.entry(item.name()).or_insert(value);
    }
    table
}

/// radgate compiles every expansion when it loads, so it has to be told what a script will ask for.
fn put_expansions(builder: &mut InstanceBuilder, file: &Path) {
    for (place, line) in code_lines(builder, file) {
        for call in XLAT_CALL.captures_iter(&line) {
            let text = call.get(1).or(call.get(2));
            let text = text.and_then(|text| str::from_utf8(text.as_bytes()).ok());
            match text.and_then(|text| builder.expansion(text, &place).map(|ours| (text, ours))) {
                Some((text, ours)) => builder.put_at(&["expansions", text], ours),
                None => builder.report(
                    Impact::Blocking,
                    &place,
                    "this `radiusd::xlat` dies, because its text is not fixed or cannot be expanded",
                    "list each text that it asks for in `expansions`, or have a policy put the value into an attribute",
                ),
            }
        }
    }
}

/// Those that are no comments.
fn code_lines(builder: &InstanceBuilder, file: &Path) -> Vec<(Place, Vec<u8>)> {
    let text = read_bytes(file).unwrap_or_default();
    let numbered = lines(&text).zip(1..);
    numbered
        .filter(|(line, _)| !line.trim_ascii_start().starts_with(b"#"))
        .map(|(line, number)| (place_in(file, number, builder.reader.raddb), line.to_vec()))
        .collect()
}

/// Where radgate finds a path: in its copy if it lay in the old directory, and else where it is.
fn new_path(builder: &InstanceBuilder, path: &Path) -> String {
    let copy = copy_path(builder, path);
    copy.as_deref().unwrap_or(path).display().to_string()
}

/// The copies keep their places among each other, because scripts find their libraries by that.
fn copy_path(builder: &InstanceBuilder, path: &Path) -> Option<PathBuf> {
    let inside = path.strip_prefix(&builder.reader.raddb.directory).ok()?;
    let stays_inside = inside.iter().all(|part| part != "..");
    stays_inside.then(|| Path::new("scripts").iter().chain(inside).collect())
}

/// Gives the files that it has copied.
fn copy_directory(builder: &mut InstanceBuilder, directory: &Path, place: &Place) -> Vec<PathBuf> {
    if copy_path(builder, directory).is_none() {
        let what = format!(
            "the scripts in {} are used where they are",
            directory.display()
        );
        builder.report(
            Impact::Replaced,
            place,
            what,
            "let radgate's user read them",
        );
        return Vec::new();
    }
    let files = files_in(directory, builder.reader.raddb);
    for file in &files {
        copy(builder, file, place);
    }
    files
}

fn copy(builder: &mut InstanceBuilder, file: &Path, place: &Place) {
    let Some(path) = copy_path(builder, file).filter(|_| file.is_file()) else {
        return;
    };
    match read_bytes(file) {
        // Scripts often hold a database's password.
        Ok(content) => builder.files.push(File {
            path,
            content,
            is_secret: true,
        }),
        Err(cause) => {
            let what = format!("cannot read {}: {cause}", file.display());
            let instead = format!("copy it to {}", path.display());
            builder.report(Impact::LeftOut, place, what, instead);
        }
    }
}
