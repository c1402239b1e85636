//! The way to the shared state: connecting, deadlines, recovery, and changing a record safely.

mod engine;
mod redis;
mod settings;
mod sql;

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use foldhash::fast::RandomState;
use radgate_pipeline::{Code, ModuleStatus, Request};
use tokio::sync::Mutex;

use self::engine::{Answer, Swap, VERSION};
pub(crate) use self::engine::{
    BATCH, Bookmark, Engine, Holder, Leased, Millis, Record, Report, Retirement, Scan, Stock,
};
use self::settings::Target;
pub use self::settings::{configure, postgres_target};

/// How often the engine is asked for its version, which also shows whether it is there.
const HEARTBEAT: Duration = Duration::from_secs(2);
/// The least time between two attempts to connect.
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
const RECORD_LOCKS: usize = 1024;

pub(crate) type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Engine(String),
    #[error("no answer within state_timeout")]
    Timeout,
    #[error("all connections to the shared state were busy for state_timeout")]
    Busy,
    #[error(
        "it is from a newer radgate: its schema is version {0}, and this program knows version \
         {VERSION}; upgrade this server, or give it another `state`"
    )]
    Newer(i64),
}

pub(crate) struct Store {
    target: Target,
    timeout: Duration,
    link: Mutex<Option<Link>>,
    is_watched: AtomicBool,
    /// The failure that the log last told of, until the engine is back.
    outage: parking_lot::Mutex<Option<Error>>,
    /// Set by any failure, until a write has worked. A replica or a full Redis still gives its
    /// records, but what it says of failed logins is no longer to be believed.
    may_lose_writes: AtomicBool,
    /// Requests for one record take turns here, so that only servers compete in the engine.
    record_locks: Vec<Mutex<()>>,
    hasher: RandomState,
}

/// The last attempt to connect.
struct Link {
    engine: Result<Arc<dyn Engine>>,
    made: Instant,
}

/// What is to become of a record.
pub(crate) enum Change {
    Keep,
    Write { value: Vec<u8>, keep_until: Millis },
}

impl Store {
    fn new(target: Target, timeout: Duration) -> Self {
        Self {
            target,
            timeout,
            link: Mutex::default(),
            is_watched: AtomicBool::new(false),
            outage: parking_lot::Mutex::default(),
            may_lose_writes: AtomicBool::new(false),
            record_locks: (0..RECORD_LOCKS).map(|_| Mutex::default()).collect(),
            hasher: RandomState::default(),
        }
    }

    /// Connects in the background, and looks after the engine for as long as the store is used.
    pub(crate) fn start(self: &Arc<Self>) {
        if !self.is_watched.swap(true, Ordering::Relaxed) {
            tokio::spawn(watch(Arc::downgrade(self)));
        }
    }

    pub(crate) fn status(&self) -> ModuleStatus {
        let is_up = self.outage.lock().is_none();
        ModuleStatus::SharedState { is_up }
    }

    /// Gives work of one or more [`Self::call`]s its deadline, and logs the start of an outage.
    pub(crate) async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let result = tokio::time::timeout(self.timeout, work).await;
        let result = result.unwrap_or(Err(Error::Timeout));
        if result.is_err() {
            self.may_lose_writes.store(true, Ordering::Relaxed);
        }
        if let Err(error) = &result
            && !matches!(error, Error::Busy)
        {
            let is_newer = |error: &Error| matches!(error, Error::Newer(_));
            let mut outage = self.outage.lock();
            if outage
                .as_ref()
                .is_none_or(|told| is_newer(error) && !is_newer(told))
            {
                log::error!(
                    "The shared state in {} is unavailable: {error}",
                    self.target
                );
                *outage = Some(error.clone());
            }
        }
        result
    }

    /// One call, with one more try in case the connection was stale.
    pub(crate) async fn call<A: Sync + ?Sized, T>(
        &self,
        argument: &A,
        operation: impl for<'a> Fn(&'a dyn Engine, &'a A) -> Answer<'a, T>,
    ) -> Result<T> {
        let engine = self.engine().await?;
        if let answer @ (Ok(_) | Err(Error::Busy)) = operation(&*engine, argument).await {
            return answer;
        }
        self.disconnect(&engine).await;
        let engine = self.engine().await?;
        operation(&*engine, argument).await
    }

    /// A record that a login depends on. It fails while records cannot be changed.
    pub(crate) async fn read(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.in_time(async {
            self.settle_doubt().await?;
            self.call(key, |engine, key| engine.read(key)).await
        })
        .await
    }

    /// Changes a record atomically. `decide` gets its value, which is empty if there is none, and
    /// is asked again whenever another server was quicker.
    pub(crate) async fn update<T>(
        &self,
        key: &str,
        now: Millis,
        decide: impl Fn(&[u8]) -> (Change, T),
    ) -> Result<T> {
        let lock = &self.record_locks[self.hasher.hash_one(key) as usize % RECORD_LOCKS];
        self.in_time(async {
            let _turn = lock.lock().await;
            self.settle_doubt().await?;
            loop {
                let old = self.call(key, |engine, key| engine.read(key)).await?;
                let (change, result) = decide(old.as_deref().unwrap_or_default());
                let Change::Write { value, keep_until } = change else {
                    return Ok(result);
                };
                let swap = Swap {
                    key: key.into(),
                    old,
                    new: value,
                    now,
                    keep_until,
                };
                if self.call(&swap, |engine, swap| engine.swap(swap)).await? {
                    return Ok(result);
                }
            }
        })
        .await
    }

    async fn settle_doubt(&self) -> Result<()> {
        if self.may_lose_writes.load(Ordering::Relaxed) {
            Box::pin(self.prove_writable()).await?;
        }
        Ok(())
    }

    /// Makes and changes a record of no use, in the way that [`Self::update`] does.
    async fn prove_writable(&self) -> Result<()> {
        let now = now();
        let mut swap = Swap {
            key: format!("probe:{:016x}", rand::random::<u64>()),
            old: None,
            new: vec![1],
            now,
            keep_until: now + millis(self.timeout),
        };
        self.call(&swap, |engine, swap| engine.swap(swap)).await?;
        swap.old = Some(swap.new.clone());
        swap.keep_until = now;
        self.call(&swap, |engine, swap| engine.swap(swap)).await?;
        self.may_lose_writes.store(false, Ordering::Relaxed);
        Ok(())
    }

    async fn engine(&self) -> Result<Arc<dyn Engine>> {
        let mut link = self.link.lock().await;
        if let Some(Link { engine, made }) = &*link
            && (engine.is_ok() || made.elapsed() < RECONNECT_PAUSE)
        {
            return engine.clone();
        }
        let engine = self.connect().await;
        *link = Some(Link {
            engine: engine.clone(),
            made: Instant::now(),
        });
        engine
    }

    async fn connect(&self) -> Result<Arc<dyn Engine>> {
        let timeout = self.timeout;
        let engine: Arc<dyn Engine> = match &self.target {
            Target::Sql(target) => Arc::new(sql::Sql::new(target, timeout)),
            Target::Redis(target) => Arc::new(redis::open(target, timeout).await?),
        };
        check_version(&*engine).await?;
        Ok(engine)
    }

    /// Makes the next call connect afresh, unless that has only just been done.
    async fn disconnect(&self, failed: &Arc<dyn Engine>) {
        self.link.lock().await.take_if(|link| {
            let is_current = link
                .engine
                .as_ref()
                .is_ok_and(|engine| Arc::ptr_eq(engine, failed));
            is_current && link.made.elapsed() >= RECONNECT_PAUSE
        });
    }

    async fn look_after(&self) -> Result<()> {
        let engine = self.in_time(self.engine()).await?;
        // A connection whose peer has vanished gives no error, only silence.
        if let Err(error) = self.in_time(check_version(&*engine)).await {
            self.disconnect(&engine).await;
            return Err(error);
        }
        let was_down = self.outage.lock().is_some();
        if was_down {
            self.in_time(self.prove_writable()).await?;
        }
        let now = now();
        let sweep = || self.call(&now, |engine, now| engine.sweep(*now));
        while self.in_time(sweep()).await? == BATCH {}
        if was_down {
            self.outage.lock().take();
            log::info!("The shared state in {} is available again", self.target);
        }
        Ok(())
    }
}

async fn check_version(engine: &dyn Engine) -> Result<()> {
    match engine.version().await? {
        newer if newer > VERSION => Err(Error::Newer(newer)),
        _ => Ok(()),
    }
}

async fn watch(store: Weak<Store>) {
    while let Some(store) = store.upgrade() {
        let _logged = store.look_after().await;
        drop(store);
        tokio::time::sleep(HEARTBEAT).await;
    }
}

pub(crate) fn now() -> Millis {
    millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

pub(crate) fn millis(duration: Duration) -> Millis {
    Millis::try_from(duration.as_millis()).unwrap_or(Millis::MAX)
}

/// A module's code, or `fail` with the cause for the log.
pub(crate) fn conclude(result: Result<Code>, request: &mut Request) -> Code {
    result.unwrap_or_else(|error| match error {
        Error::Busy => request.shed(error.to_string()),
        _ => request.note_outage(format!("the shared state is unavailable: {error}")),
    })
}

/// A record's value as the numbers that it is made of.
pub(crate) fn unpack(value: &[u8]) -> Vec<i64> {
    let (numbers, _) = value.as_chunks();
    numbers.iter().copied().map(i64::from_be_bytes).collect()
}

impl Change {
    pub(crate) fn write(numbers: &[i64], keep_until: Millis) -> Self {
        let value = numbers
            .iter()
            .flat_map(|number| number.to_be_bytes())
            .collect();
        Self::Write { value, keep_until }
    }
}
