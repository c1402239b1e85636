use std::ops::{Deref, DerefMut};
use std::process::Command;

use super::{Attribute, Config, Nas, Packet, Process, Radclient, SECRET, Signal, wait_until};

const READY: &str = "Ready to process requests";

/// A running `radgate serve`. The log and the signals are those of its [`Process`].
pub(crate) struct Server {
    process: Process,
    command: Command,
    pub(crate) config: Config,
}

impl Server {
    #[track_caller]
    pub(crate) fn start(config: Config, mut command: Command) -> Self {
        let mut process = Process::spawn(&mut command);
        process.wait_until_ready(READY);
        Self {
            process,
            command,
            config,
        }
    }

    /// A new socket of the client `nas`, aimed at the auth listener.
    pub(crate) fn nas(&self) -> Nas {
        self.nas_at("127.0.0.1")
    }

    /// The same from another loopback address.
    pub(crate) fn nas_at(&self, source: &str) -> Nas {
        Nas::new(source, self.config.auth.address(), SECRET)
    }

    pub(crate) fn acct_nas(&self) -> Nas {
        Nas::new("127.0.0.1", self.config.acct.address(), SECRET)
    }

    pub(crate) fn radclient(&self) -> Radclient {
        self.config.radclient(SECRET)
    }

    /// Sends SIGHUP, and returns the log line that says how the reload went.
    #[track_caller]
    pub(crate) fn try_reload(&self) -> String {
        let outcomes = || self.log_lines("Reload");
        let earlier = outcomes().len();
        self.signal(Signal::SIGHUP);
        wait_until("the reload is logged", || outcomes().len() > earlier);
        outcomes().swap_remove(earlier)
    }

    #[track_caller]
    pub(crate) fn reload(&self) {
        let outcome = self.try_reload();
        assert!(!outcome.contains("error"), "{outcome}");
    }

    /// Lays settings over `radiusd.toml`, and reloads.
    #[track_caller]
    pub(crate) fn reload_with(&self, settings: impl AsRef<str>) {
        self.config.merge(settings);
        self.reload();
    }

    /// Sends SIGTERM, insists on a clean exit, and returns the complete log.
    #[track_caller]
    pub(crate) fn stop(&mut self) -> String {
        self.signal(Signal::SIGTERM);
        assert_eq!(self.wait().code(), Some(0));
        self.log()
    }

    /// Kills the server if it still runs, and starts it again with an empty log.
    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.kill();
        self.process = Process::spawn(&mut self.command);
        self.process.wait_until_ready(READY);
    }
}

/// A PAP login from a new socket. Its reply must have this code.
#[track_caller]
pub(crate) fn login(server: &Server, name: &str, password: &str, code: u8) -> Packet {
    let nas = server.nas();
    nas.expect(&nas.pap(name, password, &[]), code)
}

/// The code of the reply to a login of alice from a new socket.
#[track_caller]
pub(crate) fn alice_gets(server: &Server, more: &[Attribute]) -> u8 {
    let nas = server.nas();
    nas.exchange(&nas.alice(more)).code()
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
