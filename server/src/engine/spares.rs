//! The memory of finished requests, for the next ones. It is still in the processor's cache, which
//! fresh memory from another thread's frees is not.

use parking_lot::Mutex;

use super::job::Job;
use super::waiting::Running;

/// A job and the room for its future.
pub(super) type Spare = (Box<Job>, Running);

/// Where the requests that waited leave their memory for the dispatcher that started them.
pub(super) struct JobPool {
    returned: Mutex<Vec<Spare>>,
    capacity: usize,
}

impl JobPool {
    pub(super) fn new(capacity: usize) -> Self {
        let returned = Mutex::default();
        Self { returned, capacity }
    }

    /// Takes as many as there is room for.
    pub(super) fn give_back(&self, finished: &mut Vec<Spare>) {
        let mut returned = self.returned.lock();
        let room = self.capacity.saturating_sub(returned.len());
        returned.extend(finished.drain(..room.min(finished.len())));
        drop(returned);
        finished.clear();
    }

    pub(super) fn collect_into(&self, empty: &mut Vec<Spare>) {
        std::mem::swap(&mut *self.returned.lock(), empty);
    }
}
