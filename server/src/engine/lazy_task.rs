use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use parking_lot::Mutex;
use radgate_pipeline::BoxFuture;
use radgate_pipeline::batch::{Flush, flush_soon};
use tokio::runtime::Handle;

/// Like `spawn`, but the future takes its first step on this thread, and the runtime hears of it
/// only when it is woken. Waking a thread just so that it can wait costs more than a whole request.
pub(super) fn spawn_when_woken(
    runtime: &Handle,
    future: impl Future<Output = ()> + Send + 'static,
) {
    let mut future: BoxFuture<()> = Box::pin(future);
    let task = Arc::new(LazyTask {
        runtime: runtime.clone(),
        state: Mutex::new(State::Polling),
    });
    let waker = Waker::from(task.clone());
    // A set of futures wakes itself once after polling them all, so a second step is usual.
    for _ in 0..2 {
        if future
            .as_mut()
            .poll(&mut Context::from_waker(&waker))
            .is_ready()
        {
            return;
        }
        let mut state = task.state.lock();
        if matches!(*state, State::Polling) {
            *state = State::Parked(future);
            return;
        }
        *state = State::Polling;
    }
    runtime.spawn(future);
}

struct LazyTask {
    runtime: Handle,
    state: Mutex<State>,
}

enum State {
    Polling,
    Parked(BoxFuture<'static, ()>),
    /// Woken while it was parked, and not yet handed to the runtime.
    Due(BoxFuture<'static, ()>),
    Woken,
}

impl Wake for LazyTask {
    /// Whoever wakes one request of a batch is likely to wake the others next. A thread that heard
    /// of the first at once would take the processor from them, and answer the requests one by one.
    fn wake(self: Arc<Self>) {
        let mut state = self.state.lock();
        match std::mem::replace(&mut *state, State::Woken) {
            State::Parked(future) => {
                *state = State::Due(future);
                drop(state);
                flush_soon(self);
            }
            due @ State::Due(_) => *state = due,
            State::Polling | State::Woken => {}
        }
    }
}

impl Flush for LazyTask {
    fn flush(&self) {
        let before = std::mem::replace(&mut *self.state.lock(), State::Woken);
        if let State::Due(future) = before {
            self.runtime.spawn(future);
        }
    }
}
