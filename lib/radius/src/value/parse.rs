use std::net::IpAddr;

use data_encoding::HEXLOWER_PERMISSIVE;

use super::date::{self, DateError};
use super::{ValueError, ascend, local_zone};
use crate::{Attribute, DataType, MacAddress, Octets, known};

impl Attribute {
    /// Reads a value. `tag` matters because it takes room from a string.
    pub fn parse(&self, text: &[u8], tag: u8) -> Result<Octets, ValueError> {
        let value = match self.data_type {
            DataType::String => Octets::from_slice(text),
            DataType::Octets => parse_hex(text).unwrap_or_else(|| Octets::from_slice(text)),
            _ => {
                let text = std::str::from_utf8(text).unwrap_or("\u{fffd}");
                let value = self.parse_typed(text)?;
                value.ok_or_else(|| ValueError::Expected(self.expectation()))?
            }
        };
        let length = value.len();
        if let Some(wanted) = self.fixed_length.filter(|wanted| *wanted != length) {
            return Err(ValueError::WrongLength { length, wanted });
        }
        let limit = self.max_length - usize::from(self.needs_tag_octet(tag, &value));
        if length > limit {
            return Err(ValueError::TooLong { length, limit });
        }
        Ok(value)
    }

    fn parse_typed(&self, text: &str) -> Result<Option<Octets>, ValueError> {
        let copy = |octets: &[u8]| Octets::from_slice(octets);
        let text = match (text, self.data_type) {
            ("*", DataType::Ipv4Address | DataType::AnyAddress | DataType::Ipv4Prefix) => "0.0.0.0",
            ("*", DataType::Ipv6Address | DataType::Ipv6Prefix) => "::",
            _ => text,
        };
        Ok(match self.data_type {
            DataType::Byte | DataType::Short | DataType::Integer | DataType::Integer64 => {
                return self.parse_integer(text);
            }
            DataType::Signed => text
                .parse::<i32>()
                .ok()
                .or_else(|| self.value_of(text)?.try_into().ok())
                .or_else(|| parse_unsigned(text)?.try_into().ok())
                .map(|number| copy(&number.to_be_bytes())),
            DataType::Date => {
                let seconds = self.parse_date(text);
                let seconds = seconds.map_err(|error| ValueError::Expected(error.expectation()))?;
                Some(copy(&seconds.to_be_bytes()))
            }
            DataType::Ipv4Address | DataType::Ipv6Address | DataType::AnyAddress => {
                parse_address(text)?.filter(|address| self.accepts(address))
            }
            DataType::AscendFilter if !has_hex_prefix(text.as_bytes()) => {
                Some(ascend::parse(text)?)
            }
            DataType::Ipv4Prefix => parse_prefix(text, 4),
            DataType::Ipv6Prefix => parse_prefix(text, 16),
            DataType::InterfaceId => parse_interface_id(text),
            DataType::Ethernet => MacAddress::parse_groups(text).map(|address| copy(&address.0)),
            _ => parse_hex(text.as_bytes()),
        })
    }

    fn parse_date(&self, text: &str) -> Result<u32, DateError> {
        if let Some(seconds) = parse_unsigned(text) {
            return seconds.try_into().map_err(|_| DateError::OutOfRange);
        }
        let mut seconds = date::parse(text, local_zone())?;
        // Billing systems write `31 Dec 2999` for an account that never ends. It is never sent, so
        // the nearest date that fits does as well.
        if self.id == known::EXPIRATION {
            seconds = seconds.clamp(0, u32::MAX.into());
        }
        seconds.try_into().map_err(|_| DateError::OutOfRange)
    }

    fn parse_integer(&self, text: &str) -> Result<Option<Octets>, ValueError> {
        let width = self.data_type.width().unwrap_or(4);
        // RFC 2868 section 3.1: the tag takes the first of the four octets.
        let value_octets = if self.tagged { 3 } else { width };
        let bits = if self.is_boolean { 1 } else { 8 * value_octets };
        let largest = u64::MAX >> (64 - bits);
        let only_digits = || !text.is_empty() && text.bytes().all(|c| c.is_ascii_digit());
        match parse_unsigned(text).or_else(|| self.value_of(text)) {
            Some(number) if number <= largest => {
                Ok(Some(Octets::from_slice(&number.to_be_bytes()[8 - width..])))
            }
            None if !only_digits() => Ok(None),
            _ => Err(ValueError::OutOfRange(largest)),
        }
    }

    fn expectation(&self) -> &'static str {
        match self.data_type {
            kind if kind.is_unsigned() && self.value_names().next().is_some() => {
                "a number or one of the attribute's value names"
            }
            kind if kind.is_unsigned() => "a whole number that is not negative",
            DataType::Signed => "a whole number of 32 bits",
            DataType::Ipv4Address => "an IPv4 address with four parts",
            DataType::Ipv6Address => "an IPv6 address",
            DataType::AnyAddress => "an IPv4 or IPv6 address",
            DataType::Ipv4Prefix => "a prefix such as `192.0.2.0/24`",
            DataType::Ipv6Prefix => "a prefix such as `2001:db8::/48`",
            DataType::InterfaceId => "an interface id such as `0:0:0:1`",
            DataType::Ethernet => "a MAC address such as `02:00:00:00:00:01`",
            _ => "`0x` and pairs of hex digits",
        }
    }
}

/// Decimal, or hex after `0x`. No sign and no spaces.
pub fn parse_unsigned(text: &str) -> Option<u64> {
    let (digits, radix) = if has_hex_prefix(text.as_bytes()) {
        (&text[2..], 16)
    } else {
        (text, 10)
    };
    if digits.starts_with('+') {
        return None;
    }
    u64::from_str_radix(digits, radix).ok()
}

/// `0x` and pairs of hex digits.
fn parse_hex(text: &[u8]) -> Option<Octets> {
    if !has_hex_prefix(text) {
        return None;
    }
    let octets = HEXLOWER_PERMISSIVE.decode(&text[2..]).ok()?;
    Some(Octets::from_vec(octets))
}

fn has_hex_prefix(text: &[u8]) -> bool {
    matches!(text, [b'0', b'x' | b'X', ..])
}

/// An address may have its full length after it, as PostgreSQL's `inet` is printed.
fn parse_address(text: &str) -> Result<Option<Octets>, ValueError> {
    // The number that MySQL's INET_ATON gives. A smaller one is in no network, and so a mistake.
    if let Some(number @ 0x0100_0000..=0xffff_ffff) = parse_unsigned(text) {
        return Ok(Some(Octets::from_slice(&number.to_be_bytes()[4..])));
    }
    let (address, length) = match text.split_once('/') {
        Some((address, length)) => (address, Some(length)),
        None => (text, None),
    };
    let Ok(address) = address.parse::<IpAddr>() else {
        return Ok(None);
    };
    let full_length = if address.is_ipv4() { "32" } else { "128" };
    if length.is_some_and(|length| length != full_length) {
        return Err(ValueError::Expected("one address, and not a network"));
    }
    Ok(Some(address_octets(address)))
}

fn address_octets(address: IpAddr) -> Octets {
    match address {
        IpAddr::V4(address) => Octets::from_slice(&address.octets()),
        IpAddr::V6(address) => Octets::from_slice(&address.octets()),
    }
}

/// RFC 8044 sections 3.10 and 3.11: a reserved octet, the length, then the masked address.
fn parse_prefix(text: &str, width: usize) -> Option<Octets> {
    let (address, bits) = match text.split_once('/') {
        Some((address, bits)) => (address, bits.parse().ok()?),
        None => (text, width * 8),
    };
    // As in `10/8`, the parts that lie beyond the length may be left out.
    let parts = address.split('.').count();
    let missing = if width == 4 && bits <= 8 * parts {
        4_usize.saturating_sub(parts)
    } else {
        0
    };
    let address = format!("{address}{}", ".0".repeat(missing));
    let address = address_octets(address.parse().ok()?);
    if address.len() != width || bits > width * 8 {
        return None;
    }
    let mut value = Octets::from_slice(&[0, bits as u8]);
    for (index, octet) in address.iter().enumerate() {
        let kept_bits = bits.saturating_sub(index * 8).min(8);
        value.push(octet & (0xff00_u16 >> kept_bits) as u8);
    }
    Some(value)
}

fn parse_interface_id(text: &str) -> Option<Octets> {
    let mut value = Octets::new();
    for group in text.split(':') {
        if group.len() > 4 || group.starts_with('+') {
            return None;
        }
        let number = u16::from_str_radix(group, 16).ok()?;
        value.extend_from_slice(&number.to_be_bytes());
    }
    (value.len() == 8).then_some(value)
}
