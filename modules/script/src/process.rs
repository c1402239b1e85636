//! One process of an interpreter, and the socket to the shim in it.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::ioctl_fionread;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::AsyncReadExt;
use tokio::process::{Child, ChildStdout, Command};

use crate::message::Message;
use crate::wire::{self, Fields};

const MAX_FRAME_OCTETS: usize = 1 << 20;
/// How long a script's `detach` may take.
const DETACH_TIME: Duration = Duration::from_secs(2);

/// How to start the processes of an instance.
pub(crate) struct Launch {
    pub(crate) instance: Arc<str>,
    pub(crate) interpreter: PathBuf,
    pub(crate) arguments: Vec<OsString>,
    pub(crate) variables: Vec<(&'static str, &'static str)>,
    pub(crate) shows_output: bool,
    /// The fields of the first frame.
    pub(crate) set_up: Vec<u8>,
    pub(crate) processes: Arc<Processes>,
}

pub(crate) struct Process {
    child: Child,
    socket: Arc<UnixStream>,
    wake_ups: ChildStdout,
    pub(crate) outgoing: Vec<u8>,
    incoming: Vec<u8>,
    /// A shim that is running the script cannot notice that its socket has been closed.
    pub(crate) is_busy: bool,
    latest_number: u32,
}

/// A process that has ended.
pub(crate) struct Ending {
    pub(crate) status: Option<ExitStatus>,
    /// How many results it had written that were never received. Each may have been followed by
    /// the start of another call.
    pub(crate) late_results: usize,
}

/// Why a call has no result.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum ProcessError {
    #[error("the script did not finish within {0:?}")]
    TimedOut(Duration),
    #[error("the script's process ended{}", .0.map(|status| format!(" ({status})")).unwrap_or_default())]
    Ended(Option<ExitStatus>),
    #[error("the script gave more than {MAX_FRAME_OCTETS} octets at once")]
    TooMuch,
    #[error("the script's process did not answer the call that it was given")]
    OutOfStep,
    #[error("the script cannot be started: {0}")]
    NotStarted(String),
}

/// The processes of all instances.
#[derive(Default)]
pub(crate) struct Processes(Mutex<Vec<Listed>>);

struct Listed {
    instance: Arc<str>,
    id: Option<u32>,
    wake_ups: OwnedFd,
    socket: Arc<UnixStream>,
}

/// One of the server's services, which are dropped when it stops. systemd kills whatever outlives
/// the server, so this waits for the scripts to detach.
#[derive(Default)]
pub(crate) struct DetachOnDrop(pub(crate) Arc<Processes>);

impl Process {
    /// It blocks.
    pub(crate) fn spawn(launch: &Launch) -> io::Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        socket.set_nonblocking(true)?;
        let output = if launch.shows_output {
            Stdio::inherit()
        } else {
            Stdio::null()
        };
        let mut child = Command::new(&launch.interpreter)
            .args(&launch.arguments)
            .envs(launch.variables.iter().copied())
            .env_remove("NOTIFY_SOCKET")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::piped())
            .stderr(output)
            .process_group(0)
            .spawn()?;
        let wake_ups = child.stdout.take().ok_or(ErrorKind::BrokenPipe)?;
        let socket = Arc::new(socket);
        launch.processes.0.lock().push(Listed {
            instance: launch.instance.clone(),
            id: child.id(),
            wake_ups: wake_ups.as_fd().try_clone_to_owned()?,
            socket: socket.clone(),
        });
        Ok(Self {
            child,
            socket,
            wake_ups,
            outgoing: Vec::new(),
            incoming: Vec::new(),
            is_busy: true,
            latest_number: wire::SET_UP_NUMBER,
        })
    }

    pub(crate) fn next_number(&mut self) -> u32 {
        self.latest_number = self.latest_number.wrapping_add(1);
        self.latest_number
    }

    /// Writes as much of `outgoing` as the socket has room for.
    pub(crate) fn send(&mut self) {
        // An error means that the socket is full, or that the process has ended, which `woken` tells.
        if !self.outgoing.is_empty()
            && let Ok(written) = (&*self.socket).write(&self.outgoing)
        {
            self.outgoing.drain(..written);
        }
    }

    /// Waits until the shim has something to be read. False if its process has ended.
    pub(crate) async fn woken(&mut self) -> bool {
        let is_open = matches!(self.wake_ups.read(&mut [0; 64]).await, Ok(1..));
        self.is_busy &= is_open;
        is_open
    }

    /// Hands over the letter and the rest of each frame that the shim has written so far, up to the
    /// first error.
    pub(crate) fn receive(
        &mut self,
        mut handle: impl FnMut(u8, &[u8]) -> Result<(), ProcessError>,
    ) -> Result<(), ProcessError> {
        self.read();
        let mut frames = Fields(&self.incoming);
        let mut handled = 0;
        let outcome = loop {
            // To read it to its end would let the shim begin the next call, which would be lost too.
            if frames.next_length() > Some(MAX_FRAME_OCTETS) {
                break Err(ProcessError::TooMuch);
            }
            match frames.next() {
                Some([letter, rest @ ..]) if let Err(error) = handle(*letter, rest) => {
                    break Err(error);
                }
                Some(_) => handled = self.incoming.len() - frames.0.len(),
                None => break Ok(()),
            }
        };
        self.incoming.drain(..handled);
        outcome
    }

    fn read(&mut self) {
        // It keeps what it has read when it ends with `WouldBlock`.
        let _ = (&*self.socket)
            .take(MAX_FRAME_OCTETS as u64)
            .read_to_end(&mut self.incoming);
    }

    /// Lets the script detach. If it is busy or takes too long, its process group is killed.
    pub(crate) async fn end(mut self, launch: &Launch) -> Ending {
        let detaches = !self.is_busy;
        if detaches {
            let _has_ended = self.socket.shutdown(Shutdown::Write);
            let _is_late = tokio::time::timeout(DETACH_TIME, self.child.wait()).await;
        }
        self.kill();
        let is_other = |listed: &Listed| !Arc::ptr_eq(&listed.socket, &self.socket);
        launch.processes.0.lock().retain(is_other);
        let status = self.child.wait().await.ok();
        self.read();
        let mut late_results = 0;
        for frame in Fields(&self.incoming) {
            match frame {
                [wire::RESULT, ..] => late_results += 1,
                [wire::LOG, fields @ ..] if detaches => {
                    log(&launch.instance, &Message::default(), fields);
                }
                _ => {}
            }
        }
        Ending {
            status,
            late_results,
        }
    }

    fn kill(&self) {
        // The child has an id only until it is reaped, so the number cannot be another's yet.
        let id = self.child.id();
        if let Some(leader) = id.and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _already_gone = kill_process_group(leader, Signal::KILL);
        }
    }
}

impl Processes {
    /// How many of them need a processor to go on, for their own work or for radgate's.
    pub(crate) fn bound_by_processor(&self) -> usize {
        let is_bound = |listed: &&Listed| listed.waits_for_us() || listed.is_runnable();
        self.0.lock().iter().filter(is_bound).count()
    }
}

impl Listed {
    fn waits_for_us(&self) -> bool {
        ioctl_fionread(&self.wake_ups).is_ok_and(|unread| unread > 0)
    }

    /// proc_pid_stat(5): the state follows the command's name, which is in brackets.
    fn is_runnable(&self) -> bool {
        let status = self
            .id
            .and_then(|id| std::fs::read(format!("/proc/{id}/stat")).ok());
        let status = status.unwrap_or_default();
        let after_name = status.rsplit(|octet| *octet == b')').next();
        after_name.is_some_and(|rest| rest.starts_with(b" R"))
    }
}

impl ProcessError {
    pub(crate) fn with_status(self, status: Option<ExitStatus>) -> Self {
        match self {
            Self::Ended(_) => Self::Ended(status),
            other => other,
        }
    }

    /// Whether it says that the script is of no use to any request. A hang does not, because one
    /// user's request may cause it.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self, Self::NotStarted(_))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_busy {
            self.kill();
        }
    }
}

impl Drop for DetachOnDrop {
    fn drop(&mut self) {
        let processes = std::mem::take(&mut *self.0.0.lock());
        for Listed { socket, .. } in &processes {
            let _has_ended = socket.shutdown(Shutdown::Write);
        }
        let deadline = Instant::now() + DETACH_TIME;
        for Listed {
            instance, socket, ..
        } in &processes
        {
            let mut said = Vec::new();
            let mut socket = (&**socket).take(MAX_FRAME_OCTETS as u64);
            let is_open = |error: io::Error| error.kind() == ErrorKind::WouldBlock;
            while socket.read_to_end(&mut said).is_err_and(is_open) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(2));
            }
            for frame in Fields(&said) {
                if let [wire::LOG, fields @ ..] = frame {
                    log(instance, &Message::default(), fields);
                }
            }
        }
    }
}

/// Logs what a script has passed to `radlog` during the call `message`.
pub(crate) fn log(module: &str, message: &Message, fields: &[u8]) {
    let mut fields = Fields(fields);
    let (level, text) = (fields.field(), fields.field());
    match level {
        b"4" => tracing::error!(module, "{}", message.loggable(text)),
        b"5" => tracing::warn!(module, "{}", message.loggable(text)),
        b"2" | b"3" | b"6" | b"7" => tracing::info!(module, "{}", message.loggable(text)),
        _ => tracing::debug!(module, "{}", message.loggable(text)),
    }
}
