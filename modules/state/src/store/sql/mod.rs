//! The state in SQLite or PostgreSQL.

mod open;
mod statements;

use std::collections::HashMap;

use data_encoding::HEXLOWER;
use serde_json::{Value, json};
use sqlx::{PgPool, SqlitePool, query, query_as, query_scalar};

pub use self::open::connect_sqlite;
pub(super) use self::open::{open_postgres, open_sqlite};
use self::statements::ByDialect;
use super::engine::{Answer, Scanned, Swap};
use super::{
    BATCH, Bookmark, Engine, Error, Holder, Leased, Millis, Record, Report, Retirement, Scan, Stock,
};

pub(super) enum Sql {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

/// An answer from `$body`, which is compiled once for each type of pool.
macro_rules! with_pool {
    ($sql:expr, |$pool:ident| $body:expr) => {
        Box::pin(async move {
            match $sql {
                Sql::Sqlite($pool) => $body,
                Sql::Postgres($pool) => $body,
            }
        })
    };
}

impl Sql {
    fn pick(&self, statement: ByDialect) -> &'static str {
        match self {
            Self::Sqlite(_) => statement.sqlite,
            Self::Postgres(_) => statement.postgres,
        }
    }
}

impl Engine for Sql {
    fn version(&self) -> Answer<'_, i64> {
        with_pool!(self, |pool| Ok(query_scalar(statements::VERSION)
            .fetch_one(pool)
            .await?))
    }

    fn read<'a>(&'a self, key: &'a str) -> Answer<'a, Option<Vec<u8>>> {
        with_pool!(self, |pool| {
            let read = query_scalar(statements::READ).bind(key);
            Ok(read.fetch_optional(pool).await?)
        })
    }

    fn swap<'a>(&'a self, swap: &'a Swap) -> Answer<'a, bool> {
        let statement = match swap.old {
            Some(_) => statements::REPLACE,
            None => statements::CREATE,
        };
        with_pool!(self, |pool| {
            let mut write = query(statement)
                .bind(&swap.key)
                .bind(&swap.new)
                .bind(swap.keep_until);
            if let Some(old) = &swap.old {
                write = write.bind(old);
            }
            Ok(write.execute(pool).await?.rows_affected() == 1)
        })
    }

    fn sweep(&self, now: Millis) -> Answer<'_, u64> {
        with_pool!(self, |pool| {
            let sweep = query(self.pick(statements::SWEEP))
                .bind(now)
                .bind(BATCH as i64);
            Ok(sweep.execute(pool).await?.rows_affected())
        })
    }

    fn lease<'a>(&'a self, holder: &'a Holder, free_since: Millis) -> Answer<'a, Option<String>> {
        with_pool!(self, |pool| loop {
            let lease = query_scalar(self.pick(statements::LEASE))
                .bind(&holder.pool)
                .bind(&holder.owner[..])
                .bind(holder.nas)
                .bind(holder.time)
                .bind(holder.expires)
                .bind(free_since);
            // SQLite commits only after the last row, so the first alone would promise too much.
            match lease.fetch_all(pool).await {
                // The same owner asked twice at once. The next round finds the other's lease.
                Err(sqlx::Error::Database(error)) if error.is_unique_violation() => {}
                leased => break Ok(leased?.pop()),
            }
        })
    }

    fn renew<'a>(&'a self, report: &'a Report) -> Answer<'a, ()> {
        let holder = &report.holder;
        with_pool!(self, |pool| {
            let about = |statement: &'static str| {
                query(statement)
                    .bind(&holder.owner[..])
                    .bind(report.address.as_deref())
            };
            let running = |statement| {
                about(statement)
                    .bind(report.session)
                    .bind(holder.time)
                    .bind(holder.nas)
                    .bind(holder.expires)
            };
            let renewed = running(statements::RENEW_OWN).execute(pool).await?;
            if renewed.rows_affected() == 0 && report.address.is_some() {
                running(statements::ADOPT)
                    .bind(&holder.pool)
                    .execute(pool)
                    .await?;
                let extend = about(statements::EXTEND_OTHERS).bind(&holder.pool);
                extend
                    .bind(holder.time)
                    .bind(holder.expires)
                    .execute(pool)
                    .await?;
            }
            Ok(())
        })
    }

    fn release<'a>(&'a self, report: &'a Report) -> Answer<'a, ()> {
        with_pool!(self, |pool| {
            let release = query(statements::RELEASE)
                .bind(&report.holder.owner[..])
                .bind(report.address.as_deref())
                .bind(report.session)
                .bind(report.holder.time);
            release.execute(pool).await?;
            Ok(())
        })
    }

    fn release_nas<'a>(&'a self, name: &'a str, nas: i64, time: Millis) -> Answer<'a, u64> {
        with_pool!(self, |pool| {
            let release = query(self.pick(statements::RELEASE_NAS))
                .bind(name)
                .bind(nas);
            let done = release.bind(time).bind(BATCH as i64).execute(pool).await?;
            Ok(done.rows_affected())
        })
    }

    fn progress<'a>(&'a self, name: &'a str) -> Answer<'a, String> {
        with_pool!(self, |pool| {
            let read = query_scalar(statements::PROGRESS).bind(name);
            Ok(read.fetch_optional(pool).await?.unwrap_or_default())
        })
    }

    fn stock<'a>(&'a self, stock: &'a Stock) -> Answer<'a, ()> {
        // Hex digits need no escaping.
        let json = format!(r#"["{}"]"#, stock.addresses.join(r#"",""#));
        with_pool!(self, |pool| {
            let mut transaction = pool.begin().await?;
            let note = query(statements::SET_PROGRESS)
                .bind(&stock.pool)
                .bind(&stock.progress)
                .bind(&stock.old_progress);
            if note.execute(&mut *transaction).await?.rows_affected() == 1 {
                let add = query(self.pick(statements::STOCK))
                    .bind(&stock.pool)
                    .bind(&json);
                add.execute(&mut *transaction).await?;
            }
            Ok(transaction.commit().await?)
        })
    }

    fn retire<'a>(&'a self, retirement: &'a Retirement) -> Answer<'a, ()> {
        with_pool!(self, |pool| {
            let in_pool = |statement: &'static str| query(statement).bind(&retirement.pool);
            let steps = [
                in_pool(statements::SET_PROGRESS)
                    .bind(&retirement.progress)
                    .bind(None::<&str>),
                in_pool(statements::RETIRE_ONE).bind(&retirement.address),
                in_pool(self.pick(statements::RETIRE_FREE))
                    .bind(&retirement.gap.0)
                    .bind(&retirement.gap.1)
                    .bind(retirement.now)
                    .bind(BATCH as i64),
            ];
            let mut transaction = pool.begin().await?;
            for step in steps {
                step.execute(&mut *transaction).await?;
            }
            Ok(transaction.commit().await?)
        })
    }

    fn read_all<'a>(&'a self, keys: &'a [String]) -> Answer<'a, Vec<Option<Vec<u8>>>> {
        let json = json!(keys).to_string();
        with_pool!(self, |pool| {
            let read = query_as(self.pick(statements::READ_ALL)).bind(&json);
            let rows: Vec<(String, Vec<u8>)> = read.fetch_all(pool).await?;
            let found: HashMap<_, _> = rows.into_iter().collect();
            Ok(keys.iter().map(|key| found.get(key).cloned()).collect())
        })
    }

    fn write_all<'a>(&'a self, records: &'a [Record], _now: Millis) -> Answer<'a, ()> {
        let row = |record: &Record| {
            json!([
                record.key,
                HEXLOWER.encode(&record.value),
                record.keep_until
            ])
        };
        let json = records.iter().map(row).collect::<Value>().to_string();
        with_pool!(self, |pool| {
            let write = query(self.pick(statements::WRITE_ALL)).bind(&json);
            write.execute(pool).await?;
            Ok(())
        })
    }

    fn scan<'a>(&'a self, scan: &'a Scan) -> Answer<'a, Scanned> {
        let from = if scan.from.is_empty() {
            scan.kind
        } else {
            &scan.from
        };
        // The bounds are words, because PostgreSQL's collation may pass over punctuation.
        let mut end = scan.kind.to_owned();
        let next_letter = end.pop().and_then(|last| (last..='z').nth(1));
        end.extend(next_letter);
        with_pool!(self, |pool| {
            let read = query_as(statements::SCAN).bind(from).bind(&end);
            let records: Vec<(String, Vec<u8>)> = read.bind(BATCH as i64).fetch_all(pool).await?;
            let next = records.get(BATCH as usize - 1).map(|(key, _)| key.clone());
            Ok(Scanned { records, next })
        })
    }

    fn leases_after<'a>(&'a self, bookmark: &'a Bookmark) -> Answer<'a, Vec<Leased>> {
        let leased = |(address, owner, expires): (String, Option<Vec<u8>>, Millis)| Leased {
            address,
            owner: owner.unwrap_or_default(),
            expires,
        };
        with_pool!(self, |pool| {
            let read = query_as(statements::LEASES_AFTER)
                .bind(&bookmark.pool)
                .bind(bookmark.expires)
                .bind(&bookmark.address)
                .bind(BATCH as i64);
            Ok(read
                .fetch_all(pool)
                .await?
                .into_iter()
                .map(leased)
                .collect())
        })
    }

    fn revoke<'a>(&'a self, name: &'a str, address: &'a str, now: Millis) -> Answer<'a, bool> {
        with_pool!(self, |pool| {
            let revoke = query(statements::REVOKE).bind(name).bind(address).bind(now);
            Ok(revoke.execute(pool).await?.rows_affected() == 1)
        })
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Engine(error.to_string())
    }
}
