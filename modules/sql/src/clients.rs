//! Keeps reading the `nas` table.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use radgate_db::{Dialect, Row, Statement};
use radgate_pipeline::{Build, ClientFeed, ClientsChanged, StoredClient};
use radgate_source::{Setting, Table};
use tokio::sync::watch;

use crate::database::{Database, Error};

/// They follow `secret`. Not every table has them.
const OPTIONAL_COLUMNS: [&str; 3] = ["server", "require_ma", "limit_proxy_state"];
/// Without its clients a server is of no use, so it tries again soon.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

type List = watch::Sender<Option<Arc<[StoredClient]>>>;

pub(crate) struct ClientTable {
    database: Arc<Database>,
    own_query: Option<Statement>,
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
            own_query: query.map(|text| Statement {
                text: text.into(),
                values: Vec::new(),
                has_secret: false,
            }),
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

    pub(crate) async fn read(&self) -> Result<Arc<[StoredClient]>, Error> {
        let query = match &self.own_query {
            Some(query) => query.clone(),
            None => self.built_in_query().await?,
        };
        let rows = self.database.fetch_at_once(&query).await?;
        rows.into_iter().map(client).collect()
    }

    /// Made anew each time, so that a column which has been added takes effect.
    async fn built_in_query(&self) -> Result<Statement, Error> {
        let columns = match self.database.dialect() {
            Dialect::Sqlite => "SELECT name FROM pragma_table_info('nas')",
            Dialect::Postgres => {
                "SELECT attname FROM pg_attribute WHERE attrelid = to_regclass('nas') AND attnum > 0"
            }
            Dialect::MySql => {
                "SELECT column_name FROM information_schema.columns \
                 WHERE table_schema = DATABASE() AND table_name = 'nas'"
            }
        };
        let columns = Statement::built_in(columns, Vec::new());
        let columns = self.database.fetch_at_once(&columns).await?;
        let has = |name: &str| {
            let mut found = columns.iter().flatten();
            found.any(|column| column.eq_ignore_ascii_case(name.as_bytes()))
        };
        let optional = OPTIONAL_COLUMNS.map(|name| if has(name) { name } else { "''" });
        let optional = optional.join(", ");
        let text =
            format!("SELECT id, nasname, shortname, type, secret, {optional} FROM nas ORDER BY id");
        Ok(Statement::built_in(&text, Vec::new()))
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
    let [_, address, name, _, secret, optional @ ..] = &row[..] else {
        return Err(
            "the query must give five columns: id, nasname, shortname, type, secret".into(),
        );
    };
    let text = |octets: &[u8]| String::from_utf8_lossy(octets).trim().to_owned();
    let [site, require_message_authenticator, limit_proxy_state] =
        std::array::from_fn(|index| optional.get(index).map(|it| text(it)).unwrap_or_default());
    Ok(StoredClient {
        name: text(if name.is_empty() { address } else { name }),
        address: text(address),
        secret: secret.clone(),
        site,
        require_message_authenticator,
        limit_proxy_state,
    })
}
