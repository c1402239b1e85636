//! Values as text: reading them, printing them and putting them in order.

mod ascend;
mod date;
mod parse;
mod print;

use std::cmp::Ordering;

pub use date::{WEEKDAYS, local_zone};
pub use parse::parse_unsigned;

use crate::{Attribute, DataType};

/// Why text is not a value of some attribute. It never quotes the text, which may be a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    #[error("it has {length} octets, and at most {limit} fit")]
    TooLong { length: usize, limit: usize },
    #[error("it has {length} octets, and must have {wanted}")]
    WrongLength { length: usize, wanted: usize },
    #[error("the largest number that fits is {0}")]
    OutOfRange(u64),
    #[error("expected {0}")]
    Expected(&'static str),
}

impl Attribute {
    /// Orders two values: numbers and addresses as numbers, everything else octet by octet.
    pub fn compare(&self, left: &[u8], right: &[u8]) -> Ordering {
        match self.data_type {
            DataType::Signed => (unsigned(left) as i32).cmp(&(unsigned(right) as i32)),
            DataType::Ipv4Prefix | DataType::Ipv6Prefix => network(left).cmp(&network(right)),
            DataType::AnyAddress => (left.len(), left).cmp(&(right.len(), right)),
            _ => left.cmp(right),
        }
    }

    /// An integer, a date or an IPv4 address as a number.
    pub fn number(&self, value: &[u8]) -> Option<i128> {
        match self.data_type {
            DataType::Signed => Some((unsigned(value) as i32).into()),
            DataType::Date | DataType::Ipv4Address => Some(unsigned(value).into()),
            other if other.is_unsigned() => Some(unsigned(value).into()),
            _ => None,
        }
    }
}

/// Up to eight octets in network order.
pub(crate) fn unsigned(octets: &[u8]) -> u64 {
    octets
        .iter()
        .fold(0, |number, &octet| number << 8 | u64::from(octet))
}

/// The address, padded with zeros, and the prefix length.
fn split_prefix(value: &[u8]) -> ([u8; 16], u8) {
    let mut address = [0; 16];
    for (slot, octet) in address.iter_mut().zip(value.iter().skip(2)) {
        *slot = *octet;
    }
    (address, value.get(1).copied().unwrap_or(0))
}

/// As [`split_prefix`], without the bits beyond the length, which some devices leave set.
fn network(value: &[u8]) -> ([u8; 16], u8) {
    let (address, bits) = split_prefix(value);
    let host_bits = u128::MAX.checked_shr(bits.into()).unwrap_or(0);
    let network = u128::from_be_bytes(address) & !host_bits;
    (network.to_be_bytes(), bits)
}

/// Whether two values of a prefix type are one network, however each is encoded.
pub fn same_prefix(one: &[u8], other: &[u8]) -> bool {
    network(one) == network(other)
}
