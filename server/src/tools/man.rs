//! Man pages, made from the command line's definition and from the manual.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_mangen::Man;
use pulldown_cmark::{Event, HeadingLevel, Options, Parser, Tag, TagEnd};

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
        let page = title + &to_roff(&text);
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

/// Markdown as the macros of man(7).
fn to_roff(markdown: &str) -> String {
    let mut page = Page::default();
    // A hyphen at the end of a line would look like part of a key.
    page.request(".nh\n.ad l");
    for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
        match event {
            Event::Start(tag) => page.start(tag),
            Event::End(tag) => page.end(tag),
            Event::Text(text) | Event::Html(text) | Event::InlineHtml(text) => page.text(&text),
            Event::Code(code) => {
                page.roff += "\\fB";
                page.text(&code);
                page.roff += "\\fR";
            }
            Event::SoftBreak => page.end_line(),
            Event::HardBreak => page.request(".br"),
            _ => {}
        }
    }
    page.end_line();
    page.roff
}

#[derive(Default)]
struct Page {
    roff: String,
    /// For each open list, the number of its next item if it counts them.
    lists: Vec<Option<u64>>,
    /// The file that the open link leads to.
    linked_file: String,
    /// The open table's headings.
    headings: Vec<String>,
    in_table_head: bool,
    column: usize,
    /// Where in `roff` the open cell or list item began.
    mark: usize,
}

impl Page {
    fn start(&mut self, tag: Tag) {
        match tag {
            Tag::Heading { level, .. } if level <= HeadingLevel::H2 => self.request(".SH"),
            Tag::Heading { .. } => self.request(".SS"),
            Tag::Paragraph if self.lists.is_empty() => self.request(".PP"),
            Tag::Paragraph if self.roff.len() > self.mark => self.request(".IP"),
            Tag::CodeBlock(_) => self.request(".PP\n.RS 4\n.nf"),
            Tag::List(first_number) => {
                if !self.lists.is_empty() {
                    self.request(".RS");
                }
                self.lists.push(first_number);
            }
            Tag::Item => {
                let mut label = String::from("\\(bu");
                if let Some(Some(number)) = self.lists.last_mut() {
                    label = format!("{number}.");
                    *number += 1;
                }
                self.request(&format!(".IP {label} 4"));
                self.mark = self.roff.len();
            }
            Tag::TableHead => {
                self.headings.clear();
                self.in_table_head = true;
            }
            Tag::TableRow => self.column = 0,
            Tag::TableCell => {
                self.end_line();
                self.mark = self.roff.len();
            }
            Tag::Emphasis => self.roff += "\\fI",
            Tag::Strong => self.roff += "\\fB",
            Tag::Link { dest_url, .. } => {
                self.linked_file = dest_url.split('#').next().unwrap_or_default().to_owned();
            }
            _ => {}
        }
    }

    fn end(&mut self, tag: TagEnd) {
        match tag {
            TagEnd::CodeBlock => self.request(".fi\n.RE"),
            TagEnd::List(_) => {
                self.lists.pop();
                if !self.lists.is_empty() {
                    self.request(".RE");
                }
            }
            TagEnd::TableHead => self.in_table_head = false,
            TagEnd::TableCell => self.end_cell(),
            TagEnd::Emphasis | TagEnd::Strong => self.roff += "\\fR",
            TagEnd::Link => {
                let file = std::mem::take(&mut self.linked_file);
                if !self.roff.ends_with(&escape(&file)) {
                    self.text(&format!(" ({file})"));
                }
            }
            _ => {}
        }
    }

    /// Tables are too wide for a terminal, so a row becomes a paragraph under its first cell.
    fn end_cell(&mut self) {
        let cell = self.roff.split_off(self.mark);
        if self.in_table_head {
            self.headings.push(cell);
            return;
        }
        if self.column == 0 {
            self.request(&format!(".TP\n\\&{cell}"));
        } else if !cell.is_empty() {
            if let Some(heading) = self.headings.get(self.column)
                && self.headings.len() > 2
            {
                self.roff += &format!("\\fI{heading}:\\fR ");
            }
            self.roff += &cell;
            self.request(".br");
        }
        self.column += 1;
    }

    fn text(&mut self, text: &str) {
        for line in text.split_inclusive('\n') {
            // At the start of a line, a dot would begin a request.
            if line.starts_with('.') {
                self.roff += "\\&";
            }
            self.roff += &escape(line);
        }
    }

    fn request(&mut self, request: &str) {
        self.end_line();
        self.roff += request;
        self.roff.push('\n');
    }

    fn end_line(&mut self) {
        if !self.roff.is_empty() && !self.roff.ends_with('\n') {
            self.roff.push('\n');
        }
    }
}

/// Keeps roff from acting on a character, or from printing a look-alike that cannot be pasted.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        match character {
            '\\' => escaped += "\\e",
            '-' => escaped += "\\-",
            '\'' => escaped += "\\(aq",
            '"' => escaped += "\\(dq",
            '`' => escaped += "\\(ga",
            '^' => escaped += "\\(ha",
            '~' => escaped += "\\(ti",
            _ if character.is_ascii() => escaped.push(character),
            _ => escaped += &format!("\\[u{:04X}]", u32::from(character)),
        }
    }
    escaped
}
