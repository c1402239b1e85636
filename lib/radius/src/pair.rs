use std::fmt;
use std::ops::{Deref, DerefMut};

use smallvec::SmallVec;

use crate::AttributeId;

/// A value in wire order, without its tag and not hidden. Most fit without an allocation.
pub type Octets = SmallVec<[u8; 32]>;

/// One attribute with its value.
pub struct Pair {
    pub id: AttributeId,
    /// RFC 2868 section 3: 1 to 31, or 0 for none.
    pub tag: u8,
    /// The value was made from a secret, so it is one even if its attribute is not.
    pub tainted: bool,
    /// The depth from which this pair begins new enclosing TLVs instead of joining those of the
    /// pair before it. It keeps two instances of one TLV apart on their way through a proxy.
    pub(crate) opens_at_depth: u8,
    pub value: Octets,
}

impl Pair {
    #[inline]
    pub fn new(id: AttributeId, value: impl AsRef<[u8]>) -> Self {
        Self::from_octets(id, Octets::from_slice(value.as_ref()))
    }

    #[inline]
    pub fn from_octets(id: AttributeId, value: Octets) -> Self {
        Self {
            id,
            tag: 0,
            tainted: false,
            opens_at_depth: u8::MAX,
            value,
        }
    }

    pub fn integer(id: AttributeId, number: u32) -> Self {
        Self::new(id, number.to_be_bytes())
    }

    #[inline]
    pub fn with_tag(mut self, tag: u8) -> Self {
        self.tag = tag;
        self
    }

    /// A pair made from this one's value, which is a secret if this one is tainted.
    pub fn derive(&self, id: AttributeId, value: &[u8]) -> Self {
        Self {
            tainted: self.tainted,
            ..Self::new(id, value)
        }
    }

    pub fn as_integer(&self) -> Option<u32> {
        Some(u32::from_be_bytes(self.value.as_slice().try_into().ok()?))
    }
}

/// The derived one would copy the value an octet at a time.
impl Clone for Pair {
    #[inline]
    fn clone(&self) -> Self {
        Self {
            value: Octets::from_slice(&self.value),
            ..*self
        }
    }
}

impl PartialEq for Pair {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id && self.tag == other.tag && self.value == other.value
    }
}

impl Eq for Pair {}

/// Leaves the value out: without a dictionary there is no telling whether it is a password.
impl fmt::Debug for Pair {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let length = self.value.len();
        write!(formatter, "{:?}:{} ({length} octets)", self.id, self.tag)
    }
}

/// Attributes in order. One attribute may occur several times.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PairList(Vec<Pair>);

impl PairList {
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    #[inline]
    pub fn find(&self, id: AttributeId) -> Option<&Pair> {
        self.0.iter().find(|pair| pair.id == id)
    }

    #[inline]
    pub fn has(&self, id: AttributeId) -> bool {
        self.find(id).is_some()
    }

    /// The value of the first instance.
    #[inline]
    pub fn value(&self, id: AttributeId) -> Option<&[u8]> {
        self.find(id).map(|pair| pair.value.as_slice())
    }

    #[inline]
    pub fn integer(&self, id: AttributeId) -> Option<u32> {
        self.find(id)?.as_integer()
    }

    pub fn all(&self, id: AttributeId) -> impl Iterator<Item = &Pair> {
        self.0.iter().filter(move |pair| pair.id == id)
    }

    /// Overwrites the first instance with this tag where it stands and removes the others, or adds
    /// the pair at the end.
    pub fn set(&mut self, pair: Pair) {
        let (id, tag) = (pair.id, pair.tag);
        let same = |other: &Pair| other.id == id && other.tag == tag;
        let Some(first) = self.0.iter().position(same) else {
            return self.0.push(pair);
        };
        self.0[first] = pair;
        self.0
            .extract_if(first + 1.., |other| same(other))
            .for_each(drop);
    }

    pub fn remove_all(&mut self, id: AttributeId) {
        self.0.retain(|pair| pair.id != id);
    }
}

impl Deref for PairList {
    type Target = Vec<Pair>;

    fn deref(&self) -> &Vec<Pair> {
        &self.0
    }
}

impl DerefMut for PairList {
    fn deref_mut(&mut self) -> &mut Vec<Pair> {
        &mut self.0
    }
}

impl FromIterator<Pair> for PairList {
    fn from_iter<T: IntoIterator<Item = Pair>>(pairs: T) -> Self {
        Self(pairs.into_iter().collect())
    }
}
