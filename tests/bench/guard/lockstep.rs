//! Sends requests so that the server does the same work in every run. Nothing is sent until all
//! its threads are asleep, and it is stopped while a batch gathers in its socket.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use radgate_radius::MAX_PACKET_LENGTH;
use radgate_tacacs::{HEADER_LENGTH, Header};

use crate::field;
use crate::setup::SECRET;

const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Lockstep {
    address: SocketAddr,
    server: Process,
    home: Option<Process>,
    /// One for all the runs, because a new source port would add to the duplicate cache.
    relay: UdpSocket,
}

/// A process of ours, by its id.
#[derive(Clone, Copy)]
pub(super) struct Process(pub(super) u32);

impl Lockstep {
    pub(super) fn new(address: SocketAddr, server: Process, home: Option<Process>) -> Result<Self> {
        let relay = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        relay.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self {
            address,
            server,
            home,
            relay,
        })
    }

    /// `load` is `radgate bench`, which makes the requests and checks the replies. They pass
    /// through a socket of ours, where they are gathered into batches.
    pub(super) fn send_radius(
        &self,
        mut load: Command,
        batch_size: usize,
        count: usize,
    ) -> Result<()> {
        load.arg(self.relay.local_addr()?.to_string())
            .args(["--sockets=1", &format!("--window={batch_size}")])
            .arg(format!("--count={count}"))
            .arg(format!("--timeout={}s", TIMEOUT.as_secs()));
        let mut load = load.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let relayed = (0..count / batch_size).try_for_each(|_| self.relay_batch(batch_size));
        if relayed.is_err() {
            load.kill()?;
        }
        let output = load.wait_with_output()?;
        let report = [output.stdout, output.stderr].concat();
        let report = String::from_utf8_lossy(&report);
        relayed.with_context(|| format!("a request or a reply is missing\n{report}"))?;
        ensure!(output.status.success(), "a reply is wrong\n{report}");
        Ok(())
    }

    fn relay_batch(&self, batch_size: usize) -> Result<()> {
        let relay = &self.relay;
        let (_, load_address) = relay.peek_from(&mut [])?;
        let requests = receive(relay, batch_size)?;
        // The home server's replies must also come together, and only once the proxy is asleep.
        if let Some(home) = self.home {
            home.stop()?;
        }
        self.deliver(batch_size, || send(relay, &requests, self.address))?;
        if let Some(home) = self.home {
            self.deliver(batch_size, || {
                home.resume()?;
                home.wait_until_asleep()
            })?;
        }
        send(relay, &receive(relay, batch_size)?, load_address)
    }

    /// Lets the server find all that `send` sends with one read.
    fn deliver(&self, batch_size: usize, send: impl FnOnce() -> Result<()>) -> Result<()> {
        if batch_size == 1 {
            self.server.wait_until_asleep()?;
            return send();
        }
        self.server.stop()?;
        send()?;
        self.server.resume()
    }

    /// PAP logins on one connection, one at a time (RFC 8907 sections 4.1 and 5.1).
    pub(super) fn send_tacacs_logins(&self, users: usize, count: usize) -> Result<()> {
        const VERSION: u8 = 0xc1;
        const AUTHENTICATION: u8 = 1;
        const SINGLE_CONNECT: u8 = 4;
        /// The action, privilege level, type and service.
        const PAP_LOGIN: [u8; 4] = [1, 1, 2, 1];
        const PASS: u8 = 1;

        let mut stream = TcpStream::connect(self.address)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        for serial in 0..count {
            let number = serial % users;
            let (user, password) = (format!("user{number}"), format!("pw{number}"));
            let lengths = [user.len() as u8, 0, 0, password.len() as u8];
            let mut body = [&PAP_LOGIN, &lengths, user.as_bytes(), password.as_bytes()].concat();
            let mut header = [0; HEADER_LENGTH];
            header[..4].copy_from_slice(&[VERSION, AUTHENTICATION, 1, SINGLE_CONNECT]);
            header[4..8].copy_from_slice(&(serial as u32).to_be_bytes());
            header[8..].copy_from_slice(&(body.len() as u32).to_be_bytes());
            Header::parse(&header)?.obfuscate(&mut body, SECRET.as_bytes());

            self.server.wait_until_asleep()?;
            stream.write_all(&[&header[..], &body].concat())?;
            stream.read_exact(&mut header)?;
            let mut reply = vec![0; Header::parse_body_length(&header)?];
            stream.read_exact(&mut reply)?;
            Header::parse(&header)?.obfuscate(&mut reply, SECRET.as_bytes());
            ensure!(reply.first() == Some(&PASS), "{user} was refused");
        }
        Ok(())
    }
}

impl Process {
    fn stop(self) -> Result<()> {
        self.wait_until_asleep()?;
        self.signal(Signal::SIGSTOP)?;
        self.wait_for_state('T')
    }

    fn resume(self) -> Result<()> {
        self.signal(Signal::SIGCONT)
    }

    fn signal(self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.0.try_into()?), signal)?)
    }

    fn wait_until_asleep(self) -> Result<()> {
        self.wait_for_state('S')
    }

    /// The threads are read one after another, and one may wake another in between. So two
    /// readings have to agree.
    fn wait_for_state(self, state: char) -> Result<()> {
        let deadline = Instant::now() + TIMEOUT;
        while Instant::now() < deadline {
            let first = self.switches_if_all_in(state)?;
            if first.is_some() && first == self.switches_if_all_in(state)? {
                return Ok(());
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        bail!("process {} never reached the state {state}", self.0)
    }

    /// How often its threads have gone to sleep, if all are in that state of proc(5).
    fn switches_if_all_in(self, state: char) -> Result<Option<u64>> {
        let mut total = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.0))? {
            // A thread that has just ended has no status.
            let status = fs::read_to_string(thread?.path().join("status")).unwrap_or_default();
            if !field(&status, "State").is_some_and(|actual| actual.starts_with(state)) {
                return Ok(None);
            }
            let switches = field(&status, "voluntary_ctxt_switches").unwrap_or("0");
            total += switches.parse::<u64>()?;
        }
        Ok(Some(total))
    }
}

fn receive(socket: &UdpSocket, count: usize) -> Result<Vec<Vec<u8>>> {
    let mut buffer = [0; MAX_PACKET_LENGTH];
    let mut datagrams = Vec::new();
    for _ in 0..count {
        let length = socket.recv(&mut buffer)?;
        datagrams.push(buffer[..length].to_vec());
    }
    Ok(datagrams)
}

fn send(socket: &UdpSocket, datagrams: &[Vec<u8>], to: SocketAddr) -> Result<()> {
    for datagram in datagrams {
        socket.send_to(datagram, to)?;
    }
    Ok(())
}
