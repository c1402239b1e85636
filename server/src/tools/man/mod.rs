//! Man pages, made from the command line's definition and from the manual.

mod markdown;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_mangen::Man;

const SOURCE: &str = concat!("radgate ", env!("CARGO_PKG_VERSION"));

/// The pages of the manual that become `radgate-NAME(5)`, each with its line for `apropos`.
const FORMATS: [(&str, &str); 4] = [
    ("configuration", "radiusd.toml, dictionaries and the log"),
    ("modules", "the keys of each module, and the users file"),
    ("policy-language", "conditions, edits and expansions"),
    ("values", "dates, times of the week and Ascend filters"),
];

/// One page for the command, and one for each subcommand at any depth.
pub(crate) fn write_commands(command: Command, directory: &Path) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let mut pending = vec![&command];
    while let Some(command) = pending.pop() {
        pending.extend(command.get_subcommands().filter(|sub| !sub.is_hide_set()));
        // An empty date would be left out, and the source would take its place.
        let man = Man::new(command.clone()).date(" ").source(SOURCE);
        let mut page = Vec::new();
        man.render(&mut page)?;
        write_page(directory, &man.get_filename(), &page)?;
    }
    Ok(())
}

pub(crate) fn write_formats(manual: &Path, directory: &Path) -> Result<()> {
    for (name, summary) in FORMATS {
        let path = manual.join(format!("reference/{name}.md"));
        let text =
            fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let title = format!(
            ".TH radgate-{name} 5 \"\" \"{SOURCE}\"\n.SH NAME\nradgate-{name} \\- {summary}\n"
        );
        let page = title + &markdown::to_roff(&text);
        write_page(directory, &format!("radgate-{name}.5"), page.as_bytes())?;
    }
    Ok(())
}

fn write_page(directory: &Path, name: &str, page: &[u8]) -> Result<()> {
    let mut see_also = String::from(".SH \"SEE ALSO\"\n.nh\n.ad l\n");
    for (format, _) in FORMATS {
        see_also += &format!(".BR radgate\\-{format} (5),\n");
    }
    see_also += ".BR radgate (1)\n.PP\nThe whole manual is in /usr/share/doc/radgate.\n";
    let path = directory.join(name);
    fs::create_dir_all(directory)
        .and_then(|()| fs::write(&path, [page, see_also.as_bytes()].concat()))
        .with_context(|| format!("cannot write {}", path.display()))
}
