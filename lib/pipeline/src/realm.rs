use std::sync::Arc;

use foldhash::HashMap;
use radgate_radius::{Octets, PacketCode, known};
use radgate_source::{Loader, Location, Setting, Table};

use crate::pattern::Pattern;
use crate::{Request, SiteId};

/// The position of a pool among the `[pools]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PoolId(pub usize);

/// The sites that a pool names.
#[derive(Clone, Copy, Default)]
pub struct PoolSites {
    /// Answers in place of a home server, while the pool has none that is not dead.
    pub answering: Option<SiteId>,
    /// Has the `pre-proxy` and `post-proxy` for the pool's home servers.
    pub proxying: Option<SiteId>,
}

pub struct Realm {
    /// Its key under `[realms]`.
    pub name: Arc<str>,
    /// A realm without a pool is local.
    pub pool: Option<PoolId>,
    /// Takes the place of `pool` for accounting.
    pub acct_pool: Option<PoolId>,
    pub strip: bool,
    /// Whether its home servers accept an EAP tunnel only from the user whom the outer name names.
    pub proves_outer_name: bool,
    /// Whether a stripped name means the same person here as at its home servers.
    pub shares_users: bool,
}

/// The `[realms]` table. ASCII letter case does not matter (RFC 7542 section 3).
#[derive(Default)]
pub struct Realms {
    all: Vec<Realm>,
    by_lowercase_key: HashMap<Box<[u8]>, usize>,
    patterns: Vec<(Pattern, usize)>,
    /// A realm for each pool, which no user name leads to.
    of_pools: HashMap<Box<[u8]>, Realm>,
    /// For each pool, by its id.
    pool_sites: Vec<PoolSites>,
    /// Whether `DEFAULT` stands in for a Proxy-To-Realm that names no realm.
    default_takes_unknown: bool,
    /// The proxied realms that strip names, and do not say whose those are.
    undeclared: Vec<Location>,
}

impl Realm {
    pub fn name_for_pool(pool: &str) -> String {
        format!("pool:{pool}")
    }

    /// Where a packet of this type goes, unless it stays here.
    #[inline]
    pub fn pool_for(&self, code: PacketCode) -> Option<PoolId> {
        let for_accounting = self
            .acct_pool
            .filter(|_| code == PacketCode::ACCOUNTING_REQUEST);
        for_accounting.or(self.pool)
    }

    pub fn is_pattern(&self) -> bool {
        self.name.starts_with('~')
    }

    pub fn is_default(&self) -> bool {
        self.name.eq_ignore_ascii_case("DEFAULT")
    }

    pub fn is_null(&self) -> bool {
        self.name.eq_ignore_ascii_case("NULL")
    }
}

impl Realms {
    /// `find_pool` reports a pool that does not exist.
    pub fn load(realms: &Table, find_pool: impl Fn(Setting) -> Option<PoolId>) -> Self {
        let mut loaded = Self::default();
        for setting in realms.entries() {
            let Some(table) = setting.table() else {
                continue;
            };
            let (name, index) = (setting.key(), loaded.all.len());
            let location = setting.key_location();
            let key = name.to_ascii_lowercase().into_bytes().into();
            if loaded.by_lowercase_key.insert(key, index).is_some() {
                let message =
                    format!("the realm `{name}` is defined twice, in different letter case");
                realms.loader().error(&location, message);
            }
            if let Some(regex) = name.strip_prefix('~') {
                let pattern = Pattern::ignoring_case(regex.as_bytes(), &location, realms.loader());
                loaded
                    .patterns
                    .extend(pattern.map(|pattern| (pattern, index)));
            }
            loaded.all.push(Realm {
                name: name.into(),
                pool: table.get("pool").and_then(&find_pool),
                acct_pool: table.get("acct_pool").and_then(&find_pool),
                strip: table.boolean("strip", true),
                proves_outer_name: table.boolean("proves_outer_name", false),
                shares_users: table.boolean("shares_users", true),
            });
            let realm = &loaded.all[index];
            let strips = realm.pool.is_some() && realm.strip && !realm.is_null();
            if strips && realms.loader().is_linting() && table.get("shares_users").is_none() {
                loaded.undeclared.push(location.clone());
            }
            if name.eq_ignore_ascii_case("DEFAULT") {
                loaded.default_takes_unknown = table.boolean("takes_unknown_realms", false);
            }
            match table.entries().find(|entry| entry.is_table()) {
                Some(inner) => realms.loader().error(
                    &location,
                    format!(
                        r#"a name with dots needs quotes: [realms."{name}.{}"]"#,
                        inner.key()
                    ),
                ),
                None => table.finish(),
            }
        }
        loaded
    }

    /// For a configuration with a directory or a database of users, of which `store` is one.
    pub(crate) fn lint_stripped_names(&self, store: &str, loader: &Loader) {
        for location in &self.undeclared {
            loader.lint(
                "stripped-realm",
                location,
                format!("`{store}` can take a user of this realm for a local one of the same name, and give them that user's groups"),
                "set `shares_users = true` if they are the same people, and `shares_users = false` if not",
            );
        }
    }

    /// Makes `pool:NAME` a value of Proxy-To-Realm.
    pub fn add_pool(&mut self, name: &str, pool: PoolId) {
        let realm = Realm {
            name: Realm::name_for_pool(name).into(),
            pool: Some(pool),
            acct_pool: None,
            strip: true,
            proves_outer_name: false,
            shares_users: true,
        };
        self.of_pools.insert(realm.name.as_bytes().into(), realm);
    }

    pub fn set_pool_sites(&mut self, sites: Vec<PoolSites>) {
        self.pool_sites = sites;
    }

    pub(crate) fn sites_of(&self, pool: PoolId) -> PoolSites {
        self.pool_sites.get(pool.0).copied().unwrap_or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Realm> {
        self.all.iter()
    }

    /// The realm for the realm part of a user name, or for a name without one: the realm of that
    /// name (`NULL` for none), then the first pattern that matches, then `DEFAULT`.
    pub fn for_user(&self, realm_part: Option<&[u8]>) -> Option<&Realm> {
        let is_plain = |realm: &&Realm| !(realm.is_pattern() || realm.is_null());
        let found = match realm_part {
            None => self.by_key(b"NULL"),
            Some(part) => self
                .by_key(part)
                .filter(is_plain)
                .or_else(|| self.by_pattern(part)),
        };
        found.or_else(|| self.by_key(b"DEFAULT"))
    }

    /// The realm that a Proxy-To-Realm names.
    pub fn named(&self, name: &[u8]) -> Option<&Realm> {
        let found = self.by_key(name).or_else(|| self.of_pools.get(name));
        if found.is_some() || name.eq_ignore_ascii_case(b"LOCAL") {
            return found;
        }
        let default = || {
            self.by_key(b"DEFAULT")
                .filter(|_| self.default_takes_unknown)
        };
        self.by_pattern(name).or_else(default)
    }

    /// Whether the request's control:Proxy-To-Realm sends the request to another server.
    pub fn proxies(&self, request: &Request) -> bool {
        let name = request.lists.control.value(known::PROXY_TO_REALM);
        name.and_then(|name| self.named(name))
            .is_some_and(|realm| realm.pool_for(request.code).is_some())
    }

    fn by_key(&self, key: &[u8]) -> Option<&Realm> {
        let mut lowercase = Octets::from_slice(key);
        lowercase.make_ascii_lowercase();
        Some(&self.all[*self.by_lowercase_key.get(lowercase.as_slice())?])
    }

    fn by_pattern(&self, name: &[u8]) -> Option<&Realm> {
        let mut patterns = self.patterns.iter();
        let (_, index) = patterns.find(|(pattern, _)| pattern.is_match(name))?;
        Some(&self.all[*index])
    }
}
