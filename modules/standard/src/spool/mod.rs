//! Acknowledges accounting records from disk, and delivers them when their destination is up.

mod delivery;
mod reader;
mod record;
mod segment;
mod store;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use radgate_pipeline::{
    Build, Capabilities, Check, Code, Context, Host, Module, ModuleStatus, ModuleType, Outcome,
    ReportStatus, Request, RequestKind, RunDry, Section, Start,
};
use radgate_radius::{PacketCode, Pair, known};
use radgate_source::Table;

use self::delivery::{DeliveryHandle, DeliverySettings};
use self::store::Store;

pub(crate) const TYPE: ModuleType =
    ModuleType::new("spool", build).with_default_instances(&["spool"]);

struct Spool {
    store: Arc<Store>,
    delivery: Arc<DeliveryHandle>,
    settings: DeliverySettings,
    max_bytes: u64,
    /// The request goes on its own way, and the spool delivers a copy.
    is_copy: bool,
}

/// A spool is known by its directory, so it carries on across reloads whatever its instance is
/// called.
#[derive(Default)]
struct Spools(Mutex<HashMap<PathBuf, OpenSpool>>);

type OpenSpool = (Arc<Store>, Arc<DeliveryHandle>);

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let directory = table.get("directory").and_then(|setting| setting.path());
    let directory = directory.unwrap_or_else(|| build.state_dir.join("spool").join(name));
    let settings = DeliverySettings {
        site: table.get("site").and_then(|name| build.site(name)),
        window: table.integer("window", 1..=1024, 64) as usize,
        retry_interval: table.period("retry_interval", Duration::from_secs(5)),
        suspect_after: table.duration("suspect_after", Duration::from_secs(300)),
    };
    let is_copy = table.boolean("copy", false);
    if is_copy && table.get("site").is_none() {
        let message = "a spool with `copy` needs a `site`, which says what becomes of the copy";
        build.loader.error(&table.location(), message);
    }
    let spools = build.services.get::<Spools>();
    let mut spools = spools.0.lock();
    let make = |directory: &PathBuf| (Arc::new(Store::new(directory.clone())), Arc::default());
    let (store, delivery) = spools.entry(directory).or_insert_with_key(make).clone();
    Some(Box::new(Spool {
        store,
        delivery,
        settings,
        is_copy,
        max_bytes: table.integer("max_megabytes", 1..=1 << 30, 4096) << 20,
    }))
}

impl Spool {
    /// The code for a request that is not to be spooled, if this is one.
    fn code_if_not_spooled(&self, context: Context, request: &mut Request) -> Option<Code> {
        let is_routed = context.pipeline.realms.proxies(request);
        let has_destination = is_routed || self.settings.site.is_some();
        if request.code != PacketCode::ACCOUNTING_REQUEST || !has_destination {
            return Some(Code::Noop);
        }
        let is_redelivery = request.kind == RequestKind::Redelivery;
        if is_redelivery && self.is_copy {
            // A site may make further copies, but none for itself.
            return (self.settings.site == Some(context.site)).then_some(Code::Noop);
        }
        if is_redelivery {
            request.set_cause("a record that comes out of a spool cannot go into one");
            return Some(Code::Fail);
        }
        None
    }

    /// The record is now the spool's to deliver, and the NAS is to be told that it is stored.
    fn acknowledge_locally(&self, section: Section, request: &mut Request) {
        let control = &mut request.lists.control;
        if section == Section::PostProxyFail {
            let acknowledge = PacketCode::ACCOUNTING_RESPONSE.0.into();
            control.set(Pair::integer(known::RESPONSE_PACKET_TYPE, acknowledge));
        } else if !self.is_copy {
            control.remove_all(known::PROXY_TO_REALM);
        }
    }
}

impl Module for Spool {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if let Some(code) = self.code_if_not_spooled(context, request) {
            return code.into();
        }
        let site = &context.pipeline.site(context.site).name;
        let record = record::encode(request, site, !self.is_copy);
        let stored = self.store.append(record, self.max_bytes);
        Outcome::wait(async move {
            let code = stored.code(request).await;
            if code == Code::Ok {
                self.acknowledge_locally(context.section, request);
            }
            code
        })
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            dry_run: Some(self),
            check: Some(self),
            start: Some(self),
            status: Some(self),
            ..Capabilities::default()
        }
    }
}

impl RunDry for Spool {
    fn dry_run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if let Some(code) = self.code_if_not_spooled(context, request) {
            return code.into();
        }
        self.acknowledge_locally(context.section, request);
        request.set_cause(format!(
            "would spool the record in {}",
            self.store.directory.display()
        ));
        Code::Ok.into()
    }
}

impl Check for Spool {
    fn objection_to(&self, section: Section) -> Option<String> {
        let fits = matches!(section, Section::Accounting | Section::PostProxyFail)
            || (self.is_copy && section == Section::Preacct);
        (!fits).then(|| "a spool belongs in accounting or post-proxy-fail".into())
    }
}

impl Start for Spool {
    fn start(&self, host: &Arc<dyn Host>) {
        self.delivery.serve(&self.store, host, self.settings);
    }
}

impl ReportStatus for Spool {
    fn statuses(&self) -> Vec<ModuleStatus> {
        let bytes = reader::undelivered_bytes(&self.store.directory);
        vec![ModuleStatus::Backlog { bytes }]
    }
}
