use std::collections::HashSet;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Deref;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::packet::*;
use super::{Config, wait_until};

pub(crate) const HOME_SECRET: &str = "secret-of-the-home-server";

/// The code and attributes of an answer, or `None` to leave the request to the test.
pub(crate) type Answer = Option<(u8, Vec<Attribute>)>;
type Script = Box<dyn FnMut(&Packet) -> Answer + Send>;

/// A mock home server, with one port for every kind of packet. It answers Status-Server, and hands
/// each other request to its script. Whatever a test reads from it has been verified.
pub(crate) struct Home {
    pub(crate) name: String,
    shared: Arc<Shared>,
}

/// A request that reached a [`Home`].
#[derive(Clone, Debug)]
pub(crate) struct Seen {
    packet: Packet,
    pub(crate) from: SocketAddr,
}

struct Shared {
    socket: UdpSocket,
    state: Mutex<State>,
}

struct State {
    script: Script,
    silent: bool,
    /// Without retransmissions.
    requests: Vec<Seen>,
    distinct: HashSet<Vec<u8>>,
    taken: usize,
    probes: Vec<Seen>,
}

impl Home {
    /// Answers nothing: the test calls [`Self::take`] and [`Self::answer`].
    pub(crate) fn manual(name: &str) -> Self {
        Self::scripted(name, |_| None)
    }

    /// Acknowledges every record, and accepts every login with its own name as the Reply-Message.
    pub(crate) fn accepting(name: &str) -> Self {
        let greeting = attr(REPLY_MESSAGE, name);
        Self::scripted(name, move |request| match request.code() {
            ACCT_REQUEST => Some((ACCT_RESPONSE, Vec::new())),
            _ => Some((ACCEPT, vec![greeting.clone()])),
        })
    }

    pub(crate) fn scripted(
        name: &str,
        script: impl FnMut(&Packet) -> Answer + Send + 'static,
    ) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let tick = Duration::from_millis(100);
        socket.set_read_timeout(Some(tick)).unwrap();
        let state = Mutex::new(State {
            script: Box::new(script),
            silent: false,
            requests: Vec::new(),
            distinct: HashSet::new(),
            taken: 0,
            probes: Vec::new(),
        });
        let shared = Arc::new(Shared { socket, state });
        let weak = Arc::downgrade(&shared);
        std::thread::spawn(move || serve(&weak));
        let name = name.into();
        Self { name, shared }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.shared.socket.local_addr().unwrap()
    }

    /// Its `[home_servers.NAME]` table, with a response window that a busy machine cannot miss.
    pub(crate) fn table(&self) -> String {
        let (name, address) = (&self.name, self.address());
        format!(
            "[home_servers.{name}]\naddress = '{address}'\nacct_address = '{address}'\n\
             secret = '{HOME_SECRET}'\nresponse_window = '25s'\n"
        )
    }

    /// A silent home server still records what it gets, but answers not even Status-Server.
    pub(crate) fn set_silent(&self, silent: bool) {
        self.shared.state.lock().silent = silent;
    }

    /// All so far, without retransmissions and Status-Server.
    pub(crate) fn requests(&self) -> Vec<Seen> {
        let requests = self.shared.state.lock().requests.clone();
        requests.into_iter().map(Seen::verified).collect()
    }

    pub(crate) fn probes(&self) -> Vec<Seen> {
        let probes = self.shared.state.lock().probes.clone();
        probes.into_iter().map(Seen::verified).collect()
    }

    /// Waits for the next request that has not been taken yet.
    #[track_caller]
    pub(crate) fn take(&self) -> Seen {
        wait_until("a request reaches the home server", || {
            let state = self.shared.state.lock();
            state.requests.len() > state.taken
        });
        let mut state = self.shared.state.lock();
        state.taken += 1;
        state.requests[state.taken - 1].clone().verified()
    }

    /// Sends a proper reply: signed unless it is for accounting, and with the Proxy-States.
    pub(crate) fn answer(&self, request: &Seen, code: u8, attributes: &[Attribute]) {
        self.send(request, &request.proper_reply(code, attributes));
    }

    /// Sends any packet to where `request` came from.
    pub(crate) fn send(&self, request: &Seen, reply: &Packet) {
        self.shared.socket.send_to(&reply.0, request.from).unwrap();
    }
}

fn serve(home: &Weak<Shared>) {
    let mut buffer = [0; 4096];
    while let Some(home) = home.upgrade() {
        let Ok((length, from)) = home.socket.recv_from(&mut buffer) else {
            continue;
        };
        let packet = Packet(buffer[..length].to_vec());
        let seen = Seen { packet, from };
        let answer = home.state.lock().receive(&seen);
        if let Some((code, attributes)) = answer {
            let reply = seen.proper_reply(code, &attributes);
            home.socket.send_to(&reply.0, from).unwrap();
        }
    }
}

impl State {
    fn receive(&mut self, seen: &Seen) -> Answer {
        if seen.code() == STATUS_SERVER {
            self.probes.push(seen.clone());
            return (!self.silent).then_some((ACCEPT, Vec::new()));
        }
        if self.distinct.insert(seen.0.clone()) {
            self.requests.push(seen.clone());
        }
        if self.silent {
            None
        } else {
            (self.script)(seen)
        }
    }
}

impl Seen {
    /// A reply of just these attributes and the Proxy-States.
    pub(crate) fn reply(&self, code: u8, attributes: &[Attribute]) -> Packet {
        let mut attributes = attributes.to_vec();
        attributes.extend(
            self.all(PROXY_STATE)
                .iter()
                .map(|state| attr(PROXY_STATE, state)),
        );
        Packet::build(
            code,
            self.id(),
            self.authenticator(),
            &attributes,
            HOME_SECRET,
        )
    }

    fn proper_reply(&self, code: u8, attributes: &[Attribute]) -> Packet {
        match self.code() {
            ACCT_REQUEST => self.reply(code, attributes),
            _ => self.reply(code, &[&[signature()], attributes].concat()),
        }
    }

    fn verified(self) -> Self {
        match self.code() {
            ACCESS_REQUEST | STATUS_SERVER => self.verify(self.authenticator(), HOME_SECRET, true),
            _ => self.verify(&[0; 16], HOME_SECRET, false),
        }
        self
    }
}

impl Deref for Seen {
    type Target = Packet;

    fn deref(&self) -> &Packet {
        &self.packet
    }
}

impl Config {
    /// Sends the realm example.com, stripped, to the fail-over pool `main` of these home servers.
    pub(crate) fn proxy_to(self, homes: &[&Home]) -> Self {
        let tables: String = homes.iter().map(|home| home.table()).collect();
        let names: Vec<_> = homes.iter().map(|home| &home.name).collect();
        self.toml(tables).toml(format!(
            "pools.main = {{ type = 'fail-over', servers = {names:?} }}
             realms.'example.com' = {{ pool = 'main', strip = true }}"
        ))
    }
}
