//! Lets the requests that a thread runs back to back share their system calls and wake-ups.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::sync::Arc;

/// A queue that acts on what it holds only when it is told to.
pub trait Flush: Send + Sync {
    fn flush(&self);
}

/// While this lives, [`flush_soon`] on this thread waits for it to be dropped. It cannot be sent,
/// and so cannot be held across an `await`.
pub struct Batch {
    is_outermost: bool,
    this_thread: PhantomData<*const ()>,
}

thread_local! {
    static POSTPONED: RefCell<Option<Vec<Arc<dyn Flush>>>> = const { RefCell::new(None) };
}

/// Flushes at the end of the thread's batch, or at once if it has none.
pub fn flush_soon(queue: Arc<dyn Flush>) {
    let unbatched = POSTPONED.with_borrow_mut(|postponed| match postponed {
        Some(postponed) => {
            postponed.push(queue);
            None
        }
        None => Some(queue),
    });
    if let Some(queue) = unbatched {
        queue.flush();
    }
}

impl Batch {
    pub fn open() -> Self {
        let is_outermost = POSTPONED.with_borrow(Option::is_none);
        if is_outermost {
            POSTPONED.set(Some(Vec::new()));
        }
        Self {
            is_outermost,
            this_thread: PhantomData,
        }
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        if self.is_outermost {
            POSTPONED
                .take()
                .into_iter()
                .flatten()
                .for_each(|queue| queue.flush());
        }
    }
}
