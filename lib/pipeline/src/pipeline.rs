use std::cell::Cell;
use std::path::PathBuf;
use std::sync::Arc;

use radgate_radius::dictionary::DictionaryBuilder;
use radgate_radius::{Dictionary, known};

use crate::authentication_lint;
use crate::calls::check_calls;
use crate::flow::SessionStates;
use crate::queue::QueueLimits;
use crate::site::Listing;
use crate::usage::SiteListings;
use crate::{
    Build, Capabilities, Entry, Instances, Module, ModuleId, Realms, Section, Services, Site,
    SiteId, Usage,
};
use radgate_source::{Diagnostic, Location, Setting, Table};

/// The Auth-Type values of instance names start here, clear of every dictionary's.
const FIRST_INSTANCE_AUTH_TYPE: u64 = 100_000;

/// Everything that decides a request, compiled and immutable.
pub struct Pipeline {
    pub dictionary: Arc<Dictionary>,
    pub realms: Realms,
    pub max_proxy_hops: usize,
    pub queue_limits: QueueLimits,
    pub(crate) session_states: Arc<SessionStates>,
    instances: Vec<Instance>,
    sites: Vec<Site>,
    /// Checks a stored password when no Auth-Type is set and the site lists no such module.
    pub(crate) fallback_authenticators: Vec<Entry>,
}

pub struct Instance {
    pub name: Arc<str>,
    pub module: Box<dyn Module>,
    pub(crate) kind: ModuleType,
    /// From its capabilities, because each login asks.
    pub(crate) auth_type: Option<u32>,
    /// The Auth-Type that has this instance's name.
    pub(crate) named_auth_type: Option<u32>,
}

/// One line of the module registry.
#[derive(Clone, Copy)]
pub struct ModuleType {
    pub name: &'static str,
    /// The instances that exist without a table of their own.
    pub default_instances: &'static [&'static str],
    /// Whether `%{INSTANCE:query}` can ask it.
    pub answers_queries: bool,
    /// For lints: whether it might store a password, or get a login accepted without one.
    pub(crate) may_find_users: bool,
    /// For lints: whether it leaves the reply alone unless [`crate::Check::adds_to_reply`] says otherwise.
    pub(crate) declares_reply_items: bool,
    pub(crate) is_safe_in_dry_run: bool,
    pub(crate) sees_outer_name: bool,
    /// Builds the instance of the given name. It asks the table for every key that it knows, and
    /// reports each mistake before it gives `None`.
    pub build: fn(&str, &Table, &Build) -> Option<Box<dyn Module>>,
}

/// What a pipeline takes from the rest of the configuration.
pub struct PipelineSettings<'a> {
    pub types: &'a [ModuleType],
    pub dictionary: DictionaryBuilder,
    pub realms: Realms,
    pub use_pool: &'a dyn Fn(&str) -> bool,
    pub services: &'a Services,
    pub state_dir: PathBuf,
    pub max_proxy_hops: usize,
    pub queue_limits: QueueLimits,
}

struct Declaration<'a> {
    name: &'a str,
    kind: Option<&'a ModuleType>,
    table: Table<'a>,
}

impl Instance {
    pub fn capabilities(&self) -> Capabilities<'_> {
        self.module.capabilities()
    }

    pub(crate) fn calls(&self, section: Section) -> Vec<(ModuleId, Section, Location)> {
        let module = self.capabilities().control_flow;
        module.map_or_else(Vec::new, |module| module.calls(section))
    }

    pub(crate) fn adds_to_reply(&self, section: Section) -> bool {
        let module = self.capabilities().check;
        module.is_some_and(|module| module.adds_to_reply(section))
    }
}

impl ModuleType {
    pub const fn new(
        name: &'static str,
        build: fn(&str, &Table, &Build) -> Option<Box<dyn Module>>,
    ) -> Self {
        Self {
            name,
            default_instances: &[],
            answers_queries: false,
            may_find_users: true,
            declares_reply_items: false,
            is_safe_in_dry_run: false,
            sees_outer_name: false,
            build,
        }
    }

    pub const fn with_default_instances(mut self, names: &'static [&'static str]) -> Self {
        self.default_instances = names;
        self
    }

    pub const fn finding_no_users(mut self) -> Self {
        self.may_find_users = false;
        self
    }

    pub const fn declaring_reply_items(mut self) -> Self {
        self.declares_reply_items = true;
        self
    }

    pub const fn answering_queries(mut self) -> Self {
        self.answers_queries = true;
        self
    }

    /// Lets `explain`, `test` and `replay` call [`Module::run`] and [`crate::AnswerQueries::answer`], which change
    /// nothing outside the request, or leave that out for a dry run. They call
    /// [`crate::RunDry::dry_run`] of any other type.
    pub const fn safe_in_dry_run(mut self) -> Self {
        self.is_safe_in_dry_run = true;
        self
    }

    /// For a type that deals with the packet as the NAS knows it, and looks nobody up. After an EAP
    /// tunnel, any other type is shown the proved name in place of the outer one.
    pub const fn seeing_outer_name(mut self) -> Self {
        self.sees_outer_name = true;
        self
    }
}

impl Pipeline {
    /// Reads `[modules]`, `[sections]` and `[sites]`. The loader hears of every mistake, and the
    /// result is fit to run only if it heard of none.
    pub fn load<'a>(root: &Table<'a>, mut settings: PipelineSettings<'a>) -> Option<Self> {
        let declarations = declare_instances(root, settings.types);
        let mut instances = Instances::default();
        for (index, declaration) in declarations.iter().enumerate() {
            instances.add(declaration.name, declaration.kind.copied());
            if !settings
                .dictionary
                .has_value(known::AUTH_TYPE, declaration.name)
            {
                let number = FIRST_INSTANCE_AUTH_TYPE + index as u64;
                settings
                    .dictionary
                    .add_value("Auth-Type", declaration.name, number, 0);
            }
        }
        let dictionary = settings.dictionary.finish();
        let site_names = site_names(root);
        let build = Build {
            loader: root.loader(),
            dictionary: &dictionary,
            instances: &instances,
            services: settings.services,
            state_dir: &settings.state_dir,
            use_pool: settings.use_pool,
            site_names: &site_names,
            queries: Cell::new(0),
        };

        let built: Vec<_> = declarations
            .iter()
            .map(|declaration| declaration.build(&build))
            .collect();
        let mut listed = Vec::new();
        let mut sites = vec![Site::load(
            "default",
            &root.table("sections"),
            &build,
            &mut listed,
        )];
        let mut site_bounds = vec![0, listed.len()];
        for site in root.table("sites").entries() {
            if let Some(table) = site.table() {
                sites.push(Site::load(site.key(), &table, &build, &mut listed));
                site_bounds.push(listed.len());
            }
        }
        let running = check_calls(&built, &listed, root.loader());

        let instances: Vec<Instance> = built.into_iter().collect::<Option<_>>()?;
        if build.loader.is_linting() {
            let proxies = settings.realms.iter().any(|realm| realm.pool.is_some());
            let by_site: Vec<_> = (site_bounds.windows(2).zip(&sites))
                .map(|(bounds, site)| SiteListings {
                    listed: &listed[bounds[0]..bounds[1]],
                    authenticates_implicitly: site.authenticates_implicitly,
                    proxies,
                })
                .collect();
            for site in &by_site {
                authentication_lint::check(&instances, site, &build);
            }
            let is_store = |id| matches!(build.instances.type_name(id), Some("ldap" | "sql"));
            let finds_users = |listing: &&Listing| {
                listing.section != Section::Accounting && is_store(listing.module)
            };
            if let Some(listing) = listed.iter().find(finds_users) {
                let store = build.instances.name(listing.module);
                settings.realms.lint_stripped_names(store, build.loader);
            }
            let usage = Usage::survey(&instances, build.instances, running, &by_site);
            for (index, declaration) in declarations.iter().enumerate() {
                declaration.lint(ModuleId(index), &*instances[index].module, &usage, &build);
            }
        }
        let fallback_authenticators = (0..instances.len())
            .filter(|&index| instances[index].auth_type.is_some())
            .map(|index| Entry::module(ModuleId(index)))
            .collect();
        Some(Self {
            dictionary: Arc::new(dictionary),
            realms: settings.realms,
            max_proxy_hops: settings.max_proxy_hops,
            queue_limits: settings.queue_limits,
            session_states: settings.services.get(),
            instances,
            sites,
            fallback_authenticators,
        })
    }

    /// The site that a `site = "NAME"` setting names. `root` is the top-level table.
    pub fn site_named(root: &Table, setting: Setting) -> Option<SiteId> {
        find_site(&site_names(root), setting)
    }

    pub fn find_site(&self, name: &str) -> Option<SiteId> {
        self.sites
            .iter()
            .rposition(|site| *site.name == *name)
            .map(SiteId)
    }

    pub fn find_instance(&self, name: &str) -> Option<ModuleId> {
        let mut instances = self.instances.iter();
        instances
            .position(|instance| *instance.name == *name)
            .map(ModuleId)
    }

    pub fn instances(&self) -> &[Instance] {
        &self.instances
    }

    #[inline]
    pub fn instance(&self, id: ModuleId) -> &Instance {
        &self.instances[id.0]
    }

    #[inline]
    pub fn site(&self, id: SiteId) -> &Site {
        &self.sites[id.0]
    }
}

impl Declaration<'_> {
    fn lint(&self, id: ModuleId, module: &dyn Module, usage: &Usage, build: &Build) {
        let name = self.name;
        let is_default = self
            .kind
            .is_some_and(|kind| kind.default_instances.contains(&name));
        let is_implicit = is_default && self.table.entries().next().is_none();
        // One that checks passwords runs without being listed, when nothing sets Auth-Type.
        let capabilities = module.capabilities();
        if build.instances.is_named(id) || is_implicit || capabilities.auth_type.is_some() {
            if let Some(module) = capabilities.check {
                module.lint(usage, build);
            }
            return;
        }
        build.loader.lint(
            "unused-module",
            &self.table.location(),
            format!("no section or policy uses the module `{name}`"),
            "list it in a section, or remove its table",
        );
    }

    fn build(&self, build: &Build) -> Option<Instance> {
        let module = (self.kind?.build)(self.name, &self.table, build);
        self.table.finish();
        let module = module?;
        Some(Instance {
            name: self.name.into(),
            auth_type: module.capabilities().auth_type,
            module,
            kind: *self.kind?,
            named_auth_type: build.auth_type_of(self.name),
        })
    }
}

/// The names under `[sites]`. Each has the id after its position, as `[sections]` comes first.
fn site_names<'a>(root: &Table<'a>) -> Vec<&'a str> {
    root.table("sites").entries().map(Setting::key).collect()
}

pub(crate) fn find_site(names: &[&str], setting: Setting) -> Option<SiteId> {
    let name = setting.string()?;
    let index = names.iter().position(|known| *known == name);
    if index.is_none() {
        setting.unknown("site", names.iter().copied());
    }
    Some(SiteId(index? + 1))
}

/// The instances under `[modules]`, then the default ones that those have not replaced.
fn declare_instances<'a>(root: &Table<'a>, types: &'a [ModuleType]) -> Vec<Declaration<'a>> {
    let mut declarations = Vec::new();
    for setting in root.table("modules").entries() {
        let Some(table) = setting.table() else {
            continue;
        };
        let name = setting.key();
        let given = table.get("type");
        let wanted = given.and_then(Setting::string).unwrap_or(name);
        let kind = types.iter().find(|kind| {
            kind.name.eq_ignore_ascii_case(wanted) || kind.default_instances.contains(&wanted)
        });
        if kind.is_none() {
            let location = given.map_or(setting.key_location(), Setting::location);
            let error = Diagnostic::error(&location, format!("unknown module type `{wanted}`"));
            let error = error.choices(wanted, types.iter().map(|kind| kind.name));
            root.loader().report(match given {
                Some(_) => error,
                None => error.help("an instance with a name of your own needs `type = \"...\"`"),
            });
        }
        declarations.push(Declaration { name, kind, table });
    }
    for kind in types {
        for name in kind.default_instances {
            if declarations.iter().all(|declared| declared.name != *name) {
                let (kind, table) = (Some(kind), root.empty());
                declarations.push(Declaration { name, kind, table });
            }
        }
    }
    declarations
}
