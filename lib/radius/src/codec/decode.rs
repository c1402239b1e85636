use super::{Encoding, MAX_TAG, MORE_FRAGMENTS, hiding};
use crate::dictionary::VendorFormat;
use crate::id::VENDOR_SPECIFIC;
use crate::packet::RawAttributes;
use crate::value::unsigned;
use crate::{Attribute, AttributeId, DataType, Hiding, Octets, Packet, Pair, PairList, known};

/// Appends the packet's attributes to `list`, revealing hidden ones.
///
/// It cannot fail: whatever is unknown or malformed is kept as raw octets and encodes back to what
/// it was (RFC 6929 section 2.8).
pub fn decode(packet: &Packet, with: Encoding, list: &mut PairList) {
    let mut decoder = Decoder {
        with,
        list,
        rest: packet.attributes(),
        chains: [Chain::Closed; 2],
    };
    while let Some((number, value)) = decoder.rest.next() {
        decoder.top_level(number, value);
    }
}

struct Decoder<'a> {
    with: Encoding<'a>,
    list: &'a mut PairList,
    rest: RawAttributes<'a>,
    /// For the long extended attributes 245 and 246.
    chains: [Chain; 2],
}

/// What the next long extended attribute of one type is.
#[derive(Clone, Copy, PartialEq)]
enum Chain {
    /// The start of a value.
    Closed,
    /// One of this many fragments that have already been joined to their first.
    Joined(usize),
    /// The rest of a broken value, if it has this Extended-Type.
    Broken(u8),
}

impl Decoder<'_> {
    fn top_level(&mut self, number: u8, value: &[u8]) {
        let id = AttributeId::standard(number.into());
        if value.is_empty() {
            // RFC 2865 section 5 forbids empty values, but RFC 4372 peers ask with an empty one.
            if id == known::CHARGEABLE_USER_IDENTITY {
                self.list.push(Pair::new(id, []));
            }
            // RFC 4072 asks for the key's name in the same way, and RFC 7268 with one NUL.
            if id == known::EAP_KEY_NAME {
                self.list.push(Pair::new(id, [0]));
            }
            return;
        }
        let Some(attribute) = self.with.dictionary.plain(number) else {
            return self.list.push(Pair::new(id, value));
        };
        let understood = match attribute.data_type {
            DataType::VendorSpecific => self.vendor_specific(value),
            DataType::Extended => self.extended(number, value),
            DataType::LongExtended => self.long_extended(number, value),
            _ if attribute.concatenated => return self.concatenated(number, value),
            _ => return self.typed(attribute, value),
        };
        if understood.is_none() {
            self.list.push(Pair::new(id.as_malformed(), value));
        }
    }

    fn concatenated(&mut self, number: u8, first: &[u8]) {
        let mut pair = Pair::new(AttributeId::standard(number.into()), first);
        while let Some((_, more)) = self.rest.clone().next().filter(|(next, _)| *next == number) {
            pair.value.extend_from_slice(more);
            self.rest.next();
        }
        self.list.push(pair);
    }

    fn vendor_specific(&mut self, value: &[u8]) -> Option<()> {
        let (vendor_octets, body) = value.split_first_chunk()?;
        let vendor = u32::from_be_bytes(*vendor_octets);
        let format = self.with.dictionary.vendor_format(vendor)?;
        let id = |number| AttributeId::vendor_specific(vendor, number);

        let parts = VendorParts { format, rest: body };
        let mut walked = parts.clone();
        let last = walked.by_ref().last()?;
        if !walked.rest.is_empty() {
            return None;
        }
        // Only the last part can go on in the next attribute.
        let continued = parts.clone().filter(|part| part.continues).count();
        if continued > usize::from(last.continues) {
            return None;
        }
        let joined = if last.continues {
            self.join_continuations(vendor_octets, format, &last)?
        } else {
            Vec::new()
        };
        for part in parts {
            let value = if part.continues { &joined } else { part.value };
            self.any(id(part.number), value);
        }
        Some(())
    }

    /// WiMAX: each further fragment fills a Vendor-Specific of its own.
    fn join_continuations(
        &mut self,
        vendor: &[u8; 4],
        format: VendorFormat,
        first: &VendorPart,
    ) -> Option<Vec<u8>> {
        let mut ahead = self.rest.clone();
        let mut joined = first.value.to_vec();
        loop {
            let (_, next) = ahead.next().filter(|(kind, _)| *kind == VENDOR_SPECIFIC)?;
            let rest = next.strip_prefix(vendor)?;
            let mut parts = VendorParts { format, rest };
            let part = parts.next()?;
            if part.number != first.number || !parts.rest.is_empty() {
                return None;
            }
            joined.extend_from_slice(part.value);
            if !part.continues {
                self.rest = ahead;
                return Some(joined);
            }
        }
    }

    fn extended(&mut self, carrier: u8, value: &[u8]) -> Option<()> {
        let (&number, data) = value.split_first()?;
        self.inside_extended(carrier, number, data)
    }

    fn long_extended(&mut self, carrier: u8, value: &[u8]) -> Option<()> {
        let slot = usize::from(carrier == 246);
        let chain = std::mem::replace(&mut self.chains[slot], Chain::Closed);
        if let Chain::Joined(remaining @ 1..) = chain {
            self.chains[slot] = Chain::Joined(remaining - 1);
            return Some(());
        }
        let &[number, flags] = value.first_chunk()?;
        // The tail of a broken value must not pass for a whole one.
        if chain != Chain::Broken(number)
            && let Some(later) = self.join_fragments(carrier, value)
        {
            self.chains[slot] = Chain::Joined(later);
            return Some(());
        }
        if flags & MORE_FRAGMENTS != 0 {
            self.chains[slot] = Chain::Broken(number);
        }
        None
    }

    /// Decodes the value that `first` starts, and returns how many later fragments it took.
    ///
    /// RFC 6929 section 2.2: all fragments but the last are full, and attributes of other types
    /// may stand between them.
    fn join_fragments(&mut self, carrier: u8, first: &[u8]) -> Option<usize> {
        let (&[number, mut flags], mut fragment) = first.split_first_chunk()?;
        let mut ahead = self.rest.clone().filter(|(kind, _)| *kind == carrier);
        let mut joined = Octets::from_slice(fragment);
        let mut later = 0;
        while flags & MORE_FRAGMENTS != 0 {
            let (_, next) = ahead.next()?;
            let (&[next_number, next_flags], data) = next.split_first_chunk()?;
            if fragment.len() != 251 || next_number != number {
                return None;
            }
            (flags, fragment) = (next_flags, data);
            joined.extend_from_slice(fragment);
            later += 1;
        }
        self.inside_extended(carrier, number, &joined)?;
        Some(later)
    }

    fn inside_extended(&mut self, carrier: u8, number: u8, data: &[u8]) -> Option<()> {
        let (id, data) = match (number, data) {
            (_, []) => return None,
            // RFC 6929 section 2.4.
            (VENDOR_SPECIFIC, &[0, a, b, c, number, ref data @ ..]) if !data.is_empty() => {
                let vendor = u32::from_be_bytes([0, a, b, c]);
                if vendor == 0 {
                    return None;
                }
                (AttributeId::new(carrier, vendor, number.into()), data)
            }
            (VENDOR_SPECIFIC, _) => return None,
            _ => (AttributeId::new(carrier, 0, number.into()), data),
        };
        self.any(id, data);
        Some(())
    }

    fn any(&mut self, id: AttributeId, value: &[u8]) {
        match self.with.dictionary.by_id(id) {
            _ if value.is_empty() => {}
            Some(attribute) => self.typed(attribute, value),
            None => self.list.push(Pair::new(id, value)),
        }
    }

    #[inline]
    fn typed(&mut self, attribute: &Attribute, value: &[u8]) {
        if attribute.data_type == DataType::Tlv {
            return self.tlv(attribute.id, value);
        }
        if !attribute.tagged && attribute.hiding.is_none() && attribute.accepts(value) {
            return self.list.push(Pair::new(attribute.id, value));
        }
        let pair = self.untag_and_reveal(attribute, value);
        let malformed = || Pair::new(attribute.id.as_malformed(), value);
        self.list.push(pair.unwrap_or_else(malformed));
    }

    fn tlv(&mut self, parent: AttributeId, value: &[u8]) {
        let children = RawAttributes(value);
        let usable =
            |(number, value): (u8, &[u8])| parent.child(number).is_some() && !value.is_empty();
        if !children.clone().fill_exactly() || !children.clone().all(usable) {
            return self.list.push(Pair::new(parent.as_malformed(), value));
        }
        let first = self.list.len();
        for (number, value) in children {
            if let Some(id) = parent.child(number) {
                self.any(id, value);
            }
        }
        if let Some(pair) = self.list.get_mut(first) {
            pair.opens_at_depth = parent.depth() as u8;
        }
    }

    fn untag_and_reveal(&self, attribute: &Attribute, value: &[u8]) -> Option<Pair> {
        let tag_in_number = attribute.data_type == DataType::Integer && attribute.hiding.is_none();
        let (tag, data) = match value.split_first() {
            _ if !attribute.tagged => (0, value),
            Some((&tag, _)) if tag_in_number => (tag, value),
            // RFC 2868 section 3.5: here the tag octet is always present, and ignored above 0x1F.
            Some((&tag, rest)) if attribute.hiding == Some(Hiding::Salted) => {
                (if tag <= MAX_TAG { tag } else { 0 }, rest)
            }
            Some((&tag, rest)) if tag <= MAX_TAG || attribute.hiding.is_some() => (tag, rest),
            _ => (0, value),
        };
        let length = attribute.data_type.width().or(attribute.fixed_length);
        let mut clear = match attribute.hiding {
            Some(method) => hiding::reveal(method, data, length, self.with)?,
            None if data.is_empty() => return None,
            None => Octets::from_slice(data),
        };
        if tag > MAX_TAG || !attribute.accepts(&clear) || clear.len() > attribute.max_length {
            return None;
        }
        if attribute.tagged && tag_in_number {
            *clear.first_mut()? = 0;
        }
        Some(Pair::from_octets(attribute.id, clear).with_tag(tag))
    }
}

/// Walks the attributes inside one Vendor-Specific, and stops at the first that does not fit.
#[derive(Clone)]
struct VendorParts<'a> {
    format: VendorFormat,
    rest: &'a [u8],
}

struct VendorPart<'a> {
    number: u32,
    value: &'a [u8],
    continues: bool,
}

impl<'a> Iterator for VendorParts<'a> {
    type Item = VendorPart<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        let format = self.format;
        let header = self.rest.get(..format.header_length())?;
        let (number, after_number) = header.split_at(format.type_octets);
        let (length, flags) = after_number.split_at(format.length_octets);
        let length = match length {
            [] => self.rest.len(),
            _ => unsigned(length) as usize,
        };
        let value = self.rest.get(header.len()..length)?;
        self.rest = &self.rest[length..];
        Some(VendorPart {
            number: unsigned(number) as u32,
            value,
            continues: flags.first().is_some_and(|flag| flag & MORE_FRAGMENTS != 0),
        })
    }
}
