use super::{EncodeError, Encoding, MORE_FRAGMENTS, hiding};
use crate::dictionary::VendorFormat;
use crate::id::VENDOR_SPECIFIC;
use crate::{Attribute, AttributeId, DataType, Pair, known};

/// Turns pairs into attributes at the end of a buffer.
pub(super) struct Encoder<'a> {
    pub(super) with: Encoding<'a>,
    /// The last salt used. Salts start at random and count up, so no two in a packet are equal.
    pub(super) salt: Option<u16>,
}

impl Encoder<'_> {
    pub(super) fn encode<'p>(
        &mut self,
        pairs: impl Iterator<Item = &'p Pair>,
        out: &mut Vec<u8>,
    ) -> Result<(), EncodeError> {
        let mut pairs = pairs.filter(|pair| is_sent(pair)).peekable();
        while let Some(pair) = pairs.next() {
            let outermost = pair.id.ancestor(0);
            let start = out.len();
            if pair.id.depth() == 0 {
                self.value(pair, out)?;
            } else {
                let mut group = vec![pair];
                let joins = |next: &&Pair| joins(outermost, 0, next);
                while let Some(next) = pairs.next_if(joins) {
                    group.push(next);
                }
                self.tlvs(&group, 0, out)?;
            }
            self.frame(outermost, start, out)?;
        }
        Ok(())
    }

    /// Writes `group`, whose pairs share their ancestor at `depth`, as that ancestor's value.
    fn tlvs(
        &mut self,
        mut group: &[&Pair],
        depth: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), EncodeError> {
        while let Some((first, others)) = group.split_first() {
            let child = first.id.ancestor(depth + 1);
            let start = out.len();
            out.extend_from_slice(&[first.id.child_number(depth), 0]);
            let mut taken = 1;
            if first.id.depth() == depth + 1 {
                self.value(first, out)?;
            } else {
                taken += others
                    .iter()
                    .take_while(|next| joins(child, depth + 1, next))
                    .count();
                self.tlvs(&group[..taken], depth + 1, out)?;
            }
            out[start + 1] = u8::try_from(out.len() - start).map_err(|_| self.too_long(child))?;
            group = &group[taken..];
        }
        Ok(())
    }

    /// Writes the tag and the value, hidden if need be.
    #[inline]
    fn value(&mut self, pair: &Pair, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        match self.with.dictionary.by_id(pair.id) {
            Some(attribute) if attribute.tagged || attribute.hiding.is_some() => {
                return self.tag_and_hide(attribute, pair, out);
            }
            _ => out.extend_from_slice(&pair.value),
        }
        Ok(())
    }

    fn tag_and_hide(
        &mut self,
        attribute: &Attribute,
        pair: &Pair,
        out: &mut Vec<u8>,
    ) -> Result<(), EncodeError> {
        let Some(method) = attribute.hiding else {
            if attribute.data_type == DataType::Integer {
                out.push(pair.tag);
                out.extend(pair.value.iter().skip(1));
            } else {
                if attribute.needs_tag_octet(pair.tag, &pair.value) {
                    out.push(pair.tag);
                }
                out.extend_from_slice(&pair.value);
            }
            return Ok(());
        };
        if pair.value.len() > attribute.max_length {
            return Err(self.too_long(pair.id));
        }
        if attribute.tagged {
            out.push(pair.tag);
        }
        let salt = self
            .salt
            .map_or_else(rand::random, |last| last.wrapping_add(1));
        self.salt = Some(salt);
        hiding::hide(method, &pair.value, salt, self.with, out);
        Ok(())
    }

    /// Wraps the octets from `start` on in the headers that `id` calls for.
    #[inline]
    fn frame(&self, id: AttributeId, start: usize, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        let length = out.len() - start;
        if let Some(number) = id.plain_number().filter(|_| length <= 253) {
            out.extend_from_slice(&[0, 0]);
            out.copy_within(start..start + length, start + 2);
            out[start..start + 2].copy_from_slice(&[number, length as u8 + 2]);
            return Ok(());
        }
        let mut payload = smallvec::SmallVec::<[u8; 256]>::from_slice(&out[start..]);
        out.truncate(start);
        let fits = match id.carrier() {
            0 => self.frame_concatenated(id, &payload, out),
            VENDOR_SPECIFIC => self.frame_vendor(id, &payload, out),
            carrier => {
                let mut number = id.number() as u8;
                if id.vendor() != 0 {
                    payload.insert(0, number);
                    payload.insert_from_slice(0, &id.vendor().to_be_bytes());
                    number = VENDOR_SPECIFIC;
                }
                frame_extended(carrier, number, &payload, out)
            }
        };
        if fits { Ok(()) } else { Err(self.too_long(id)) }
    }

    fn frame_concatenated(&self, id: AttributeId, payload: &[u8], out: &mut Vec<u8>) -> bool {
        for part in payload.chunks(253) {
            out.extend_from_slice(&[id.number() as u8, part.len() as u8 + 2]);
            out.extend_from_slice(part);
        }
        let attribute = self.with.dictionary.by_id(id);
        attribute.is_some_and(|attribute| attribute.concatenated)
    }

    fn frame_vendor(&self, id: AttributeId, payload: &[u8], out: &mut Vec<u8>) -> bool {
        let format = self.with.dictionary.vendor_format(id.vendor());
        let format = format.unwrap_or(VendorFormat::USUAL);
        let mut parts = payload.chunks(format.room()).peekable();
        while let Some(part) = parts.next() {
            let inner_length = format.header_length() + part.len();
            out.extend_from_slice(&[VENDOR_SPECIFIC, inner_length as u8 + 6]);
            out.extend_from_slice(&id.vendor().to_be_bytes());
            out.extend_from_slice(&id.number().to_be_bytes()[4 - format.type_octets..]);
            out.extend_from_slice(&[0, inner_length as u8][2 - format.length_octets..]);
            if format.continuation {
                out.push(parts.peek().map_or(0, |_| MORE_FRAGMENTS));
            }
            out.extend_from_slice(part);
        }
        (format.continuation || payload.len() <= format.room())
            && id.number() <= format.max_number()
    }

    fn too_long(&self, id: AttributeId) -> EncodeError {
        let attribute = self.with.dictionary.by_id(id);
        EncodeError::ValueTooLong(attribute.map_or(id.to_string(), |found| found.name.to_string()))
    }
}

fn frame_extended(carrier: u8, number: u8, payload: &[u8], out: &mut Vec<u8>) -> bool {
    if carrier < 245 {
        out.extend_from_slice(&[carrier, (payload.len() + 3) as u8, number]);
        out.extend_from_slice(payload);
        return payload.len() <= 252;
    }
    let mut parts = payload.chunks(251).peekable();
    while let Some(part) = parts.next() {
        let flags = parts.peek().map_or(0, |_| MORE_FRAGMENTS);
        out.extend_from_slice(&[carrier, part.len() as u8 + 4, number, flags]);
        out.extend_from_slice(part);
    }
    true
}

/// Whether `next` goes into the instance of `parent`, at `depth`, that is being written.
fn joins(parent: AttributeId, depth: usize, next: &Pair) -> bool {
    next.id.depth() > depth
        && next.id.ancestor(depth) == parent
        && usize::from(next.opens_at_depth) > depth
}

/// An empty User-Password is still one block of padding. Message-Authenticator is the writer's.
fn is_sent(pair: &Pair) -> bool {
    !pair.id.is_server_side()
        && (!pair.value.is_empty() || pair.id == known::USER_PASSWORD)
        && pair.id.ancestor(0) != known::MESSAGE_AUTHENTICATOR
}
