use std::time::Duration;

use data_encoding::{BASE64, HEXLOWER};

use super::hashes::*;
use super::*;

const WRONG_PASSWORD: &str = "opem sesame";

fn item(attribute: &str, value: &str) -> String {
    format!("{attribute} := \"{value}\"")
}

fn headed(value: &str) -> String {
    item("Password-With-Header", value)
}

fn items(attribute: &str, values: &[&str]) -> Vec<String> {
    values.iter().map(|value| item(attribute, value)).collect()
}

/// The items for which a server does not accept the password and reject another.
fn misjudged<'a>(nas: &Nas, items: &'a [String]) -> Vec<&'a String> {
    let code = |number: usize, password| {
        let request = nas.pap(format!("u{number}"), password, &[]);
        nas.send(&request);
        // FreeRADIUS signs its replies in some versions only, so this one is not verified.
        nas.receive(TIMEOUT).unwrap().code()
    };
    let mut wrong = Vec::new();
    for (number, item) in items.iter().enumerate() {
        if [code(number, PASSWORD), code(number, WRONG_PASSWORD)] != [ACCEPT, REJECT] {
            wrong.push(item);
        }
    }
    wrong
}

#[track_caller]
fn assert_both_read(items: &[String]) {
    let servers = Servers::start(&numbered_users(items));
    let ours = misjudged(&servers.radgate.nas(), items);
    let theirs = misjudged(&servers.freeradius_nas(), items);
    assert!(
        ours.is_empty() && theirs.is_empty(),
        "radgate: {ours:#?}\nFreeRADIUS: {theirs:#?}"
    );
}

#[test]
fn digests_are_read_raw_in_hex_and_in_base64_as_freeradius_reads_them() {
    let mut items = Vec::new();
    for (attribute, headers, hex) in DIGESTS {
        let base64 = BASE64.encode(&HEXLOWER.decode(hex.as_bytes()).unwrap());
        items.push(format!("{attribute} := 0x{hex}"));
        for text in [hex, &*hex.to_uppercase(), &base64] {
            items.push(item(attribute, text));
            for name in *headers {
                items.push(headed(&format!("{{{name}}}{text}")));
            }
        }
        items.push(item(attribute, &BASE64.encode(hex.as_bytes())));
        let whole = format!("{{{}}}{base64}", headers[0]);
        items.push(headed(&BASE64.encode(whole.as_bytes())));
    }
    assert_both_read(&items);
}

#[test]
fn crypt_hashes_are_read_as_freeradius_reads_them() {
    let mut items = items("Crypt-Password", CRYPT);
    items.push(headed(&format!("{{CRYPT}}{}", CRYPT[0])));
    assert_both_read(&items);
}

#[test]
fn pbkdf2_is_read_as_freeradius_reads_it() {
    let mut items = items("PBKDF2-Password", &[PBKDF2_LDAP, PBKDF2_CRYPT].concat());
    let with_header = format!("{{X-PBKDF2}}{}", PBKDF2_LDAP[2]);
    items.extend([headed(&with_header), item("PBKDF2-Password", &with_header)]);
    // FreeRADIUS 3.2.1 does not choose PAP by itself for this attribute.
    for item in &mut items {
        item.push_str(", Auth-Type := PAP");
    }
    assert_both_read(&items);
}

#[test]
fn of_several_passwords_the_one_that_freeradius_takes_counts() {
    let right = item("Crypt-Password", CRYPT[0]);
    let other = item("Cleartext-Password", "other");
    assert_both_read(&[
        headed(PASSWORD),
        headed("{clear}open sesame"),
        headed("{ClearText}open sesame"),
        format!("{right}, {other}"),
        format!("{}, {right}", headed("{clear}other")),
        format!(
            "{}, Password-With-Header += other",
            headed("{clear}open sesame")
        ),
    ]);
}

#[test]
fn forms_beyond_freeradius_are_read() {
    let mut items = [
        items("Crypt-Password", ARGON2),
        items("PBKDF2-Password", PBKDF2_UNPADDED),
    ]
    .concat();
    items.push(headed(&format!("{{ARGON2}}{}", ARGON2[0])));
    items.push(headed(PBKDF2_UNPADDED[3]));
    let server = start(&numbered_users(&items));
    assert_eq!(misjudged(&server.nas(), &items), Vec::<&String>::new());
}

#[test]
fn a_hash_that_cannot_be_used_is_explained_without_being_quoted() {
    let crypt = |value: &str| item("Crypt-Password", value);
    let changed = |prefix: &str, replacement: &str| {
        let mut hashes = CRYPT.iter().chain(ARGON2);
        let rest = hashes.find_map(|hash| hash.strip_prefix(prefix)).unwrap();
        crypt(&format!("{replacement}{rest}"))
    };
    let cases = [
        (changed("$1$", "!$1$"), "marked as locked"),
        (changed("$1$", "$apr1$"), "Crypt-Password is none of"),
        (changed("$2b$05", "$2b$31"), "limit of 16 for bcrypt's cost"),
        (
            changed("$6$rounds=2000", "$6$rounds=999999999"),
            "SHA-crypt rounds",
        ),
        (
            changed("$y$j9T", "$y$jTT"),
            "limit of 256 for MiB of memory",
        ),
        (changed("$y$j9T", "$y$j9T/z...."), "not valid as a"),
        (
            changed("$argon2id$v=19$m=256", "$argon2id$v=19$m=999999999"),
            "MiB of memory",
        ),
        (
            changed(
                "$argon2id$v=19$m=256,t=3",
                "$argon2id$v=19$m=256,t=99999999",
            ),
            "passes",
        ),
        (
            item(
                "PBKDF2-Password",
                &PBKDF2_CRYPT[0].replace(":100:", ":4000000000:"),
            ),
            "iterations",
        ),
        (
            item("MD5-Password", "0123456789"),
            "not valid as an MD5 hash",
        ),
        (headed("{SASL}open sesame"), "that is not known"),
    ];
    let items: Vec<_> = cases.iter().map(|(item, _)| item).collect();
    let mut server = start(&numbered_users(&items));
    let (nas, mut values) = (server.nas(), Vec::new());
    for (number, (item, reason)) in cases.iter().enumerate() {
        let (name, value) = (format!("u{number}"), item.split('"').nth(1).unwrap());
        nas.expect(&nas.pap(&name, PASSWORD, &[]), REJECT);
        assert_contains(&login_line(&server, &name), reason);
        nas.expect(&nas.pap(&name, &value[..value.len().min(128)], &[]), REJECT);
        values.push(value);
    }
    assert_lacks(&server.stop(), &values);
}

#[test]
fn a_hash_that_was_cut_short_lets_nobody_in() {
    let mut items = Vec::new();
    for (attribute, hashes) in [("Crypt-Password", CRYPT), ("PBKDF2-Password", PBKDF2_CRYPT)] {
        for hash in hashes {
            for end in 0..hash.trim_end_matches('=').len() {
                items.push(item(attribute, &hash[..end]));
            }
        }
    }
    let server = start(&numbered_users(&items));
    let nas = server.nas();
    for (number, item) in items.iter().enumerate() {
        let reply = nas.exchange(&nas.pap(format!("u{number}"), PASSWORD, &[]));
        assert_eq!(reply.code(), REJECT, "{item}");
    }
    assert_eq!(server.log_lines("panicked"), Vec::<String>::new());
}

#[test]
fn an_empty_password_never_succeeds() {
    let items = [
        item("Cleartext-Password", ""),
        headed("{clear}"),
        item("NT-Password", "31d6cfe0d16ae931b73c59d7e0c089c0"),
        item("MD5-Password", "d41d8cd98f00b204e9800998ecf8427e"),
    ];
    let server = start(&numbered_users(&items));
    let nas = server.nas();
    for number in 0..items.len() {
        let name = format!("u{number}");
        nas.expect(&nas.pap(&name, "", &[]), REJECT);
        nas.expect(&nas.chap(&name, ""), REJECT);
        let login = mschap::version_2(&name, &name, "");
        assert_eq!(server.radclient().auth(&login).code, "Access-Reject");
    }
}

#[test]
fn each_method_uses_the_forms_that_it_can_with_or_without_an_auth_type() {
    let (nt, crypt) = (DIGESTS[0].2, item("Crypt-Password", CRYPT[0]));
    let users = numbered_users(&[
        headed("{clear}open sesame"),
        format!("{crypt}, {}", headed(&format!("{{nt}}{nt}"))),
        crypt,
    ]);
    for sections in [
        SECTIONS,
        "sections = { authorize = ['files'], authenticate = [] }",
    ] {
        let server = Config::new().toml(sections).users(&users).start();
        for (method, able) in [("User", 3), ("MS-CHAP", 2), ("CHAP", 1)] {
            for number in 0..3 {
                let login = format!("User-Name = u{number}, {method}-Password = '{PASSWORD}'");
                let accepted = server.radclient().auth(&login).code == "Access-Accept";
                assert_eq!(accepted, number < able, "{login}");
            }
        }
        server.wait_for_log(
            "CHAP needs the password in clear text, but this user's is stored as a crypt hash",
        );
        server.wait_for_log("MS-CHAP needs the password in clear text or as an NT hash");
    }
}

#[test]
fn slow_hashes_hold_up_no_other_login() {
    let slow = format!("$2b$16${}", ".".repeat(53));
    let users = numbered_users(&[item("Crypt-Password", &slow)]);
    let server = Config::new()
        .toml("server.workers = 1")
        .users(users)
        .start();
    let nas = server.nas();
    let guesses: Vec<_> = (0..64).map(|_| nas.pap("u0", "guess", &[])).collect();
    nas.send_all(&guesses);
    nas.expect(&nas.alice(&[]), ACCEPT);
    // The last guess was sent before alice's login, and has minutes of hashing ahead of it.
    assert_eq!(nas.poll(guesses.last().unwrap(), Duration::ZERO), None);
}
