//! `realm` blocks, with pools or in the old form that names hosts, as `[realms]`.

use std::collections::{BTreeMap, HashSet};

use radgate_pipeline::Section;
use radgate_pipeline::matching::{PERL_MARK, looks_like_perl};
use radgate_radius::text::escaped;
use toml::{Table, Value};

use super::clients::Client;
use super::direct_routes;
use super::home_servers::{HomeServers, RESPONSE_WINDOW, Service, by_name, with_port};
use super::reader::Reader;
use super::tree::Block;
use crate::findings::Impact;
use crate::output::{ConfigTable, File, ModuleConfig, Sections};

const ROUTES_INSTANCE: &str = "accounting-routes";
const ROUTES_FILE: &str = "accounting-routes.txt";
const HOST_KEYS: [&str; 2] = ["authhost", "accthost"];
const POOL_KEYS: [&str; 3] = ["pool", "auth_pool", "acct_pool"];

pub(crate) struct Proxy {
    pub(crate) realms: Vec<ConfigTable>,
    pub(crate) pools: Vec<ConfigTable>,
    pub(crate) home_servers: Vec<ConfigTable>,
    /// The realms whose accounting stays here although their logins do not.
    local_accounting: Vec<String>,
}

struct Converter<'a> {
    root: &'a Block,
    reader: &'a Reader<'a>,
    home_servers: HomeServers<'a>,
    realms: Vec<ConfigTable>,
    local_accounting: Vec<String>,
    /// Our name for each server that a realm names directly, by its settings.
    old_homes: BTreeMap<String, String>,
}

/// The pools for logins and for accounting.
type Routes = (Option<String>, Option<String>);

pub(crate) fn convert(root: &Block, clients: &[Client], reader: &Reader) -> Proxy {
    let mut converter = Converter {
        root,
        reader,
        home_servers: HomeServers::new(root, clients, reader),
        realms: Vec::new(),
        local_accounting: Vec::new(),
        old_homes: BTreeMap::new(),
    };
    // These come first, so that their pools get the names that the policies have for them.
    for (route, is_accounting) in direct_routes::find(root, false) {
        converter.home_servers.direct_pool(&route, is_accounting);
    }
    converter.convert_realms();
    converter.home_servers.report_unused();
    for settings in root.blocks("proxy") {
        let instead = "add the DEFAULT realm's servers to the end of each pool";
        reader.report_unsupported(
            Impact::LeftOut,
            settings.enabled(&["default_fallback"]),
            instead,
        );
    }
    Proxy {
        realms: converter.realms,
        pools: converter.home_servers.pools,
        home_servers: converter.home_servers.servers,
        local_accounting: converter.local_accounting,
    }
}

impl Converter<'_> {
    fn convert_realms(&mut self) {
        let is_proxying = self.root.boolean(&["proxy_requests"]).unwrap_or(true);
        let mut by_name = by_name(self.root, &["realm"]);
        let mut names = HashSet::new();
        // The order decides among regexes.
        for first in self.root.blocks("realm") {
            let Some(blocks) = by_name.remove(&first.label()) else {
                continue;
            };
            let mut realm = ConfigTable::new(self.name_of(first), &first.place);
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
            // Beside a pool, FreeRADIUS ignores the hosts.
            let has_hosts = first.first_of(&HOST_KEYS).is_some();
            let is_old_form = has_hosts && first.first_of(&POOL_KEYS).is_none();
            let routes = if !is_proxying {
                blocks.iter().for_each(|block| block.mark_all_read());
                (None, None)
            } else if is_old_form {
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
                block.ignore(&["nostrip", "strip", "hints"]);
            }
            self.realms.push(realm);
        }
    }

    fn name_of(&self, realm: &Block) -> String {
        let raddb = self.reader.raddb;
        let written = realm.argument.as_ref().map_or("", |name| &name.raw);
        let Some(regex) = written.strip_prefix('~') else {
            return realm.label();
        };
        let regex = if raddb.doubles_backslashes {
            regex.replace(r"\\", r"\")
        } else {
            regex.to_owned()
        };
        let is_perl = !raddb.is_version_2 && looks_like_perl(regex.as_bytes());
        format!("~{}{regex}", if is_perl { PERL_MARK } else { "" })
    }

    fn route(&mut self, realm: &mut ConfigTable, (logins, accounting): Routes) {
        if let Some(pool) = &logins {
            realm.put("pool", &**pool);
        }
        match accounting {
            _ if logins == accounting => {}
            Some(pool) => realm.put("acct_pool", pool),
            None => self.local_accounting.push(realm.name.clone()),
        }
    }

    fn routes(&mut self, realm: &Block) -> Routes {
        let instead = "CoA goes to the realm's own pool: set `coa_address` for its servers";
        self.reader
            .report_unsupported(Impact::LeftOut, realm.first_of(&["coa_pool"]), instead);
        let (logins, accounting) = (
            realm.first_of(&["auth_pool", "pool"]),
            realm.first_of(&["acct_pool", "pool"]),
        );
        if let Some(site) = realm.first_of(&["virtual_server"]) {
            if logins.is_none() && accounting.is_none() {
                let mut pool = ConfigTable::new(site.text(), &site.place);
                pool.put("site", site.text());
                let pool = Some(self.home_servers.add_pool(pool));
                return (pool.clone(), pool);
            }
            let instead = "the realm has a pool too, which is used: see that this is right";
            self.reader
                .report_unsupported(Impact::Blocking, Some(site), instead);
        }
        let pool = logins.and_then(|named| self.home_servers.pool(named, Service::Auth));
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
            accounting.and_then(|named| self.home_servers.pool(named, Service::Acct)),
        )
    }

    /// Each block of the same name adds a server.
    fn old_routes(&mut self, blocks: &[&Block]) -> Routes {
        let (mut logins, mut accounting) = (Vec::new(), Vec::new());
        for block in blocks {
            block.ignore(&["type", "secret", "ldflag"]);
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
            let mut home = ConfigTable::new(host, &block.place);
            home.put("address", with_port(host, *port));
            if let Some((acct_host, acct_port)) = &acct
                && (acct_host, *acct_port) != (host, port.saturating_add(1))
            {
                home.put("acct_address", with_port(acct_host, *acct_port));
            }
            home.put("secret", secret);
            home.put_seconds("response_window", Some(RESPONSE_WINDOW), 5);
            home.put("status_check", "none");
            self.home_servers.check_loop_prevention(host, &mut home);
            let settings = home.table.to_string();
            let existing = self.old_homes.get(&settings).cloned();
            let name = existing.unwrap_or_else(|| self.home_servers.add_home(home));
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
        let mut pool = ConfigTable::new(format!("{}{suffix}", realm.label()), &realm.place);
        if realm.text("ldflag").as_deref() == Some("round_robin") {
            pool.put("type", "load-balance");
        }
        pool.put("servers", servers.to_vec());
        (!servers.is_empty()).then(|| self.home_servers.add_pool(pool))
    }
}

/// `HOST` or `HOST:PORT`. `None` if it is absent or `LOCAL`.
fn host_of(realm: &Block, key: &str, usual_port: u16) -> Option<(String, u16)> {
    let text = realm.first_of(&[key])?.text();
    let split = text
        .rsplit_once(':')
        .filter(|(host, _)| !host.contains(':') || host.ends_with(']'))
        .and_then(|(host, port)| Some((host, port.parse().ok()?)));
    let (host, port) = split.unwrap_or((&text, usual_port));
    (host != "LOCAL").then(|| (host.trim_matches(['[', ']']).into(), port))
}

impl Proxy {
    /// The sites that its pools name.
    pub(crate) fn sites(&self) -> impl Iterator<Item = String> {
        let pools = self.pools.iter();
        let named = pools.flat_map(|pool| ["site", "proxy_site"].map(|key| pool.table.get(key)));
        named.filter_map(|name| Some(name?.as_str()?.to_owned()))
    }

    /// A realm of ours proxies accounting as well as logins. Where it did not, a policy keeps it here.
    pub(crate) fn route_accounting(&self, sections: &mut Sections) -> Option<ModuleConfig> {
        if self.local_accounting.is_empty() {
            return None;
        }
        let mut is_listed = false;
        for site in sections.main.iter_mut().chain(&mut sections.others) {
            if !site.table.contains_key("preacct") {
                continue;
            }
            let list = site
                .table
                .entry("accounting")
                .or_insert(Value::Array(Vec::new()));
            if let Value::Array(entries) = list {
                // At the head, where no `return` can skip it.
                entries.insert(0, ROUTES_INSTANCE.into());
                is_listed = true;
            }
        }
        is_listed.then(|| ModuleConfig {
            name: ROUTES_INSTANCE.into(),
            table: Table::from_iter([
                ("type".into(), "policy".into()),
                ("filename".into(), ROUTES_FILE.into()),
            ]),
            files: vec![File {
                path: ROUTES_FILE.into(),
                content: self.policy().into(),
                is_secret: false,
            }],
            sections: vec![Section::Accounting],
        })
    }

    fn policy(&self) -> String {
        let mut arms = Vec::new();
        for realm in &self.local_accounting {
            let realm = literal(realm);
            arms.push(format!(
                "if (control:Proxy-To-Realm == {realm}) {{
        control = {{ Proxy-To-Realm := \"LOCAL\" }}
    }}"
            ));
        }
        format!(
            "# The realms whose accounting stays here, although their logins are proxied.
policy accounting {{
    {}
    return noop
}}
",
            arms.join(" else ")
        )
    }
}

fn literal(text: &str) -> String {
    format!("\"{}\"", escaped(text.as_bytes()))
}
