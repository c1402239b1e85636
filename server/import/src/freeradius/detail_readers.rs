//! The `listen` blocks that read a detail file. Each, with the module that writes that file, is
//! what a spool does here.

use std::sync::LazyLock;

use regex::Regex;

use super::tree::{Block, Setting};
use crate::output::DEFAULT_SITE;

/// The innermost `%{...}`, or a letter such as `%Y`.
static EXPANSION: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"%\{[^{}]*\}|%[A-Za-z]").expect("the pattern is a constant"));

pub(crate) struct DetailReader<'a> {
    pub(crate) listen: &'a Block,
    /// The virtual server that gets the records.
    pub(crate) site: String,
    /// The detail instances whose files it reads.
    pub(crate) writers: Vec<&'a Block>,
}

/// Those that a spool can stand in for. It marks nothing as read.
pub(crate) fn find(root: &Block) -> Vec<DetailReader<'_>> {
    let mut listeners = Vec::new();
    for outer in root.inner_named("server").chain([root]) {
        let own = outer.argument.as_ref().map(|name| name.text());
        for listen in outer.inner_named("listen") {
            let site = text(listen, "virtual_server").or(own.clone());
            listeners.push((listen, site.unwrap_or(DEFAULT_SITE.into())));
        }
    }
    let (readers, others): (Vec<_>, Vec<_>) = listeners
        .into_iter()
        .partition(|(listen, _)| text(listen, "type").as_deref() == Some("detail"));
    let mut found: Vec<DetailReader> = Vec::new();
    for (listen, site) in readers {
        // That may become `[sections]`, which no spool can name.
        if site == DEFAULT_SITE || others.iter().any(|(_, other)| *other == site) {
            continue;
        }
        let Some(pattern) = text(listen, "filename").and_then(|name| glob(&name)) else {
            continue;
        };
        let writers = root.module_blocks().filter(|module| {
            let name = text(module, "filename").or_else(|| text(module, "detailfile"));
            module.name == "detail"
                && name.is_some_and(|name| pattern.is_match(&example_of(name)))
                && !found.iter().any(|earlier| earlier.reads(module))
        });
        let writers: Vec<_> = writers.collect();
        if !writers.is_empty() {
            found.push(DetailReader {
                listen,
                site,
                writers,
            });
        }
    }
    found
}

impl DetailReader<'_> {
    pub(crate) fn reads(&self, module: &Block) -> bool {
        self.writers
            .iter()
            .any(|writer| std::ptr::eq(*writer, module))
    }
}

fn text(block: &Block, name: &str) -> Option<String> {
    let mut settings = block.inner_settings();
    settings
        .find(|setting| setting.name == name)
        .map(Setting::text)
}

fn glob(pattern: &str) -> Option<Regex> {
    let escaped = regex::escape(&pattern.replace("//", "/"));
    let pattern = escaped.replace(r"\*", "[^/]*").replace(r"\?", "[^/]");
    Regex::new(&format!("^{pattern}$")).ok()
}

/// A name that the writer's `filename` could expand to.
fn example_of(mut name: String) -> String {
    while EXPANSION.is_match(&name) {
        name = EXPANSION.replace_all(&name, "0").into_owned();
    }
    name.replace("//", "/")
}
