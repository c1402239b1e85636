use super::Encoding;
use super::encode::Encoder;
use crate::packet::MESSAGE_AUTHENTICATOR;
use crate::{HEADER_LENGTH, MAX_PACKET_LENGTH, PacketCode, Pair, SharedSecret, md5};

/// Where the value of a leading Message-Authenticator starts.
pub(crate) const SIGNATURE_AT: usize = HEADER_LENGTH + 2;

/// Builds one packet in a buffer.
pub struct PacketWriter<'a> {
    encoder: Encoder<'a>,
    out: &'a mut Vec<u8>,
}

/// A complete packet whose digests are still to be filled in.
#[must_use]
pub struct Unsigned<'a>(&'a mut [u8]);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EncodeError {
    #[error("the value of {0} is too long for its attribute")]
    ValueTooLong(String),
    #[error("the packet would have {0} octets, and RADIUS allows 4096")]
    PacketTooLong(usize),
}

impl<'a> PacketWriter<'a> {
    /// Empties `out` and starts the packet. With `signed`, Message-Authenticator comes first,
    /// where it defeats the chosen-prefix attack of CVE-2024-3596.
    pub fn new(
        code: PacketCode,
        identifier: u8,
        signed: bool,
        with: Encoding<'a>,
        out: &'a mut Vec<u8>,
    ) -> Self {
        out.clear();
        out.extend_from_slice(&[code.0, identifier, 0, 0]);
        out.extend_from_slice(with.vector);
        if signed {
            out.extend_from_slice(&[MESSAGE_AUTHENTICATOR, 18]);
            out.extend_from_slice(&[0; 16]);
        }
        let encoder = Encoder { with, salt: None };
        Self { encoder, out }
    }

    /// Adds pairs in order, leaving out server-side ones, empty ones and Message-Authenticator.
    pub fn add<'p>(
        &mut self,
        pairs: impl IntoIterator<Item = &'p Pair>,
    ) -> Result<(), EncodeError> {
        self.encoder.encode(pairs.into_iter(), self.out)
    }

    pub fn finish(self) -> Result<Unsigned<'a>, EncodeError> {
        let length = self.out.len();
        if length > MAX_PACKET_LENGTH {
            return Err(EncodeError::PacketTooLong(length));
        }
        self.out[2..4].copy_from_slice(&(length as u16).to_be_bytes());
        Ok(Unsigned(self.out))
    }
}

pub(crate) fn has_leading_signature(packet: &[u8]) -> bool {
    packet.get(HEADER_LENGTH) == Some(&MESSAGE_AUTHENTICATOR)
}

impl Unsigned<'_> {
    /// The caller will pass the buffer to [`crate::DigestBatch::sign`].
    pub fn leave_to_batch(self) {}

    /// Fills in Message-Authenticator, then the authenticator unless it is a random one.
    pub fn sign(self, secret: &SharedSecret) {
        let packet = self.0;
        if has_leading_signature(packet) {
            let signature = secret.hmac(&[packet]);
            packet[SIGNATURE_AT..SIGNATURE_AT + 16].copy_from_slice(&signature);
        }
        if !PacketCode(packet[0]).has_random_authenticator() {
            let authenticator = md5(&[packet, secret.expose()]);
            packet[4..HEADER_LENGTH].copy_from_slice(&authenticator);
        }
    }
}
