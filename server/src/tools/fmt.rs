//! Finds the policy files of a directory, and rewrites them in the standard layout.

use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use radgate_source::{
    Diagnostic, Loader, MAX_FILE_SIZE, ReadError, Setting, Severity, Table, read_bytes, read_toml,
};

use crate::config::MAIN_FILE;

/// Says whether the file is formatted now.
pub(crate) fn format_file(path: &Path, only_check: bool) -> Result<bool, Vec<Diagnostic>> {
    let is_stream = path == Path::new("-");
    let (name, saved) = if is_stream {
        ("<stdin>".to_owned(), read_standard_input())
    } else {
        (path.display().to_string(), read_bytes(path))
    };
    let failure = |message| vec![Diagnostic::without_place(message)];
    let saved = saved.map_err(|cause| failure(format!("cannot read `{name}`: {cause}")))?;
    let formatted = radgate_policy::format(&name, &saved)?;
    let differs = formatted != saved;
    let mut output = io::stdout();
    let written = match (only_check, is_stream) {
        (true, _) if differs => writeln!(output, "{name} is not formatted"),
        (false, true) => output.write_all(&formatted).and_then(|()| output.flush()),
        (false, false) if differs => {
            replace(path, &formatted)
                .map_err(|cause| failure(format!("cannot write `{name}`: {cause}")))?;
            writeln!(output, "Formatted {name}")
        }
        _ => Ok(()),
    };
    written.map_err(|cause| failure(format!("cannot write to standard output: {cause}")))?;
    Ok(!(only_check && differs))
}

fn read_standard_input() -> Result<Vec<u8>, ReadError> {
    let mut bytes = Vec::new();
    let mut input = io::stdin().take(MAX_FILE_SIZE + 1);
    match input.read_to_end(&mut bytes).map_err(ReadError::Io)? as u64 {
        ..=MAX_FILE_SIZE => Ok(bytes),
        _ => Err(ReadError::TooLarge),
    }
}

/// A reload or a crash at any moment finds the old text or the new. A symbolic link stays one.
fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = fs::canonicalize(path)?;
    let old = fs::metadata(&path)?;
    // The include of a directory passes over dot files.
    let mut draft = tempfile::Builder::new()
        .prefix(".radgate-fmt")
        .tempfile_in(path.parent().unwrap_or(&path))?;
    draft.write_all(bytes)?;
    let file = draft.as_file();
    let new = file.metadata()?;
    if (new.uid(), new.gid()) != (old.uid(), old.gid()) {
        fchown(file, Some(old.uid()), Some(old.gid()))?;
    }
    file.set_permissions(old.permissions())?;
    file.sync_all()?;
    draft.persist(&path)?;
    Ok(())
}

/// The files of every policy instance, and the errors in finding them. The rest of the
/// configuration need not load: its secrets, say, may not be at hand.
pub(crate) fn policy_files(directory: &Path) -> Result<(Vec<PathBuf>, Vec<Diagnostic>)> {
    let (settings, policies) = (Loader::new(directory), Loader::new(directory));
    let source = match settings.read(Path::new(MAIN_FILE)) {
        Ok(source) => source,
        Err(cause) => bail!(
            "cannot read {}: {cause}",
            directory.join(MAIN_FILE).display()
        ),
    };
    let found = read_toml(&settings, &source, |root| {
        let modules = root.table("modules");
        let tables = modules.entries().filter_map(policy_table);
        let files = tables.flat_map(|table| radgate_policy::files_of(&table, &policies));
        files.collect::<Vec<_>>()
    });
    let Some(found) = found else {
        return Ok((Vec::new(), settings.take_diagnostics()));
    };
    let as_given = |path: &PathBuf| match path.strip_prefix(policies.root()) {
        Ok(inside) => directory.join(inside),
        Err(_) => path.clone(),
    };
    let mut files: Vec<_> = found.iter().map(as_given).collect();
    files.sort();
    files.dedup();
    let mut errors = policies.take_diagnostics();
    errors.retain(|found| found.severity == Severity::Error);
    Ok((files, errors))
}

fn policy_table(instance: Setting<'_>) -> Option<Table<'_>> {
    let table = instance.table()?;
    let kind = table.get("type").and_then(Setting::as_str);
    kind.unwrap_or(instance.key())
        .eq_ignore_ascii_case(radgate_module_policy::TYPE.name)
        .then_some(table)
}
