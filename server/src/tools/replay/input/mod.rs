//! Finds the requests in a capture, a detail file or radclient's text form.

mod capture;
mod exchanges;
mod frames;
mod text;

use std::io::{Cursor, Read};
use std::net::SocketAddr;

use anyhow::{Result, bail};
use jiff::Timestamp;

pub(super) use self::exchanges::packet_kind;
use super::Comparison;
use super::skip::Skipped;
use crate::engine::dry_run::HomeAnswer;

/// Holds the header of any capture.
const HEAD_BYTES: u64 = 64 << 10;

/// A request as it was found. Decoding it is left to the workers.
pub(super) enum Recorded {
    Captured(Captured),
    Written(Written),
}

pub(super) struct Captured {
    pub(super) time: Timestamp,
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
    pub(super) bytes: Vec<u8>,
    /// What a home server answered, if the request was proxied and the capture shows it.
    pub(super) home: Option<HomeAnswer>,
}

/// A paragraph of text.
pub(super) struct Written {
    pub(super) first_line: u64,
    pub(super) text: Vec<u8>,
}

pub(super) fn read(
    mut traffic: impl Read + Send,
    comparison: &Comparison,
    deliver: &mut dyn FnMut(Recorded),
) -> Result<Skipped> {
    let mut head = Vec::new();
    traffic.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    let magic = *head.first_chunk().unwrap_or(&[0; 4]);
    let traffic = Cursor::new(head).chain(traffic);
    match magic {
        [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] | [0x0a, 0x0d, 0x0d, 0x0a] => {
            capture::read(traffic, comparison, deliver)
        }
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd] | [0xfd, b'7', b'z', b'X'] => {
            bail!("it is compressed; unpack it into a pipe, as in `zcat FILE | radgate replay ...`")
        }
        _ => text::read(traffic, magic, deliver),
    }
}
