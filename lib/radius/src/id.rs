use std::fmt;
use std::hash::{Hash, Hasher};

/// RFC 2865 section 5.26, and the same number inside each extended space (RFC 6929 section 2.4).
pub(crate) const VENDOR_SPECIFIC: u8 = 26;
/// The deepest TLV nesting that an id can hold. WiMAX, the deepest in use, has four levels.
pub(crate) const MAX_TLV_DEPTH: usize = 5;

pub(crate) const STORED_ID_LENGTH: usize = 15;

/// Where an attribute sits on the wire.
///
/// An id is made of wire numbers, not of dictionary positions, so it means the same after a reload
/// and exists for attributes that no dictionary names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct AttributeId {
    number: u32,
    vendor: u32,
    /// The standard attribute that wraps this one: 26, 241 to 246, or 0 for none.
    carrier: u8,
    /// TLV numbers below `number`, outermost first, padded with zeros.
    children: [u8; MAX_TLV_DEPTH],
    /// The value did not fit the attribute's type (RFC 6929 section 2.8). Such an attribute is
    /// forwarded as it came, and no rule that names the real attribute sees it.
    malformed: bool,
}

impl AttributeId {
    /// A standard attribute, or above 255 a server-side one.
    pub const fn standard(number: u32) -> Self {
        Self::new(0, 0, number)
    }

    pub const fn vendor_specific(vendor: u32, number: u32) -> Self {
        Self::new(VENDOR_SPECIFIC, vendor, number)
    }

    pub(crate) const fn new(carrier: u8, vendor: u32, number: u32) -> Self {
        Self {
            number,
            vendor,
            carrier,
            children: [0; MAX_TLV_DEPTH],
            malformed: false,
        }
    }

    /// Reads dotted numbers such as `18`, `26.9.1`, `241.1` or `245.26.11344.1`.
    pub fn from_dotted(numbers: &[u32]) -> Option<Self> {
        let (root, children) = match *numbers {
            [26, vendor @ 1..=0xff_ffff, number, ref children @ ..] => {
                (Self::vendor_specific(vendor, number), children)
            }
            [26, _, ..] => return None,
            [
                carrier @ 241..=246,
                26,
                vendor @ 1..=0xff_ffff,
                number @ ..=255,
                ref children @ ..,
            ] => (Self::new(carrier as u8, vendor, number), children),
            [241..=246, 26, _, ..] => return None,
            [carrier @ 241..=246, number @ ..=255, ref children @ ..] => {
                (Self::new(carrier as u8, 0, number), children)
            }
            [241..=246, _, ..] | [] => return None,
            [number, ref children @ ..] => (Self::standard(number), children),
        };
        root.descend(children)
    }

    pub(crate) fn descend(self, children: &[u32]) -> Option<Self> {
        children
            .iter()
            .try_fold(self, |parent, &child| parent.child(child.try_into().ok()?))
    }

    /// The TLV numbered `number` inside this attribute.
    pub(crate) fn child(mut self, number: u8) -> Option<Self> {
        if number == 0 {
            return None;
        }
        let depth = self.depth();
        *self.children.get_mut(depth)? = number;
        Some(self)
    }

    /// How many TLVs lie between the outermost attribute and this one.
    pub(crate) fn depth(self) -> usize {
        self.children.iter().take_while(|&&n| n != 0).count()
    }

    /// The enclosing attribute at `depth`, where 0 is the outermost.
    pub(crate) fn ancestor(mut self, depth: usize) -> Self {
        self.children.iter_mut().skip(depth).for_each(|n| *n = 0);
        self.malformed = false;
        self
    }

    /// Whether `other` is this attribute, or travels inside it.
    pub fn encloses(self, other: Self) -> bool {
        let this = self.as_well_formed();
        let is_carrier = other.carrier != 0 && this == Self::standard(other.carrier.into());
        is_carrier || this == other.ancestor(self.depth())
    }

    /// The number of the TLV that leads towards this attribute from its ancestor at `depth`.
    pub(crate) fn child_number(self, depth: usize) -> u8 {
        self.children.get(depth).copied().unwrap_or(0)
    }

    pub fn number(self) -> u32 {
        self.number
    }

    /// The vendor's enterprise number, or 0.
    pub fn vendor(self) -> u32 {
        self.vendor
    }

    pub(crate) fn carrier(self) -> u8 {
        self.carrier
    }

    /// The type octet of an attribute that is neither wrapped nor server-side.
    pub(crate) fn plain_number(self) -> Option<u8> {
        let plain = self.carrier == 0 && self.children[0] == 0 && !self.malformed;
        u8::try_from(self.number).ok().filter(|_| plain)
    }

    /// Whether the attribute lives in the server only and is never sent.
    pub fn is_server_side(self) -> bool {
        self.carrier == 0 && self.number > 255
    }

    /// Whether an Access-Accept may have only one, or one for each tag: RFC 2865 section 5.44,
    /// RFC 2868 section 4 and RFC 2869 section 5.19.
    pub fn is_single(self) -> bool {
        const SINGLE: [u32; 32] = [
            1, 6, 7, 8, 9, 10, 12, 15, 16, 19, 20, 23, 24, 27, 28, 29, 34, 35, 36, 37, 39, 62, 63,
            64, 65, 66, 67, 69, 81, 83, 85, 88,
        ];
        SINGLE.contains(&self.number()) && self == Self::standard(self.number())
    }

    pub fn is_malformed(self) -> bool {
        self.malformed
    }

    pub fn as_malformed(mut self) -> Self {
        self.malformed = true;
        self
    }

    pub fn as_well_formed(mut self) -> Self {
        self.malformed = false;
        self
    }
}

impl AttributeId {
    pub(crate) fn to_stored(self) -> [u8; STORED_ID_LENGTH] {
        let mut stored = [0; STORED_ID_LENGTH];
        stored[0] = self.carrier;
        stored[1..5].copy_from_slice(&self.vendor.to_be_bytes());
        stored[5..9].copy_from_slice(&self.number.to_be_bytes());
        stored[9..14].copy_from_slice(&self.children);
        stored[14] = u8::from(self.malformed);
        stored
    }

    pub(crate) fn from_stored(stored: [u8; STORED_ID_LENGTH]) -> Self {
        let [
            carrier,
            v0,
            v1,
            v2,
            v3,
            n0,
            n1,
            n2,
            n3,
            children @ ..,
            malformed,
        ] = stored;
        Self {
            number: u32::from_be_bytes([n0, n1, n2, n3]),
            vendor: u32::from_be_bytes([v0, v1, v2, v3]),
            carrier,
            children,
            malformed: malformed != 0,
        }
    }
}

impl Hash for AttributeId {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let [a, b, c, d, e] = self.children;
        state.write_u64(u64::from(self.vendor) << 32 | u64::from(self.number));
        state.write_u64(u64::from_le_bytes([a, b, c, d, e, self.carrier, 0, 0]));
    }
}

/// FreeRADIUS's name for an attribute without a definition, such as `Attr-26.9.1`.
impl fmt::Display for AttributeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Attr-")?;
        if self.carrier > VENDOR_SPECIFIC {
            write!(formatter, "{}.", self.carrier)?;
        }
        if self.vendor != 0 {
            write!(formatter, "{VENDOR_SPECIFIC}.{}.", self.vendor)?;
        }
        write!(formatter, "{}", self.number)?;
        for child in &self.children[..self.depth()] {
            write!(formatter, ".{child}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for AttributeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let note = if self.malformed { " (malformed)" } else { "" };
        write!(formatter, "{self}{note}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dotted_numbers_print_as_they_were_read() {
        for (numbers, text) in [
            (&[18][..], "Attr-18"),
            (&[26, 9, 1], "Attr-26.9.1"),
            (&[241, 5, 2], "Attr-241.5.2"),
            (&[245, 26, 11344, 1, 7], "Attr-245.26.11344.1.7"),
        ] {
            assert_eq!(AttributeId::from_dotted(numbers).unwrap().to_string(), text);
        }
    }

    #[test]
    fn impossible_numbers_are_refused() {
        for numbers in [&[26, 9][..], &[241, 256], &[1, 0], &[1, 1, 1, 1, 1, 1, 1]] {
            assert_eq!(AttributeId::from_dotted(numbers), None, "{numbers:?}");
        }
    }
}
