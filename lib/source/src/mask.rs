use std::sync::LazyLock;

use regex::bytes::Regex;

/// Stars out the secrets in a line of configuration, keeping every other byte where it is.
///
/// Errors quote their line, and the errors of a reload go to the log. The line may be broken in any
/// way, misspelt names included, so this goes by looks and prefers to hide too much.
pub(super) fn mask_secrets(line: &mut [u8]) {
    static SECRETS: LazyLock<Regex> = LazyLock::new(secrets_pattern);
    let mut from = 0;
    while let Some(found) = SECRETS.captures_at(line, from) {
        let Some(group) = found.iter().skip(1).flatten().next() else {
            return;
        };
        let secret = group.range();
        from = secret.end;
        if !is_harmless(&line[secret.clone()]) {
            for byte in &mut line[secret] {
                if !matches!(byte, b'"' | b'\'') {
                    *byte = b'*';
                }
            }
        }
        if from == line.len() {
            return;
        }
    }
}

/// Finds a secret. It is in the one group that takes part in the match.
fn secrets_pattern() -> Regex {
    const WORDS: &str = concat!(
        "pas+w|pa?s+wo?r?d|se?cre?t|sec[er]+t|psk|token|mppe|-key|mpkey",
        "|credential|authorization|-ha1|-cpw|-enc-pw|chap2?-response|eap-message",
        r"|passphrase|pwd\b|pmk|msk\b|community|:key\b|\bkey (?:ascii|hex)",
        "|rest-http-(?:header|body)|(?:erx|alc)-li-|erx-med-",
    );
    let name = format!(r#"[\w.-]*(?:{WORDS})[\w.-]*(?::\d+)?"?"#);
    let operator = r"[ \t]*[-+:=!~<>]*[ \t]*";
    // A well-formed value ends where the next item starts. Any other takes the whole line.
    let quoted = r#""(?:[^"\\]|\\.)*"|'[^']*'"#;
    let next_item = r",[ \t]*[\w.:-]+[ \t]*[-+:=!<>]";
    let closing = r"[,)}][ \t{})]*$|\)[ \t]*[{&|]|$";
    let value = format!(r"(?:({quoted})[ \t]*(?:{next_item}|{closing})|(.*))");
    let url = r"://[^/:@ ]*:([^ ]*)@";
    Regex::new(&format!("(?is-u){name}{operator}{value}|{url}")).expect("a fixed pattern")
}

/// What follows a name that is only mentioned, as in `(User-Password)` or `{ env = "NAME" }`.
fn is_harmless(value: &[u8]) -> bool {
    value.starts_with(b") {") || value.starts_with(b"{ env") || value.starts_with(b"{ file")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn masked(line: &str) -> String {
        let mut bytes = line.as_bytes().to_vec();
        mask_secrets(&mut bytes);
        String::from_utf8(bytes).unwrap()
    }

    #[test]
    fn hides_the_value_and_keeps_the_rest() {
        assert_eq!(
            masked(r#"bo Cleartxt-Password := "pw", NAS-Port == x"#),
            r#"bo Cleartxt-Password := "**", NAS-Port == x"#
        );
        assert_eq!(masked(r#"Filter-Id = "staff""#), r#"Filter-Id = "staff""#);
    }

    #[test]
    fn broken_lines_give_nothing_away() {
        for line in [
            r#"secret = "hush"hush""#,
            r#"secret = "hush", hush""#,
            r#"secert = hush hush"#,
            r#"secret = "hush\"#,
            r#"a Cleartext-Pasword "hush""#,
            r#"a NT-Password := 0xhush, Tunnel-Password:1 = 'hush'"#,
            r#"url = "postgres://radius:hush@db/radius""#,
        ] {
            assert!(!masked(line).contains("hush"), "{}", masked(line));
        }
    }
}
