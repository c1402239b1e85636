//! The addresses or prefixes of a pool, as numbers. A prefix's number is its leading bits.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use radgate_source::{Setting, Table};

const MAX_RANGES: usize = 4096;

pub(crate) struct Ranges {
    pub(crate) unit: Unit,
    /// In order, and apart.
    spans: Vec<RangeInclusive<u128>>,
}

/// What one lease is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Unit {
    Ipv4Address,
    Ipv6Prefix { length: u8 },
}

/// What is wrong with a range, in words that follow its text.
#[derive(Debug, thiserror::Error)]
enum RangeError {
    #[error("is neither FIRST-LAST nor a network such as 198.51.100.0/24")]
    Malformed,
    #[error("is not the start of a network: that is {0}")]
    HostBitsSet(IpNet),
    #[error("is smaller than one lease, as `prefix_length` is {0}")]
    SmallerThanLease(u8),
    #[error("ends before it starts")]
    Reversed,
}

impl Ranges {
    pub(crate) fn load(table: &Table) -> Option<Self> {
        let given_length = table.get("prefix_length");
        let length = given_length.map_or(Some(64), |length| length.integer(1..=128))? as u8;
        let list = table.require("ranges")?;
        let settings = list.list()?;
        if !(1..=MAX_RANGES).contains(&settings.len()) {
            list.error(format!("`ranges` needs from 1 to {MAX_RANGES} entries"));
            return None;
        }
        let parse = |setting: Setting| {
            let text = setting.string()?;
            let parsed = parse_range(text, length);
            parsed
                .map_err(|error| setting.error(format!("`{text}` {error}")))
                .ok()
        };
        let parsed: Vec<_> = settings.iter().copied().map(parse).collect();
        let parsed: Vec<_> = parsed.into_iter().collect::<Option<_>>()?;
        let unit = parsed[0].0;
        if parsed.iter().any(|(other, _)| *other != unit) {
            list.error("a pool is either IPv4 or IPv6: use an instance for each");
            return None;
        }
        if let (Unit::Ipv4Address, Some(length)) = (unit, given_length) {
            length.error("`prefix_length` is for IPv6 pools");
        }
        let mut spans: Vec<_> = parsed
            .into_iter()
            .map(|(_, span)| span)
            .zip(settings)
            .collect();
        spans.sort_by_key(|(span, _)| *span.start());
        if let Some(pair) = spans
            .windows(2)
            .find(|pair| pair[1].0.start() <= pair[0].0.end())
        {
            let other = pair[0].1.as_str().unwrap_or_default();
            pair[1].1.error(format!("this range overlaps {other}"));
            return None;
        }
        let spans = spans.into_iter().map(|(span, _)| span).collect();
        Some(Self { unit, spans })
    }

    pub(crate) fn spans(&self) -> &[RangeInclusive<u128>] {
        &self.spans
    }

    /// The interval outside every range in which `number` lies, or `None` if it is in the pool.
    pub(crate) fn gap_around(&self, number: u128) -> Option<RangeInclusive<u128>> {
        let (below, above) = self
            .spans
            .split_at(self.spans.partition_point(|span| *span.end() < number));
        let last = match above.first() {
            Some(span) if span.contains(&number) => return None,
            Some(span) => span.start() - 1,
            None => u128::MAX >> (128 - self.unit.bits()),
        };
        Some(below.last().map_or(0, |span| span.end() + 1)..=last)
    }
}

fn parse_range(text: &str, length: u8) -> Result<(Unit, RangeInclusive<u128>), RangeError> {
    let (first, last) = if let Ok(network) = text.trim().parse::<IpNet>() {
        if network.addr() != network.network() {
            return Err(RangeError::HostBitsSet(network.trunc()));
        }
        match network {
            IpNet::V4(network) => {
                let mut hosts = network.hosts();
                let first = hosts.next().ok_or(RangeError::Malformed)?;
                (first.into(), hosts.next_back().unwrap_or(first).into())
            }
            IpNet::V6(network) if network.prefix_len() > length => {
                return Err(RangeError::SmallerThanLease(length));
            }
            IpNet::V6(_) => (network.network(), network.broadcast()),
        }
    } else {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let address = |text: &str| {
            text.trim()
                .parse::<IpAddr>()
                .map_err(|_| RangeError::Malformed)
        };
        (address(first)?, address(last)?)
    };
    match (first, last) {
        _ if first > last => Err(RangeError::Reversed),
        (IpAddr::V4(first), IpAddr::V4(last)) => Ok((
            Unit::Ipv4Address,
            first.to_bits().into()..=last.to_bits().into(),
        )),
        (IpAddr::V6(first), IpAddr::V6(last)) => {
            let number = |address: Ipv6Addr| address.to_bits() >> (128 - length);
            Ok((Unit::Ipv6Prefix { length }, number(first)..=number(last)))
        }
        _ => Err(RangeError::Malformed),
    }
}

impl Unit {
    /// Keeps apart the pools of one name that lease different things.
    pub(crate) fn label(self) -> String {
        match self {
            Self::Ipv4Address => "v4".into(),
            Self::Ipv6Prefix { length } => length.to_string(),
        }
    }

    fn bits(self) -> u8 {
        match self {
            Self::Ipv4Address => 32,
            Self::Ipv6Prefix { length } => length,
        }
    }

    /// The form in the store: hex digits of one width, which sort as the numbers do.
    pub(crate) fn stored(self, number: u128) -> String {
        let width = usize::from(self.bits()).div_ceil(4);
        format!("{number:0width$x}")
    }

    /// The form in which an attribute's value is written.
    pub(crate) fn text(self, number: u128) -> String {
        match self {
            Self::Ipv4Address => Ipv4Addr::from_bits(number as u32).to_string(),
            Self::Ipv6Prefix { length } => {
                format!("{}/{length}", Ipv6Addr::from_bits(number << (128 - length)))
            }
        }
    }

    /// The reverse of [`Self::text`]. A prefix may come without its length.
    pub(crate) fn parse(self, text: &str) -> Option<u128> {
        match self {
            Self::Ipv4Address => Some(text.parse::<Ipv4Addr>().ok()?.to_bits().into()),
            Self::Ipv6Prefix { length } => {
                let address = text.strip_suffix(&format!("/{length}")).unwrap_or(text);
                let bits = address.parse::<Ipv6Addr>().ok()?.to_bits();
                let number = bits >> (128 - length);
                (number << (128 - length) == bits).then_some(number)
            }
        }
    }

    /// The value of an attribute. With `is_prefix` it has the form of RFC 8044 section 3.10.
    pub(crate) fn encode(self, number: u128, is_prefix: bool) -> Vec<u8> {
        match self {
            Self::Ipv4Address => (number as u32).to_be_bytes().into(),
            Self::Ipv6Prefix { length } if is_prefix => {
                [&[0, length][..], &(number << (128 - length)).to_be_bytes()].concat()
            }
            Self::Ipv6Prefix { .. } => number.to_be_bytes().into(),
        }
    }

    pub(crate) fn decode(self, value: &[u8], is_prefix: bool) -> Option<u128> {
        match (self, value) {
            (Self::Ipv4Address, _) => Some(u32::from_be_bytes(value.try_into().ok()?).into()),
            (Self::Ipv6Prefix { .. }, _) if !is_prefix => {
                Some(u128::from_be_bytes(value.try_into().ok()?))
            }
            (Self::Ipv6Prefix { length }, [_, given, leading @ ..]) if *given == length => {
                let mut address = [0; 16];
                address.get_mut(..leading.len())?.copy_from_slice(leading);
                Some(u128::from_be_bytes(address) >> (128 - length))
            }
            _ => None,
        }
    }
}
