//! A RADIUS codec that shares nothing with the server's, and can make wrong packets too.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

pub(crate) const ACCESS_REQUEST: u8 = 1;
pub(crate) const ACCEPT: u8 = 2;
pub(crate) const REJECT: u8 = 3;
pub(crate) const ACCT_REQUEST: u8 = 4;
pub(crate) const ACCT_RESPONSE: u8 = 5;
pub(crate) const CHALLENGE: u8 = 11;
pub(crate) const STATUS_SERVER: u8 = 12;
pub(crate) const DISCONNECT_REQUEST: u8 = 40;
pub(crate) const DISCONNECT_ACK: u8 = 41;
pub(crate) const DISCONNECT_NAK: u8 = 42;
pub(crate) const COA_REQUEST: u8 = 43;
pub(crate) const COA_NAK: u8 = 45;
pub(crate) const PROTOCOL_ERROR: u8 = 52;

pub(crate) const USER_NAME: u8 = 1;
pub(crate) const USER_PASSWORD: u8 = 2;
pub(crate) const CHAP_PASSWORD: u8 = 3;
pub(crate) const NAS_IP_ADDRESS: u8 = 4;
pub(crate) const NAS_PORT: u8 = 5;
pub(crate) const FRAMED_IP_ADDRESS: u8 = 8;
pub(crate) const FILTER_ID: u8 = 11;
pub(crate) const REPLY_MESSAGE: u8 = 18;
pub(crate) const STATE: u8 = 24;
pub(crate) const CLASS: u8 = 25;
pub(crate) const VENDOR_SPECIFIC: u8 = 26;
pub(crate) const SESSION_TIMEOUT: u8 = 27;
pub(crate) const IDLE_TIMEOUT: u8 = 28;
pub(crate) const CALLED_STATION_ID: u8 = 30;
pub(crate) const CALLING_STATION_ID: u8 = 31;
pub(crate) const NAS_IDENTIFIER: u8 = 32;
pub(crate) const PROXY_STATE: u8 = 33;
pub(crate) const ACCT_STATUS_TYPE: u8 = 40;
pub(crate) const ACCT_DELAY_TIME: u8 = 41;
pub(crate) const ACCT_INPUT_OCTETS: u8 = 42;
pub(crate) const ACCT_SESSION_ID: u8 = 44;
pub(crate) const ACCT_SESSION_TIME: u8 = 46;
pub(crate) const ACCT_INPUT_GIGAWORDS: u8 = 52;
pub(crate) const EVENT_TIMESTAMP: u8 = 55;
pub(crate) const CHAP_CHALLENGE: u8 = 60;
pub(crate) const TUNNEL_PASSWORD: u8 = 69;
pub(crate) const EAP_MESSAGE: u8 = 79;
pub(crate) const MESSAGE_AUTHENTICATOR: u8 = 80;
pub(crate) const ERROR_CAUSE: u8 = 101;

// Values of Acct-Status-Type.
pub(crate) const START: u32 = 1;
pub(crate) const STOP: u32 = 2;
pub(crate) const INTERIM: u32 = 3;
pub(crate) const ACCOUNTING_ON: u32 = 7;
pub(crate) const ACCOUNTING_OFF: u32 = 8;

pub(crate) const CISCO: u32 = 9;
pub(crate) const MICROSOFT: u32 = 311;
/// RFC 5612.
pub(crate) const EXAMPLE_VENDOR: u32 = 32473;

/// An attribute as it stands in a packet, header included. Any octets will do.
pub(crate) type Attribute = Vec<u8>;

pub(crate) fn attr(kind: u8, value: impl AsRef<[u8]>) -> Attribute {
    let value = value.as_ref();
    [&[kind, u8::try_from(value.len() + 2).unwrap()], value].concat()
}

pub(crate) fn integer(kind: u8, value: u32) -> Attribute {
    attr(kind, value.to_be_bytes())
}

pub(crate) fn vsa(vendor: u32, inside: impl AsRef<[u8]>) -> Attribute {
    attr(
        VENDOR_SPECIFIC,
        [&vendor.to_be_bytes(), inside.as_ref()].concat(),
    )
}

/// A Message-Authenticator that [`Packet::build`] fills in.
pub(crate) fn signature() -> Attribute {
    attr(MESSAGE_AUTHENTICATOR, [0; 16])
}

pub(crate) fn chap_password(password: &str, challenge: &[u8]) -> Attribute {
    let identifier = [42];
    let response = md5(&[&identifier, password.as_bytes(), challenge]);
    attr(CHAP_PASSWORD, [&identifier[..], &response].concat())
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Packet(pub(crate) Vec<u8>);

impl Packet {
    /// `vector` is the Request Authenticator, also for a reply. It is zeros where that is a digest.
    pub(crate) fn build(
        code: u8,
        id: u8,
        vector: &[u8],
        attributes: &[Attribute],
        secret: &str,
    ) -> Self {
        let body = attributes.concat();
        let length = (20 + body.len() as u16).to_be_bytes();
        let mut octets = [&[code, id], &length, vector, &body].concat();
        if let Some(position) = attributes.iter().position(|found| *found == signature()) {
            let start = 20 + attributes[..position].concat().len() + 2;
            let mut mac = Hmac::<Md5>::new_from_slice(secret.as_bytes()).unwrap();
            mac.update(&octets);
            octets[start..start + 16].copy_from_slice(&mac.finalize().into_bytes());
        }
        if !matches!(code, ACCESS_REQUEST | STATUS_SERVER) {
            let digest = md5(&[&octets, secret.as_bytes()]);
            octets[4..20].copy_from_slice(&digest);
        }
        Self(octets)
    }

    pub(crate) fn code(&self) -> u8 {
        self.0[0]
    }

    pub(crate) fn id(&self) -> u8 {
        self.0[1]
    }

    pub(crate) fn authenticator(&self) -> &[u8] {
        &self.0[4..20]
    }

    /// All but Message-Authenticator, in order.
    pub(crate) fn attributes(&self) -> Vec<Attribute> {
        split(&self.0[20..])
            .filter(|found| found[0] != MESSAGE_AUTHENTICATOR)
            .map(Vec::from)
            .collect()
    }

    pub(crate) fn all(&self, kind: u8) -> Vec<&[u8]> {
        values(&self.0[20..], kind).collect()
    }

    #[track_caller]
    pub(crate) fn one(&self, kind: u8) -> &[u8] {
        let found = self.all(kind);
        assert_eq!(found.len(), 1, "instances of attribute {kind} in {self:?}");
        found[0]
    }

    #[track_caller]
    pub(crate) fn text(&self, kind: u8) -> String {
        String::from_utf8_lossy(self.one(kind)).into_owned()
    }

    #[track_caller]
    pub(crate) fn integer(&self, kind: u8) -> u32 {
        u32::from_be_bytes(self.one(kind).try_into().unwrap())
    }

    /// The values of a vendor attribute in the usual format.
    pub(crate) fn vendor(&self, vendor: u32, kind: u8) -> Vec<&[u8]> {
        self.all(VENDOR_SPECIFIC)
            .into_iter()
            .filter_map(|value| value.strip_prefix(&vendor.to_be_bytes()))
            .flat_map(|inside| values(inside, kind))
            .collect()
    }

    /// User-Password in the clear.
    pub(crate) fn password(&self, secret: &str) -> String {
        let clear = reveal(self.one(USER_PASSWORD), secret, self.authenticator());
        String::from_utf8_lossy(&clear)
            .trim_end_matches('\0')
            .into()
    }

    /// Checks the length and the authenticator, and if `signed` that there is just one
    /// Message-Authenticator, right and first.
    #[track_caller]
    pub(crate) fn verify(&self, vector: &[u8], secret: &str, signed: bool) {
        let mut attributes = self.attributes();
        if signed || !self.all(MESSAGE_AUTHENTICATOR).is_empty() {
            attributes.insert(0, signature());
        }
        let rebuilt = Self::build(self.code(), self.id(), vector, &attributes, secret);
        assert!(*self == rebuilt, "wrongly framed or signed: {self:?}");
    }
}

impl fmt::Debug for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "code {} id {}", self.code(), self.id())?;
        split(&self.0[20..])
            .try_for_each(|found| write!(f, ", {} = \"{}\"", found[0], found[2..].escape_ascii()))
    }
}

/// Stops at the first attribute that is malformed.
fn split(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = *rest.get(1).filter(|length| **length >= 2)?;
        rest.split_off(..usize::from(length))
    })
}

fn values(attributes: &[u8], kind: u8) -> impl Iterator<Item = &[u8]> {
    split(attributes)
        .filter(move |found| found[0] == kind)
        .map(|found| &found[2..])
}

fn md5(parts: &[&[u8]]) -> [u8; 16] {
    Md5::digest(parts.concat()).into()
}

fn mask(block: &[u8], secret: &str, previous: &[u8]) -> Vec<u8> {
    let pad = md5(&[secret.as_bytes(), previous]);
    block.iter().zip(pad).map(|(a, b)| a ^ b).collect()
}

/// RFC 2865 section 5.2.
pub(crate) fn hide(clear: &[u8], secret: &str, vector: &[u8]) -> Vec<u8> {
    let mut padded = clear.to_vec();
    padded.resize(clear.len().max(1).next_multiple_of(16), 0);
    let (mut hidden, mut previous) = (Vec::new(), vector.to_vec());
    for block in padded.chunks(16) {
        previous = mask(block, secret, &previous);
        hidden.extend(&previous);
    }
    hidden
}

fn reveal(hidden: &[u8], secret: &str, vector: &[u8]) -> Vec<u8> {
    assert_eq!(hidden.len() % 16, 0, "a hidden value has whole blocks");
    let previous = std::iter::once(vector).chain(hidden.chunks(16));
    hidden
        .chunks(16)
        .zip(previous)
        .flat_map(|(block, previous)| mask(block, secret, previous))
        .collect()
}

/// RFC 2868 section 3.5, for a reply to `request`.
pub(crate) fn hide_salted(clear: &[u8], secret: &str, request: &Packet, salt: u8) -> Vec<u8> {
    let salt = [0x80, salt];
    let counted = [&[clear.len() as u8], clear].concat();
    let vector = [request.authenticator(), &salt].concat();
    [salt.to_vec(), hide(&counted, secret, &vector)].concat()
}

#[track_caller]
pub(crate) fn reveal_salted(value: &[u8], secret: &str, request: &Packet) -> Vec<u8> {
    let (salt, hidden) = value.split_at(2);
    assert!(salt[0] >= 0x80, "a salt has its top bit set");
    let counted = reveal(hidden, secret, &[request.authenticator(), salt].concat());
    counted[1..=usize::from(counted[0])].to_vec()
}
