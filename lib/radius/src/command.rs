//! A device's command line, as far as a log or a trace may show it.

use crate::text::HIDDEN;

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
