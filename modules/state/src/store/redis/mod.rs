//! The state in Redis or Redis Cluster. Whatever takes several commands is a script.

mod scan;
mod target;

use std::sync::LazyLock;
use std::time::Duration;

use data_encoding::HEXLOWER;
use futures_util::future::try_join_all;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, FromRedisValue, RedisError, RedisResult,
    TlsCertificates,
};
use sha1::{Digest, Sha1};

pub(super) use self::target::Target;
use super::engine::{Answer, Scanned, Swap, VERSION};
use super::{
    BATCH, Bookmark, Engine, Error, Holder, Leased, Millis, Record, Report, Result, Retirement,
    Scan, Stock,
};

const KEY_PREFIX: &str = "radgate:";
const VERSION_KEY: &str = "radgate:version";
const POOL_KEYS: [&str; 5] = ["leases", "owners", "expiry", "nas", "progress"];

static RECORDS: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("records.lua")));
static LEASES: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("leases.lua")));

pub(super) enum Redis {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

struct Script {
    source: &'static str,
    hash: String,
}

type Argument = Vec<u8>;

pub(super) async fn open(target: &Target, timeout: Duration) -> Result<Redis> {
    let client = match target {
        Target::Cluster(nodes) => return open_cluster(nodes, timeout).await,
        Target::Single {
            url,
            authorities: None,
            identity: None,
        } => Client::open(url.as_str())?,
        Target::Single {
            url,
            authorities,
            identity,
        } => {
            let certificates = TlsCertificates {
                root_cert: authorities.clone(),
                client_tls: identity.clone().map(|own| ClientTlsConfig {
                    client_cert: own.chain,
                    client_key: own.key,
                }),
            };
            Client::build_with_tls(url.as_str(), certificates)?
        }
    };
    // The store sets the deadlines.
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    Ok(Redis::Single(
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await?,
    ))
}

/// The client's deadlines are shorter than the store's, which leaves it time to try another node.
async fn open_cluster(nodes: &[String], timeout: Duration) -> Result<Redis> {
    let client = ClusterClient::builder(nodes.iter().map(String::as_str))
        .connection_timeout(timeout / 4)
        .response_timeout(timeout / 2)
        .overall_response_timeout(Some(timeout))
        .retries(4)
        .min_retry_wait(10)
        .max_retry_wait(200)
        .build()?;
    Ok(Redis::Cluster(client.get_async_connection().await?))
}

impl Script {
    fn new(source: &'static str) -> Self {
        let hash = HEXLOWER.encode(&Sha1::digest(source));
        Self { source, hash }
    }
}

impl Redis {
    async fn send<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(connection) => command.query_async(&mut connection.clone()).await,
            Self::Cluster(connection) => command.query_async(&mut connection.clone()).await,
        }
    }

    /// The crate's own helper loads a script on every node, and so fails if any of them is down.
    async fn run<T: FromRedisValue>(
        &self,
        script: &Script,
        keys: &[String],
        arguments: &[Argument],
    ) -> Result<T> {
        let command = |name, script: &str| {
            let mut command = redis::cmd(name);
            command.arg(script).arg(keys.len()).arg(keys).arg(arguments);
            command
        };
        match self.send(&command("EVALSHA", &script.hash)).await {
            Err(error) if error.code() == Some("NOSCRIPT") => {}
            answer => return Ok(answer?),
        }
        Ok(self.send(&command("EVAL", script.source)).await?)
    }

    /// The braces keep a pool's keys on one node of a cluster, as a script needs them to be.
    fn in_pool<T: FromRedisValue + Send + 'static>(
        &self,
        pool: &str,
        operation: &str,
        mut arguments: Vec<Argument>,
    ) -> Answer<'_, T> {
        let keys = POOL_KEYS.map(|key| format!("radgate:pool:{{{pool}}}:{key}"));
        arguments.insert(0, operation.into());
        Box::pin(async move { self.run(&LEASES, &keys, &arguments).await })
    }
}

impl Engine for Redis {
    /// It also marks a Redis that is new, or has lost its data.
    fn version(&self) -> Answer<'_, i64> {
        Box::pin(async move {
            loop {
                if let Some(version) = self.send(&Cmd::get(VERSION_KEY)).await? {
                    return Ok(version);
                }
                self.send::<()>(&Cmd::set_nx(VERSION_KEY, VERSION)).await?;
            }
        })
    }

    fn read<'a>(&'a self, key: &'a str) -> Answer<'a, Option<Vec<u8>>> {
        Box::pin(async move { Ok(self.send(&Cmd::get(record_key(key))).await?) })
    }

    fn swap<'a>(&'a self, swap: &'a Swap) -> Answer<'a, bool> {
        let lifetime = (swap.keep_until - swap.now).max(1).to_string();
        let arguments = [
            swap.old.clone().unwrap_or_default(),
            swap.new.clone(),
            lifetime.into(),
        ];
        Box::pin(async move {
            self.run(&RECORDS, &[record_key(&swap.key)], &arguments)
                .await
        })
    }

    /// Redis removes them itself. Deleting a key that is not there shows up a replica.
    fn sweep(&self, _now: Millis) -> Answer<'_, u64> {
        Box::pin(async { Ok(self.send(&Cmd::del(record_key("probe"))).await?) })
    }

    fn lease<'a>(&'a self, holder: &'a Holder, free_since: Millis) -> Answer<'a, Option<String>> {
        let mut arguments = holder_arguments(holder);
        arguments.push(time(free_since));
        self.in_pool(&holder.pool, "lease", arguments)
    }

    fn renew<'a>(&'a self, report: &'a Report) -> Answer<'a, ()> {
        self.in_pool(&report.holder.pool, "renew", report_arguments(report))
    }

    fn release<'a>(&'a self, report: &'a Report) -> Answer<'a, ()> {
        self.in_pool(&report.holder.pool, "release", report_arguments(report))
    }

    fn release_nas<'a>(&'a self, pool: &'a str, nas: i64, until: Millis) -> Answer<'a, u64> {
        let arguments = vec![
            nas.to_be_bytes().into(),
            time(until),
            BATCH.to_string().into(),
        ];
        self.in_pool(pool, "release_nas", arguments)
    }

    fn progress<'a>(&'a self, pool: &'a str) -> Answer<'a, String> {
        self.in_pool(pool, "progress", Vec::new())
    }

    fn stock<'a>(&'a self, stock: &'a Stock) -> Answer<'a, ()> {
        let texts = [&stock.old_progress, &stock.progress]
            .into_iter()
            .chain(&stock.addresses);
        self.in_pool(
            &stock.pool,
            "stock",
            texts.map(|text| text.clone().into()).collect(),
        )
    }

    fn retire<'a>(&'a self, retirement: &'a Retirement) -> Answer<'a, ()> {
        let arguments = vec![
            retirement.address.clone().into(),
            retirement.gap.0.clone().into(),
            retirement.gap.1.clone().into(),
            time(retirement.now),
            retirement.progress.clone().into(),
            BATCH.to_string().into(),
        ];
        self.in_pool(&retirement.pool, "retire", arguments)
    }

    fn read_all<'a>(&'a self, keys: &'a [String]) -> Answer<'a, Vec<Option<Vec<u8>>>> {
        let mut command = redis::cmd("MGET");
        for key in keys {
            command.arg(record_key(key));
        }
        Box::pin(async move { Ok(self.send(&command).await?) })
    }

    fn write_all<'a>(&'a self, records: &'a [Record], now: Millis) -> Answer<'a, ()> {
        let write = move |record: &'a Record| async move {
            let lifetime = (record.keep_until - now).max(1).unsigned_abs();
            let command = Cmd::pset_ex(record_key(&record.key), &record.value, lifetime);
            self.send::<()>(&command).await
        };
        let writes = try_join_all(records.iter().map(write));
        Box::pin(async move { Ok(writes.await.map(drop)?) })
    }

    fn scan<'a>(&'a self, scan: &'a Scan) -> Answer<'a, Scanned> {
        Box::pin(self.scan_records(scan))
    }

    fn leases_after<'a>(&'a self, bookmark: &'a Bookmark) -> Answer<'a, Vec<Leased>> {
        let arguments = vec![
            time(bookmark.expires),
            bookmark.address.clone().into(),
            BATCH.to_string().into(),
        ];
        let leased = |(address, owner, expires)| Leased {
            address,
            owner,
            expires,
        };
        Box::pin(async move {
            let rows: Vec<(String, Vec<u8>, Millis)> =
                self.in_pool(&bookmark.pool, "list", arguments).await?;
            Ok(rows.into_iter().map(leased).collect())
        })
    }

    fn revoke<'a>(&'a self, pool: &'a str, address: &'a str, now: Millis) -> Answer<'a, bool> {
        self.in_pool(pool, "revoke", vec![address.into(), time(now)])
    }
}

fn record_key(key: &str) -> String {
    format!("{KEY_PREFIX}{key}")
}

fn time(time: Millis) -> Argument {
    format!("{time:013}").into()
}

fn holder_arguments(holder: &Holder) -> Vec<Argument> {
    vec![
        holder.owner.into(),
        holder.nas.to_be_bytes().into(),
        time(holder.time),
        time(holder.expires),
    ]
}

fn report_arguments(report: &Report) -> Vec<Argument> {
    let mut arguments = holder_arguments(&report.holder);
    arguments.push(report.session.to_be_bytes().into());
    arguments.push(report.address.clone().unwrap_or_default().into());
    arguments
}

impl From<RedisError> for Error {
    fn from(error: RedisError) -> Self {
        Self::Engine(error.to_string())
    }
}
