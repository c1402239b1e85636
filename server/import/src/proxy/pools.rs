//! `home_server_pool` blocks.

use super::homes::takes;
use super::{Converter, Traffic};
use crate::entry::Entry;
use crate::findings::Weight;
use crate::tree::{Block, Setting};

impl Converter<'_> {
    /// Our name for the pool that a realm's setting names.
    pub(super) fn pool(&mut self, named: &Setting, traffic: Traffic) -> Option<String> {
        let namesakes = self
            .pool_blocks
            .get(&named.text())
            .cloned()
            .unwrap_or_default();
        let fitting = namesakes.iter().find(|pool| self.pool_takes(pool, traffic));
        let Some(block) = fitting else {
            if namesakes.is_empty() {
                let what = format!("there is no pool `{}`", named.text());
                self.reader
                    .findings
                    .blocking(&named.place, what, "add it, or the realm is local");
            }
            return None;
        };
        if let Some(known) = self.converted.get(&block.place) {
            return known.clone();
        }
        block.is_read.set(true);
        let name = self
            .read_pool(block, traffic)
            .map(|pool| self.add_pool(pool));
        self.converted.insert(block.place.clone(), name.clone());
        name
    }

    pub(super) fn add_pool(&mut self, mut pool: Entry) -> String {
        let name = self.pool_names.claim(&pool.name);
        pool.name.clone_from(&name);
        self.proxy.pools.push(pool);
        name
    }

    /// A server without an address takes whatever its pool is used for.
    fn pool_takes(&self, pool: &Block, traffic: Traffic) -> bool {
        let first = pool
            .text("home_server")
            .and_then(|name| self.home_block(&name, traffic));
        first.is_none_or(|home| takes(home, traffic) || home.setting("virtual_server").is_some())
    }

    fn read_pool(&mut self, block: &Block, traffic: Traffic) -> Option<Entry> {
        let reader = self.reader;
        let mut pool = Entry::new(block.label(), &block.place);
        let kind = block.text("type").map(|kind| kind.replace('_', "-"));
        let mut members = block.settings("home_server");
        match kind.as_deref() {
            None | Some("fail-over") => members.extend(block.any(&["fallback"])),
            Some(kind) => {
                pool.put(
                    "type",
                    if kind == "round-robin" {
                        "load-balance"
                    } else {
                        kind
                    },
                );
                let instead = "handle that case in `post-proxy-fail`";
                reader
                    .findings
                    .lacks(Weight::LeftOut, block.any(&["fallback"]), instead);
            }
        }
        let instead =
            "move its pre-proxy and post-proxy into the sites that proxy, under a test of Realm";
        reader
            .findings
            .lacks(Weight::Blocking, block.any(&["virtual_server"]), instead);
        let mut servers = Vec::new();
        for member in members {
            let Some(home) = self.home_block(&member.text(), traffic) else {
                let what = format!("there is no home server `{}`", member.text());
                reader
                    .findings
                    .left_out(&member.place, what, "add it to radiusd.toml");
                continue;
            };
            let name = self.home(home).filter(|name| !servers.contains(name));
            servers.extend(name);
        }
        if servers.is_empty() {
            let what = format!(
                "the pool `{}` has no server left, so its realms are local",
                pool.name
            );
            reader.findings.blocking(
                &block.place,
                what,
                "give them a pool, or reject their users",
            );
            return None;
        }
        pool.put("servers", servers);
        Some(pool)
    }
}
