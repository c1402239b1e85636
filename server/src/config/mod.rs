//! `radiusd.toml` and everything that it names, compiled into one immutable value.

mod address;
mod admin_listen;
mod client;
mod clients;
mod homes;
mod listen;
mod names;
mod networks;
pub(crate) mod registry;
mod secrets;
mod settings;
mod stored_clients;
mod tls;
mod unresolved;

use std::path::Path;
use std::sync::Arc;

use radgate_pipeline::{Pipeline, PipelineSettings, PoolId, Realms, Services};
use radgate_radius::dictionary::DictionaryBuilder;
use radgate_source::{Diagnostic, Loader, Table, load_dictionary, read_toml};
use radgate_tls::TlsSettings;

pub(crate) use self::address::HostAndPort;
pub(crate) use self::admin_listen::AdminListen;
pub(crate) use self::client::{Client, Switch};
pub(crate) use self::clients::{ClientId, Clients};
pub(crate) use self::homes::{HomeSettings, HomeTable};
pub(crate) use self::listen::{Binding, Listen, Service, StreamLimits};
pub(crate) use self::settings::Settings;
pub(crate) use self::tls::load_connector;
use crate::admin::Watch;
use crate::proxy::{Connected, Homes};

pub(crate) const MAIN_FILE: &str = "radiusd.toml";
/// Room for the deepest nesting that the parsers allow, even in a debug build.
pub(crate) const LOADER_STACK_SIZE: usize = 64 << 20;

/// A request keeps the configuration that it began with, whatever is loaded meanwhile.
#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) settings: Settings,
    pub(crate) listeners: Vec<Listen>,
    pub(crate) admin_listeners: Vec<AdminListen>,
    pub(crate) admin: radgate_admin::Settings,
    /// Present if there is an admin listener.
    pub(crate) watch: Option<Arc<Watch>>,
    pub(crate) clients: Clients,
    pub(crate) homes: Arc<Homes>,
    pub(crate) connected: Arc<Connected>,
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) inventory: Arc<radgate_module_state::StateAdmin>,
}

pub(crate) struct Loaded {
    /// Present only if none of the diagnostics is an error.
    pub(crate) config: Option<Config>,
    pub(crate) diagnostics: Vec<Diagnostic>,
}

impl Config {
    /// Reads files, and does nothing else: no socket, no look-up, no write.
    pub(crate) fn load(directory: &Path, services: &Services) -> Loaded {
        Self::load_on_large_stack(Loader::new(directory), services)
    }

    /// Also reads the stored rules if a module uses them, because no server will.
    pub(crate) fn load_for_dry_run(directory: &Path) -> Loaded {
        let services = Services::default();
        let mut loaded = Self::load(directory, &services);
        if let Some(config) = &loaded.config
            && radgate_admin::is_needed(&services)
            && let Err(cause) = config.read_stored_rules(&services)
        {
            let message = format!("cannot read the stored rules: {cause}");
            loaded.diagnostics.push(Diagnostic::without_place(message));
            loaded.config = None;
        }
        loaded
    }

    fn read_stored_rules(&self, services: &Services) -> anyhow::Result<()> {
        crate::engine::dry_run::runtime()?.block_on(async {
            let database = radgate_admin::Offline::new(&self.admin);
            let result = database.load_rules(services).await;
            database.close().await;
            Ok(result?)
        })
    }

    /// All that is wrong with a directory or looks so, including what a server does not look for.
    pub(crate) fn lint(directory: &Path) -> Vec<Diagnostic> {
        let loader = Loader::new(directory).linting();
        Self::load_on_large_stack(loader, &Services::default()).diagnostics
    }

    fn load_on_large_stack(loader: Loader, services: &Services) -> Loaded {
        let load = move || Self::load_with(&loader, DictionaryBuilder::with_built_in(), services);
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new()
                .name("loader".into())
                .stack_size(LOADER_STACK_SIZE);
            let finished = thread.spawn_scoped(scope, load);
            finished
                .ok()
                .and_then(|thread| thread.join().ok())
                .unwrap_or_else(|| Loaded {
                    config: None,
                    diagnostics: vec![Diagnostic::without_place(
                        "loading failed inside radgate itself",
                    )],
                })
        })
    }

    fn load_with(loader: &Loader, dictionary: DictionaryBuilder, services: &Services) -> Loaded {
        let config = match loader.read(Path::new(MAIN_FILE)) {
            Ok(source) => {
                let compile = |root: &Table| Self::compile(root, dictionary, services);
                read_toml(loader, &source, compile).flatten()
            }
            Err(cause) => {
                let message = format!(
                    "cannot read {}: {cause}",
                    loader.root().join(MAIN_FILE).display()
                );
                let help = "`-d DIR` names the directory, and `radgate init DIR` makes a new one";
                loader.report(Diagnostic::without_place(message).help(help));
                None
            }
        };
        Loaded {
            config: config.filter(|_| loader.error_count() == 0),
            diagnostics: loader.take_diagnostics(),
        }
    }

    fn compile(root: &Table, dictionary: DictionaryBuilder, services: &Services) -> Option<Self> {
        check_version(root);
        unresolved::refuse_all(root);
        let server = root.table("server");
        let settings = Settings::load(&server);
        let dictionary = load_dictionaries(&server, dictionary);
        let inventory = radgate_module_state::configure(&server, &settings.state_dir, services);
        server.finish();

        let (listeners, admin_listeners) = Listen::load_all(root);
        let admin = radgate_admin::Settings::load(&root.table("admin"), &settings.state_dir)
            .following_state(services);
        let clients = Clients::load(&root.table("clients"), &settings, &listeners);
        let (homes, pool_names) = homes::load(root, &settings, &clients);
        let mut realms = Realms::load(&root.table("realms"), |name| pool_names.find(name));
        for (name, position) in pool_names.iter() {
            realms.add_pool(name, PoolId(position));
        }
        let pipeline = Pipeline::load(
            root,
            PipelineSettings {
                types: &registry::module_types(),
                dictionary,
                realms,
                use_pool: &|name| pool_names.note_named(name),
                services,
                state_dir: settings.state_dir.clone(),
                max_proxy_hops: settings.max_proxy_hops,
                queue_limits: settings.queue_limits,
            },
        )?;
        pool_names.report_unused("unused-pool", "no realm", root.loader());
        Some(Self {
            settings,
            listeners,
            watch: (!admin_listeners.is_empty()).then(|| services.get()),
            admin_listeners,
            admin,
            clients,
            homes: Arc::new(homes),
            connected: Arc::default(),
            pipeline: Arc::new(pipeline),
            inventory,
        })
    }

    pub(crate) fn listener(&self, binding: Binding) -> Option<&Listen> {
        self.listeners
            .iter()
            .find(|listen| listen.binding == binding)
    }

    /// The `tls` tables outside the modules, each with the name of what uses it.
    pub(crate) fn tls_settings(&self) -> impl Iterator<Item = (String, &TlsSettings)> {
        let of_radius = self
            .listeners
            .iter()
            .filter_map(|listen| Some((listen.binding, listen.acceptor.as_ref()?.settings())));
        let of_admin = self
            .admin_listeners
            .iter()
            .filter_map(|listen| Some((listen.binding, listen.tls_settings()?)));
        let of_homes = self
            .homes
            .tls_settings()
            .map(|(name, settings)| (format!("home server {name}"), settings));
        of_radius
            .chain(of_admin)
            .map(|(binding, settings)| (format!("listener {}", binding.address), settings))
            .chain(of_homes)
    }

    /// The listener that can go on serving the connections of `old`.
    pub(crate) fn successor_of(&self, old: &Listen) -> Option<&Listen> {
        let is_tacacs = |listen: &Listen| listen.service == Service::Tacacs;
        let new = self.listener(old.binding)?;
        (new.transport == old.transport && is_tacacs(new) == is_tacacs(old)).then_some(new)
    }

    /// Takes over what the running server has learned about the peers that did not change.
    pub(crate) fn inherit(&mut self, previous: &Self) {
        self.clients.inherit(&previous.clients);
        let homes = Arc::get_mut(&mut self.homes).expect("a new configuration is not shared yet");
        homes.inherit(&previous.homes);
        self.connected = previous.connected.clone();
    }
}

/// What is wrong with the loader's directory, with `dictionary` in place of the built-in one.
pub fn check(loader: &Loader, dictionary: DictionaryBuilder) -> Vec<Diagnostic> {
    Config::load_with(loader, dictionary, &Services::default()).diagnostics
}

/// `version = 1` marks the format of our TOML files. Without the key, a file is of that version.
pub(crate) fn check_version(root: &Table) {
    let Some(setting) = root.get("version") else {
        return;
    };
    if setting
        .integer(1..=u32::MAX.into())
        .is_some_and(|version| version > 1)
    {
        setting.error("this file is for a newer version of radgate; this one reads version 1");
    }
}

fn load_dictionaries(server: &Table, mut builder: DictionaryBuilder) -> DictionaryBuilder {
    let loader = server.loader();
    for setting in server.list("dictionaries") {
        if let Some(path) = setting.path() {
            load_dictionary(loader, &path, &setting.location(), &mut builder);
        }
    }
    let own = loader.root().join("dictionary");
    if own.exists() {
        load_dictionary(loader, &own, &server.location(), &mut builder);
    }
    builder
}
