//! `check --backends`: what is wrong in the databases and directories. It only reads.

use anyhow::{Result, anyhow};
use radgate_pipeline::{
    BackendCheck, BackendFinding, Context, Instance, ModuleStatus, Section, Services, SiteId,
};
use radgate_radius::text::escaped;
use radgate_source::Severity;

use crate::config::{Config, add_stored_client};
use crate::engine::dry_run::{self, HomeAnswer, SimulatedNetwork};

/// Gives `report` each finding with the name of what made it, and says how many rows were read.
pub(crate) fn check(
    mut config: Config,
    services: &Services,
    report: &(dyn Fn(&str, BackendFinding) + Sync),
) -> Result<u64> {
    let pipeline = config.pipeline.clone();
    let (homes, answer) = (config.homes.clone(), HomeAnswer::default());
    let context = Context {
        pipeline: &pipeline,
        network: &SimulatedNetwork::new(&homes, &answer),
        site: SiteId::default(),
        section: Section::Authorize,
    };
    dry_run::runtime()?.block_on(async {
        let mut rows = 0;
        for (instance, sections) in pipeline.instances_with_sections() {
            let Some(backend) = instance.capabilities().backend else {
                continue;
            };
            let check = BackendCheck {
                sections: &sections,
                report: &|finding| report(&instance.name, finding),
            };
            rows += backend.check(context, &check).await;
            let on_refusal = |message| check.error(message);
            match add_clients_of(instance, &mut config, on_refusal).await {
                Ok(count) => rows += count,
                Err(error) => check.error(error.to_string()),
            }
        }
        if pipeline.instances().iter().any(uses_shared_state)
            && let Some(store) = radgate_module_state::configured_store(services)
            && let Err(error) = store.check().await
        {
            let message = format!("the shared state is unavailable: {error}");
            report(
                "server.state",
                BackendFinding::new(Severity::Error, message),
            );
        }
        Ok(rows)
    })
}

/// Adds the clients that a server would read from its stores when it starts.
pub(crate) fn add_stored_clients(config: &mut Config) -> Result<()> {
    let pipeline = config.pipeline.clone();
    dry_run::runtime()?.block_on(async {
        for instance in pipeline.instances() {
            let added = add_clients_of(instance, config, drop).await;
            added.map_err(|error| anyhow!("{}: {error}", instance.name))?;
        }
        Ok(())
    })
}

/// Says how many the store has, including those that are left out.
async fn add_clients_of(
    instance: &Instance,
    config: &mut Config,
    on_refusal: impl Fn(String),
) -> Result<u64> {
    let backend = instance.capabilities().backend;
    let Some(reading) = backend.and_then(|backend| backend.read_clients()) else {
        return Ok(0);
    };
    let clients = reading.await;
    let clients = clients.map_err(|error| anyhow!("cannot read the clients: {error}"))?;
    let (settings, listeners) = (&config.settings, &config.listeners);
    for stored in clients.iter() {
        if let Err(cause) = add_stored_client(
            &mut config.clients,
            stored,
            settings,
            listeners,
            &config.pipeline,
        ) {
            let name = escaped(stored.name.as_bytes());
            on_refusal(format!("the stored client `{name}` is left out: {cause}"));
        }
    }
    Ok(clients.len() as u64)
}

fn uses_shared_state(instance: &Instance) -> bool {
    let module = instance.capabilities().status;
    let mut statuses = module.into_iter().flat_map(|module| module.statuses());
    statuses.any(|status| matches!(status, ModuleStatus::SharedState { .. }))
}
