//! From link-layer frames to UDP datagrams.

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, UdpSlice};
use foldhash::HashSet;
use pcap_parser::Linktype;

use super::Captured;
use crate::tools::replay::skip::Skip;
use jiff::Timestamp;

/// A datagram is given up when between one and two times as many fragments of others have passed.
const FRAGMENT_WINDOW: u64 = 256;

pub(super) struct Frame<'a> {
    pub(super) link_type: Linktype,
    pub(super) time: Timestamp,
    pub(super) bytes: &'a [u8],
    pub(super) is_truncated: bool,
}

#[derive(Default)]
pub(super) struct Frames {
    /// Each unfinished datagram is marked with the number of its latest fragment.
    unfinished: IpDefragPool<u64>,
    fragments: u64,
    given_up: u64,
}

impl Frames {
    /// `None` for a fragment that does not complete its datagram.
    pub(super) fn unwrap(&mut self, frame: &Frame) -> Result<Option<Captured>, Skip> {
        let packet = slice(frame)?;
        let (source, destination): (IpAddr, IpAddr) = match &packet.net {
            Some(NetSlice::Ipv4(ip)) => (
                ip.header().source().into(),
                ip.header().destination().into(),
            ),
            Some(NetSlice::Ipv6(ip)) => (
                ip.header().source().into(),
                ip.header().destination().into(),
            ),
            _ => return Err(Skip::NotRadius),
        };
        let payload = packet
            .ip_payload()
            .filter(|payload| payload.ip_number == IpNumber::UDP);
        let payload = payload.ok_or(Skip::NotRadius)?;
        let datagram = |bytes: &[u8]| {
            let udp = UdpSlice::from_slice(bytes).map_err(|_| Skip::NotRadius)?;
            Ok(Captured {
                time: frame.time,
                source: SocketAddr::new(source.to_canonical(), udp.source_port()),
                destination: SocketAddr::new(destination.to_canonical(), udp.destination_port()),
                bytes: udp.payload().to_vec(),
                home: None,
            })
        };
        if !payload.fragmented {
            return datagram(payload.payload).map(Some);
        }
        self.fragments += 1;
        if self.fragments.is_multiple_of(FRAGMENT_WINDOW) {
            self.give_up_before(self.fragments - FRAGMENT_WINDOW);
        }
        let whole = self
            .unfinished
            .process_sliced_packet(&packet, self.fragments, ());
        let whole = whole.map_err(|_| Skip::Unreadable)?;
        whole.map(|whole| datagram(&whole.payload)).transpose()
    }

    /// How many datagrams never got all their fragments.
    pub(super) fn into_incomplete(mut self) -> u64 {
        self.give_up_before(u64::MAX);
        self.given_up
    }

    fn give_up_before(&mut self, oldest: u64) {
        // The pool may ask twice about one datagram.
        let dropped = RefCell::new(HashSet::default());
        self.unfinished.retain(|&latest| {
            if latest < oldest {
                dropped.borrow_mut().insert(latest);
            }
            latest >= oldest
        });
        self.given_up += dropped.into_inner().len() as u64;
    }
}

/// The headers are described at <https://www.tcpdump.org/linktypes.html>.
fn slice<'a>(frame: &Frame<'a>) -> Result<SlicedPacket<'a>, Skip> {
    let bytes = frame.bytes;
    let cooked = |type_at: usize, length: usize| {
        let (header, rest) = bytes.split_at_checked(length)?;
        let ether_type = u16::from_be_bytes([header[type_at], header[type_at + 1]]);
        SlicedPacket::from_ether_type(EtherType(ether_type), rest).ok()
    };
    let ip_after = |length: usize| SlicedPacket::from_ip(bytes.get(length..)?).ok();
    let sliced = match frame.link_type {
        Linktype::ETHERNET => SlicedPacket::from_ethernet(bytes).ok(),
        Linktype::LINUX_SLL => cooked(14, 16),
        Linktype::LINUX_SLL2 => cooked(0, 20),
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 => ip_after(0),
        Linktype::NULL | Linktype::LOOP => ip_after(4),
        _ => return Err(Skip::UnknownLinkType),
    };
    sliced.ok_or(if frame.is_truncated {
        Skip::Truncated
    } else {
        Skip::NotRadius
    })
}
