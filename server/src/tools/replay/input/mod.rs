//! Finds the requests in a capture, a detail file or radclient's text form.

mod capture;
mod exchanges;
mod text;

use std::io::{Cursor, Read};

use anyhow::{Result, bail};

use super::comparison::Comparison;
use super::recorded::{Recorded, Skipped};

/// Holds the header of any capture.
const HEAD_BYTES: u64 = 64 << 10;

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
        _ if !comparison.has_old => {
            bail!(
                "it is no capture, so it holds no replies to compare with; name an --old directory"
            )
        }
        _ => text::read(traffic, magic, deliver),
    }
}
