//! Takes an address from the table, which other servers may be taking from at the same time.

use radgate_db::{Access, Dialect, Statement, Transaction};
use radgate_pipeline::Request;
use radgate_radius::AttributeId;
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::queries::{Queries, Step, Subject};
use crate::database::{Database, Error, Kind, Repeat};

/// For one address, if other servers get in the way.
const MAX_ATTEMPTS: usize = 8;
/// How many static addresses one login may come across.
const MAX_STATIC: usize = 256;

pub(super) struct Allocator {
    pub(super) queries: Queries,
    /// The attribute by which a NAS asks for a particular address.
    requested: AttributeId,
    uses_transaction: bool,
    /// In MySQL, two allocations at once lock the same gap of an index and then deadlock. SQLite
    /// has one writer anyway.
    one_at_a_time: Mutex<()>,
}

enum Attempt {
    Leased(Vec<u8>),
    NoneFree,
    /// The update changed nothing, so someone else has taken the address meanwhile.
    Lost,
}

/// Where the statements of one attempt run.
enum Runner<'a> {
    Transaction(Transaction),
    Singly(&'a Database),
}

impl Allocator {
    pub(super) fn new(queries: Queries, requested: AttributeId, uses_transaction: bool) -> Self {
        Self {
            queries,
            requested,
            uses_transaction,
            one_at_a_time: Mutex::default(),
        }
    }

    /// The address as the table has it, unless none is free.
    pub(super) async fn allocate(
        &self,
        subject: Subject<'_>,
        request: &mut Request,
    ) -> Result<Option<Vec<u8>>, Error> {
        let database = &subject.backend.database;
        self.queries.describe_table(database).await?;
        if let Some(clear) = self.queries.statement(Step::Clear, subject, request)? {
            database.change(clear).await?;
        }
        for _ in 0..MAX_STATIC {
            let Some(address) = self.lease(subject, request).await? else {
                return Ok(None);
            };
            let leased = Subject {
                address: &address,
                ..subject
            };
            let is_static = match self.queries.find_static(leased) {
                Some(query) => !database.fetch(&query).await?.is_empty(),
                None => false,
            };
            if !is_static {
                return Ok(Some(address));
            }
            database.change(self.queries.reserve_static(leased)).await?;
        }
        Err(Error::refused(format!(
            "the next {MAX_STATIC} addresses of the pool are static; take them out of it"
        )))
    }

    async fn lease(
        &self,
        subject: Subject<'_>,
        request: &mut Request,
    ) -> Result<Option<Vec<u8>>, Error> {
        let database = &subject.backend.database;
        let busy = || Error::new(Kind::Busy, "too many logins are contending for an address");
        let _turn = match database.dialect() {
            Dialect::Postgres => None,
            Dialect::Sqlite | Dialect::MySql => {
                let turn = timeout(database.timeout, self.one_at_a_time.lock()).await;
                Some(turn.map_err(|_| busy())?)
            }
        };
        for attempt in 1..=MAX_ATTEMPTS {
            match self.attempt(subject, request).await {
                Ok(Attempt::Leased(address)) => return Ok(Some(address)),
                Ok(Attempt::NoneFree) => return Ok(None),
                Ok(Attempt::Lost) if attempt == MAX_ATTEMPTS => {
                    return Err("`allocate_update` changes no row".into());
                }
                Err(error) if error.kind != Kind::Deadlock => return Err(error),
                Ok(Attempt::Lost) | Err(_) => {}
            }
        }
        Err(busy())
    }

    async fn attempt(&self, subject: Subject<'_>, request: &mut Request) -> Result<Attempt, Error> {
        let database = &subject.backend.database;
        let mut runner = if self.uses_transaction {
            Runner::Transaction(database.begin(Access::Write).await?)
        } else {
            Runner::Singly(database)
        };
        let mut address = Vec::new();
        for step in [Step::Existing, Step::Requested, Step::Find] {
            if address.is_empty()
                && (step != Step::Requested || request.lists.request.has(self.requested))
                && let Some(query) = self.queries.statement(step, subject, request)?
            {
                address = runner.value(&query).await?;
            }
        }
        if address.is_empty() {
            runner.commit().await?;
            return Ok(Attempt::NoneFree);
        }
        let found = Subject {
            address: &address,
            ..subject
        };
        if let Some(update) = self.queries.statement(Step::Update, found, request)? {
            // A procedure does not say how many rows it has changed.
            let tells_rows = update.starts_with_any(&["UPDATE"]);
            if runner.change(update).await? == 0 && tells_rows {
                return Ok(Attempt::Lost);
            }
        }
        runner.commit().await?;
        Ok(Attempt::Leased(address))
    }
}

impl Runner<'_> {
    /// The first column of the first row, or nothing. The query may write too.
    async fn value(&mut self, query: &Statement) -> Result<Vec<u8>, Error> {
        match self {
            Self::Singly(database) => database.fetch_value(query, Repeat::Never).await,
            Self::Transaction(transaction) => {
                let rows = transaction.fetch(query).await?;
                Ok(rows.into_iter().flatten().next().unwrap_or_default())
            }
        }
    }

    async fn change(&mut self, statement: Statement) -> Result<u64, Error> {
        match self {
            Self::Singly(database) => database.change(statement).await,
            Self::Transaction(transaction) => transaction.change(&statement).await,
        }
    }

    async fn commit(self) -> Result<(), Error> {
        match self {
            Self::Singly(_) => Ok(()),
            Self::Transaction(transaction) => transaction.commit().await,
        }
    }
}
