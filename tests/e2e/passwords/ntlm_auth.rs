//! MS-CHAP through `ntlm_auth`. A script stands in for it: no domain is at hand.

use data_encoding::{HEXLOWER, HEXUPPER};
use radgate_password::mschap::{NtHash, challenge_hash};

use super::mschap::version_2;
use super::*;

const SCRIPT: &str = r#"
cd "$(dirname "$0")"
printf '%s\n' "$@" > seen
cat answer
grep -q NT_KEY answer
"#;

fn with_domain(answer: &str) -> Config {
    let config = Config::new()
        .toml(SECTIONS)
        .file("ntlm_auth", SCRIPT)
        .file("answer", answer);
    let script = config.path("ntlm_auth");
    config.toml(format!(
        "modules.mschap.ntlm_auth = {{ program = '/bin/sh', arguments = [{script:?}], domain = 'HOME', timeout = '20s' }}"
    ))
}

fn key_of(password: &str) -> String {
    format!(
        "NT_KEY: {}\n",
        HEXUPPER.encode(&NtHash::of(password.as_bytes()).session_key().0)
    )
}

#[test]
fn the_domains_key_gives_the_same_proof_and_keys_as_a_stored_password() {
    let stored = Config::new()
        .toml(SECTIONS)
        .users("bob Cleartext-Password := pw")
        .start();
    let server = with_domain(&key_of("pw")).start();
    let login = version_2("bob", "bob", "pw");
    let reply = server.radclient().auth(&login);
    assert_eq!(reply.code, "Access-Accept");
    assert_eq!(reply, stored.radclient().auth(&login));
    let challenge = challenge_hash(&[1; 16], &[2; 16], b"bob");
    let response = HEXLOWER.encode(&NtHash::of(b"pw").respond(&challenge));
    let challenge = HEXLOWER.encode(&challenge);
    assert_eq!(
        server.config.read("seen"),
        format!(
            "--request-nt-key\n--username=bob\n--domain=HOME\n--challenge={challenge}\n--nt-response={response}\n"
        )
    );
}

#[test]
fn the_account_is_the_user_name_and_not_the_hashed_name() {
    let server = with_domain(&key_of("pw"))
        .policy("policy authorize { request = { MS-CHAP-User-Name := \"someone-else\" } }")
        .toml("sections.authorize = ['policy', 'mschap']\nmodules.mschap.ntlm_auth.split_names = true")
        .start();
    for (name, expected) in [
        (r"SALES\bob", "--username=bob\n--domain=SALES\n"),
        ("host/pc7.example.org", "--username=pc7$\n--domain=HOME\n"),
        ("--help me", "--username=--help me\n--domain=HOME\n"),
    ] {
        server
            .radclient()
            .auth(&version_2(name, "someone-else", "pw"));
        assert_contains(&server.config.read("seen"), expected);
    }
}

#[test]
fn another_spelling_does_not_get_around_the_accounts_rules() {
    let server = with_domain(&key_of("pw"))
        .users("bob Auth-Type := Reject")
        .start();
    for name in ["bob", r"HOME\bob", r"\bob"] {
        let reply = server.radclient().auth(&version_2(name, "bob", "pw"));
        assert_eq!(reply.code, "Access-Reject", "{name}");
    }
}

#[test]
fn peap_works_through_the_domain() {
    let server = with_domain(&key_of("pw")).with_eap().start();
    let device = Supplicant::new("PEAP", "auth=MSCHAPV2", "bob", "pw");
    device.log_in(&server).assert_accepted();
    server.config.write("answer", "Logon failure (0xc000006d)");
    device.log_in(&server).assert_refused();
}

#[test]
fn refusals_and_outages_are_told_apart() {
    let server = with_domain("").start();
    for (answer, error, logged) in [
        (
            "Logon failure (0xc000006d)",
            "E=691 R=1",
            "wrong name or password",
        ),
        ("Account locked out (0xC0000234)", "E=647 R=0", "locked out"),
        ("Password expired (0xc0000071)", "E=648 R=0", "has expired"),
        (
            "No logon servers (0xc000005e)",
            "E=691 R=1",
            "exit status 1: No logon servers",
        ),
        ("NT_KEY: 00", "E=691 R=1", "printed no NT_KEY"),
    ] {
        server.config.write("answer", answer);
        let reply = server.radclient().auth(&version_2("bob", "bob", "pw"));
        assert_eq!(reply.code, "Access-Reject");
        assert_contains(&reply.attributes.concat(), error);
        server.wait_for_log(logged);
    }
}

#[test]
fn the_domain_is_not_asked_for_local_users_or_by_explain() {
    let config = with_domain(&key_of("pw")).users("local MS-CHAP-Use-NTLM-Auth := No");
    let explained = config.explain(&version_2("bob", "bob", "pw"));
    assert_contains(&explained, "would ask ntlm_auth");
    let server = config.start();
    let code = |name, password| {
        server
            .radclient()
            .auth(&version_2(name, name, password))
            .code
    };
    assert_eq!(code("alice", "wonderland"), "Access-Accept");
    assert_eq!(code("alice", "pw"), "Access-Reject");
    assert_eq!(code("local", "pw"), "Access-Reject");
    assert!(!server.config.path("seen").exists());
}
