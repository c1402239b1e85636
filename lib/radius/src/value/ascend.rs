//! Ascend's filters, from text such as `ip in drop tcp dstport = 25` to the octets that a NAS reads,
//! and back.
//!
//! No RFC has them. Each starts with its kind, its action, its direction and a zero. Numbers are in
//! network order, and zeros fill the rest.

use std::iter::Peekable;
use std::net::{IpAddr, Ipv6Addr};
use std::str::SplitAsciiWhitespace;

use data_encoding::HEXLOWER;

use super::date::digits;
use super::{ValueError, unsigned};
use crate::Octets;

const LENGTH: usize = 32;
const IPV6_LENGTH: usize = 48;
/// The most that a generic filter compares.
const PATTERN_LENGTH: usize = 6;

const KINDS: [(&str, u8); 4] = [("generic", 0), ("ip", 1), ("ipx", 2), ("ipv6", 3)];
const DIRECTIONS: [(&str, u8); 2] = [("out", 0), ("in", 1)];
const ACTIONS: [(&str, u8); 2] = [("drop", 0), ("forward", 1)];
const COMPARISONS: [(&str, u8); 4] = [("<", 1), ("=", 2), (">", 3), ("!=", 4)];
const PROTOCOLS: [(&str, u8); 4] = [("icmp", 1), ("tcp", 6), ("udp", 17), ("ospf", 89)];
const PORTS: [(&str, u16); 18] = [
    ("ftp-data", 20),
    ("ftp", 21),
    ("telnet", 23),
    ("smtp", 25),
    ("nameserver", 42),
    ("domain", 53),
    ("tftp", 69),
    ("gopher", 70),
    ("finger", 79),
    ("www", 80),
    ("kerberos", 88),
    ("hostname", 101),
    ("nntp", 119),
    ("ntp", 123),
    ("exec", 512),
    ("login", 513),
    ("cmd", 514),
    ("talk", 517),
];

type Result<T> = std::result::Result<T, ValueError>;

struct Words<'a>(Peekable<SplitAsciiWhitespace<'a>>);

/// The source or the destination of an IP filter.
#[derive(Default)]
struct IpEnd {
    network: Option<(Vec<u8>, u8)>,
    /// The comparison and the port.
    port: Option<(u8, u16)>,
}

#[derive(Clone, Copy, Default)]
struct IpxEnd {
    network: u32,
    node: [u8; 6],
    comparison: u8,
    socket: u16,
}

pub(super) fn parse(text: &str) -> Result<Octets> {
    let text = text.to_ascii_lowercase();
    let mut words = Words(text.split_ascii_whitespace().peekable());
    let kind = words.read(
        "a filter that starts with `ip`, `ipv6`, `ipx` or `generic`, or `0x` and pairs of hex digits",
        |word| named(&KINDS, word),
    )?;
    let direction = words.read("`in` or `out` as the filter's second word", |word| {
        named(&DIRECTIONS, word)
    })?;
    let action = words.read("`forward` or `drop` as the filter's third word", |word| {
        named(&ACTIONS, word)
    })?;
    let (body, length) = match kind {
        0 => (generic(&mut words)?, LENGTH),
        1 => (ip(&mut words, 4)?, LENGTH),
        2 => (ipx(&mut words)?, LENGTH),
        _ => (ip(&mut words, 16)?, IPV6_LENGTH),
    };
    let mut filter = Octets::from_slice(&[kind, action, direction, 0]);
    filter.extend_from_slice(&body);
    filter.resize(length, 0);
    Ok(filter)
}

/// `[srcip NETWORK] [dstip NETWORK] [PROTOCOL] [srcport CMP PORT] [dstport CMP PORT] [est]`, in any
/// order. `width` is that of an address.
fn ip(words: &mut Words, width: usize) -> Result<Vec<u8>> {
    let (mut source, mut destination) = (IpEnd::default(), IpEnd::default());
    let (mut protocol, mut established) = (None, None);
    while let Some(word) = words.0.next() {
        match word {
            "srcip" => once(&mut source.network, words.network(width)?)?,
            "dstip" => once(&mut destination.network, words.network(width)?)?,
            "srcport" => once(&mut source.port, words.port()?)?,
            "dstport" => once(&mut destination.port, words.port()?)?,
            "est" => once(&mut established, 1)?,
            _ => {
                let number = named(&PROTOCOLS, word).or_else(|| digits(word, 1..=3));
                let wanted = "`srcip`, `dstip`, `srcport`, `dstport`, `est`, or a protocol: \
                              `tcp`, `udp`, `icmp`, `ospf` or a number up to 255";
                once(&mut protocol, number.ok_or(ValueError::Expected(wanted))?)?;
            }
        }
    }
    let ports = [source.port, destination.port].map(Option::unwrap_or_default);
    let networks = [source.network, destination.network]
        .map(|network| network.unwrap_or_else(|| (vec![0; width], 0)));
    let mut body = Vec::new();
    body.extend(networks.iter().flat_map(|(address, _)| address));
    body.extend(networks.iter().map(|(_, length)| length));
    body.extend([protocol.unwrap_or(0), established.unwrap_or(0)]);
    body.extend(ports.iter().flat_map(|(_, port)| port.to_be_bytes()));
    body.extend(ports.iter().map(|(comparison, _)| comparison));
    Ok(body)
}

/// `[srcipxnet NETWORK srcipxnode NODE [srcipxsock CMP SOCKET]]`, and the same with `dst`.
fn ipx(words: &mut Words) -> Result<Vec<u8>> {
    let (mut source, mut destination) = (None, None);
    while let Some(word) = words.0.next() {
        match word {
            "srcipxnet" => once(&mut source, words.ipx_end("srcipxnode", "srcipxsock")?)?,
            "dstipxnet" => once(&mut destination, words.ipx_end("dstipxnode", "dstipxsock")?)?,
            _ => return Err(ValueError::Expected("`srcipxnet` or `dstipxnet`")),
        }
    }
    let ends = [source, destination].map(Option::unwrap_or_default);
    let mut body = Vec::new();
    for end in ends {
        body.extend(end.network.to_be_bytes());
        body.extend(end.node);
        body.extend(end.socket.to_be_bytes());
    }
    body.extend(ends.map(|end| end.comparison));
    Ok(body)
}

/// `[OFFSET MASK VALUE [== | !=] [more]]`
fn generic(words: &mut Words) -> Result<Vec<u8>> {
    if words.0.peek().is_none() {
        return Ok(Vec::new());
    }
    let offset: u16 = words.read("an offset up to 65535", |word| digits(word, 1..=5))?;
    let mut mask = words.read("a mask of one to six octets in hex", |word| {
        hex(word).filter(|mask| (1..=PATTERN_LENGTH).contains(&mask.len()))
    })?;
    let mut value = words.read("a value in hex that is as long as the mask", |word| {
        hex(word).filter(|value| value.len() == mask.len())
    })?;
    let (mut differs, mut more) = (None, None);
    for word in &mut words.0 {
        match word {
            "==" => once(&mut differs, 0)?,
            "!=" => once(&mut differs, 1)?,
            "more" => once(&mut more, 1)?,
            _ => return Err(ValueError::Expected("`==`, `!=` or `more` after the value")),
        }
    }
    let numbers = [offset, mask.len() as u16, more.unwrap_or(0)];
    mask.resize(PATTERN_LENGTH, 0);
    value.resize(PATTERN_LENGTH, 0);
    let numbers = numbers.into_iter().flat_map(u16::to_be_bytes);
    Ok(numbers.chain(mask).chain(value).chain(differs).collect())
}

impl Words<'_> {
    fn read<T>(&mut self, wanted: &'static str, read: impl Fn(&str) -> Option<T>) -> Result<T> {
        let found = self.0.next().and_then(read);
        found.ok_or(ValueError::Expected(wanted))
    }

    fn network(&mut self, width: usize) -> Result<(Vec<u8>, u8)> {
        if width == 4 {
            self.read("a network such as `192.0.2.0/24`", ipv4_network)
        } else {
            self.read("a network such as `2001:db8::/48`", ipv6_network)
        }
    }

    fn comparison(&mut self) -> Result<u8> {
        let wanted = "`<`, `=`, `>` or `!=`, with a space on each side";
        self.read(wanted, |word| named(&COMPARISONS, word))
    }

    fn port(&mut self) -> Result<(u8, u16)> {
        let comparison = self.comparison()?;
        let port = self.read("a port up to 65535, or a name such as `smtp`", |word| {
            named(&PORTS, word).or_else(|| digits(word, 1..=5))
        })?;
        Ok((comparison, port))
    }

    fn ipx_end(&mut self, node_word: &str, socket_word: &str) -> Result<IpxEnd> {
        let network = self.read("an IPX network in hex", hex_number)?;
        self.read("`srcipxnode` or `dstipxnode` after its network", |word| {
            (word == node_word).then_some(())
        })?;
        let node = self.read("an IPX node of 12 hex digits", |word| {
            hex(word)?.try_into().ok()
        })?;
        let mut end = IpxEnd {
            network,
            node,
            ..IpxEnd::default()
        };
        if self.0.next_if_eq(&socket_word).is_some() {
            end.comparison = self.comparison()?;
            end.socket = self.read("an IPX socket of up to 4 hex digits", |word| {
                hex_number(word)?.try_into().ok()
            })?;
        }
        Ok(end)
    }
}

/// The filter in FreeRADIUS's words, if these are read back as the very same octets.
pub(super) fn print(filter: &[u8]) -> Option<String> {
    let (&[kind, action, direction, _], body) = filter.split_first_chunk()?;
    let mut text = format!(
        "{} {} {}",
        name_of(&KINDS, kind)?,
        name_of(&DIRECTIONS, direction)?,
        name_of(&ACTIONS, action)?
    );
    text += &match kind {
        0 => print_generic(body)?,
        1 => print_ip::<4>(body)?,
        2 => print_ipx(body)?,
        _ => print_ip::<16>(body)?,
    };
    (parse(&text).ok()?[..] == *filter).then_some(text)
}

fn print_ip<const WIDTH: usize>(body: &[u8]) -> Option<String>
where
    IpAddr: From<[u8; WIDTH]>,
{
    let (source, rest) = body.split_first_chunk::<WIDTH>()?;
    let (destination, rest) = rest.split_first_chunk::<WIDTH>()?;
    let (&[source_length, destination_length, protocol, established], rest) =
        rest.split_first_chunk()?;
    let ports: &[u8; 6] = rest.first_chunk()?;
    let mut text = String::new();
    for (word, address, length) in [
        ("srcip", source, source_length),
        ("dstip", destination, destination_length),
    ] {
        if length != 0 {
            text += &format!(" {word} {}/{length}", IpAddr::from(*address));
        }
    }
    text += &match name_of(&PROTOCOLS, protocol) {
        Some(name) => format!(" {name}"),
        None => format!(" {protocol}"),
    };
    for (word, port, comparison) in [
        ("srcport", &ports[..2], ports[4]),
        ("dstport", &ports[2..4], ports[5]),
    ] {
        if let Some(comparison) = name_of(&COMPARISONS, comparison) {
            text += &format!(" {word} {comparison} {}", unsigned(port));
        }
    }
    if established != 0 {
        text += " est";
    }
    Some(text)
}

fn print_ipx(body: &[u8]) -> Option<String> {
    let body: &[u8; 26] = body.first_chunk()?;
    let mut text = String::new();
    for (side, end, comparison) in [
        ("src", &body[..12], body[24]),
        ("dst", &body[12..24], body[25]),
    ] {
        let (network, node) = (unsigned(&end[..4]), HEXLOWER.encode(&end[4..10]));
        if network == 0 {
            continue;
        }
        text += &format!(" {side}ipxnet {network:#06x} {side}ipxnode 0x{node}");
        if let Some(comparison) = name_of(&COMPARISONS, comparison) {
            text += &format!(" {side}ipxsock {comparison} {:#06x}", unsigned(&end[10..]));
        }
    }
    Some(text)
}

fn print_generic(body: &[u8]) -> Option<String> {
    let body: &[u8; 19] = body.first_chunk()?;
    let [offset, length, more] = [0, 2, 4].map(|at| unsigned(&body[at..at + 2]) as usize);
    if length == 0 {
        return Some(String::new());
    }
    let mask = HEXLOWER.encode(body[6..12].get(..length)?);
    let value = HEXLOWER.encode(body[12..18].get(..length)?);
    let comparison = if body[18] == 0 { "==" } else { "!=" };
    let more = if more == 0 { "" } else { " more" };
    Some(format!(" {offset} {mask} {value} {comparison}{more}"))
}

/// Before a length, the zeros at the address's end may be left out. Without a length, an address
/// stands for the network of its class, as in FreeRADIUS.
fn ipv4_network(word: &str) -> Option<(Vec<u8>, u8)> {
    let (address, length) = split_length(word, 32)?;
    let parts = address.split('.').map(|part| digits(part, 1..=3));
    let mut address: Vec<u8> = parts.collect::<Option<_>>()?;
    if address.len() > 4 || (address.len() < 4 && length.is_none()) {
        return None;
    }
    address.resize(4, 0);
    let length = match (length, &address[..]) {
        (None | Some(0), [0, 0, 0, 0]) => 0,
        // FreeRADIUS takes this for the class's network, and a reader for every address.
        (Some(0), _) => return None,
        (Some(length), _) => length,
        (None, [0..128, ..]) => 8,
        (None, [128..192, ..]) => 16,
        (None, [192..224, ..]) => 24,
        (None, _) => 32,
    };
    Some((address, length))
}

fn ipv6_network(word: &str) -> Option<(Vec<u8>, u8)> {
    let (address, length) = split_length(word, 128)?;
    let address: Ipv6Addr = address.parse().ok()?;
    Some((address.octets().into(), length.unwrap_or(128)))
}

fn split_length(word: &str, longest: u8) -> Option<(&str, Option<u8>)> {
    let Some((address, length)) = word.split_once('/') else {
        return Some((word, None));
    };
    let length = digits(length, 1..=3).filter(|length| *length <= longest)?;
    Some((address, Some(length)))
}

fn hex(word: &str) -> Option<Vec<u8>> {
    let digits = word.strip_prefix("0x").unwrap_or(word);
    HEXLOWER.decode(digits.as_bytes()).ok()
}

fn hex_number(word: &str) -> Option<u32> {
    u32::from_str_radix(word.strip_prefix("0x").unwrap_or(word), 16).ok()
}

fn named<T: Copy>(table: &[(&str, T)], word: &str) -> Option<T> {
    let found = table.iter().find(|(name, _)| *name == word);
    found.map(|(_, value)| *value)
}

fn name_of(table: &[(&'static str, u8)], number: u8) -> Option<&'static str> {
    let found = table.iter().find(|(_, value)| *value == number);
    found.map(|(name, _)| *name)
}

fn once<T>(part: &mut Option<T>, value: T) -> Result<()> {
    match part.replace(value) {
        None => Ok(()),
        Some(_) => Err(ValueError::Expected("each part of a filter only once")),
    }
}
