//! How a peer shows who it is, other than by a shared secret.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use openssl::x509::X509;
use radgate_radius::SharedSecret;
use radgate_source::Table;

/// RFC 9813 sets the lower bound, and OpenSSL the upper.
const KEY_LENGTHS: RangeInclusive<usize> = 16..=256;
/// RFC 4279 section 5.3.
const IDENTITY_LENGTHS: RangeInclusive<usize> = 1..=128;

/// A pre-shared key (RFC 9813).
#[derive(Clone, PartialEq)]
pub(crate) struct Psk {
    pub(crate) identity: String,
    pub(crate) key: SharedSecret,
}

/// How a peer has shown who it is.
#[derive(Clone)]
pub(crate) enum Proof {
    Certificate(Certificates),
    Psk(Psk),
}

/// What a peer presented.
#[derive(Clone)]
pub(crate) struct Certificates {
    pub(super) leaf: X509,
    pub(super) chain: Vec<X509>,
}

/// RFC 6614 section 2.3: what signs the packets of a peer that has given a [`Proof`].
pub(crate) fn radsec_secret() -> &'static SharedSecret {
    static SECRET: LazyLock<SharedSecret> = LazyLock::new(|| SharedSecret::new(b"radsec"));
    &SECRET
}

impl Psk {
    /// Reads `psk_identity` and `psk`.
    pub(crate) fn load(table: &Table) -> Option<Self> {
        let (identity, key) = match (table.get("psk_identity"), table.get("psk")) {
            (Some(identity), Some(key)) => (identity, key),
            (None, None) => return None,
            (Some(alone), None) | (None, Some(alone)) => {
                let message = "`psk` and `psk_identity` go together";
                table.loader().error(&alone.key_location(), message);
                return None;
            }
        };
        let (text, octets) = (identity.string()?, key.secret()?);
        if !IDENTITY_LENGTHS.contains(&text.len()) || text.contains(char::is_control) {
            identity.error("`psk_identity` must have 1 to 128 octets, and no control characters");
        }
        if !KEY_LENGTHS.contains(&octets.len()) {
            let message =
                "a PSK must have 16 to 256 octets; `openssl rand -hex 32` makes a good one";
            table.loader().error(&key.key_location(), message);
        }
        Some(Self {
            identity: text.to_owned(),
            key: SharedSecret::new(&octets),
        })
    }
}

impl Certificates {
    /// The DNS names, in lower case, and the addresses in subjectAltName.
    pub(crate) fn names(&self) -> Vec<String> {
        let address = |octets: &[u8]| {
            let ipv4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
            ipv4.or(<[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
        };
        let entries = self.leaf.subject_alt_names().into_iter().flatten();
        let names = entries.filter_map(|entry| match entry.dnsname() {
            // A DNS name must not pass for an address.
            Some(name) if name.parse::<IpAddr>().is_ok() => None,
            Some(name) => Some(name.to_ascii_lowercase()),
            None => Some(address(entry.ipaddress()?)?.to_string()),
        });
        names.collect()
    }
}
