//! The pcap and pcapng file formats.

use std::io::Read;

use anyhow::{Result, anyhow, bail};
use jiff::Timestamp;
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError, create_reader};

use super::Recorded;
use super::exchanges::Exchanges;
use super::frames::{Frame, Frames};
use crate::tools::replay::Comparison;
use crate::tools::replay::skip::{Skip, Skipped};

/// libpcap writes no packet above 256 KiB.
const MAX_BLOCK_BYTES: usize = 4 << 20;
const MAX_INTERFACES: usize = 65_536;

struct Interface {
    link_type: Linktype,
    ticks_per_second: u64,
    offset_seconds: i64,
}

/// What the headers so far have said about the packets that follow.
#[derive(Default)]
struct Layout {
    interfaces: Vec<Interface>,
    latest_time: Timestamp,
}

pub(super) fn read(
    traffic: impl Read + Send,
    comparison: &Comparison,
    deliver: &mut dyn FnMut(Recorded),
) -> Result<Skipped> {
    let mut reader = create_reader(MAX_BLOCK_BYTES, traffic)
        .map_err(|_| anyhow!("it starts like a capture, but its header is damaged or cut off"))?;
    let (mut layout, mut frames) = (Layout::default(), Frames::default());
    let mut exchanges = Exchanges::new(comparison, deliver);
    let (mut skipped, mut packets) = (Skipped::default(), 0);
    let flaw = loop {
        match reader.next() {
            Ok((length, block)) => {
                if let Some(frame) = layout.frame_in(&block) {
                    packets += 1;
                    let taken = match frame.and_then(|frame| frames.unwrap(&frame)) {
                        Ok(Some(datagram)) => exchanges.take(datagram),
                        other => other.map(drop),
                    };
                    taken.unwrap_or_else(|reason| skipped.count(reason));
                }
                reader.consume(length);
            }
            Err(PcapError::Incomplete(_)) => {
                if reader.refill().is_err() {
                    bail!("reading failed after packet {packets}");
                }
            }
            Err(PcapError::Eof) => break None,
            Err(PcapError::UnexpectedEof) => break Some((Skip::CutOff, "cut off")),
            Err(_) => break Some((Skip::Unreadable, "damaged, and was not read any further,")),
        }
    };
    if let Some((reason, words)) = flaw {
        skipped.count(reason);
        skipped.note(
            packets,
            format!("the capture is {words} after packet {packets}"),
        );
    }
    exchanges.finish();
    skipped.add(Skip::IncompleteFragments, frames.into_incomplete());
    Ok(skipped)
}

impl Layout {
    /// `None` for a block that is not a packet.
    fn frame_in<'a>(&mut self, block: &PcapBlockOwned<'a>) -> Option<Result<Frame<'a>, Skip>> {
        match block {
            PcapBlockOwned::LegacyHeader(header) => {
                let digits = if header.is_nanosecond_precision() {
                    9
                } else {
                    6
                };
                self.interfaces = vec![Interface {
                    // The upper bits tell of a frame check sequence.
                    link_type: Linktype(header.network.0 & 0xffff),
                    ticks_per_second: 10_u64.pow(digits),
                    offset_seconds: 0,
                }];
            }
            PcapBlockOwned::Legacy(packet) => {
                let rate = self.interfaces.first()?.ticks_per_second;
                let ticks = u64::from(packet.ts_sec) * rate + u64::from(packet.ts_usec);
                return Some(self.frame(0, Some(ticks), packet.data, packet.origlen));
            }
            PcapBlockOwned::NG(Block::SectionHeader(_)) => self.interfaces.clear(),
            PcapBlockOwned::NG(Block::InterfaceDescription(described))
                if self.interfaces.len() < MAX_INTERFACES =>
            {
                self.interfaces.push(Interface {
                    link_type: described.linktype,
                    ticks_per_second: described.ts_resolution().unwrap_or(1_000_000),
                    offset_seconds: described.ts_offset(),
                });
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
                let ticks = u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low);
                let data = packet
                    .data
                    .get(..packet.caplen as usize)
                    .unwrap_or(packet.data);
                return Some(self.frame(packet.if_id, Some(ticks), data, packet.origlen));
            }
            PcapBlockOwned::NG(Block::SimplePacket(packet)) => {
                return Some(self.frame(0, None, packet.data, packet.origlen));
            }
            PcapBlockOwned::NG(_) => {}
        }
        None
    }

    fn frame<'a>(
        &mut self,
        interface: u32,
        ticks: Option<u64>,
        bytes: &'a [u8],
        original_length: u32,
    ) -> Result<Frame<'a>, Skip> {
        let interface = self
            .interfaces
            .get(interface as usize)
            .ok_or(Skip::Unreadable)?;
        if let Some(ticks) = ticks {
            self.latest_time = interface.time(ticks).ok_or(Skip::Unreadable)?;
        }
        Ok(Frame {
            link_type: interface.link_type,
            time: self.latest_time,
            bytes,
            is_truncated: bytes.len() < original_length as usize,
        })
    }
}

impl Interface {
    /// Nothing in a configuration can tell fractions of a second apart.
    fn time(&self, ticks: u64) -> Option<Timestamp> {
        let seconds = i64::try_from(ticks / self.ticks_per_second).ok()?;
        Timestamp::from_second(seconds.checked_add(self.offset_seconds)?).ok()
    }
}
