//! Detail files: what is acknowledged is stored whole, once, and in the right place.

use std::fs;

use crate::support::*;

const BY_NAS: &str = "modules.detail.filename = 'state/radacct/%{NAS-Identifier}/detail'";

#[test]
fn a_record_is_written_in_the_detail_format_without_secrets() {
    let server = Config::new()
        .with_detail()
        .toml("modules.detail.suppress = ['NAS-Port']")
        .start();
    let nas = server.acct_nas();
    let more = [
        attr(USER_NAME, "alice"),
        attr(USER_PASSWORD, "wonderland"),
        attr(NAS_IP_ADDRESS, [192, 0, 2, 1]),
        integer(NAS_PORT, 1),
        attr(CLASS, b"\0\xfe"),
        integer(ACCT_INPUT_OCTETS, u32::MAX),
    ];
    let before = now();
    nas.expect(&nas.record("s1", &more), ACCT_RESPONSE);

    let record = &server.config.records(DETAIL)[0];
    for (name, value) in [
        ("Acct-Status-Type", "Start"),
        ("User-Name", "\"alice\""),
        ("NAS-IP-Address", "192.0.2.1"),
        ("Class", "0x00fe"),
        ("Acct-Input-Octets", "4294967295"),
    ] {
        assert_eq!(record[name], value);
    }
    assert!(!record.contains_key("User-Password") && !record.contains_key("NAS-Port"));
    jiff::civil::DateTime::strptime("%a %b %e %H:%M:%S %Y", &record["header"]).unwrap();
    assert!((before..=now()).contains(&record["Timestamp"].parse().unwrap()));
    assert_eq!(server.config.mode(DETAIL), 0o600);
}

#[test]
fn a_wrong_authenticator_is_dropped() {
    let server = Config::new().with_detail().start();
    let nas = server.acct_nas();
    let impostor = Nas::new(
        "127.0.0.1",
        server.config.acct.address(),
        "some-other-secret",
    );
    let (mut zeroed, mut altered) = (nas.record("bad", &[]), nas.record("bad", &[]));
    zeroed.0[4..20].fill(0);
    *altered.0.last_mut().unwrap() ^= 1;
    for request in [impostor.record("bad", &[]), zeroed, altered] {
        nas.expect_silence(&request);
    }
    nas.expect(&nas.record("good", &[]), ACCT_RESPONSE);
    assert_eq!(server.config.sessions(DETAIL), ["good"]);
}

#[test]
fn a_retransmission_is_stored_once() {
    let server = Config::new().with_detail().start();
    let nas = server.acct_nas();
    let request = nas.record("s1", &[]);
    for _ in 0..3 {
        nas.expect(&request, ACCT_RESPONSE);
    }
    assert_eq!(server.config.sessions(DETAIL), ["s1"]);
}

#[test]
fn a_record_that_cannot_be_stored_is_acknowledged_when_it_can() {
    let server = Config::new()
        .with_detail()
        .file("state/radacct", "a file where a directory is needed")
        .start();
    let nas = server.acct_nas();
    let request = nas.record("s1", &[]);
    nas.send(&request);
    assert_contains(&server.wait_for_log("reason=unanswered"), DETAIL);
    nas.assert_nothing_pending();
    fs::remove_file(server.config.path("state/radacct")).unwrap();
    nas.expect(&request, ACCT_RESPONSE);
    assert_eq!(server.config.sessions(DETAIL), ["s1"]);
}

#[test]
fn a_value_cannot_forge_a_line_or_a_record() {
    let server = Config::new().with_detail().start();
    let nas = server.acct_nas();
    let name = "eve\"\n\tNAS-Port = 1\n\nMon Jan  1 00:00:00 2024\n\tUser-Name = \"root\\";
    nas.expect(&nas.record("s1", &[attr(USER_NAME, name)]), ACCT_RESPONSE);
    assert_eq!(server.config.sessions(DETAIL), ["s1"]);
    assert_eq!(
        server.config.records(DETAIL)[0]["User-Name"],
        format!("{name:?}")
    );
}

#[test]
fn a_value_cannot_leave_the_directory() {
    let server = Config::new().with_detail().toml(BY_NAS).start();
    let nas = server.acct_nas();
    let absolute = server.config.path("out");
    let names = [
        "plain",
        "..",
        "../..",
        "a/../../out",
        "..\0x",
        absolute.to_str().unwrap(),
    ];
    for name in names {
        nas.expect(
            &nas.record("s1", &[attr(NAS_IDENTIFIER, name)]),
            ACCT_RESPONSE,
        );
    }
    assert_eq!(server.config.sessions("state/radacct/plain/detail"), ["s1"]);
    let directories = fs::read_dir(server.config.path("state/radacct")).unwrap();
    let with_a_file =
        directories.filter(|entry| entry.as_ref().unwrap().path().join("detail").is_file());
    assert_eq!(with_a_file.count(), names.len());
}

#[test]
fn the_file_may_be_rotated_without_a_signal() {
    let server = Config::new().with_detail().start();
    let (nas, config) = (server.acct_nas(), &server.config);
    nas.expect(&nas.record("before", &[]), ACCT_RESPONSE);
    fs::rename(config.path(DETAIL), config.path("detail.1")).unwrap();
    nas.expect(&nas.record("after rename", &[]), ACCT_RESPONSE);
    assert_eq!(config.sessions("detail.1"), ["before"]);
    assert_eq!(config.sessions(DETAIL), ["after rename"]);

    fs::write(config.path(DETAIL), "").unwrap();
    nas.expect(&nas.record("after truncation", &[]), ACCT_RESPONSE);
    assert_eq!(config.sessions(DETAIL), ["after truncation"]);
}

#[test]
fn a_torn_record_is_set_aside() {
    let whole = "Mon Jan  1 00:00:00 2024\n\tAcct-Session-Id = \"old\"\n\tTimestamp = 1\n\n";
    let torn = "Mon Jan  1 00:00:01 2024\n\tAcct-Session-Id = \"to";
    let server = Config::new()
        .with_detail()
        .file(DETAIL, [whole, torn].concat())
        .start();
    let nas = server.acct_nas();
    nas.expect(&nas.record("new", &[]), ACCT_RESPONSE);
    assert_eq!(server.config.sessions(DETAIL), ["old", "new"]);
    assert_contains(&server.config.read(&format!("{DETAIL}.torn")), torn);
    server.wait_for_log("half a record");
}
