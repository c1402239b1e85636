use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Args;
use radgate_source::{
    Diagnostic, Loader, MAX_FILE_SIZE, ReadError, Setting, Severity, Table, read_bytes, read_toml,
};

use super::{Directory, print_diagnostics};
use crate::config::MAIN_FILE;

#[derive(Args)]
pub(super) struct Arguments {
    /// Policy files, or `-` for standard input to standard output. Without any, those of DIR
    #[arg(value_name = "FILE", conflicts_with = "given")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    directory: Directory,
    /// Change nothing. Name each file that is not formatted, and exit with 1 if there is one
    #[arg(long)]
    check: bool,
}

type Refusal = Vec<Diagnostic>;

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let (files, mut errors) = match &arguments.files[..] {
        [] => policy_files(arguments.directory.path())?,
        files => (files.to_vec(), Vec::new()),
    };
    let mut passes = true;
    for path in &files {
        match format_file(path, arguments.check) {
            Ok(fine) => passes &= fine,
            Err(refusal) => errors.extend(refusal),
        }
    }
    print_diagnostics(&errors);
    Ok(if passes && errors.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Says whether the file is formatted now.
fn format_file(path: &Path, only_check: bool) -> Result<bool, Refusal> {
    let is_stream = path == Path::new("-");
    let (name, saved) = if is_stream {
        ("<stdin>".to_owned(), read_standard_input())
    } else {
        (path.display().to_string(), read_bytes(path))
    };
    let refusal = |message| vec![Diagnostic::without_place(message)];
    let saved = saved.map_err(|cause| refusal(format!("cannot read `{name}`: {cause}")))?;
    let formatted = radgate_policy::format(&name, &saved)?;
    let differs = formatted != saved;
    let mut output = io::stdout();
    let written = match (only_check, is_stream) {
        (true, _) if differs => writeln!(output, "{name} is not formatted"),
        (false, true) => output.write_all(&formatted).and_then(|()| output.flush()),
        (false, false) if differs => {
            replace(path, &formatted)
                .map_err(|cause| refusal(format!("cannot write `{name}`: {cause}")))?;
            writeln!(output, "Formatted {name}")
        }
        _ => Ok(()),
    };
    written.map_err(|cause| refusal(format!("cannot write to standard output: {cause}")))?;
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
fn policy_files(directory: &Path) -> Result<(Vec<PathBuf>, Refusal)> {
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
