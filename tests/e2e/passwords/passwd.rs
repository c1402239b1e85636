//! `radgate passwd`.

use super::hashes::PASSWORD;
use super::*;

#[track_caller]
fn passwd(arguments: &[&str], input: &str) -> String {
    run(radgate(&["passwd"]).args(arguments), input).succeeds()
}

#[test]
fn every_scheme_makes_an_entry_that_works_here_and_but_for_argon2_in_freeradius() {
    let schemes = [
        "argon2",
        "bcrypt",
        "yescrypt",
        "sha512-crypt",
        "pbkdf2",
        "nt",
    ];
    let entries = schemes.map(|scheme| passwd(&["--scheme", scheme, scheme], PASSWORD));
    let servers = Servers::start(&entries.concat());
    for scheme in schemes {
        let nas = servers.radgate.nas();
        nas.expect(&nas.pap(scheme, PASSWORD, &[]), ACCEPT);
        let login = format!("User-Name = {scheme}, User-Password = '{PASSWORD}'");
        let accepted = servers.freeradius_radclient().auth(&login).code == "Access-Accept";
        assert_eq!(accepted, scheme != "argon2", "{scheme}");
    }
}

#[test]
fn salts_are_fresh() {
    let first = passwd(&[], PASSWORD);
    assert!(
        first.starts_with("Crypt-Password := \"$argon2id$"),
        "{first}"
    );
    assert_ne!(first, passwd(&[], PASSWORD));
}

#[test]
fn odd_names_are_quoted_and_only_the_line_end_is_dropped() {
    let names = [
        "zoë",
        "two words",
        "EXAMPLE\\tom",
        "a\"b",
        "#1",
        "$INCLUDE",
        "100%{x}",
    ];
    let entries = names.map(|name| passwd(&["-s", "nt", name], "\u{feff} pw \r\n"));
    let server = start(&entries.concat());
    let nas = server.nas();
    for name in names {
        nas.expect(&nas.pap(name, " pw ", &[]), ACCEPT);
    }
}

#[test]
fn what_could_never_log_in_is_refused() {
    for (arguments, input, reason) in [
        (&["bob"][..], "\n".to_owned(), "the password is empty"),
        (&["bob"], "one\ntwo\n".into(), "several lines"),
        (&["bob"], "p\0w\0".into(), "UTF-16"),
        (&["bob"], "x".repeat(129), "128 octets"),
        (&["-s", "bcrypt"], "x".repeat(73), "first 72 octets"),
        (&["DEFAULT"], "pw".into(), "every user"),
        (&["a\nb"], "pw".into(), "control character"),
    ] {
        let output = run(radgate(&["passwd"]).args(arguments), &input).exits_with(1);
        assert_contains(&output, reason);
    }
}
