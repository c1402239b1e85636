//! What must stay out of logs and traces although no dictionary marks it: vendors' keys and
//! passwords, and the secrets inside AV pairs and in a device's command line.

use crate::{Attribute, DataType, Dictionary, Pair};

/// What stands in for a secret value.
pub const HIDDEN: &str = "<hidden>";

/// How the names of secrets end. A bare `key` is not enough: many such are only session ids.
const SECRET_ENDINGS: [&str; 26] = [
    "password",
    "password-parameter",
    "passwd",
    "passphrase",
    "-pwd",
    "secret",
    "psk",
    "psk-info",
    "pmk",
    "-msk",
    "-emsk",
    "community",
    "communitystring-parameter",
    "shared-key",
    "-auth-key",
    "-authentication-key",
    "-enc-key",
    "-security-key",
    "-mobile-ip-key",
    "-mip-key",
    "-mn-key",
    "-s-key",
    "-pac-key",
    "-sim-key",
    "totp-key",
    "yubikey-key",
];

/// Words that make the name of an AV pair that of a secret, as in `ipsec:ikev2-password-local`.
const SECRET_WORDS: [&str; 8] = [
    "password",
    "passwd",
    "passphrase",
    "secret",
    "psk",
    "ipsk",
    "mpsk",
    "pmk",
];

impl Dictionary {
    /// Whether the pair's value must stay out of logs and traces.
    pub fn is_secret(&self, pair: &Pair) -> bool {
        let attribute = self.by_id(pair.id.as_well_formed());
        pair.tainted || attribute.is_some_and(|attribute| attribute.is_secret_value(&pair.value))
    }
}

impl Attribute {
    /// Whether this value must stay out of logs and traces. That can depend on the value: of the
    /// Cisco-AVPairs `psk-mode=ascii` and `psk=...`, only the second is a secret.
    #[inline]
    pub fn is_secret_value(&self, value: &[u8]) -> bool {
        self.secret || (self.is_av_pair && av_pair_is_secret(value))
    }

    /// Whether its values are settings written as `name=value`, as Cisco-AVPair's are.
    pub fn is_av_pair(&self) -> bool {
        self.is_av_pair
    }

    pub(crate) fn classify_by_name(&mut self) {
        if !matches!(self.data_type, DataType::String | DataType::Octets) {
            return;
        }
        let name = self.name.to_ascii_lowercase().replace('_', "-");
        self.secret |= SECRET_ENDINGS.iter().any(|ending| name.ends_with(ending));
        self.is_av_pair =
            name.contains("avpair") || name.contains("av-pair") || name == "tacacs-argument";
    }
}

/// Accounting records are full of AV pairs, so this allocates nothing.
fn av_pair_is_secret(pair: &[u8]) -> bool {
    // RFC 8907 section 6.1: `*` takes the place of `=` in an optional pair.
    let mut halves = pair.splitn(2, |byte| b"=*".contains(byte));
    let (Some(name), Some(value)) = (halves.next(), halves.next()) else {
        return false;
    };
    let is = |word: &[u8], known: &str| word.eq_ignore_ascii_case(known.as_bytes());
    let is_secret = |word: &[u8]| SECRET_WORDS.iter().any(|known| is(word, known));
    let last = words(name).next_back().unwrap_or_default();
    if is(last, "key") || (!is(last, "mode") && words(name).any(is_secret)) {
        return true;
    }
    // A line of the device's configuration, as in `lcp:interface-config=ppp chap password ...`.
    let mut announcing = value.split(u8::is_ascii_whitespace).rev().skip(1);
    let announces = |part: &[u8]| is_secret(part) || is(part, "key") || is(part, "community");
    if announcing.any(|word| words(word).any(announces)) {
        return true;
    }
    // One pair inside another, as in `cisco-av-pair=psk=...`.
    is(last, "pair") && av_pair_is_secret(value)
}

fn words(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(|byte| !byte.is_ascii_alphabetic())
        .filter(|word| !word.is_empty())
}

/// Words after which a device's command line holds a secret.
const BEFORE_SECRET: [&str; 9] = [
    "passw",
    "passphrase",
    "secret",
    "key",
    "community",
    "snmp-server",
    "psk",
    "md5",
    "auth",
];

/// The command up to the first word that announces a secret, as in `username bob secret ...`.
pub fn loggable_command(command: &str) -> String {
    let words: Vec<_> = command.split_whitespace().collect();
    let announces_secret = |word: &&str| {
        let word = word.to_ascii_lowercase();
        word.contains("://") || BEFORE_SECRET.iter().any(|part| word.contains(part))
    };
    match words.iter().position(announces_secret) {
        // A URL may hold a password itself.
        Some(at) if words[at].contains([':', '=']) => [&words[..at], &[HIDDEN]].concat().join(" "),
        Some(at) if at + 1 < words.len() => [&words[..=at], &[HIDDEN]].concat().join(" "),
        _ => words.join(" "),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::AttributeId;

    #[test]
    fn an_av_pair_is_a_secret_by_what_it_sets() {
        let av_pair = Dictionary::built_in().by_name("Cisco-AVPair").unwrap();
        for (value, is_secret) in [
            ("psk=hush", true),
            ("PSK = hush", true),
            ("psk*hush", true),
            ("vpdn:l2tp-tunnel-password=hush", true),
            ("ipsec:ikev2-password-local=hush", true),
            ("outbound:send-secret=hush", true),
            ("ipsec:preshared-key=hush", true),
            ("cisco-av-pair=psk=hush", true),
            ("lcp:interface-config=snmp-server community hush ro", true),
            ("lcp:interface-config#2=ppp chap password hush", true),
            ("mobileip:spi#0=spi 100 key ascii hush", true),
            ("psk-mode=ascii", false),
            ("ipsec:key-exchange=ike", false),
            ("shell:priv-lvl=15", false),
            ("ssid=corp-psk", false),
            ("ip:inacl#1=permit tcp any any eq 443", false),
        ] {
            assert_eq!(
                av_pair.is_secret_value(value.as_bytes()),
                is_secret,
                "{value}"
            );
        }
    }

    #[test]
    fn an_attribute_is_a_secret_by_how_its_name_ends() {
        for (name, data_type, is_secret) in [
            ("LCS-WPA-Passphrase", DataType::String, true),
            ("Extreme-PPSK-PMK", DataType::Octets, true),
            ("ERX-Tunnel-Password", DataType::String, true),
            ("Device_PSK", DataType::String, true),
            ("Ascend-Session-Svr-Key", DataType::String, false),
            ("TLS-PSK-Identity", DataType::String, false),
            ("Xedia-Save-Password", DataType::Integer, false),
        ] {
            let mut attribute = Attribute::new(name, AttributeId::standard(200), data_type);
            attribute.classify_by_name();
            assert_eq!(attribute.secret, is_secret, "{name}");
        }
    }

    #[test]
    fn a_secret_in_a_command_is_left_out() {
        assert_eq!(loggable_command("show ip  route"), "show ip route");
        for command in [
            "username bob Secret 0 hush",
            "snmp-server community hush ro",
            "set system root-authentication plain-text-password hush",
            "copy ftp://bob:hush@host/file flash:",
            "/user add password=hush",
        ] {
            assert!(!loggable_command(command).contains("hush"), "{command}");
        }
    }
}
