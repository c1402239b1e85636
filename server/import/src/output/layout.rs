//! TOML as a person would lay it out. The `toml` crate writes no comments.

use toml::{Table, Value};

use crate::report::one_line;

const WIDTH: usize = 110;

#[derive(Default)]
pub(super) struct Layout(pub(super) String);

impl Layout {
    /// Starts a paragraph.
    pub(super) fn comment(&mut self, text: &str) {
        self.0.push('\n');
        for line in text.lines() {
            self.0 += &format!("# {line}\n");
        }
    }

    pub(super) fn table(&mut self, path: &[&str], table: &Table, remark: Option<String>) {
        // The headers of its inner tables imply it.
        let is_implied = !table.is_empty() && inner_tables(table).count() == table.len();
        if is_implied && remark.is_none() {
            return self.write_inner_tables(path, table);
        }
        self.write(&format!("[{}]", dotted(path)), path, table, remark);
    }

    pub(super) fn element(&mut self, list: &str, table: &Table, remark: Option<String>) {
        self.write(&format!("[[{list}]]"), &[list], table, remark);
    }

    fn write(&mut self, header: &str, path: &[&str], table: &Table, remark: Option<String>) {
        let follows_comment = self
            .0
            .lines()
            .next_back()
            .is_some_and(|line| line.starts_with('#'));
        if !follows_comment {
            self.0.push('\n');
        }
        self.0 += header;
        if let Some(remark) = remark {
            self.0 += &format!("  # {}", one_line(&remark));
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

fn dotted(path: &[&str]) -> String {
    Vec::from_iter(path.iter().map(|name| key(name))).join(".")
}

fn key(name: &str) -> String {
    let line = Table::from_iter([(name.to_owned(), Value::from(0))]).to_string();
    line.trim_end().trim_end_matches(" = 0").into()
}
