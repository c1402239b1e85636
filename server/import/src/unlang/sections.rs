//! A virtual server's sections, and their subsections such as `Post-Auth-Type REJECT`.

use std::collections::{BTreeMap, BTreeSet};

use radgate_pipeline::Section;
use radgate_radius::text::escaped;
use radgate_source::Place;
use toml::{Table, Value};

use super::Translator;
use super::files::{group_text, site_text};
use super::logic::Logic;
use super::operand::quoted;
use super::statement::Statement;
use super::walk::Walk;
use crate::findings::Weight;
use crate::names::{plain_name, unused_name};
use crate::tree::{Block, Item};

/// In the order in which a request meets them, each with what its subsections are called.
const SECTIONS: [(Section, &str); 9] = [
    (Section::Authorize, "Autz-Type"),
    (Section::Authenticate, "Auth-Type"),
    (Section::PreProxy, "Pre-Proxy-Type"),
    (Section::PostProxy, "Post-Proxy-Type"),
    (Section::PostAuth, "Post-Auth-Type"),
    (Section::Preacct, "Pre-Acct-Type"),
    (Section::Accounting, "Acct-Type"),
    (Section::RecvCoa, "Recv-CoA-Type"),
    (Section::SendCoa, "Send-CoA-Type"),
];

pub(crate) fn is_processing(name: &str) -> bool {
    name == "session" || SECTIONS.iter().any(|(section, _)| section.name() == name)
}

/// A site while it is being translated.
#[derive(Default)]
pub(super) struct Site {
    name: String,
    /// The instance that runs `groups`.
    instance: String,
    lists: BTreeMap<Section, Vec<Value>>,
    groups: Vec<String>,
    calls: BTreeSet<String>,
    /// The kinds of store that `authorize` always runs.
    has_looked_up: Vec<String>,
    /// The instance for the subsections of the section that is being translated.
    sequel: Option<String>,
}

/// Statements, and the named policies that they call.
#[derive(Default)]
pub(super) struct Body {
    pub(super) statements: Vec<Statement>,
    pub(super) calls: BTreeSet<String>,
}

impl Translator<'_> {
    /// The table for `[sections]` or `[sites.NAME]`.
    pub(crate) fn site(&mut self, name: &str, server: &Block) -> Table {
        self.side = self.survey.side_of(name);
        let name = plain_name(name);
        let mut site = Site {
            instance: unused_name(&format!("site-{name}"), |name| self.is_instance(name)),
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
                self.findings.needless(&repeated.place, what);
            }
        }
        for block in server.blocks("session") {
            block.mark_all_read();
            self.session(&mut site, block);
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
        if !self.is_version_2 && !table.is_empty() {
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
        let sequel = unused_name(&format!("site-{file}"), |name| self.is_instance(name));
        site.sequel = Some(sequel.clone()).filter(|_| !chosen.is_empty());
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
            self.policies.add_site_file(&sequel, &file, &text);
            site.list_of(section).push(sequel.into());
        }
        self.proxy_failures(site, failures);
    }

    pub(super) fn whole_body(&mut self, site: &mut Site, section: Section, block: &Block) -> Body {
        self.body(site, section, block, &Vec::from_iter(&block.items))
    }

    pub(super) fn body(
        &mut self,
        site: &mut Site,
        section: Section,
        block: &Block,
        items: &[&Item],
    ) -> Body {
        let mut walk = Walk::new(self, section, block);
        use Section::{Authenticate, Authorize, PostAuth, PostAuthReject, PostProxy, PreProxy};
        if let Authorize | Authenticate | PreProxy | PostProxy | PostAuth | PostAuthReject = section
        {
            walk.has_looked_up.clone_from(&site.has_looked_up);
        }
        walk.sequel = site.sequel.take();
        let statements = walk.statements(items);
        if block.name == "authorize" {
            walk.has_looked_up
                .truncate(walk.looked_up_at_exit.unwrap_or(usize::MAX));
            site.has_looked_up = walk.has_looked_up;
        }
        let calls = walk.called;
        Body { statements, calls }
    }

    /// With `has_sequel`, an entry follows that an `ok = return` in the body must not skip.
    fn list(
        &mut self,
        site: &mut Site,
        section: Section,
        place: &Place,
        body: Body,
        has_sequel: bool,
    ) {
        if site.lists.contains_key(&section) {
            return self.findings.add(
                Weight::LeftOut,
                place,
                "this subsection is repeated",
                "merge the two",
            );
        }
        let has_actions =
            |each: &Statement| matches!(each, Statement::Step(_, actions) if !actions.is_empty());
        let entries = if has_sequel && body.statements.iter().any(has_actions) {
            None
        } else {
            self.as_list(&body.statements, &body.calls)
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
            self.findings.replaced(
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
            arms.push((Logic::test(test), body.statements));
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
                    self.findings.left_out(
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
                Logic::test(format!("Packet-Type == {packet}")),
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

    fn leave_out(&self, block: &Block) {
        let label = block.label();
        let does_nothing = matches!(&block.items[..], [Item::Setting(only)] if only.name == "ok");
        let (weight, instead) = match &*label.to_lowercase() {
            _ if does_nothing => (Weight::Needless, ""),
            "challenge" => (
                Weight::LeftOut,
                "edit the reply in `authorize`: no section runs for a challenge",
            ),
            "client-lost" => (
                Weight::LeftOut,
                "watch the log for logins that were abandoned",
            ),
            "status-server" => (Weight::LeftOut, "radgate answers Status-Server itself"),
            "new-tls-connection" => (Weight::Blocking, "give each client its `certificate_name`"),
            _ => (
                Weight::Blocking,
                "move it into the section, under an `if` on a Tmp- attribute",
            ),
        };
        let what = format!("`{} {}` is left out", block.name, escaped(label.as_bytes()));
        self.findings.add(weight, &block.place, what, instead);
    }
}

impl Site {
    fn list_of(&mut self, section: Section) -> &mut Vec<Value> {
        self.lists.entry(section).or_default()
    }

    /// At the head, where no `return` can skip it.
    pub(super) fn add_first(&mut self, section: Section, module: &str) {
        let (entries, entry) = (self.list_of(section), Value::from(module));
        if !entries.contains(&entry) {
            entries.insert(0, entry);
        }
    }
}

/// Whether the subsection runs after its section, for a request whose control list names it.
fn is_second_pass(section: Section, block: &Block) -> bool {
    let name = block.label().to_lowercase();
    matches!(section, Section::Authorize | Section::Accounting)
        && !matches!(&*name, "new-tls-connection" | "status-server")
        && !block.items.is_empty()
}
