//! A virtual server's sections, and their subsections such as `Post-Auth-Type REJECT`.

use std::collections::BTreeSet;

use radgate_pipeline::Section;
use radgate_radius::text::escaped;
use radgate_source::Place;
use toml::{Table, Value};

use super::analysis::{SECTIONS, split_call};
use super::operand::quoted;
use super::policies::{group_text, site_text};
use super::statement::{Condition, Statement};
use super::translator::{Body, Site, Translator};
use crate::findings::Impact;
use crate::freeradius::modules::Instance;
use crate::freeradius::tree::{Block, Item};
use crate::output::{plain_name, unused_name};

impl Translator<'_> {
    /// The table for `[sections]` or `[sites.NAME]`.
    pub(crate) fn site(&mut self, name: &str, server: &Block) -> Table {
        self.context.side = self.context.analysis.side_of(name);
        self.context.site_name = name.to_owned();
        let name = plain_name(name);
        let mut site = Site {
            instance: unused_name(&format!("site-{name}"), |name| {
                self.policies.is_instance(name)
            }),
            name,
            ..Site::default()
        };
        for (section, keyword) in SECTIONS {
            let blocks = server.blocks(section.name());
            blocks.iter().for_each(|block| block.mark_all_read());
            if let Some(block) = blocks.first() {
                self.section(&mut site, section, keyword, block);
            }
            for repeated in blocks.iter().skip(1) {
                let what = format!("FreeRADIUS reads only the first `{section}` section");
                self.context.findings.not_needed(&repeated.place, what);
            }
        }
        for block in server.blocks("session") {
            block.mark_all_read();
            self.session(&mut site, block);
        }
        if site.lists.contains_key(&Section::Authorize) {
            for counter in self.context.modules.tested_counters() {
                site.add_first(Section::Authorize, counter);
            }
        }
        if !site.groups.is_empty() {
            let text = site_text(&site.groups, &site.calls);
            self.policies
                .add_site_file(&site.instance, &site.name, &text);
        }
        site.lists.retain(|_, entries| !entries.is_empty());
        let lists = site.lists.into_iter();
        let mut table = Table::from_iter(
            lists.map(|(section, list)| (section.to_string(), Value::Array(list))),
        );
        // FreeRADIUS 3 refuses a method whose module a site does not list.
        if !self.context.is_version_2 && !table.is_empty() {
            table.insert("implicit_authentication".into(), false.into());
        }
        table
    }

    fn section(&mut self, site: &mut Site, section: Section, keyword: &str, block: &Block) {
        if section == Section::Authenticate {
            let entries = self.authenticate(site, block);
            return site.list_of(section).extend(entries);
        }
        let is_subsection = |block: &Block| block.name.eq_ignore_ascii_case(keyword);
        let items: Vec<_> = block
            .items
            .iter()
            .filter(|item| !matches!(item, Item::Block(inner) if is_subsection(inner)))
            .collect();
        let chosen: Vec<_> = block
            .inner_blocks()
            .filter(|inner| is_subsection(inner) && is_second_pass(section, inner))
            .collect();
        let file = format!("{}-{}", site.name, keyword.to_lowercase());
        let second_pass_instance = unused_name(&format!("site-{file}"), |name| {
            self.policies.is_instance(name)
        });
        site.second_pass_instance =
            Some(second_pass_instance.clone()).filter(|_| !chosen.is_empty());
        let body = self.body(site, section, block, &items);

        let mut failures = Vec::new();
        for inner in block.inner_blocks().filter(|inner| is_subsection(inner)) {
            match (section, &*inner.label().to_lowercase()) {
                _ if inner.items.is_empty() || is_second_pass(section, inner) => {}
                (Section::PostAuth, "reject") => {
                    let body = self.whole_body(site, Section::PostAuthReject, inner);
                    self.list(site, Section::PostAuthReject, &inner.place, body, false);
                }
                (Section::PostProxy, "fail" | "fail-authentication" | "fail-accounting") => {
                    failures.push(inner);
                }
                _ => self.leave_out(inner),
            }
        }
        self.list(site, section, &block.place, body, !chosen.is_empty());
        if let Some(text) = self.second_pass(site, section, keyword, &chosen) {
            self.policies
                .add_site_file(&second_pass_instance, &file, &text);
            site.list_of(section).push(second_pass_instance.into());
        }
        self.proxy_failures(site, failures);
    }

    /// With `has_second_pass`, an entry follows that an `ok = return` in the body must not skip.
    fn list(
        &mut self,
        site: &mut Site,
        section: Section,
        place: &Place,
        body: Body,
        has_second_pass: bool,
    ) {
        if site.lists.contains_key(&section) {
            return self.context.findings.add(
                Impact::LeftOut,
                place,
                "this subsection is repeated",
                "merge the two",
            );
        }
        let has_actions =
            |each: &Statement| matches!(each, Statement::Step(_, actions) if !actions.is_empty());
        let entries = if has_second_pass && body.statements.iter().any(has_actions) {
            None
        } else {
            self.policies.as_list(&body.statements, &body.calls)
        };
        let entries = entries.unwrap_or_else(|| {
            site.groups
                .push(group_text(section.name(), place, &body.statements));
            site.calls.extend(body.calls);
            vec![site.instance.as_str().into()]
        });
        site.lists.insert(section, entries);
    }

    /// The file that runs the subsection that Autz-Type or Acct-Type names.
    fn second_pass(
        &mut self,
        site: &mut Site,
        section: Section,
        attribute: &str,
        blocks: &[&Block],
    ) -> Option<String> {
        let first = blocks.first()?;
        if section == Section::Accounting {
            self.context.findings.replaced(
                &first.place,
                "a record is acknowledged even if its `Acct-Type` gives `noop`",
                "give `fail` where it must not be",
            );
        }
        let (mut arms, mut calls) = (Vec::new(), BTreeSet::new());
        for block in blocks {
            let name = quoted(&block.label().to_lowercase());
            let test = format!("\"%{{tolower:%{{control:{attribute}}}}}\" == {name}");
            let body = self.whole_body(site, section, block);
            arms.push((Condition::test(test), body.statements));
            calls.extend(body.calls);
        }
        let otherwise = Vec::new();
        let group = group_text(
            section.name(),
            &first.place,
            &[Statement::If { arms, otherwise }],
        );
        Some(site_text(&[group], &calls))
    }

    /// `Post-Proxy-Type Fail`, and its variants for each type of packet.
    fn proxy_failures(&mut self, site: &mut Site, blocks: Vec<&Block>) {
        let Some(first) = blocks.first() else {
            return;
        };
        let (mut arms, mut otherwise, mut calls) = (Vec::new(), Vec::new(), BTreeSet::new());
        for block in &blocks {
            let body = self.whole_body(site, Section::PostProxyFail, block);
            calls.extend(body.calls);
            let packet = match &*block.label().to_lowercase() {
                "fail-authentication" => "Access-Request",
                "fail-accounting" => {
                    self.context.findings.left_out(
                        &block.place,
                        "a record that no home server took is not acknowledged, so its NAS sends it again",
                        "the `spool` module acknowledges a record and delivers it later",
                    );
                    "Accounting-Request"
                }
                _ => {
                    otherwise = body.statements;
                    continue;
                }
            };
            arms.push((
                Condition::test(format!("Packet-Type == {packet}")),
                body.statements,
            ));
        }
        let statements = if arms.is_empty() {
            otherwise
        } else {
            vec![Statement::If { arms, otherwise }]
        };
        let body = Body { statements, calls };
        self.list(site, Section::PostProxyFail, &first.place, body, false);
    }

    /// FreeRADIUS counts sessions in a section of their own. Our module does so in `post-auth`.
    fn session(&self, site: &mut Site, block: &Block) {
        for item in &block.items {
            let (written, place) = (item.name(), item.place());
            let name = split_call(written).0;
            let what = format!("`{}` in `session` is left out", escaped(name.as_bytes()));
            let is_unused = match self.context.modules.type_of(name) {
                Some("radutmp") => !self.context.analysis.is_called_in_accounting(name),
                kind => kind.is_none() && written.starts_with('-'),
            };
            if is_unused {
                self.context
                    .findings
                    .not_needed(place, format!("{what}, since it knew of no sessions"));
                continue;
            }
            match self.context.modules.session_counter(name) {
                Some(Instance::Converted(counter)) => {
                    for section in &counter.sections {
                        site.add_first(*section, &counter.name);
                    }
                }
                Some(Instance::Missing { impact, instead }) => {
                    self.context.findings.add(*impact, place, what, instead);
                }
                _ => {
                    let instead = "list the `sessions` module, which enforces Simultaneous-Use";
                    self.context
                        .findings
                        .add(Impact::Blocking, place, what, instead);
                }
            }
        }
    }

    fn leave_out(&self, block: &Block) {
        let label = block.label();
        let does_nothing = matches!(&block.items[..], [Item::Setting(only)] if only.name == "ok");
        let (impact, instead) = match &*label.to_lowercase() {
            _ if does_nothing => (Impact::NotNeeded, ""),
            "challenge" => (
                Impact::LeftOut,
                "edit the reply in `authorize`: no section runs for a challenge",
            ),
            "client-lost" => (
                Impact::LeftOut,
                "watch the log for logins that were abandoned",
            ),
            "status-server" => (Impact::LeftOut, "radgate answers Status-Server itself"),
            "new-tls-connection" => (Impact::Blocking, "give each client its `certificate_name`"),
            _ => (
                Impact::Blocking,
                "move it into the section, under an `if` on a Tmp- attribute",
            ),
        };
        let what = format!("`{} {}` is left out", block.name, escaped(label.as_bytes()));
        self.context
            .findings
            .add(impact, &block.place, what, instead);
    }
}

/// Whether the subsection runs after its section, for a request whose control list names it.
fn is_second_pass(section: Section, block: &Block) -> bool {
    let name = block.label().to_lowercase();
    matches!(section, Section::Authorize | Section::Accounting)
        && !matches!(&*name, "new-tls-connection" | "status-server")
        && !block.items.is_empty()
}
