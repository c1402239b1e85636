//! The three `encrypt=` methods.

use super::Encoding;
use crate::{Hiding, Octets, md5};

const BLOCK: usize = 16;

/// Appends the hidden form of `clear`. `salt` is used by [`Hiding::Salted`] only.
pub(super) fn hide(method: Hiding, clear: &[u8], salt: u16, with: Encoding, out: &mut Vec<u8>) {
    // RFC 2868 section 3.5: the salt's top bit is set.
    let salt = (salt | 0x8000).to_be_bytes();
    let salt: &[u8] = if method == Hiding::Salted { &salt } else { &[] };
    out.extend_from_slice(salt);
    let start = out.len();
    if method == Hiding::Salted {
        out.push(clear.len() as u8);
    }
    out.extend_from_slice(clear);
    out.resize(
        start + (out.len() - start).max(1).next_multiple_of(BLOCK),
        0,
    );

    let mut pad = first_pad(method, salt, with);
    let mut blocks = out[start..].chunks_mut(BLOCK).peekable();
    while let Some(block) = blocks.next() {
        xor(block, &pad);
        if blocks.peek().is_some() {
            pad = md5(&[with.secret.expose(), block]);
        }
    }
}

/// The clear value, or `None` if `hidden` cannot be the method's output.
///
/// Only the salted method records the length. The others give `length` octets if the type has a
/// fixed one, and otherwise drop the NULs at the end.
pub(super) fn reveal(
    method: Hiding,
    hidden: &[u8],
    length: Option<usize>,
    with: Encoding,
) -> Option<Octets> {
    let (salt, cipher) = hidden.split_at_checked(if method == Hiding::Salted { 2 } else { 0 })?;
    // Some devices leave the last block short, and that can still be read.
    if cipher.is_empty() || (method == Hiding::Ascend && cipher.len() > BLOCK) {
        return None;
    }
    let mut clear = Octets::from_slice(cipher);
    let mut previous: Option<&[u8]> = None;
    for (block, cipher_block) in clear.chunks_mut(BLOCK).zip(cipher.chunks(BLOCK)) {
        let pad = match previous {
            Some(previous) => md5(&[with.secret.expose(), previous]),
            None => first_pad(method, salt, with),
        };
        xor(block, &pad);
        previous = Some(cipher_block);
    }
    if method == Hiding::Salted {
        let (&length, rest) = clear.split_first()?;
        return rest.get(..length.into()).map(Octets::from_slice);
    }
    let unpadded = clear.iter().rposition(|&octet| octet != 0);
    clear.truncate(length.unwrap_or(unpadded.map_or(0, |last| last + 1)));
    Some(clear)
}

fn first_pad(method: Hiding, salt: &[u8], with: Encoding) -> [u8; BLOCK] {
    match method {
        Hiding::Ascend => md5(&[with.vector, with.secret.expose()]),
        _ => md5(&[with.secret.expose(), with.vector, salt]),
    }
}

fn xor(block: &mut [u8], pad: &[u8; BLOCK]) {
    for (octet, pad) in block.iter_mut().zip(pad) {
        *octet ^= pad;
    }
}
