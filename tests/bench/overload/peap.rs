//! Thousands of devices that log in with PEAP and GTC, which `eapol_test` is too slow to play.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use openssl::ssl::{Ssl, SslContext, SslMethod, SslStream, SslVersion};
use radgate_radius::{Authenticator, MAX_PACKET_LENGTH, Packet, PacketCode, Pair, known};
use tokio::net::UdpSocket;
use tokio::sync::oneshot;
use tokio::task::{JoinSet, LocalSet, spawn_local};
use tokio::time::{Instant, sleep_until, timeout};

use super::{Pace, Tally, wire};

const SOCKETS: usize = 256;
/// A round that takes longer is lost, and its login with it.
const NAS_TIMEOUT: Duration = Duration::from_secs(3);
const USER: &[u8] = b"user0";
const PASSWORD: &[u8] = b"pw0";

const STATE: u8 = 24;
const EAP_MESSAGE: u8 = 79;
/// EAP's codes and types.
const REQUEST: u8 = 1;
const RESPONSE: u8 = 2;
const IDENTITY: u8 = 1;
const NAK: u8 = 3;
const GTC: u8 = 6;
const PEAP: u8 = 25;
const TLV: u8 = 33;
/// PEAP's flags.
const LENGTH_INCLUDED: u8 = 0x80;
const MORE_FRAGMENTS: u8 = 0x40;

struct Nas {
    sockets: Vec<UdpSocket>,
    /// A socket and an identifier for each login. The one that has been free longest is first.
    free: RefCell<VecDeque<(usize, u8)>>,
    open: RefCell<Vec<[Option<OpenRequest>; 256]>>,
    tls: SslContext,
    tally: Cell<Tally>,
}

struct OpenRequest {
    vector: Authenticator,
    reply: oneshot::Sender<Vec<u8>>,
}

/// The device's end of the tunnel.
struct Supplicant {
    tls: SslStream<Records>,
    is_connected: bool,
}

#[derive(Default)]
struct Records {
    incoming: VecDeque<u8>,
    outgoing: Vec<u8>,
}

/// Runs on a thread of its own, on that CPU.
pub(super) fn offer(server: SocketAddr, pace: Pace, time: Duration, cpu: usize) -> Result<Tally> {
    let generator = thread::spawn(move || {
        let mut cpus = CpuSet::new();
        cpus.set(cpu)?;
        sched_setaffinity(Pid::from_raw(0), &cpus)?;
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().build()?;
        LocalSet::new().block_on(&runtime, generate(server, pace, time))
    });
    generator.join().ok().context("the load has panicked")?
}

async fn generate(server: SocketAddr, pace: Pace, time: Duration) -> Result<Tally> {
    let nas = Rc::new(Nas::connect(server).await?);
    for index in 0..SOCKETS {
        spawn_local(nas.clone().receive(index));
    }
    let (start, mut logins) = (Instant::now(), JoinSet::new());
    for number in 0.. {
        match pace {
            Pace::Window(open) if logins.len() >= open => {
                logins.join_next().await.transpose()?.transpose()?;
            }
            Pace::Window(_) => {}
            Pace::Rate(rate) => sleep_until(start + Duration::from_secs(number) / rate).await,
        }
        if start.elapsed() >= time {
            break;
        }
        logins.spawn_local(nas.clone().log_in());
    }
    while let Some(login) = logins.join_next().await {
        login??;
    }
    Ok(nas.tally.get())
}

impl Nas {
    async fn connect(server: SocketAddr) -> Result<Self> {
        let mut sockets = Vec::new();
        for _ in 0..SOCKETS {
            let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
            socket.connect(server).await?;
            sockets.push(socket);
        }
        let on_each_socket = |identifier| (0..SOCKETS).map(move |index| (index, identifier));
        let mut tls = SslContext::builder(SslMethod::tls_client())?;
        tls.set_max_proto_version(Some(SslVersion::TLS1_2))?;
        // A key exchange costs the load as much as the server, so it has to be a cheap one.
        tls.set_groups_list("X25519")?;
        Ok(Self {
            sockets,
            free: RefCell::new((0..=u8::MAX).flat_map(on_each_socket).collect()),
            open: RefCell::new((0..SOCKETS).map(|_| [const { None }; 256]).collect()),
            tls: tls.build(),
            tally: Cell::default(),
        })
    }

    async fn receive(self: Rc<Self>, index: usize) {
        let mut datagram = [0; MAX_PACKET_LENGTH];
        while let Ok(length) = self.sockets[index].recv(&mut datagram).await {
            let Ok(reply) = Packet::parse(&datagram[..length]) else {
                continue;
            };
            let open = &mut self.open.borrow_mut()[index][usize::from(reply.identifier())];
            let is_answered =
                |open: &mut OpenRequest| reply.authenticator_matches(&wire::SECRET, &open.vector);
            if let Some(open) = open.take_if(is_answered) {
                let _too_late = open.reply.send(reply.bytes().to_vec());
            }
        }
    }

    async fn log_in(self: Rc<Self>) -> Result<()> {
        let slot = self.free.borrow_mut().pop_front();
        let slot = slot.context("the load has no free identifier")?;
        let ending = self.converse(slot).await?;
        self.free.borrow_mut().push_back(slot);
        let mut tally = self.tally.get();
        match ending {
            Some(PacketCode::ACCESS_ACCEPT) => tally.good += 1.0,
            Some(_) => tally.rejected += 1.0,
            None => {}
        }
        self.tally.set(tally);
        Ok(())
    }

    /// The code of the last reply, unless a round got none.
    async fn converse(&self, slot: (usize, u8)) -> Result<Option<PacketCode>> {
        let mut supplicant = None;
        let (mut response, mut state) = (eap_response(0, IDENTITY, USER), Vec::new());
        loop {
            let Some(reply) = self.exchange(slot, &response, &state).await? else {
                return Ok(None);
            };
            let reply = Packet::parse(&reply)?;
            if reply.code() != PacketCode::ACCESS_CHALLENGE {
                return Ok(Some(reply.code()));
            }
            state = joined(&reply, STATE);
            let [REQUEST, identifier, _, _, PEAP, flags, ref data @ ..] =
                joined(&reply, EAP_MESSAGE)[..]
            else {
                bail!("the server does not offer PEAP");
            };
            let supplicant = match &mut supplicant {
                Some(supplicant) => supplicant,
                None => supplicant.insert(Supplicant::new(&self.tls)?),
            };
            let records = supplicant.answer(flags, data)?;
            response = eap_response(identifier, PEAP, &[&[0], &records[..]].concat());
        }
    }

    async fn exchange(
        &self,
        (index, identifier): (usize, u8),
        eap: &[u8],
        state: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let attributes = [
            Pair::new(known::USER_NAME, USER),
            Pair::new(known::EAP_MESSAGE, eap),
            Pair::new(known::STATE, state),
        ];
        let vector = rand::random();
        let request = wire::packet(PacketCode::ACCESS_REQUEST, identifier, &vector, &attributes)?;
        let (reply, answered) = oneshot::channel();
        self.open.borrow_mut()[index][usize::from(identifier)] =
            Some(OpenRequest { vector, reply });
        self.sockets[index].send(&request).await?;
        Ok(timeout(NAS_TIMEOUT, answered).await.ok().transpose()?)
    }
}

impl Supplicant {
    fn new(context: &SslContext) -> Result<Self> {
        Ok(Self {
            tls: SslStream::new(Ssl::new(context)?, Records::default())?,
            is_connected: false,
        })
    }

    /// The TLS records that answer a PEAP request. None are an acknowledgement.
    fn answer(&mut self, flags: u8, data: &[u8]) -> Result<Vec<u8>> {
        let skipped = if flags & LENGTH_INCLUDED == 0 { 0 } else { 4 };
        self.tls
            .get_mut()
            .incoming
            .extend(data.iter().skip(skipped));
        if flags & MORE_FRAGMENTS != 0 {
            return Ok(Vec::new());
        }
        if self.is_connected {
            let mut inner = [0; 256];
            let length = self.tls.read(&mut inner)?;
            self.tls.write_all(&inner_answer(&inner[..length]))?;
        } else {
            self.is_connected = self.tls.connect().is_ok();
        }
        Ok(std::mem::take(&mut self.tls.get_mut().outgoing))
    }
}

/// PEAP leaves out the inner EAP header, but for the result ([MS-PEAP] section 3.1.5.6).
fn inner_answer(request: &[u8]) -> Vec<u8> {
    match *request {
        [REQUEST, identifier, _, _, TLV, ..] => {
            let success = [0x80, 3, 0, 2, 0, 1];
            eap_response(identifier, TLV, &success)
        }
        [IDENTITY, ..] => [&[IDENTITY], USER].concat(),
        [GTC, ..] => [&[GTC], PASSWORD].concat(),
        _ => vec![NAK, GTC],
    }
}

fn eap_response(identifier: u8, kind: u8, data: &[u8]) -> Vec<u8> {
    let [high, low] = (5 + data.len() as u16).to_be_bytes();
    [&[RESPONSE, identifier, high, low, kind], data].concat()
}

fn joined(packet: &Packet, wanted: u8) -> Vec<u8> {
    let parts = packet.attributes().filter(|(kind, _)| *kind == wanted);
    parts.flat_map(|(_, value)| value).copied().collect()
}

impl Read for Records {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.incoming.is_empty() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        self.incoming.read(buffer)
    }
}

impl Write for Records {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.outgoing.write(buffer)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
