//! `realm` blocks, with pools or in the old form that names hosts.

use std::collections::HashSet;

use radgate_pipeline::matching::{PERL_MARK, looks_like_perl};

use super::homes::{RESPONSE_WINDOW, with_port};
use super::{Converter, Traffic, by_name};
use crate::entry::Entry;
use crate::findings::Weight;
use crate::tree::Block;

/// The pools for logins and for accounting.
type Routes = (Option<String>, Option<String>);

impl Converter<'_> {
    pub(super) fn realms(&mut self) {
        let is_proxying = self.root.switch(&["proxy_requests"]).unwrap_or(true);
        let mut by_name = by_name(self.root, &["realm"]);
        let mut names = HashSet::new();
        // The order decides among regexes.
        for first in self.root.blocks("realm") {
            let Some(blocks) = by_name.remove(&first.label()) else {
                continue;
            };
            let mut realm = Entry::new(self.name_of(first), &first.place);
            if !names.insert(realm.name.to_lowercase()) {
                let what =
                    "an earlier realm has this name in other letter case, and stands for both";
                self.reader.findings.blocking(
                    &first.place,
                    what,
                    "see that it is the one that you want",
                );
                blocks.iter().for_each(|block| block.mark_all_read());
                continue;
            }
            let routes = if !is_proxying {
                blocks.iter().for_each(|block| block.mark_all_read());
                (None, None)
            } else if first.any(&["authhost", "accthost"]).is_some() {
                self.old_routes(&blocks)
            } else {
                self.routes(first)
            };
            self.route(&mut realm, routes);
            if realm.name == "DEFAULT" && realm.table.contains_key("pool") {
                realm.put("takes_unknown_realms", true);
            }
            if first.setting("nostrip").is_some() {
                realm.put("strip", false);
            }
            for block in blocks {
                block.pass_over(&["nostrip", "strip", "hints"]);
            }
            self.proxy.realms.push(realm);
        }
    }

    fn name_of(&self, realm: &Block) -> String {
        let origin = self.reader.origin;
        let written = realm.argument.as_ref().map_or("", |name| &name.raw);
        let Some(regex) = written.strip_prefix('~') else {
            return realm.label();
        };
        let regex = if origin.doubles_backslashes {
            regex.replace(r"\\", r"\")
        } else {
            regex.to_owned()
        };
        let is_perl = !origin.is_version_2 && looks_like_perl(regex.as_bytes());
        format!("~{}{regex}", if is_perl { PERL_MARK } else { "" })
    }

    fn route(&mut self, realm: &mut Entry, (logins, accounting): Routes) {
        match &logins {
            Some(pool) => realm.put("pool", &**pool),
            None if accounting.is_some() => {
                let what = format!(
                    "the realm `{}` is local, and so is its accounting now",
                    realm.name
                );
                let instead = "in `accounting`, set control:Proxy-To-Realm to \"pool:NAME\"";
                return self.reader.findings.left_out(&realm.place, what, instead);
            }
            None => {}
        }
        if logins != accounting {
            self.proxy.detours.push((realm.name.clone(), accounting));
        }
    }

    fn routes(&mut self, realm: &Block) -> Routes {
        let instead =
            "move what it did into the site that takes the request, under a test of Realm";
        self.reader
            .findings
            .lacks(Weight::Blocking, realm.any(&["virtual_server"]), instead);
        let instead = "CoA goes to the realm's own pool: set `coa_address` for its servers";
        self.reader
            .findings
            .lacks(Weight::LeftOut, realm.any(&["coa_pool"]), instead);
        let (logins, accounting) = (
            realm.any(&["auth_pool", "pool"]),
            realm.any(&["acct_pool", "pool"]),
        );
        let pool = logins.and_then(|named| self.pool(named, Traffic::Logins));
        if let Some(named) = logins.filter(|named| pool.is_none() && named.name == "auth_pool") {
            let what = format!(
                "the realm `{}` has no pool for logins, and is local",
                realm.label()
            );
            self.reader
                .findings
                .blocking(&named.place, what, "give it one, or reject its users");
        }
        (
            pool,
            accounting.and_then(|named| self.pool(named, Traffic::Accounting)),
        )
    }

    /// Each block of the same name adds a server.
    fn old_routes(&mut self, blocks: &[&Block]) -> Routes {
        let (mut logins, mut accounting) = (Vec::new(), Vec::new());
        for block in blocks {
            block.pass_over(&["type", "secret", "ldflag"]);
            let (auth, acct) = (
                host_of(block, "authhost", 1812),
                host_of(block, "accthost", 1813),
            );
            let Some((host, port)) = auth.as_ref().or(acct.as_ref()) else {
                continue;
            };
            let Some(secret) = self.reader.required_secret(block) else {
                let what = format!("the realm `{}` may now be local", block.label());
                self.reader.findings.blocking(
                    &block.place,
                    what,
                    "give it a pool, or reject its users",
                );
                continue;
            };
            let mut home = Entry::new(host, &block.place);
            home.put("address", with_port(host, *port));
            if let Some((acct_host, acct_port)) = &acct
                && (acct_host, *acct_port) != (host, port.saturating_add(1))
            {
                home.put("acct_address", with_port(acct_host, *acct_port));
            }
            home.put("secret", secret);
            home.put_seconds("response_window", Some(RESPONSE_WINDOW), 5);
            home.put("status_check", "none");
            self.allow_return(host, &mut home);
            let settings = home.table.to_string();
            let twin = self.old_homes.get(&settings).cloned();
            let name = twin.unwrap_or_else(|| self.add_home(home));
            self.old_homes.insert(settings, name.clone());
            for (servers, host) in [(&mut logins, &auth), (&mut accounting, &acct)] {
                if host.is_some() && !servers.contains(&name) {
                    servers.push(name.clone());
                }
            }
        }
        let pool = self.old_pool(blocks[0], "", &logins);
        if logins == accounting {
            (pool.clone(), pool)
        } else {
            (pool, self.old_pool(blocks[0], "-acct", &accounting))
        }
    }

    fn old_pool(&mut self, realm: &Block, suffix: &str, servers: &[String]) -> Option<String> {
        let mut pool = Entry::new(format!("{}{suffix}", realm.label()), &realm.place);
        if realm.text("ldflag").as_deref() == Some("round_robin") {
            pool.put("type", "load-balance");
        }
        pool.put("servers", servers.to_vec());
        (!servers.is_empty()).then(|| self.add_pool(pool))
    }
}

/// `HOST` or `HOST:PORT`. `None` if it is absent or `LOCAL`.
fn host_of(realm: &Block, key: &str, usual_port: u16) -> Option<(String, u16)> {
    let text = realm.any(&[key])?.text();
    let split = text
        .rsplit_once(':')
        .filter(|(host, _)| !host.contains(':') || host.ends_with(']'))
        .and_then(|(host, port)| Some((host, port.parse().ok()?)));
    let (host, port) = split.unwrap_or((&text, usual_port));
    (host != "LOCAL").then(|| (host.trim_matches(['[', ']']).into(), port))
}
