//! Threads for work that would hold up a packet thread, such as password hashes and TLS handshakes.

use std::num::NonZeroUsize;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::queue::{Concurrency, Queue};

/// Bounds the memory that memory-hard hashes can take at one time.
const MAX_THREADS: usize = 16;
const QUEUE_LENGTH_PER_THREAD: usize = 256;
/// Requests get their turn a little early, so that no thread is idle between two of them.
const TURNS_PER_THREAD: usize = 16;
const TURN_LATENCY: Duration = Duration::from_millis(50);
/// On a core that packets keep busy, this leaves slow work about a tenth of the time.
const NICENESS: i32 = 10;

type Job = Box<dyn FnOnce() + Send>;

/// A bounded queue of jobs and the threads that run them, first come first served.
///
/// Keep it in [`crate::Services`], so that a reload adds no threads. Work that must not queue
/// behind another kind wraps the pool in a type of its own. The threads start with the first job
/// and end when the pool is dropped.
pub struct SlowPool {
    threads: usize,
    queue_length: usize,
    queue: Mutex<Option<SyncSender<Job>>>,
    /// Each unfinished job holds a reference.
    jobs: Arc<()>,
    requests: Queue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SlowError {
    #[error("the queue for slow work is full")]
    Full,
    #[error("no thread could be started for slow work")]
    NoThread,
    #[error("the work ended in an internal error")]
    Panicked,
}

impl Default for SlowPool {
    fn default() -> Self {
        let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let threads = cores.min(MAX_THREADS);
        Self::new(threads, threads * QUEUE_LENGTH_PER_THREAD)
    }
}

impl SlowPool {
    pub fn new(threads: usize, queue_length: usize) -> Self {
        Self {
            threads,
            queue_length,
            queue: Mutex::new(None),
            jobs: Arc::default(),
            requests: Queue::new(Concurrency::adaptive(
                threads,
                threads * TURNS_PER_THREAD,
                TURN_LATENCY,
            )),
        }
    }

    /// Where a request waits before it gives the pool any work. Those that it lets through never
    /// fill the pool.
    pub fn requests(&self) -> &Queue {
        &self.requests
    }

    /// How many jobs are queued or running.
    pub fn depth(&self) -> usize {
        Arc::strong_count(&self.jobs) - 1 + self.requests.waiting()
    }

    /// Queues `work` now. If the future is dropped before its turn comes, `work` is not run.
    pub fn run<T, F>(&self, work: F) -> impl Future<Output = Result<T, SlowError>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (sender, result) = oneshot::channel();
        let counted = self.jobs.clone();
        let queued = self.enqueue(Box::new(move || {
            let _counted = counted;
            if !sender.is_closed() {
                // The waiter may still leave while the work runs.
                let _ = sender.send(work());
            }
        }));
        async move {
            queued?;
            result.await.map_err(|_| SlowError::Panicked)
        }
    }

    fn enqueue(&self, job: Job) -> Result<(), SlowError> {
        let mut queue = self.queue.lock();
        if queue.is_none() {
            *queue = self.start();
        }
        let queue = queue.as_ref().ok_or(SlowError::NoThread)?;
        queue.try_send(job).map_err(|_| SlowError::Full)
    }

    fn start(&self) -> Option<SyncSender<Job>> {
        let (sender, receiver) = mpsc::sync_channel(self.queue_length);
        let receiver = Arc::new(Mutex::new(receiver));
        let mut started = false;
        for number in 0..self.threads {
            let receiver = receiver.clone();
            let thread = thread::Builder::new().name(format!("slow-{number}"));
            started |= thread.spawn(move || serve(&receiver)).is_ok();
        }
        started.then_some(sender)
    }
}

fn serve(queue: &Mutex<Receiver<Job>>) {
    // Only Linux keeps a priority for each thread. Where it is refused, the work is still done.
    if cfg!(target_os = "linux") {
        let _ = rustix::process::nice(NICENESS);
    }
    loop {
        let Ok(job) = queue.lock().recv() else {
            return;
        };
        // A panic drops the job's sender, which tells the waiter.
        let _ = panic::catch_unwind(AssertUnwindSafe(job));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;

    /// Keeps the pool's one thread busy until the result is dropped.
    async fn occupy(pool: &SlowPool) -> mpsc::Sender<()> {
        let (release, released) = mpsc::channel::<()>();
        let (start, started) = oneshot::channel();
        let _waiter = pool.run(move || (start.send(()), released.recv()));
        started.await.unwrap();
        release
    }

    #[tokio::test]
    async fn a_full_queue_refuses_without_waiting_and_recovers() {
        let pool = SlowPool::new(1, 1);
        let busy = occupy(&pool).await;
        let queued = pool.run(|| 1);
        assert_eq!(pool.run(|| 2).await, Err(SlowError::Full));
        assert_eq!(pool.depth(), 2);
        drop(busy);
        assert_eq!(queued.await, Ok(1));
        assert_eq!(pool.run(|| 3).await, Ok(3));
    }

    #[tokio::test]
    async fn a_job_whose_waiter_has_gone_is_skipped() {
        static RAN: AtomicBool = AtomicBool::new(false);
        let pool = SlowPool::new(1, 2);
        let busy = occupy(&pool).await;
        drop(pool.run(|| RAN.store(true, Ordering::SeqCst)));
        drop(busy);
        assert_eq!(pool.run(|| RAN.load(Ordering::SeqCst)).await, Ok(false));
    }

    #[tokio::test]
    async fn a_panic_costs_only_its_job() {
        let pool = SlowPool::new(1, 1);
        let failed = pool.run::<(), _>(|| panic!("on purpose"));
        assert_eq!(failed.await, Err(SlowError::Panicked));
        assert_eq!(pool.run(|| 1).await, Ok(1));
    }

    #[cfg(target_os = "linux")]
    #[tokio::test]
    async fn only_the_pool_gives_up_priority() {
        let niceness = || rustix::process::getpriority_process(None).unwrap();
        let before = niceness();
        let in_pool = SlowPool::new(1, 1).run(niceness).await;
        assert_eq!(in_pool, Ok((before + NICENESS).min(19)));
        assert_eq!(niceness(), before);
    }
}
