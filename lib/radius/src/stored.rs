//! Pairs as bytes for our own files. Unlike a packet, this keeps server-side attributes and needs
//! neither a dictionary nor a secret. Files hold it, so it must never change.

use crate::attribute::STORED_ID_LENGTH;
use crate::{AttributeId, Pair, PairList};

impl PairList {
    pub fn store(&self, out: &mut Vec<u8>) {
        out.extend((self.len() as u32).to_be_bytes());
        for pair in self.iter() {
            out.extend(pair.id.to_stored());
            out.extend([pair.tag, pair.opens_at_depth, u8::from(pair.tainted)]);
            out.extend((pair.value.len() as u32).to_be_bytes());
            out.extend_from_slice(&pair.value);
        }
    }

    /// Reads what [`Self::store`] wrote, and moves `input` past it.
    pub fn restore(input: &mut &[u8]) -> Option<Self> {
        let count = u32::from_be_bytes(take(input)?);
        (0..count).map(|_| restore_pair(input)).collect()
    }
}

fn restore_pair(input: &mut &[u8]) -> Option<Pair> {
    let id = AttributeId::from_stored(take::<STORED_ID_LENGTH>(input)?);
    let [tag, opens_at_depth, tainted] = take(input)?;
    let length = u32::from_be_bytes(take(input)?) as usize;
    let mut pair = Pair::new(id, input.split_off(..length)?).with_tag(tag);
    pair.opens_at_depth = opens_at_depth;
    pair.tainted = tainted != 0;
    Some(pair)
}

fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}
