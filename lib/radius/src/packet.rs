use crate::{PacketCode, SharedSecret, md5, same_octets};

pub const HEADER_LENGTH: usize = 20;
/// RFC 2865 section 3.
pub const MAX_PACKET_LENGTH: usize = 4096;

/// RFC 5176 section 6.3: how far the Event-Timestamp of a CoA or Disconnect may be from our clock.
pub const REPLAY_WINDOW_SECONDS: u64 = 300;

pub(crate) const MESSAGE_AUTHENTICATOR: u8 = 80;
const PROXY_STATE: u8 = 33;
const EVENT_TIMESTAMP: u8 = 55;
const EAP_MESSAGE: u8 = 79;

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
    pub(crate) fn around_signature(&self) -> Option<[&'a [u8]; 3]> {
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
