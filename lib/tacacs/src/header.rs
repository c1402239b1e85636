use md5::{Digest, Md5};

pub const HEADER_LENGTH: usize = 12;
/// RFC 8907 section 4.1 recommends it.
pub const MAX_BODY_LENGTH: usize = 1 << 16;
const MAJOR_VERSION: u8 = 0xc;
const UNENCRYPTED: u8 = 0x01;
const SINGLE_CONNECT: u8 = 0x04;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Authentication = 1,
    Authorization = 2,
    Accounting = 3,
}

/// RFC 8907 section 4.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub version: u8,
    pub kind: Kind,
    pub sequence: u8,
    /// The body is not obfuscated.
    pub is_clear: bool,
    pub is_single_connect: bool,
    pub session: u32,
    pub body_length: usize,
}

/// Why octets are not a TACACS+ packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("its version is {0:#04x}, so it is not TACACS+")]
    Version(u8),
    #[error("its type is {0}, which is unknown")]
    Kind(u8),
    #[error("its body of {0} octets is longer than the limit of {MAX_BODY_LENGTH}")]
    TooLong(u32),
    /// RFC 8907 section 4.5: this is how a wrong key shows.
    #[error("the lengths in its body do not add up")]
    Lengths,
}

impl Header {
    pub fn parse(bytes: &[u8; HEADER_LENGTH]) -> Result<Self, Malformed> {
        let [version, kind, sequence, flags, s0, s1, s2, s3, ..] = *bytes;
        let body_length = Self::parse_body_length(bytes)?;
        let kind = match kind {
            1 => Kind::Authentication,
            2 => Kind::Authorization,
            3 => Kind::Accounting,
            other => return Err(Malformed::Kind(other)),
        };
        Ok(Self {
            version,
            kind,
            sequence,
            is_clear: flags & UNENCRYPTED != 0,
            is_single_connect: flags & SINGLE_CONNECT != 0,
            session: u32::from_be_bytes([s0, s1, s2, s3]),
            body_length,
        })
    }

    /// The whole packet that answers this one. Without a key, as over TLS, it is not obfuscated.
    pub fn answer(self, mut body: Vec<u8>, key: Option<&[u8]>, is_single_connect: bool) -> Vec<u8> {
        let sequence = self.sequence.wrapping_add(1);
        let mut flags = if is_single_connect { SINGLE_CONNECT } else { 0 };
        match key {
            Some(key) => Self { sequence, ..self }.obfuscate(&mut body, key),
            None => flags |= UNENCRYPTED,
        }
        let mut packet = vec![self.version, self.kind as u8, sequence, flags];
        packet.extend(self.session.to_be_bytes());
        packet.extend((body.len() as u32).to_be_bytes());
        packet.extend(body);
        packet
    }

    /// RFC 8907 section 3.6: the whole answer to a packet whose type is unknown is its own header,
    /// with the next sequence number and no body.
    pub fn answer_unknown_kind(bytes: &[u8; HEADER_LENGTH]) -> [u8; HEADER_LENGTH] {
        let mut answer = *bytes;
        answer[2] = answer[2].wrapping_add(1);
        answer[8..].fill(0);
        answer
    }

    /// The length of the body that follows, whatever the packet's type.
    pub fn parse_body_length(bytes: &[u8; HEADER_LENGTH]) -> Result<usize, Malformed> {
        let [version, _, _, _, _, _, _, _, length @ ..] = *bytes;
        if version >> 4 != MAJOR_VERSION {
            return Err(Malformed::Version(version));
        }
        let length = u32::from_be_bytes(length);
        if length as usize > MAX_BODY_LENGTH {
            return Err(Malformed::TooLong(length));
        }
        Ok(length as usize)
    }

    /// RFC 8907 section 4.5. Doing it again undoes it.
    pub fn obfuscate(self, body: &mut [u8], key: &[u8]) {
        let start = Md5::new()
            .chain_update(self.session.to_be_bytes())
            .chain_update(key)
            .chain_update([self.version, self.sequence]);
        let mut pad = start.clone().finalize();
        for chunk in body.chunks_mut(pad.len()) {
            for (octet, mask) in chunk.iter_mut().zip(&pad) {
                *octet ^= mask;
            }
            pad = start.clone().chain_update(pad).finalize();
        }
    }
}
