//! The processes of one instance, and the calls that wait for them.
//!
//! A process takes as many calls at once as it is likely to finish in [`BATCH_TIME`]. So a quick
//! script costs a few wake-ups for a whole batch, and each call of a slow one has a process of its
//! own. No call is ever run twice.

use std::collections::VecDeque;
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;
use radgate_pipeline::batch::{Batch, Flush, flush_soon};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout};

use crate::message::Message;
use crate::process::{Launch, Process, ProcessError, log};
use crate::wire::{self, Fields, put_call, put_frame, split_number};

const BATCH_TIME: Duration = Duration::from_millis(8);
const MAX_BATCH_CALLS: usize = 128;
/// How often a busy process, and the calls that wait, are looked at.
const TICK: Duration = Duration::from_millis(10);
/// After this wait, calls are taken back from a busy process, and another process is started.
const MAX_DELAY: Duration = Duration::from_millis(25);
/// The wait after which a process is started even though it would find no free processor.
const MAX_DELAY_WHEN_BUSY: Duration = Duration::from_millis(500);
const MAX_STARTING: usize = 4;
const START_TIME: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// The last process stays however long it is idle.
const IDLE_TIME: Duration = Duration::from_secs(300);

/// Its processes end when it is dropped.
pub(crate) struct Pool {
    shared: Arc<Shared>,
    started: Once,
}

pub(crate) struct Answer {
    pub(crate) message: Message,
    /// Those of the shim's `R` frame.
    pub(crate) fields: Vec<u8>,
}

struct Shared {
    launch: Launch,
    timeout: Duration,
    max_processes: usize,
    state: Mutex<State>,
    may_need_a_process: Notify,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Call>,
    /// The last one is woken first, so that those which are not needed stay idle and end.
    idle: Vec<Arc<Notify>>,
    /// Those that are starting count too.
    processes: usize,
    starting: usize,
    /// Why the latest start failed, and when.
    failure: Option<(ProcessError, Instant)>,
    /// A moving average.
    call_time: Duration,
    is_closed: bool,
}

struct Call {
    message: Message,
    /// It gets a new one whenever it is sent to a process.
    number: u32,
    since: Instant,
    answer: oneshot::Sender<Result<Answer, ProcessError>>,
}

impl Pool {
    pub(crate) fn new(launch: Launch, timeout: Duration, max_processes: usize) -> Self {
        let state = State {
            call_time: BATCH_TIME,
            ..State::default()
        };
        Self {
            shared: Arc::new(Shared {
                launch,
                timeout,
                max_processes,
                state: Mutex::new(state),
                may_need_a_process: Notify::new(),
            }),
            started: Once::new(),
        }
    }

    /// Starts the first process, unless that has been done.
    pub(crate) fn start(&self) {
        self.started.call_once(|| {
            tokio::spawn(self.shared.clone().add_processes());
        });
    }

    pub(crate) fn is_up(&self) -> bool {
        self.shared.state.lock().outage().is_none()
    }

    pub(crate) async fn call(&self, message: Message) -> Result<Answer, ProcessError> {
        self.start();
        let (answer, answered) = oneshot::channel();
        let since = Instant::now();
        let is_first = {
            let mut state = self.shared.state.lock();
            if let Some(error) = state.outage() {
                return Err(error.clone());
            }
            state.waiting.push_back(Call {
                message,
                number: 0,
                since,
                answer,
            });
            state.waiting.len() == 1
        };
        if is_first {
            flush_soon(self.shared.clone());
        }
        answered.await.unwrap_or(Err(ProcessError::Ended(None)))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut state = self.shared.state.lock();
        state.is_closed = true;
        state.idle.drain(..).for_each(|idle| idle.notify_one());
        self.shared.may_need_a_process.notify_one();
    }
}

impl Flush for Shared {
    /// Finds a process for the calls that wait.
    fn flush(&self) {
        let mut state = self.state.lock();
        if state.waiting.is_empty() {
            return;
        }
        match state.idle.pop() {
            Some(idle) => idle.notify_one(),
            None => self.may_need_a_process.notify_one(),
        }
    }
}

impl Shared {
    async fn add_processes(self: Arc<Self>) {
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        let mut was_woken_in_time = true;
        loop {
            // Where calls wait for a processor and not for the script, to start an interpreter
            // would only make them wait longer, and so start the next.
            let is_late = self.state.lock().has_waited(MAX_DELAY);
            let delay = if is_late
                && was_woken_in_time
                && self.launch.processes.bound_by_processor() < processors
            {
                MAX_DELAY
            } else {
                MAX_DELAY_WHEN_BUSY
            };
            let has_enough = {
                let mut state = self.state.lock();
                if state.is_closed {
                    return;
                }
                if state.needs_a_process(delay) && state.processes < self.max_processes {
                    state.processes += 1;
                    state.starting += 1;
                    tokio::spawn(self.clone().work());
                }
                state.processes > 0 && state.waiting.is_empty()
            };
            if has_enough {
                self.may_need_a_process.notified().await;
            }
            let asleep_since = Instant::now();
            sleep(TICK).await;
            was_woken_in_time = asleep_since.elapsed() < 2 * TICK;
        }
    }

    /// The life of one process.
    async fn work(self: Arc<Self>) {
        let started = self.start_process().await;
        self.note_start(started.as_ref().err());
        let Ok(mut process) = started else {
            return;
        };
        let wake_up = Arc::new(Notify::new());
        let mut calls = VecDeque::new();
        let mut outcome = Ok(());
        while self.take_batch(&mut process, &wake_up, &mut calls).await {
            outcome = self.run_batch(&mut process, &mut calls).await;
            if outcome.is_err() {
                self.state.lock().processes -= 1;
                break;
            }
            self.put_back(calls.drain(..));
        }
        self.may_need_a_process.notify_one();
        let ending = process.end(&self.launch).await;
        if let Err(error) = outcome {
            let may_have_begun = match error {
                ProcessError::OutOfStep => calls.len(),
                _ => calls.len().min(1 + ending.late_results),
            };
            self.put_back(calls.drain(may_have_begun..));
            let error = error.with_status(ending.status);
            let module = &*self.launch.instance;
            tracing::warn!(module, "{error}; another process takes its place");
            calls.into_iter().for_each(|call| call.fail(error.clone()));
        }
    }

    async fn start_process(self: &Arc<Self>) -> Result<Process, ProcessError> {
        let shared = self.clone();
        let spawned = tokio::task::spawn_blocking(move || Process::spawn(&shared.launch)).await;
        let spawned = spawned.unwrap_or_else(|error| Err(error.into()));
        let mut process = spawned.map_err(|error| {
            ProcessError::NotStarted(format!("{}: {error}", self.launch.interpreter.display()))
        })?;
        put_frame(&mut process.outgoing, wire::SET_UP, |out| {
            out.extend_from_slice(&self.launch.set_up);
        });
        let (answer, mut answered) = oneshot::channel();
        let mut calls = VecDeque::from([Call {
            message: Message::default(),
            number: wire::SET_UP_NUMBER,
            since: Instant::now(),
            answer,
        }]);
        let outcome = self.exchange(&mut process, &mut calls, START_TIME).await;
        if let Ok(Ok(Answer { message, fields })) = answered.try_recv()
            && let Some(error @ [_, ..]) = Fields(&fields).nth(1)
        {
            process.end(&self.launch).await;
            return Err(ProcessError::NotStarted(message.loggable(error)));
        }
        if let Err(error) = outcome {
            let error = error.with_status(process.end(&self.launch).await.status);
            return Err(ProcessError::NotStarted(error.to_string()));
        }
        Ok(process)
    }

    fn note_start(&self, error: Option<&ProcessError>) {
        let mut state = self.state.lock();
        state.starting -= 1;
        let earlier = state.failure.take();
        let Some(error) = error else {
            return;
        };
        if earlier.is_none_or(|(earlier, _)| earlier != *error) {
            tracing::error!(module = &*self.launch.instance, "{error}");
        }
        state.processes -= 1;
        state.failure = Some((error.clone(), Instant::now()));
        if state.outage().is_some() {
            let calls = std::mem::take(&mut state.waiting);
            drop(state);
            calls.into_iter().for_each(|call| call.fail(error.clone()));
        }
        self.may_need_a_process.notify_one();
    }

    /// Waits for calls. False if the process is to end, in which case it no longer counts.
    async fn take_batch(
        &self,
        process: &mut Process,
        wake_up: &Arc<Notify>,
        calls: &mut VecDeque<Call>,
    ) -> bool {
        let (mut is_alive, mut is_unneeded) = (true, false);
        loop {
            {
                let mut state = self.state.lock();
                state.idle.retain(|idle| !Arc::ptr_eq(idle, wake_up));
                is_unneeded &= state.waiting.is_empty() && state.processes > 1;
                if state.is_closed || is_unneeded || !is_alive {
                    state.processes -= 1;
                    break;
                }
                state.take_batch(calls);
                if !calls.is_empty() {
                    break;
                }
                state.idle.push(wake_up.clone());
            }
            tokio::select! {
                biased;
                is_open = process.woken() => is_alive = is_open,
                () = wake_up.notified() => {}
                () = sleep(IDLE_TIME) => is_unneeded = true,
            }
        }
        self.flush();
        !calls.is_empty()
    }

    /// What is left in `calls` has not been begun, unless there is an error.
    async fn run_batch(
        &self,
        process: &mut Process,
        calls: &mut VecDeque<Call>,
    ) -> Result<(), ProcessError> {
        for call in &mut *calls {
            call.number = process.next_number();
        }
        put_frame(&mut process.outgoing, wire::CALLS, |out| {
            for call in &*calls {
                put_call(out, call.number, &call.message.octets);
            }
        });
        let began = Instant::now();
        let finished = self.exchange(process, calls, self.timeout).await?;
        // One slow call must not keep the batches small for long.
        let call_time = (began.elapsed() / finished.max(1)).min(2 * BATCH_TIME);
        let mut state = self.state.lock();
        state.call_time = (3 * state.call_time + call_time) / 4;
        Ok(())
    }

    /// Sends what is outgoing, and answers `calls` until the shim has ended the batch. Each has
    /// `time_limit` to itself. Gives the number of those that were answered.
    async fn exchange(
        &self,
        process: &mut Process,
        calls: &mut VecDeque<Call>,
        time_limit: Duration,
    ) -> Result<u32, ProcessError> {
        let began = Instant::now();
        let (mut deadline, mut answered) = (began + time_limit, 0);
        let mut last_answered = None;
        let mut recalls = false;
        process.is_busy = true;
        process.send();
        loop {
            let is_alive = timeout(TICK, process.woken()).await.unwrap_or(true);
            let now = Instant::now();
            if !recalls && calls.len() > 1 && now >= began + MAX_DELAY {
                recalls = true;
                put_frame(&mut process.outgoing, wire::RECALL, |_| {});
            }
            process.send();
            let mut has_ended = false;
            let batch = Batch::open();
            process.receive(|letter, body| {
                match (letter, split_number(body)) {
                    (wire::RESULT, Some((number, fields)))
                        if let Some(call) = calls.pop_front_if(|call| call.number == number) =>
                    {
                        call.succeed(fields);
                        last_answered = Some(number);
                        (deadline, answered) = (now + time_limit, answered + 1);
                    }
                    (wire::END, Some((last_begun, _))) if last_answered == Some(last_begun) => {
                        has_ended = true;
                    }
                    (wire::LOG, _) => {
                        let none = Message::default();
                        let message = calls.front().map_or(&none, |call| &call.message);
                        log(&self.launch.instance, message, body);
                    }
                    _ => return Err(ProcessError::OutOfStep),
                }
                Ok(())
            })?;
            drop(batch);
            if has_ended {
                process.is_busy = false;
                return Ok(answered);
            } else if !is_alive {
                return Err(ProcessError::Ended(None));
            } else if now >= deadline {
                return Err(ProcessError::TimedOut(time_limit));
            }
            // The shim looks for a recall after it has written each result. So of the calls whose
            // results were missing once the recall had been sent, it can begin only the first.
            if recalls && process.outgoing.is_empty() && calls.len() > 1 {
                self.put_back(calls.drain(1..));
            }
        }
    }

    fn put_back(&self, calls: impl DoubleEndedIterator<Item = Call> + ExactSizeIterator) {
        if calls.len() > 0 {
            let mut state = self.state.lock();
            calls.rev().for_each(|call| state.waiting.push_front(call));
            drop(state);
            self.flush();
        }
    }
}

impl State {
    /// Why no call can be made, if the latest start failed and no process is running.
    fn outage(&self) -> Option<&ProcessError> {
        let (error, _) = self.failure.as_ref()?;
        (self.processes == self.starting).then_some(error)
    }

    fn has_waited(&self, delay: Duration) -> bool {
        let oldest = self.waiting.front();
        oldest.is_some_and(|call| call.since.elapsed() >= delay)
    }

    fn needs_a_process(&self, delay: Duration) -> bool {
        let may_try = |(_, failed): &(_, Instant)| failed.elapsed() >= RETRY_AFTER;
        let is_behind = self.idle.is_empty()
            && self.starting < self.waiting.len().min(MAX_STARTING)
            && self.has_waited(delay);
        (self.processes == 0 || is_behind) && self.failure.as_ref().is_none_or(may_try)
    }

    fn take_batch(&mut self, calls: &mut VecDeque<Call>) {
        let fitting = BATCH_TIME.div_duration_f64(self.call_time) as usize;
        while calls.len() < fitting.clamp(1, MAX_BATCH_CALLS)
            && let Some(call) = self.waiting.pop_front()
        {
            // Its request may have been given up.
            if !call.answer.is_closed() {
                calls.push_back(call);
            }
        }
    }
}

impl Call {
    fn succeed(self, fields: &[u8]) {
        let (message, fields) = (self.message, fields.to_vec());
        let _was_given_up = self.answer.send(Ok(Answer { message, fields }));
    }

    fn fail(self, error: ProcessError) {
        let _was_given_up = self.answer.send(Err(error));
    }
}
