//! `home_server_pool` and `home_server` blocks, as `[pools]` and `[home_servers]`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use radgate_source::Place;

use super::clients::Client;
use super::direct_routes::DirectRoute;
use super::reader::{ADDRESS_KEYS, Reader, copy_boolean};
use super::transport::{Transport, convert_tls};
use super::tree::{Block, Setting};
use crate::findings::Impact;
use crate::output::{ConfigTable, UniqueNames};

/// FreeRADIUS's default. Ours is too short for a server that waits for a second factor.
pub(super) const RESPONSE_WINDOW: i64 = 30;

/// Converts each pool and home server when a realm first needs it.
pub(super) struct HomeServers<'a> {
    reader: &'a Reader<'a>,
    clients: &'a [Client],
    pub(super) pools: Vec<ConfigTable>,
    pub(super) servers: Vec<ConfigTable>,
    home_blocks: Blocks<'a>,
    pool_blocks: Blocks<'a>,
    /// Our name for the block at each place, or `None` if it is left out.
    converted: BTreeMap<Place, Option<String>>,
    home_names: UniqueNames,
    pool_names: UniqueNames,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Service {
    Auth,
    Acct,
}

/// By name. One for logins and one for accounting may share it.
type Blocks<'a> = BTreeMap<String, Vec<&'a Block>>;

impl<'a> HomeServers<'a> {
    pub(super) fn new(root: &'a Block, clients: &'a [Client], reader: &'a Reader<'a>) -> Self {
        Self {
            reader,
            clients,
            pools: Vec::new(),
            servers: Vec::new(),
            home_blocks: by_name(root, &["home_server"]),
            pool_blocks: by_name(root, &["home_server_pool", "server_pool"]),
            converted: BTreeMap::new(),
            home_names: UniqueNames::default(),
            pool_names: UniqueNames::default(),
        }
    }

    /// Reports the pools and home servers that no realm has asked for.
    pub(super) fn report_unused(&self) {
        let blocks = self.home_blocks.values().chain(self.pool_blocks.values());
        for block in blocks.flatten().filter(|block| !block.is_read.get()) {
            let what = format!(
                "no realm sends requests to `{} {}`",
                block.name,
                block.label()
            );
            let instead = "add it to radiusd.toml if a policy is to choose it";
            self.reader.findings.left_out(&block.place, what, instead);
            block.mark_all_read();
        }
    }

    /// Our name for the pool that a realm's setting names.
    pub(super) fn pool(&mut self, named: &Setting, service: Service) -> Option<String> {
        let same_name = self
            .pool_blocks
            .get(&named.text())
            .cloned()
            .unwrap_or_default();
        let fitting = same_name
            .iter()
            .find(|pool| self.pool_serves(pool, service));
        let Some(block) = fitting else {
            if same_name.is_empty() {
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
            .read_pool(block, service)
            .map(|pool| self.add_pool(pool));
        self.converted.insert(block.place.clone(), name.clone());
        name
    }

    /// Converts the pool that a policy sends requests to.
    pub(super) fn direct_pool(&mut self, route: &DirectRoute, is_accounting: bool) {
        let (named, wanted) = (route.setting, route.pool());
        let service = if is_accounting {
            Service::Acct
        } else {
            Service::Auth
        };
        let name = if self.pools.iter().any(|pool| pool.name == wanted) {
            Some(wanted.clone())
        } else if route.is_to_server
            && let Some((home, site)) = self.site_of(named, service)
        {
            home.mark_all_read();
            let mut pool = ConfigTable::new(&wanted, &named.place);
            pool.put("site", site);
            Some(self.add_pool(pool))
        } else if route.is_to_server {
            let home = self.home_block(&named.text(), service);
            home.and_then(|home| self.home(home)).map(|home| {
                let mut pool = ConfigTable::new(&wanted, &named.place);
                pool.put("servers", vec![home]);
                self.add_pool(pool)
            })
        } else {
            // A named policy does not show which kind of request it is for.
            let name = self.pool(named, service);
            name.or_else(|| self.pool(named, Service::Acct))
        };
        let findings = self.reader.findings;
        if name == Some(wanted) {
            let what = "this sets Proxy-To-Realm, so it replaces a realm's route, and a Stripped-User-Name is sent as the User-Name";
            let instead = "to send the whole name, remove Stripped-User-Name here";
            findings.replaced(&named.place, what, instead);
            if is_accounting {
                let what =
                    "the record is sent there even after `ok`, when FreeRADIUS 3.2.1 kept it";
                findings.replaced(&named.place, what, "see that the home server expects it");
            }
        } else {
            let what = format!("there is no `{}` to send the request to", named.text());
            findings.blocking(&named.place, what, "correct the name, and import again");
        }
    }

    pub(super) fn add_pool(&mut self, mut pool: ConfigTable) -> String {
        let name = self.pool_names.allocate(&pool.name);
        pool.name.clone_from(&name);
        self.pools.push(pool);
        name
    }

    /// A server without an address takes whatever its pool is used for.
    fn pool_serves(&self, pool: &Block, service: Service) -> bool {
        let first = pool
            .text("home_server")
            .and_then(|name| self.home_block(&name, service));
        first.is_none_or(|home| serves(home, service) || home.setting("virtual_server").is_some())
    }

    fn read_pool(&mut self, block: &Block, service: Service) -> Option<ConfigTable> {
        let reader = self.reader;
        let mut pool = ConfigTable::new(block.label(), &block.place);
        let kind = block.text("type").map(|kind| kind.replace('_', "-"));
        let mut members = block.settings("home_server");
        let fallback = block.first_of(&["fallback"]);
        let in_order = matches!(kind.as_deref(), None | Some("fail-over"));
        // A site is never dead, so no request gets past it.
        let first_site = members
            .iter()
            .position(|it| self.site_of(it, service).is_some());
        let last_resort = match first_site.filter(|_| in_order || members.len() == 1) {
            Some(position) => members.split_off(position).first().copied(),
            None => fallback,
        };
        let site = last_resort.and_then(|member| self.site_of(member, service));
        if let Some((home, site)) = &site {
            home.mark_all_read();
            pool.put("site", &**site);
        }
        let fallback = fallback.filter(|_| site.is_none());
        match kind.as_deref() {
            None | Some("fail-over") => members.extend(fallback),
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
                reader.report_unsupported(Impact::LeftOut, fallback, instead);
            }
        }
        if let Some(proxy_site) = block.first_of(&["virtual_server"]) {
            pool.put("proxy_site", proxy_site.text());
        }
        let mut servers = Vec::new();
        for member in members {
            let Some(home) = self.home_block(&member.text(), service) else {
                let what = format!("there is no home server `{}`", member.text());
                reader
                    .findings
                    .left_out(&member.place, what, "add it to radiusd.toml");
                continue;
            };
            let name = self.home(home).filter(|name| !servers.contains(name));
            servers.extend(name);
        }
        if servers.is_empty() && site.is_some() {
            return Some(pool);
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

    /// The home server that a pool's setting names, with its virtual server, if it has one.
    fn site_of(&self, member: &Setting, service: Service) -> Option<(&'a Block, String)> {
        let home = self.home_block(&member.text(), service)?;
        Some((home, home.first_of(&["virtual_server"])?.text()))
    }

    /// Of the home servers of this name, the one for this service.
    fn home_block(&self, name: &str, service: Service) -> Option<&'a Block> {
        let same_name = self.home_blocks.get(name)?;
        let found = same_name.iter().find(|block| serves(block, service));
        found.or(same_name.first()).copied()
    }

    fn home(&mut self, block: &Block) -> Option<String> {
        if let Some(known) = self.converted.get(&block.place) {
            return known.clone();
        }
        block.is_read.set(true);
        let name = self.read_home(block).map(|home| self.add_home(home));
        if name.is_none() {
            block.mark_all_read();
        }
        self.converted.insert(block.place.clone(), name.clone());
        name
    }

    pub(super) fn add_home(&mut self, mut home: ConfigTable) -> String {
        let name = self.home_names.allocate(&home.name);
        home.name.clone_from(&name);
        self.servers.push(home);
        name
    }

    fn read_home(&self, block: &Block) -> Option<ConfigTable> {
        let reader = self.reader;
        let Some(host) = block.first_of(&ADDRESS_KEYS).map(|address| address.text()) else {
            let what = format!(
                "`{}` has no address, and a pool cannot balance over a site",
                block.label()
            );
            reader.findings.blocking(
                &block.place,
                what,
                "give it an address, or make its virtual server the pool's `site`",
            );
            return None;
        };
        let kind = block.text("type").unwrap_or_default();
        let transport = Transport::of(block);
        let address = with_port(
            &host,
            reader.port(block).unwrap_or(transport.usual_port(&kind)),
        );
        let mut home = ConfigTable::new(block.label(), &block.place);
        home.put("address", &*address);
        if kind == "acct" && transport == Transport::Udp {
            home.put("acct_address", address);
        }
        transport.write(&mut home);
        match block.block("tls") {
            Some(settings) => self.read_tls(block, settings, &mut home),
            None => home.put("secret", reader.required_secret(block)?),
        }
        if let Some(source) = block
            .first_of(&["src_ipaddr"])
            .filter(|source| source.text() != "*")
        {
            let address = reader.address("ipaddr", &source.text(), &source.place)?;
            home.put("source_address", address.to_string());
        }
        // In 2.x this says whether requests are signed, which ours always are.
        if reader.raddb.is_version_2 {
            block.ignore(&["require_message_authenticator"]);
        } else {
            copy_boolean(block, "require_message_authenticator", &mut home);
        }
        self.read_health(block, &mut home);
        self.check_loop_prevention(&host, &mut home);
        Some(home)
    }

    fn read_tls(&self, block: &Block, settings: &Block, home: &mut ConfigTable) {
        let mut table = convert_tls(settings, self.reader);
        if let Some(name) = settings.first_of(&["hostname"]) {
            table.insert("server_name".into(), name.text().into());
        } else {
            let what = "the home server's certificate must now have its host in subjectAltName";
            self.reader.findings.replaced(
                &settings.place,
                what,
                "if it has another name, set `tls.server_name`",
            );
        }
        home.put("tls", table);
        let secret = block
            .first_of(&["secret"])
            .filter(|secret| secret.text() != "radsec");
        let instead = "set the peer's to `radsec`, as it always is over TLS";
        self.reader
            .report_unsupported(Impact::LeftOut, secret, instead);
    }

    fn read_health(&self, block: &Block, home: &mut ConfigTable) {
        let reader = self.reader;
        let window = reader
            .seconds(block.first_of(&["response_window"]))
            .unwrap_or(RESPONSE_WINDOW);
        home.put_seconds("response_window", Some(window), 5);
        home.put_seconds(
            "zombie_period",
            reader.seconds(block.first_of(&["zombie_period"])),
            20,
        );
        let check = block.first_of(&["status_check"]);
        if check.is_some_and(|check| check.text() == "status-server") {
            home.put_seconds(
                "check_interval",
                reader.seconds(block.first_of(&["check_interval"])),
                10,
            );
            let answers = reader.number(block.first_of(&["num_answers_to_alive"]), 1..=100);
            if let Some(answers) = answers.filter(|answers| *answers != 3) {
                home.put("answers_to_revive", answers);
            }
        } else {
            home.put("status_check", "none");
            let instead = "if the server answers Status-Server, remove `status_check = \"none\"`";
            reader.report_unsupported(
                Impact::LeftOut,
                check.filter(|it| it.text() == "request"),
                instead,
            );
            block.ignore(&[
                "username",
                "password",
                "check_interval",
                "num_answers_to_alive",
            ]);
        }
        home.put_seconds(
            "revive_interval",
            reader.seconds(block.first_of(&["revive_interval"])),
            60,
        );
        let max = reader.number(block.first_of(&["max_outstanding"]), 1..=i64::MAX);
        if let Some(max) = max.filter(|max| *max != 16_384) {
            home.put("max_outstanding", max.min(65_536));
        }
    }

    /// FreeRADIUS sends a request back to the host that it came from.
    pub(super) fn check_loop_prevention(&self, host: &str, home: &mut ConfigTable) {
        let address = host.parse::<IpAddr>().ok();
        if host == "localhost" || address.is_some_and(|address| address.is_loopback()) {
            home.put("loop_prevention", false);
        } else if address.is_some_and(|it| {
            self.clients
                .iter()
                .any(|client| client.network.contains(&it))
        }) {
            let what = format!("{host} is a client too, and never gets its own requests back");
            self.reader.findings.replaced(
                &home.place,
                what,
                "if it should, set `loop_prevention = false`",
            );
        }
    }
}

fn serves(home: &Block, service: Service) -> bool {
    let kind = home.text("type").unwrap_or_else(|| "auth".into());
    kind.contains(match service {
        Service::Auth => "auth",
        Service::Acct => "acct",
    })
}

pub(super) fn with_port(host: &str, port: u16) -> String {
    match host.trim_matches(['[', ']']) {
        host if host.contains(':') => format!("[{host}]:{port}"),
        host => format!("{host}:{port}"),
    }
}

pub(super) fn by_name<'a>(root: &'a Block, kinds: &[&str]) -> Blocks<'a> {
    let mut blocks = Blocks::new();
    for block in root
        .inner_blocks()
        .filter(|block| kinds.contains(&&*block.name))
    {
        blocks.entry(block.label()).or_default().push(block);
    }
    blocks
}
