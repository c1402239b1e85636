//! What has to be known about the whole configuration before any part is translated.

use std::collections::{BTreeMap, BTreeSet};

use radgate_pipeline::Section;

use super::stock;
use crate::freeradius::tree::{Block, Item, Setting};

/// In the order in which a request meets them, each with what its subsections are called.
pub(super) const SECTIONS: [(Section, &str); 9] = [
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

pub(super) struct Analysis<'a> {
    /// Named policies, and the groups of modules in `instantiate`. The first of a name counts.
    policies: BTreeMap<String, &'a Block>,
    /// What the sites call, directly or not, without any `-` or `.method`.
    called: BTreeSet<String>,
    called_in_accounting: BTreeSet<String>,
    /// The names of the `Auth-Type` subsections, in lower case.
    pub(super) auth_types: BTreeSet<String>,
    /// The virtual servers that eap modules name.
    inner_sites: Vec<String>,
    /// Whether every tunnel passes its inner reply on.
    pub(super) uses_tunneled_reply: bool,
    /// Whether anything but a stock statement may put an attribute into session-state.
    pub(super) fills_session_state: bool,
}

/// Which requests of an EAP login a site gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TunnelSide {
    Outer,
    Inner,
    Both,
}

impl<'a> Analysis<'a> {
    pub(super) fn of(root: &'a Block) -> Self {
        let eap_methods: Vec<_> = root
            .module_blocks()
            .filter(|module| module.name == "eap")
            .flat_map(Block::inner_blocks)
            .collect();
        let mut tunnels = eap_methods
            .iter()
            .filter(|method| matches!(&*method.name, "peap" | "ttls"));
        let mut analysis = Self {
            policies: BTreeMap::new(),
            called: BTreeSet::new(),
            called_in_accounting: BTreeSet::new(),
            auth_types: BTreeSet::new(),
            inner_sites: eap_methods
                .iter()
                .flat_map(|method| method.inner_settings())
                .filter(|setting| setting.name == "virtual_server")
                .map(Setting::text)
                .collect(),
            uses_tunneled_reply: tunnels.all(|tunnel| {
                let mut settings = tunnel.inner_settings();
                settings.any(|setting| setting.name == "use_tunneled_reply" && setting.is_on())
            }),
            fills_session_state: false,
        };
        for group in root
            .inner_named("instantiate")
            .flat_map(Block::inner_blocks)
        {
            if group.argument.is_some() {
                group.mark_all_read();
                analysis.policies.entry(group.label()).or_insert(group);
            }
        }
        for section in root.inner_named("policy") {
            section.mark_all_read();
            for policy in section.inner_blocks() {
                analysis.policies.entry(policy.label()).or_insert(policy);
            }
        }
        let sections: Vec<_> = root
            .server_parts()
            .filter(|block| is_section_name(&block.name))
            .collect();
        for block in sections.iter().flat_map(|section| section.inner_blocks()) {
            if block.name.eq_ignore_ascii_case("Auth-Type") {
                analysis.auth_types.insert(block.label().to_lowercase());
            }
        }
        let accounting = sections.iter().filter(|block| block.name == "accounting");
        analysis.called_in_accounting = analysis.calls_from(accounting.copied().collect());
        analysis.called = analysis.calls_from(sections);
        analysis.fills_session_state |= root.inner_named("modules").any(maps_to_session_state);
        analysis
    }

    pub(super) fn policy(&self, name: &str) -> Option<&'a Block> {
        self.policies.get(name).copied()
    }

    pub(super) fn side_of(&self, site: &str) -> TunnelSide {
        let is_inner = self.inner_sites.iter().any(|inner| inner == site);
        if self.inner_sites.is_empty() || (is_inner && site == "default") {
            TunnelSide::Both
        } else if is_inner {
            TunnelSide::Inner
        } else {
            TunnelSide::Outer
        }
    }

    fn is_called(&self, name: &str) -> bool {
        self.called.contains(name)
    }

    pub(super) fn is_called_in_accounting(&self, name: &str) -> bool {
        self.called_in_accounting.contains(name)
    }

    pub(super) fn unreached_policies(&self) -> impl Iterator<Item = &'a Block> {
        let all = self.policies.iter();
        all.filter(|(name, _)| !self.is_called(split_call(name).0))
            .map(|(_, policy)| *policy)
    }

    /// The names that these blocks call, through any named policies.
    fn calls_from(&mut self, mut pending: Vec<&'a Block>) -> BTreeSet<String> {
        let mut called = BTreeSet::new();
        while let Some(block) = pending.pop() {
            let is_switched_off = block.name == "if" && block.label() == "(0)";
            if is_switched_off || stock::statement(block).is_some() {
                continue;
            }
            if block.name == "update" {
                self.fills_session_state |=
                    block.label().contains("session-state") || maps_to_session_state(block);
                continue;
            }
            for item in &block.items {
                if let Item::Block(inner) = item {
                    pending.push(inner);
                }
                let (name, _) = split_call(item.name());
                if called.insert(name.to_owned()) {
                    let variants = self
                        .policies
                        .range(name.to_owned()..)
                        .take_while(|(variant, _)| variant.starts_with(name))
                        .filter(|(variant, _)| split_call(variant).0 == name);
                    pending.extend(variants.map(|(_, policy)| *policy));
                }
            }
        }
        called
    }
}

/// `-sql.authorize` is `sql` and `authorize`.
pub(crate) fn split_call(written: &str) -> (&str, Option<&str>) {
    let written = written.strip_prefix('-').unwrap_or(written);
    match written.rsplit_once('.') {
        Some((name, method)) if is_section_name(method) => (name, Some(method)),
        _ => (written, None),
    }
}

fn maps_to_session_state(block: &Block) -> bool {
    block.items.iter().any(|item| match item {
        Item::Setting(setting) => setting.name.contains("session-state"),
        Item::Block(inner) => maps_to_session_state(inner),
    })
}

/// Whether a value or a condition in the block holds `%{0}` to `%{9}`.
pub(super) fn reads_captures(block: &Block) -> bool {
    let has_capture = |text: &str| {
        let mut openings = text.split("%{").skip(1);
        openings.any(|rest| rest.starts_with(|first: char| first.is_ascii_digit()))
    };
    block.argument.iter().any(|value| has_capture(&value.raw))
        || block.items.iter().any(|item| match item {
            Item::Setting(setting) => setting.value.iter().any(|value| has_capture(&value.raw)),
            Item::Block(inner) => reads_captures(inner),
        })
}

pub(crate) fn is_section_name(name: &str) -> bool {
    name == "session" || SECTIONS.iter().any(|(section, _)| section.name() == name)
}
