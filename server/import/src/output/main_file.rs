//! Writes radiusd.toml, with what is unresolved at the top.

use toml::{Table, Value};

use super::config::{
    CERTIFICATE_SITE, Config, ConfigTable, File, MAIN_FILE, ModuleConfig, dotted, key,
};
use super::report::{REPORT_FILE, Report, one_line};
use crate::findings::Impact;

const WIDTH: usize = 110;

pub(super) fn file(config: &Config, report: &Report) -> File {
    let mut head = TomlWriter(format!(
        "# radgate's main file, imported from {}. {REPORT_FILE} lists what is different.\n\
             # `radgate check` reports every mistake, SIGHUP reloads, and radgate-configuration(5) has all the keys.\n\
             version = 1\n",
        report.source
    ));
    write_unresolved(&mut head, report);
    let mut body = TomlWriter::default();
    write_config(&mut body, config);
    File {
        path: MAIN_FILE.into(),
        content: (head.0 + &body.0).into(),
        is_secret: true,
    }
}

fn write_unresolved(out: &mut TomlWriter, report: &Report) {
    for (index, finding) in report.with_impact(Impact::Blocking).enumerate() {
        if index == 0 {
            out.comment(
"Each of these could let in someone who was refused before, so radgate does not start.\n\
                 Deal with it, and then remove its table.",
);
        }
        let fields = [
            ("from", &finding.place.to_string()),
            ("what", &finding.what),
            ("instead", &finding.instead),
        ];
        let table = fields.map(|(key, text)| (key.to_owned(), text.as_str().into()));
        out.element("unresolved", &Table::from_iter(table), None);
    }
}

fn write_config(out: &mut TomlWriter, config: &Config) {
    if !config.server.is_empty() {
        out.table(&["server"], &config.server, None);
    }
    for listener in &config.listeners {
        out.element("listen", &listener.table, source_of(listener));
    }
    let comment = "The devices that may ask.";
    write_all(out, "clients", &config.clients, comment);

    if let Some(main) = &config.sections.main {
        out.comment("The modules that each stage of a request runs, in order.");
        out.table(&["sections"], &main.table, source_of(main));
    }
    let comment = "The same for a listener, a client or a pool that names a site, and for the inner request of an EAP login.";
    write_all(out, "sites", &config.sections.others, comment);
    write_modules(out, &config.modules);

    let comment = "A realm with a pool is proxied, and one without is local.";
    write_all(out, "realms", &config.realms, comment);
    let comment = "The servers that stand in for one another.";
    write_all(out, "pools", &config.pools, comment);
    let comment = "The servers that requests are proxied to.";
    write_all(out, "home_servers", &config.home_servers, comment);
}

fn write_modules(out: &mut TomlWriter, modules: &[ModuleConfig]) {
    let with_settings = modules.iter().filter(|module| !module.table.is_empty());
    for (index, module) in with_settings.enumerate() {
        if index == 0 {
            out.comment(
                "A module that is listed above and has no table here runs with its defaults.",
            );
        }
        out.table(&["modules", &module.name], &module.table, None);
    }
}

fn write_all(out: &mut TomlWriter, kind: &str, entries: &[ConfigTable], comment: &str) {
    if !entries.is_empty() {
        out.comment(comment);
    }
    for entry in entries {
        out.table(&[kind, &entry.name], &entry.table, source_of(entry));
    }
}

fn source_of(entry: &ConfigTable) -> Option<String> {
    Some(match &*entry.name {
        CERTIFICATE_SITE => "the place for rules about logins by certificate".into(),
        _ => format!("from {}", entry.place),
    })
}

/// TOML as a person would lay it out. The `toml` crate writes no comments.
#[derive(Default)]
struct TomlWriter(String);

impl TomlWriter {
    /// Starts a paragraph.
    fn comment(&mut self, text: &str) {
        self.0.push('\n');
        for line in text.lines() {
            self.0 += &format!("# {line}\n");
        }
    }

    fn table(&mut self, path: &[&str], table: &Table, trailing_comment: Option<String>) {
        // The headers of its inner tables imply it.
        let is_implied = !table.is_empty() && inner_tables(table).count() == table.len();
        if is_implied && trailing_comment.is_none() {
            return self.write_inner_tables(path, table);
        }
        self.write(
            &format!("[{}]", dotted(path)),
            path,
            table,
            trailing_comment,
        );
    }

    fn element(&mut self, list: &str, table: &Table, trailing_comment: Option<String>) {
        self.write(&format!("[[{list}]]"), &[list], table, trailing_comment);
    }

    fn write(
        &mut self,
        header: &str,
        path: &[&str],
        table: &Table,
        trailing_comment: Option<String>,
    ) {
        let follows_comment = self
            .0
            .lines()
            .next_back()
            .is_some_and(|line| line.starts_with('#'));
        if !follows_comment {
            self.0.push('\n');
        }
        self.0 += header;
        if let Some(trailing_comment) = trailing_comment {
            self.0 += &format!("  # {}", one_line(&trailing_comment));
        }
        self.0.push('\n');
        for (name, value) in table {
            if with_own_header(value).is_none() {
                self.0 += &assignment(name, value);
            }
        }
        self.write_inner_tables(path, table);
    }

    fn write_inner_tables(&mut self, path: &[&str], table: &Table) {
        for (name, inner) in inner_tables(table) {
            self.table(&[path, &[name]].concat(), inner, None);
        }
    }
}

fn inner_tables(table: &Table) -> impl Iterator<Item = (&str, &Table)> {
    let entries = table.iter();
    entries.filter_map(|(name, value)| Some((name.as_str(), with_own_header(value)?)))
}

fn with_own_header(value: &Value) -> Option<&Table> {
    value.as_table().filter(|table| !is_short(table))
}

/// Such as `{ env = "NAME" }`.
fn is_short(table: &Table) -> bool {
    table.len() <= 1 && Value::from(table.clone()).to_string().len() < WIDTH / 2
}

fn assignment(name: &str, value: &Value) -> String {
    let line = format!("{} = {value}\n", key(name));
    match value {
        Value::Array(items) if line.len() > WIDTH => {
            let lines: String = items.iter().map(|item| format!("    {item},\n")).collect();
            format!("{} = [\n{lines}]\n", key(name))
        }
        _ => line,
    }
}
