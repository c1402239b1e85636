//! The `policy` module of 2.x. Its language is ours, so its files are only copied.

use std::cell::RefCell;
use std::path::Path;
use std::sync::LazyLock;

use radgate_pipeline::Section;
use regex::bytes::{Captures, Regex};

use super::builder::{Conversion, FileCopier, InstanceBuilder};
use crate::findings::Impact;
use crate::freeradius::raddb::{Include, lines, pattern, place_in};

static DEFINITION: LazyLock<Regex> = LazyLock::new(|| pattern(r"^\s*policy\s+([\w.:-]+)"));
static MODULE_LIST: LazyLock<Regex> = LazyLock::new(|| pattern(r#"^(\s*module\s+)"([^"]+)""#));
static LISTED_NAME: LazyLock<Regex> = LazyLock::new(|| pattern(r"^\s*([\w.-]+)\s*(?:#.*)?$"));

#[derive(Default)]
struct Found {
    policies: RefCell<Vec<String>>,
    calls: RefCell<Vec<String>>,
}

pub(super) fn convert(mut builder: InstanceBuilder) -> Conversion {
    let Some(setting) = builder.block.first_of(&["filename"]) else {
        return builder.leave_out(Impact::Blocking, "give it a `filename`, and import again");
    };
    // The plain name is for what unlang becomes.
    if builder.name == "policy" {
        builder.name = "rlm_policy".into();
    }
    let (source, target) = (builder.locate(setting), format!("{}.txt", builder.name));
    let found = Found::default();
    FileCopier::make(
        &mut builder,
        &source,
        &setting.place,
        &target,
        &|copier, path, text| found.rewrite(copier, path, text),
    );
    builder.put("filename", target);
    let policies = found.policies.into_inner();
    let is_defined = |section: Section| policies.iter().any(|name| name == section.name());
    let sections: Vec<_> = Section::ALL
        .into_iter()
        .filter(|section| is_defined(*section) || section.variant_of().is_some_and(is_defined))
        .collect();
    let mut conversion = builder.finish("policy", &sections);
    conversion.calls = found.calls.into_inner();
    conversion
}

impl Found {
    fn rewrite(&self, copier: &mut FileCopier, source: &Path, text: &[u8]) -> Vec<u8> {
        let raddb = copier.builder.reader.raddb;
        report_early_returns(copier.builder, source, text);
        let mut copy = Vec::new();
        for (line, number) in lines(text).zip(1..) {
            let place = place_in(source, number, raddb);
            self.policies
                .borrow_mut()
                .extend(first_group(&DEFINITION, line));
            if let Some(include) = Include::read(line) {
                for path in include.paths(source, raddb) {
                    let name = copier.include(&path, &place, &|copier, path, text| {
                        self.rewrite(copier, path, text)
                    });
                    copy.extend(format!("include \"{name}\"\n").bytes());
                }
                continue;
            }
            let line = MODULE_LIST.replace(line, |found: &Captures| {
                let list = Include {
                    written: String::from_utf8_lossy(&found[2]).into_owned(),
                    is_optional: false,
                };
                let path = list.paths(source, raddb).pop().unwrap_or_default();
                let name = copier.include(&path, &place, &|_, _, text| {
                    let names = lines(text).filter_map(|line| first_group(&LISTED_NAME, line));
                    self.calls.borrow_mut().extend(names);
                    text.to_vec()
                });
                [&found[1], format!("\"{name}\"").as_bytes()].concat()
            });
            copy.extend(line.iter());
            copy.push(b'\n');
        }
        copy
    }
}

fn report_early_returns(builder: &InstanceBuilder, source: &Path, text: &[u8]) {
    for early in radgate_policy::early_returns(text) {
        let impact = if early.skips_a_refusal {
            Impact::Blocking
        } else {
            Impact::Replaced
        };
        builder.report(
            impact,
            &place_in(source, early.line, builder.reader.raddb),
            format!(
                "this `return` now ends its policy, where FreeRADIUS carried on at line {}",
                early.next_line
            ),
            "if the rest is to run, remove it from the copy",
        );
    }
}

fn first_group(pattern: &Regex, line: &[u8]) -> Option<String> {
    Some(String::from_utf8_lossy(&pattern.captures(line)?[1]).into_owned())
}
