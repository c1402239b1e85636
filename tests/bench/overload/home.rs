//! A home server that accepts everyone, at a fixed rate and in the order of arrival.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use radgate_radius::{MAX_PACKET_LENGTH, Packet, PacketCode, Pair, known};

use super::wire;

const TIME_FOR_EACH: Duration = Duration::from_millis(2);
/// FreeRADIUS's default `max_queue_size`.
const QUEUE_LENGTH: usize = 65_536;
const PROXY_STATE: u8 = 33;
/// It ends, and drops its queue, when nothing has come for this long.
const IDLE_TIME: Duration = Duration::from_secs(10);

pub(super) fn start() -> Result<SocketAddr> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.set_read_timeout(Some(IDLE_TIME))?;
    let (address, replies) = (socket.local_addr()?, socket.try_clone()?);
    let (queue, queued) = mpsc::sync_channel(QUEUE_LENGTH);
    let reader = thread::spawn(move || {
        let mut datagram = [0; MAX_PACKET_LENGTH];
        while let Ok((length, proxy)) = socket.recv_from(&mut datagram) {
            let _dropped_if_full = queue.try_send((datagram[..length].to_vec(), proxy));
        }
    });
    thread::spawn(move || -> Result<()> {
        let mut due = Instant::now();
        for (request, proxy) in queued.iter().take_while(|_| !reader.is_finished()) {
            // A late wake-up is made up for, but idle time is not.
            due = due.max(Instant::now() - 10 * TIME_FOR_EACH) + TIME_FOR_EACH;
            thread::sleep(due.saturating_duration_since(Instant::now()));
            replies.send_to(&accept(&request)?, proxy)?;
        }
        Ok(())
    });
    Ok(address)
}

fn accept(request: &[u8]) -> Result<Vec<u8>> {
    let request = Packet::parse(request)?;
    let states = request
        .attributes()
        .filter(|(kind, _)| *kind == PROXY_STATE);
    let states: Vec<_> = states
        .map(|(_, state)| Pair::new(known::PROXY_STATE, state))
        .collect();
    let (identifier, vector) = (request.identifier(), request.authenticator());
    wire::packet(PacketCode::ACCESS_ACCEPT, identifier, vector, &states)
}
