//! Keeps reading the `nas` table.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use radgate_db::{Row, Statement};
use radgate_pipeline::{Build, ClientFeed, ClientsChanged, StoredClient};
use radgate_source::{Setting, Table};
use tokio::sync::watch;

use crate::database::{Database, Error};

const QUERY: &str = "SELECT id, nasname, shortname, type, secret FROM nas ORDER BY id";
/// Without its clients a server is of no use, so it tries again soon.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

type List = watch::Sender<Option<Arc<[StoredClient]>>>;

pub(crate) struct ClientTable {
    database: Arc<Database>,
    query: Statement,
    interval: Duration,
    list: List,
    changed: Arc<ClientsChanged>,
}

/// Each instance's list outlives a reload, which may come while the database is down.
#[derive(Default)]
struct Lists(Mutex<HashMap<String, List>>);

impl ClientTable {
    pub(crate) fn load(
        name: &str,
        table: &Table,
        queries: &Table,
        database: &Arc<Database>,
        build: &Build,
    ) -> Option<Arc<Self>> {
        let interval = table.period("clients_interval", Duration::from_secs(60));
        let query = queries.get("clients").and_then(Setting::string);
        if !table.boolean("read_clients", false) {
            return None;
        }
        let lists = build.services.get::<Lists>();
        let list = lists.0.lock().entry(name.into()).or_default().clone();
        Some(Arc::new(Self {
            database: database.clone(),
            query: Statement {
                text: query.unwrap_or(QUERY).into(),
                values: Vec::new(),
                has_secret: false,
            },
            interval,
            list,
            changed: build.services.get(),
        }))
    }

    pub(crate) fn feed(&self) -> ClientFeed {
        self.list.subscribe()
    }

    /// Ends when its configuration is gone.
    pub(crate) async fn poll(table: Weak<Self>) {
        let mut was_failing = false;
        while let Some(table) = table.upgrade() {
            let (result, mut pause) = (table.read().await, table.interval);
            if let Err(error) = &result {
                pause = pause.min(RETRY_INTERVAL);
                if !was_failing {
                    let name = table.database.name();
                    tracing::error!(
                        "cannot read the clients in {name}, so they stay as they are: {error}"
                    );
                }
            }
            was_failing = result.is_err();
            table.publish(result.ok());
            drop(table);
            tokio::time::sleep(pause).await;
        }
    }

    async fn read(&self) -> Result<Arc<[StoredClient]>, Error> {
        let rows = self.database.fetch_at_once(&self.query).await?;
        rows.into_iter().map(client).collect()
    }

    fn publish(&self, clients: Option<Arc<[StoredClient]>>) {
        let has_changed = self.list.send_if_modified(|list| {
            let is_new = list.is_none() || (clients.is_some() && clients != *list);
            if is_new {
                *list = Some(clients.unwrap_or_default());
            }
            is_new
        });
        if has_changed {
            self.changed.0.notify_one();
        }
    }
}

fn client(row: Row) -> Result<StoredClient, Error> {
    let [_, address, name, _, secret, ..] = &row[..] else {
        return Err(
            "the query must give five columns: id, nasname, shortname, type, secret".into(),
        );
    };
    let text = |octets: &[u8]| String::from_utf8_lossy(octets).trim().to_owned();
    Ok(StoredClient {
        name: text(if name.is_empty() { address } else { name }),
        address: text(address),
        secret: secret.clone(),
    })
}
