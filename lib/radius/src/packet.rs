//! A packet as octets: its header and code, and the digests that authenticate it with a shared
//! secret, for one packet or for a batch.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

use crate::simd_md5::{self, LANES};

pub const HEADER_LENGTH: usize = 20;
/// RFC 2865 section 3.
pub const MAX_PACKET_LENGTH: usize = 4096;

/// RFC 5176 section 6.3: how far the Event-Timestamp of a CoA or Disconnect may be from our clock.
pub const REPLAY_WINDOW_SECONDS: u64 = 300;

pub(crate) const MESSAGE_AUTHENTICATOR: u8 = 80;
const PROXY_STATE: u8 = 33;
const EVENT_TIMESTAMP: u8 = 55;
const EAP_MESSAGE: u8 = 79;

/// Where the value of a leading Message-Authenticator starts.
pub(crate) const SIGNATURE_AT: usize = HEADER_LENGTH + 2;

pub type Authenticator = [u8; 16];

/// A datagram whose header and attribute lengths add up. Nothing is authenticated yet.
#[derive(Clone, Copy)]
pub struct Packet<'a> {
    header: &'a [u8; HEADER_LENGTH],
    bytes: &'a [u8],
    /// Where the value of Message-Authenticator starts.
    signature_at: Option<usize>,
    has_proxy_state: bool,
    has_eap_message: bool,
}

/// Why a datagram is not a RADIUS packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it is shorter than a RADIUS header")]
    TruncatedHeader,
    #[error("its Length field is {0}, outside 20 to 4096")]
    LengthOutOfRange(usize),
    #[error("it is shorter than its Length field")]
    TruncatedBody,
    #[error("the attribute at octet {0} has a length below 2")]
    AttributeTooShort(usize),
    #[error("the attribute at octet {0} runs past the end")]
    AttributeOverrun(usize),
    #[error("its Message-Authenticator does not have 16 octets")]
    SignatureLength,
    #[error("it has more than one Message-Authenticator")]
    RepeatedSignature,
}

/// The state of a packet's Message-Authenticator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signature {
    Absent,
    Valid,
    Wrong,
}

impl<'a> Packet<'a> {
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Malformed> {
        let header: &[u8; HEADER_LENGTH] =
            datagram.first_chunk().ok_or(Malformed::TruncatedHeader)?;
        let length = usize::from(u16::from_be_bytes([header[2], header[3]]));
        if !(HEADER_LENGTH..=MAX_PACKET_LENGTH).contains(&length) {
            return Err(Malformed::LengthOutOfRange(length));
        }
        // RFC 2865 section 3: octets beyond Length are padding.
        let bytes = datagram.get(..length).ok_or(Malformed::TruncatedBody)?;
        let mut packet = Self {
            header,
            bytes,
            signature_at: None,
            has_proxy_state: false,
            has_eap_message: false,
        };
        let mut at = HEADER_LENGTH;
        while let Some(&kind) = bytes.get(at) {
            let length = usize::from(*bytes.get(at + 1).ok_or(Malformed::AttributeOverrun(at))?);
            if length < 2 {
                return Err(Malformed::AttributeTooShort(at));
            }
            if at + length > bytes.len() {
                return Err(Malformed::AttributeOverrun(at));
            }
            match kind {
                MESSAGE_AUTHENTICATOR if length != 18 => return Err(Malformed::SignatureLength),
                MESSAGE_AUTHENTICATOR if packet.signature_at.is_some() => {
                    return Err(Malformed::RepeatedSignature);
                }
                MESSAGE_AUTHENTICATOR => packet.signature_at = Some(at + 2),
                PROXY_STATE => packet.has_proxy_state = true,
                EAP_MESSAGE => packet.has_eap_message = true,
                _ => {}
            }
            at += length;
        }
        Ok(packet)
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn code(&self) -> PacketCode {
        PacketCode(self.header[0])
    }

    pub fn identifier(&self) -> u8 {
        self.header[1]
    }

    pub fn authenticator(&self) -> &'a Authenticator {
        self.header.last_chunk().unwrap_or(&[0; 16])
    }

    pub fn has_proxy_state(&self) -> bool {
        self.has_proxy_state
    }

    pub fn has_eap_message(&self) -> bool {
        self.has_eap_message
    }

    /// For a request: the vector that its own digests and hidden values were made with.
    pub fn request_vector(&self) -> &'a Authenticator {
        if self.code().has_random_authenticator() {
            self.authenticator()
        } else {
            &[0; 16]
        }
    }

    /// Whether its Event-Timestamp, if it has one, is within the replay window of `unix_time`.
    pub fn is_current(&self, unix_time: i64) -> bool {
        let mut stamps = self
            .attributes()
            .filter(|(kind, _)| *kind == EVENT_TIMESTAMP);
        stamps.all(|(_, value)| {
            let seconds = value.try_into().map(u32::from_be_bytes);
            seconds.is_ok_and(|seconds| unix_time.abs_diff(seconds.into()) <= REPLAY_WINDOW_SECONDS)
        })
    }

    /// Each attribute's type octet and value.
    pub fn attributes(&self) -> RawAttributes<'a> {
        RawAttributes(&self.bytes[HEADER_LENGTH..])
    }

    /// Checks Message-Authenticator (RFC 3579 section 3.2). `vector` is the request's
    /// [`Self::request_vector`] or, for a reply, the Request Authenticator that it answers.
    pub fn signature(&self, secret: &SharedSecret, vector: &Authenticator) -> Signature {
        let Some([before, given, after]) = self.around_signature() else {
            return Signature::Absent;
        };
        let expected = secret.hmac(&[&self.header[..4], vector, before, &[0; 16], after]);
        if same_octets(&expected, given) {
            Signature::Valid
        } else {
            Signature::Wrong
        }
    }

    /// The attributes before Message-Authenticator's value, that value, and those after it.
    #[inline]
    fn around_signature(&self) -> Option<[&'a [u8]; 3]> {
        let at = self.signature_at?;
        Some([
            &self.bytes[HEADER_LENGTH..at],
            &self.bytes[at..at + 16],
            &self.bytes[at + 16..],
        ])
    }

    /// Checks an authenticator that is a digest: that of any reply, or of an accounting, CoA or
    /// Disconnect request. `vector` is as for [`Self::signature`].
    pub fn authenticator_matches(&self, secret: &SharedSecret, vector: &Authenticator) -> bool {
        let body = &self.bytes[HEADER_LENGTH..];
        let expected = md5(&[&self.header[..4], vector, body, secret.expose()]);
        same_octets(&expected, self.authenticator())
    }
}

/// Walks type-length-value triples, and stops at the first that does not fit.
#[derive(Clone)]
pub struct RawAttributes<'a>(pub(crate) &'a [u8]);

impl RawAttributes<'_> {
    /// Whether the triples fill the input exactly.
    pub(crate) fn fill_exactly(mut self) -> bool {
        self.by_ref().for_each(drop);
        self.0.is_empty()
    }
}

impl<'a> Iterator for RawAttributes<'a> {
    type Item = (u8, &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (&[kind, length], rest) = self.0.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(length.checked_sub(2)?.into())?;
        self.0 = rest;
        Some((kind, value))
    }
}

pub(crate) fn has_leading_signature(packet: &[u8]) -> bool {
    packet.get(HEADER_LENGTH) == Some(&MESSAGE_AUTHENTICATOR)
}

/// The first octet of a packet. Unknown codes are kept as they came.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PacketCode(pub u8);

const CODE_NAMES: [(PacketCode, &str); 14] = [
    (PacketCode::ACCESS_REQUEST, "Access-Request"),
    (PacketCode::ACCESS_ACCEPT, "Access-Accept"),
    (PacketCode::ACCESS_REJECT, "Access-Reject"),
    (PacketCode::ACCOUNTING_REQUEST, "Accounting-Request"),
    (PacketCode::ACCOUNTING_RESPONSE, "Accounting-Response"),
    (PacketCode::ACCESS_CHALLENGE, "Access-Challenge"),
    (PacketCode::STATUS_SERVER, "Status-Server"),
    (PacketCode::DISCONNECT_REQUEST, "Disconnect-Request"),
    (PacketCode::DISCONNECT_ACK, "Disconnect-ACK"),
    (PacketCode::DISCONNECT_NAK, "Disconnect-NAK"),
    (PacketCode::COA_REQUEST, "CoA-Request"),
    (PacketCode::COA_ACK, "CoA-ACK"),
    (PacketCode::COA_NAK, "CoA-NAK"),
    (PacketCode::PROTOCOL_ERROR, "Protocol-Error"),
];

impl PacketCode {
    pub const ACCESS_REQUEST: Self = Self(1);
    pub const ACCESS_ACCEPT: Self = Self(2);
    pub const ACCESS_REJECT: Self = Self(3);
    pub const ACCOUNTING_REQUEST: Self = Self(4);
    pub const ACCOUNTING_RESPONSE: Self = Self(5);
    pub const ACCESS_CHALLENGE: Self = Self(11);
    pub const STATUS_SERVER: Self = Self(12);
    pub const DISCONNECT_REQUEST: Self = Self(40);
    pub const DISCONNECT_ACK: Self = Self(41);
    pub const DISCONNECT_NAK: Self = Self(42);
    pub const COA_REQUEST: Self = Self(43);
    pub const COA_ACK: Self = Self(44);
    pub const COA_NAK: Self = Self(45);
    /// The next hop cannot handle a request (RFC 7930 section 4). It says nothing of the request's
    /// outcome and is never passed on, so [`Self::answers`] does not count it.
    pub const PROTOCOL_ERROR: Self = Self(52);

    pub fn from_name(name: &str) -> Option<Self> {
        CODE_NAMES
            .iter()
            .find(|(_, known)| known.eq_ignore_ascii_case(name))
            .map(|(code, _)| *code)
    }

    pub fn name(self) -> Option<&'static str> {
        CODE_NAMES
            .iter()
            .find(|(code, _)| *code == self)
            .map(|(_, name)| *name)
    }

    /// Whether the sender picks the Request Authenticator at random. In every other packet it is
    /// a digest (RFC 2866 section 3, RFC 5176 section 2.3).
    pub fn has_random_authenticator(self) -> bool {
        matches!(self, Self::ACCESS_REQUEST | Self::STATUS_SERVER)
    }

    /// CoA-Request and Disconnect-Request (RFC 5176).
    pub fn changes_authorization(self) -> bool {
        matches!(self, Self::COA_REQUEST | Self::DISCONNECT_REQUEST)
    }

    /// Whether a reply with this code may answer `request`.
    pub fn answers(self, request: Self) -> bool {
        match request {
            Self::ACCESS_REQUEST => matches!(
                self,
                Self::ACCESS_ACCEPT | Self::ACCESS_REJECT | Self::ACCESS_CHALLENGE
            ),
            Self::ACCOUNTING_REQUEST => self == Self::ACCOUNTING_RESPONSE,
            // RFC 5997 section 4.1: any valid reply shows that the server is alive.
            Self::STATUS_SERVER => matches!(
                self,
                Self::ACCESS_ACCEPT
                    | Self::ACCESS_REJECT
                    | Self::ACCOUNTING_RESPONSE
                    | Self::COA_ACK
            ),
            Self::DISCONNECT_REQUEST => matches!(self, Self::DISCONNECT_ACK | Self::DISCONNECT_NAK),
            Self::COA_REQUEST => matches!(self, Self::COA_ACK | Self::COA_NAK),
            _ => false,
        }
    }
}

impl fmt::Display for PacketCode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => formatter.write_str(name),
            None => write!(formatter, "code {}", self.0),
        }
    }
}

/// The secret that two RADIUS peers share, with its HMAC key schedule worked out once.
#[derive(Clone)]
pub struct SharedSecret {
    octets: Box<[u8]>,
    keyed_hmac: Hmac<Md5>,
    /// The same schedule as bare MD5 states, for hashing in lanes.
    inner_state: State,
    outer_state: State,
}

impl SharedSecret {
    pub fn new(octets: &[u8]) -> Self {
        Self {
            octets: octets.into(),
            inner_state: state_after_key(octets, 0x36),
            outer_state: state_after_key(octets, 0x5c),
            keyed_hmac: Hmac::new_from_slice(octets).expect("HMAC takes a key of any length"),
        }
    }

    pub fn expose(&self) -> &[u8] {
        &self.octets
    }

    /// HMAC-MD5 of the parts, one after another.
    pub(crate) fn hmac(&self, parts: &[&[u8]]) -> [u8; 16] {
        let mut hmac = self.keyed_hmac.clone();
        for part in parts {
            hmac.update(part);
        }
        hmac.finalize().into_bytes().into()
    }
}

/// RFC 2104 section 2: the state after the first block, which is the key mixed with `pad`.
fn state_after_key(key: &[u8], pad: u8) -> State {
    let hashed = md5(&[key]);
    let key = if key.len() > BLOCK { &hashed } else { key };
    let mut block = [pad; BLOCK];
    for (octet, key_octet) in block.iter_mut().zip(key) {
        *octet ^= key_octet;
    }
    let mut state = INITIAL_STATE;
    md5::block_api::compress(&mut state, &[block]);
    state
}

/// MD5 of the parts, one after another.
pub fn md5(parts: &[&[u8]]) -> [u8; 16] {
    let mut hash = Md5::new();
    for part in parts {
        hash.update(part);
    }
    hash.finalize().into()
}

impl PartialEq for SharedSecret {
    fn eq(&self, other: &Self) -> bool {
        same_octets(&self.octets, &other.octets)
    }
}

impl fmt::Debug for SharedSecret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("SharedSecret(..)")
    }
}

/// Compares in a time that depends on the lengths only.
pub fn same_octets(left: &[u8], right: &[u8]) -> bool {
    constant_time_eq::constant_time_eq(left, right)
}

/// Checks and signs many packets at once, with the results of doing each alone. It holds working
/// memory, so keep it from one batch to the next.
#[derive(Default)]
pub struct DigestBatch {
    first: Md5Lanes,
    second: Md5Lanes,
    /// For each packet, the numbers of its inner HMAC hash and of its authenticator's hash.
    numbers: Vec<(Option<usize>, Option<usize>)>,
    results: Vec<Digests>,
}

/// A packet with what it is checked against. See [`Packet::signature`] for `vector`.
#[derive(Clone, Copy)]
pub struct Unchecked<'a> {
    pub packet: Packet<'a>,
    pub secret: &'a SharedSecret,
    pub vector: &'a Authenticator,
}

/// What a packet's digests say about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digests {
    /// True too for a random authenticator, which nothing can check.
    pub authenticator_matches: bool,
    pub signature: Signature,
}

impl Unchecked<'_> {
    /// For a packet that comes alone.
    pub fn check(self) -> Digests {
        let Self {
            packet,
            secret,
            vector,
        } = self;
        Digests {
            authenticator_matches: packet.code().has_random_authenticator()
                || packet.authenticator_matches(secret, vector),
            signature: packet.signature(secret, vector),
        }
    }
}

impl DigestBatch {
    /// One result for each packet, in order.
    pub fn check<'a>(
        &mut self,
        packets: impl Iterator<Item = Unchecked<'a>> + Clone,
    ) -> &[Digests] {
        self.first.clear();
        self.numbers.clear();
        for Unchecked {
            packet,
            secret,
            vector,
        } in packets.clone()
        {
            let (head, body) = (&packet.bytes()[..4], &packet.bytes()[HEADER_LENGTH..]);
            let inner = packet.around_signature().map(|[before, _, after]| {
                self.first
                    .add_after_block(secret.inner_state, &[head, vector, before, &[0; 16], after])
            });
            let is_digest = !packet.code().has_random_authenticator();
            let authenticator =
                is_digest.then(|| self.first.add(&[head, vector, body, secret.expose()]));
            self.numbers.push((inner, authenticator));
        }
        self.first.run();
        self.finish_hmacs(packets.clone().map(|unchecked| unchecked.secret));

        self.results.clear();
        for (Unchecked { packet, .. }, (hmac, authenticator)) in packets.zip(&self.numbers) {
            let signature = match (hmac, packet.around_signature()) {
                (Some(hmac), Some([_, given, _]))
                    if same_octets(&self.second.digest(*hmac), given) =>
                {
                    Signature::Valid
                }
                (None, None) => Signature::Absent,
                _ => Signature::Wrong,
            };
            let matches = |number| same_octets(&self.first.digest(number), packet.authenticator());
            self.results.push(Digests {
                authenticator_matches: authenticator.is_none_or(matches),
                signature,
            });
        }
        &self.results
    }

    /// Signs packets that a [`crate::codec::PacketWriter`] has finished.
    pub fn sign(&mut self, packets: &mut [(&mut [u8], &SharedSecret)]) {
        self.first.clear();
        self.numbers.clear();
        for (packet, secret) in packets.iter() {
            let inner = has_leading_signature(packet)
                .then(|| self.first.add_after_block(secret.inner_state, &[packet]));
            self.numbers.push((inner, None));
        }
        self.first.run();
        self.finish_hmacs(packets.iter().map(|(_, secret)| *secret));

        self.first.clear();
        for ((packet, secret), (hmac, authenticator)) in packets.iter_mut().zip(&mut self.numbers) {
            if let Some(hmac) = hmac {
                packet[SIGNATURE_AT..][..16].copy_from_slice(&self.second.digest(*hmac));
            }
            if !PacketCode(packet[0]).has_random_authenticator() {
                *authenticator = Some(self.first.add(&[packet, secret.expose()]));
            }
        }
        self.first.run();
        for ((packet, _), (_, authenticator)) in packets.iter_mut().zip(&self.numbers) {
            if let Some(authenticator) = authenticator {
                packet[4..HEADER_LENGTH].copy_from_slice(&self.first.digest(*authenticator));
            }
        }
    }

    /// RFC 2104: hashes each inner hash again. The numbers then refer to the results, in `second`.
    fn finish_hmacs<'a>(&mut self, secrets: impl Iterator<Item = &'a SharedSecret>) {
        self.second.clear();
        for (secret, (number, _)) in secrets.zip(&mut self.numbers) {
            if let Some(number) = number {
                *number = self
                    .second
                    .add_after_block(secret.outer_state, &[&self.first.digest(*number)]);
            }
        }
        self.second.run();
    }
}

/// With fewer messages than this left, the ordinary code is quicker.
const WORTHWHILE_LANES: usize = 3;

const BLOCK: usize = 64;

type State = [u32; 4];

const INITIAL_STATE: State = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];

/// Messages that are hashed together, so that each can take one SIMD lane.
#[derive(Default)]
struct Md5Lanes {
    /// Every message, padded to whole blocks.
    blocks: Vec<u8>,
    messages: Vec<Message>,
}

struct Message {
    state: State,
    first_block: usize,
    block_count: usize,
}

impl Md5Lanes {
    fn clear(&mut self) {
        self.blocks.clear();
        self.messages.clear();
    }

    /// Adds a message that is these parts, one after another. Returns its number.
    #[inline]
    fn add(&mut self, parts: &[&[u8]]) -> usize {
        self.add_from(INITIAL_STATE, 0, parts)
    }

    /// As [`Self::add`], for a message whose first block has already led to `state`.
    #[inline]
    fn add_after_block(&mut self, state: State, parts: &[&[u8]]) -> usize {
        self.add_from(state, BLOCK, parts)
    }

    #[inline]
    fn add_from(&mut self, state: State, hashed: usize, parts: &[&[u8]]) -> usize {
        let start = self.blocks.len();
        for part in parts {
            self.blocks.extend_from_slice(part);
        }
        let length = self.blocks.len() - start;
        // RFC 1321 sections 3.1 and 3.2: one bit, zeros, then the length in bits.
        let block_count = (length + 1 + 8).div_ceil(BLOCK);
        self.blocks.push(0x80);
        self.blocks.resize(start + block_count * BLOCK - 8, 0);
        self.blocks
            .extend_from_slice(&(8 * (hashed + length) as u64).to_le_bytes());
        self.messages.push(Message {
            state,
            first_block: start / BLOCK,
            block_count,
        });
        self.messages.len() - 1
    }

    fn run(&mut self) {
        let (blocks, _) = self.blocks.as_chunks();
        for group in self.messages.chunks_mut(LANES) {
            let done = hash_side_by_side(group, blocks);
            for message in group
                .iter_mut()
                .filter(|message| message.block_count > done)
            {
                let own = &blocks[message.first_block..][..message.block_count];
                md5::block_api::compress(&mut message.state, &own[done..]);
            }
        }
    }

    /// Only after [`Self::run`].
    #[inline]
    fn digest(&self, number: usize) -> [u8; 16] {
        let mut digest = [0; 16];
        digest.copy_from_slice(
            self.messages[number]
                .state
                .map(u32::to_le_bytes)
                .as_flattened(),
        );
        digest
    }
}

/// Hashes the first blocks of every message for as long as enough lanes are busy. Returns how many.
fn hash_side_by_side(group: &mut [Message], blocks: &[[u8; BLOCK]]) -> usize {
    let mut done = 0;
    while group
        .iter()
        .filter(|message| message.block_count > done)
        .count()
        >= WORTHWHILE_LANES
    {
        let (mut states, mut words) = ([[0; LANES]; 4], [[0; LANES]; 16]);
        for (lane, message) in group.iter().enumerate().take(LANES) {
            let block = &blocks[message.first_block + done.min(message.block_count - 1)];
            for (row, word) in words.iter_mut().zip(block.as_chunks().0) {
                row[lane] = u32::from_le_bytes(*word);
            }
            for (row, word) in states.iter_mut().zip(message.state) {
                row[lane] = word;
            }
        }
        simd_md5::compress(&mut states, &words);
        for (lane, message) in group.iter_mut().enumerate().take(LANES) {
            if message.block_count > done {
                message.state = [
                    states[0][lane],
                    states[1][lane],
                    states[2][lane],
                    states[3][lane],
                ];
            }
        }
        done += 1;
    }
    done
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{Encoding, PacketWriter};
    use crate::{Dictionary, Pair, known};

    /// Packets of every kind and many lengths, with secrets on both sides of the block size.
    fn packets(signed_alone: bool) -> Vec<(Vec<u8>, SharedSecret)> {
        let dictionary = Dictionary::built_in();
        let build = |index: usize| {
            let secret = SharedSecret::new(&vec![index as u8; 1 + index * 3 % 90]);
            let code = PacketCode([1, 2, 4, 5, 43][index % 5]);
            let with = Encoding {
                dictionary: &dictionary,
                secret: &secret,
                vector: &[0; 16],
            };
            let mut bytes = Vec::new();
            let mut writer = PacketWriter::new(code, 7, !index.is_multiple_of(3), with, &mut bytes);
            writer
                .add(&[Pair::new(known::CLASS, vec![1; index * 5])])
                .unwrap();
            let unsigned = writer.finish().unwrap();
            if signed_alone {
                unsigned.sign(&secret);
            }
            (bytes, secret)
        };
        (0..50).map(build).collect()
    }

    #[test]
    fn signing_together_equals_signing_alone() {
        let mut together = packets(false);
        let mut borrowed: Vec<_> = together
            .iter_mut()
            .map(|(bytes, secret)| (&mut bytes[..], &*secret))
            .collect();
        DigestBatch::default().sign(&mut borrowed);
        assert_eq!(together, packets(true));
    }

    #[test]
    fn checking_together_equals_checking_alone() {
        let mut packets = packets(true);
        for (bytes, _) in packets.iter_mut().skip(1).step_by(4) {
            *bytes.last_mut().unwrap() ^= 1;
        }
        let unchecked = packets.iter().map(|(bytes, secret)| Unchecked {
            packet: Packet::parse(bytes).unwrap(),
            secret,
            vector: &[0; 16],
        });
        let alone: Vec<_> = unchecked.clone().map(Unchecked::check).collect();
        assert_eq!(DigestBatch::default().check(unchecked), alone);
        for signature in [Signature::Absent, Signature::Valid, Signature::Wrong] {
            assert!(alone.iter().any(|digests| digests.signature == signature));
        }
        assert!(alone.iter().any(|digests| !digests.authenticator_matches));
    }

    #[test]
    fn agrees_with_ordinary_md5_for_every_mix_of_lengths() {
        let text: Vec<u8> = (0..5000_u32).map(|index| (index * 7 % 251) as u8).collect();
        for count in [1, 2, 3, 15, 16, 17, 200] {
            let lengths = (0..count).map(|index| if index == 9 { 4096 } else { index * 37 % 200 });
            let messages: Vec<_> = lengths
                .enumerate()
                .map(|(start, length)| &text[start..][..length])
                .collect();
            let mut lanes = Md5Lanes::default();
            for message in &messages {
                lanes.add(&[message]);
            }
            lanes.run();
            for (number, message) in messages.iter().enumerate() {
                assert_eq!(
                    lanes.digest(number),
                    crate::md5(&[message]),
                    "{number} of {count}"
                );
            }
        }
    }
}
