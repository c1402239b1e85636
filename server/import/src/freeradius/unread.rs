//! Reports each setting that no other part has dealt with, so that none is dropped silently.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use radgate_source::Place;
use regex::Regex;

use super::tree::{Block, Item, Setting};
use crate::findings::{Findings, Impact};

/// Settings and blocks that tune FreeRADIUS itself, and decide nothing about a login.
static TUNING: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        "^(limit|performance|pool|coa|thread|trigger|recv_buff|nonblock|max_attributes\
         |allow_core_dumps|allow_vulnerable_openssl|nas_?type|login|password|response_window\
         |response_timeouts|no_response_fail|(check|status_check)_timeout|historic_average_window\
         |retry_(delay|count)|dead_time|wake_all_if_all_dead|synchronous|post_proxy_authorize\
         |fragment_size|include_length|dh_file|random_file|ecdh_curve|auto_chain|connect_timeout\
         |cipher_server_preference|ca_path_reload_interval)$",
    )
});
/// Names that keep somebody out, unless they are switched off.
static RESTRICTS_WHEN_ON: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        "require|check|verif|valid|den(y|ied)|reject|restrict|filter|access|only|enforce|strict\
         |forbid|block|disable|expir|lock|group|member|cert|crl|ocsp|tls|ssl|virtual_server",
    )
});
/// Names that keep somebody out, unless they are switched on.
static RESTRICTS_WHEN_OFF: LazyLock<Regex> = LazyLock::new(|| pattern("allow|permit|accept"));

struct Reporter<'a> {
    findings: &'a Findings,
    /// For each file, the first of its harmless settings and the names of all.
    harmless: BTreeMap<&'a str, (&'a Place, BTreeSet<&'a str>)>,
}

pub(crate) fn report(root: &Block, findings: &Findings) {
    let mut reporter = Reporter {
        findings,
        harmless: BTreeMap::new(),
    };
    for item in &root.items {
        match item {
            // At the top there are only paths, tuning and the admin's own variables.
            Item::Setting(setting) if !setting.is_read.get() && setting.value.is_some() => {
                reporter.note_harmless(&setting.name, &setting.place);
            }
            item => reporter.visit(item, root),
        }
    }
    for (place, names) in reporter.harmless.into_values() {
        let names = Vec::from_iter(names).join("`, `");
        let what = format!("these only tune or locate FreeRADIUS itself: `{names}`");
        findings.not_needed(place, what);
    }
}

impl<'a> Reporter<'a> {
    fn visit(&mut self, item: &'a Item, outer: &Block) {
        match item {
            Item::Block(block) if block.is_read.get() => {
                return block.items.iter().for_each(|item| self.visit(item, block));
            }
            _ if is_read(item) => return,
            _ => {}
        }
        let (name, place) = (item.name(), item.place());
        if TUNING.is_match(name) && (name != "password" || outer.name == "client") {
            return self.note_harmless(name, place);
        }
        let what = match &*outer.name {
            "" => format!("`{name}` is not carried over"),
            outer => format!("`{name}` in `{outer}` is not carried over"),
        };
        // FreeRADIUS itself ignores a client's other settings, which are there for policies to
        // read.
        let (impact, instead) = if may_restrict(item) && outer.name != "client" {
            (
                Impact::Blocking,
                "see whether it kept anyone out, and do that in a policy",
            )
        } else {
            (Impact::LeftOut, "see whether you need what it did")
        };
        self.findings.add(impact, place, what, instead);
    }

    fn note_harmless(&mut self, name: &'a str, place: &'a Place) {
        let file = self.harmless.entry(&place.file);
        file.or_insert((place, BTreeSet::new())).1.insert(name);
    }
}

fn is_read(item: &Item) -> bool {
    match item {
        Item::Setting(setting) => setting.is_read.get(),
        Item::Block(block) => block.items.iter().all(is_read),
    }
}

fn may_restrict(item: &Item) -> bool {
    let is_any_of =
        |setting: &Setting, words: &[&str]| words.contains(&&*setting.text().to_lowercase());
    match item {
        // A bare word calls a module or a policy.
        Item::Setting(setting) if setting.value.is_none() => true,
        Item::Setting(setting) if RESTRICTS_WHEN_OFF.is_match(&setting.name) => {
            !is_any_of(setting, &["yes", "true", "on"])
        }
        Item::Setting(setting) => {
            RESTRICTS_WHEN_ON.is_match(&setting.name)
                && !is_any_of(setting, &["no", "false", "off", ""])
        }
        Item::Block(block) => {
            RESTRICTS_WHEN_ON.is_match(&block.name) || block.items.iter().any(may_restrict)
        }
    }
}

fn pattern(text: &str) -> Regex {
    Regex::new(&format!("(?i){text}")).expect("the pattern is a constant")
}
