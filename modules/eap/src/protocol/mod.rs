//! The layouts of EAP packets and of what its tunnels carry.

pub mod avp;
pub mod framing;
pub mod mschapv2;
pub mod peap;

use std::fmt;

pub const HEADER_LENGTH: usize = 4;
const REQUEST: u8 = 1;
const RESPONSE: u8 = 2;

/// RFC 3748 section 5.
pub const IDENTITY: u8 = 1;
pub const NAK: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Md5 = 4,
    Gtc = 6,
    Tls = 13,
    Ttls = 21,
    Peap = 25,
    MsChapV2 = 26,
}

/// An EAP-Response.
#[derive(Debug, PartialEq, Eq)]
pub struct Response<'a> {
    pub identifier: u8,
    pub kind: u8,
    pub data: &'a [u8],
}

/// What is wrong with something that a device sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the device sent {0}")]
pub struct Malformed(pub &'static str);

impl Method {
    pub const NAMES: [(&str, Self); 6] = [
        ("peap", Self::Peap),
        ("ttls", Self::Ttls),
        ("tls", Self::Tls),
        ("mschapv2", Self::MsChapV2),
        ("gtc", Self::Gtc),
        ("md5", Self::Md5),
    ];

    pub fn from_number(number: u8) -> Option<Self> {
        Self::NAMES
            .iter()
            .map(|(_, method)| *method)
            .find(|method| *method as u8 == number)
    }

    pub fn uses_tls(self) -> bool {
        matches!(self, Self::Tls | Self::Ttls | Self::Peap)
    }
}

impl fmt::Display for Method {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let found = Self::NAMES.iter().find(|(_, method)| method == self);
        formatter.write_str(found.map_or("", |(name, _)| name))
    }
}

impl<'a> Response<'a> {
    /// RFC 3748 section 4: octets beyond Length are padding.
    pub fn parse(message: &'a [u8]) -> Result<Self, Malformed> {
        let &[code, identifier, high, low, ..] = message else {
            return Err(Malformed("less than an EAP header"));
        };
        let length = usize::from(u16::from_be_bytes([high, low]));
        match message.get(HEADER_LENGTH..length) {
            _ if code != RESPONSE => Err(Malformed("an EAP packet that is not a response")),
            Some([kind, data @ ..]) => Ok(Self {
                identifier,
                kind: *kind,
                data,
            }),
            _ => Err(Malformed("an EAP packet whose length is wrong")),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        packet(RESPONSE, self.identifier, self.kind, self.data)
    }
}

pub fn request(identifier: u8, kind: u8, data: &[u8]) -> Vec<u8> {
    packet(REQUEST, identifier, kind, data)
}

fn packet(code: u8, identifier: u8, kind: u8, data: &[u8]) -> Vec<u8> {
    let length = (HEADER_LENGTH + 1 + data.len()) as u16;
    [
        &[code, identifier][..],
        &length.to_be_bytes(),
        &[kind],
        data,
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_is_ignored_and_a_short_packet_is_not() {
        let identity = Response {
            identifier: 9,
            kind: IDENTITY,
            data: b"bo",
        };
        assert_eq!(
            Response::parse(b"\x02\x09\0\x07\x01bo padding"),
            Ok(identity)
        );
        for message in [
            &b"\x02\x09\0\x08\x01bo"[..],
            b"\x02\x09\0\x04",
            b"\x02\x09\0\x02\x01",
            b"\x01\x09\0\x05\x01",
            b"",
        ] {
            assert!(Response::parse(message).is_err(), "{message:?}");
        }
    }
}
