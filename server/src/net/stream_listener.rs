//! A listening TCP socket, whether for RADIUS, TACACS+ or the admin, and the count of its connections.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use socket2::{Domain, SockRef, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::datagram::unmapped;
use super::transport::{Binding, Handler, Listener, Socket};
use crate::telemetry::{Discard, discard};

const BACKLOG: i32 = 1024;
/// Out of file descriptors, `accept` fails again at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);

/// The [`Listener`] of every transport that has connections.
pub(super) struct StreamListener {
    socket: Arc<TcpListener>,
    address: SocketAddr,
    handler: Arc<dyn Handler>,
    runtime: Handle,
    accepting: Option<JoinHandle<()>>,
}

impl StreamListener {
    pub(super) fn bind(
        binding: Binding,
        displaced: &[Arc<Socket>],
        handler: Arc<dyn Handler>,
    ) -> io::Result<Self> {
        Ok(Self {
            socket: Arc::new(bind_stream(binding, displaced)?),
            address: binding.address,
            handler,
            runtime: Handle::current(),
            accepting: None,
        })
    }
}

impl Listener for StreamListener {
    fn socket(&self) -> Arc<Socket> {
        self.socket.clone()
    }

    fn serve(&mut self, _workers: usize) -> io::Result<()> {
        if self.accepting.is_none() {
            let (socket, address, handler) =
                (self.socket.clone(), self.address, self.handler.clone());
            self.accepting = Some(self.runtime.spawn(async move {
                loop {
                    let (stream, peer) = accept(&socket, address).await;
                    handler.take_connection(stream, peer);
                }
            }));
        }
        Ok(())
    }

    /// The connections notice by themselves that their listener is gone.
    fn stop(&mut self) {
        if let Some(accepting) = &self.accepting {
            accepting.abort();
        }
    }

    fn join(self: Box<Self>) {
        if let Some(accepting) = self.accepting {
            // It ends by being aborted, which counts as an error.
            let _ = self.runtime.block_on(accepting);
        }
    }
}

/// `displaced` are about to close, and the new address may overlap theirs. Needs a runtime.
pub(crate) fn bind_stream(binding: Binding, displaced: &[Arc<Socket>]) -> io::Result<TcpListener> {
    let address = binding.address;
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(binding.ipv6_only)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // Sharing is on only for this moment. Left on, it would let a second server bind silently.
    let share = |on| {
        let mut others = displaced.iter().map(SockRef::from);
        others.try_for_each(|other| other.set_reuse_port(on))?;
        socket.set_reuse_port(on)
    };
    share(!displaced.is_empty())?;
    let bound = socket
        .bind(&address.into())
        .and_then(|()| socket.listen(BACKLOG));
    share(false).and(bound)?;
    TcpListener::from_std(socket.into())
}

/// The next connection and its peer. A failure is logged under `address`, and tried again.
pub(crate) async fn accept(socket: &TcpListener, address: SocketAddr) -> (TcpStream, SocketAddr) {
    loop {
        match socket.accept().await {
            Ok((stream, peer)) => return (stream, unmapped(peer)),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                discard(Discard::TooManyConnections, address, "", &error);
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

/// How many of something each address has.
#[derive(Default)]
pub(crate) struct CountsByAddress(Mutex<(usize, HashMap<IpAddr, usize>)>);

/// Counts in a [`CountsByAddress`] until it is dropped.
pub(crate) struct AddressPermit(Arc<CountsByAddress>, IpAddr);

impl CountsByAddress {
    pub(crate) fn enter(
        self: &Arc<Self>,
        address: IpAddr,
        in_all: usize,
        each: usize,
    ) -> Option<AddressPermit> {
        let (total, by_address) = &mut *self.0.lock();
        if *total >= in_all || by_address.get(&address).is_some_and(|&count| count >= each) {
            return None;
        }
        *total += 1;
        *by_address.entry(address).or_default() += 1;
        Some(AddressPermit(self.clone(), address))
    }
}

impl Drop for AddressPermit {
    fn drop(&mut self) {
        let Self(counts, address) = self;
        let (total, by_address) = &mut *counts.0.lock();
        *total -= 1;
        match by_address.get_mut(address) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(by_address.remove(address)),
        }
    }
}
