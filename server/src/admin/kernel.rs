//! What the kernel knows of our UDP sockets. Asking it for each datagram would cost the packet path.

use std::net::SocketAddr;
use std::os::fd::AsFd;

use socket2::SockRef;

#[derive(Clone, Copy)]
pub(crate) struct UdpPort {
    pub(super) address: SocketAddr,
    inode: u64,
}

pub(super) struct Queue {
    pub(super) port: UdpPort,
    pub(super) bytes: u64,
    pub(super) drops: u64,
}

impl UdpPort {
    pub(crate) fn of(socket: &impl AsFd) -> Option<Self> {
        Some(Self {
            address: SockRef::from(socket).local_addr().ok()?.as_socket()?,
            inode: nix::sys::stat::fstat(socket).ok()?.st_ino,
        })
    }
}

/// Empty where /proc is hidden.
pub(super) fn queues(ports: &[UdpPort]) -> Vec<Queue> {
    let tables = ["/proc/self/net/udp", "/proc/self/net/udp6"]
        .map(|path| std::fs::read_to_string(path).unwrap_or_default());
    let lines = tables.iter().flat_map(|table| table.lines());
    let mut queues: Vec<_> = lines.filter_map(|line| read_line(line, ports)).collect();
    // While sockets come and go, the kernel may list one twice.
    queues.sort_by_key(|queue| queue.port.address);
    queues.dedup_by_key(|queue| queue.port.address);
    queues
}

/// proc_net(5).
fn read_line(line: &str, ports: &[UdpPort]) -> Option<Queue> {
    let columns: Vec<_> = line.split_whitespace().collect();
    let inode: u64 = columns.get(9)?.parse().ok()?;
    let (_sending, received) = columns[4].split_once(':')?;
    Some(Queue {
        port: *ports.iter().find(|port| port.inode == inode)?,
        bytes: u64::from_str_radix(received, 16).ok()?,
        drops: columns.get(12)?.parse().ok()?,
    })
}
