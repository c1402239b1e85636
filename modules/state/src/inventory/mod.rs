//! What an admin can see and undo in the shared state. It is read a batch at a time, so that
//! requests get their turns at the engine in between.

mod leases;
mod locks;

use std::sync::Arc;

use parking_lot::Mutex;
use radgate_pipeline::{Build, Services};

pub use self::leases::Lease;
pub(crate) use self::locks::Counter;
pub use self::locks::Lock;
use crate::ippool::Allocator;
use crate::store;

/// How many full batches one page may read. A search that has found too few by then gives a `next`.
const MAX_BATCHES: usize = 32;

/// The pools and lock-outs of one configuration.
#[derive(Default)]
pub struct Inventory {
    pools: Mutex<Vec<Arc<Allocator>>>,
    counters: Mutex<Vec<Counter>>,
}

pub struct Listing<T> {
    pub items: Vec<T>,
    /// Where to go on, if there may be more.
    pub next: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum InventoryError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("the shared state is unavailable: {0}")]
    Unavailable(String),
}

type Result<T> = std::result::Result<T, InventoryError>;

/// That of the configuration which is being loaded.
#[derive(Default)]
struct Latest(Mutex<Arc<Inventory>>);

impl Inventory {
    /// The modules that are built next enter themselves into it.
    pub(crate) fn begin(services: &Services) -> Arc<Self> {
        let inventory = Arc::<Self>::default();
        *services.get::<Latest>().0.lock() = inventory.clone();
        inventory
    }

    pub(crate) fn add_pool(build: &Build, allocator: &Arc<Allocator>) {
        let inventory = Self::latest(build);
        let mut pools = inventory.pools.lock();
        // Instances of one name and unit share their leases.
        if let Err(place) = pools.binary_search_by(|other| other.pool.cmp(&allocator.pool)) {
            pools.insert(place, allocator.clone());
        }
    }

    pub(crate) fn add_counter(build: &Build, counter: Counter) {
        Self::latest(build).counters.lock().push(counter);
    }

    fn latest(build: &Build) -> Arc<Self> {
        build.services.get::<Latest>().0.lock().clone()
    }
}

impl From<store::Error> for InventoryError {
    fn from(error: store::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

fn foreign_cursor() -> InventoryError {
    InventoryError::Invalid("`cursor` is not the `next` of a page of this list".into())
}
