//! What the log says, and what it never says.

use std::fs::File;
use std::io::{self, BufRead, BufReader};

use crate::support::*;

#[test]
fn a_login_gets_one_line_with_who_where_what_and_why() {
    let mut server = Config::new().start();
    let nas = server.nas();
    let place = [
        attr(NAS_IDENTIFIER, "switch-7"),
        attr(CALLING_STATION_ID, "02-00-00-00-00-01"),
    ];
    nas.expect(&nas.alice(&place), ACCEPT);
    nas.expect(&nas.pap("alice", "mistyped", &[]), REJECT);
    nas.expect(&nas.pap("nobody", "pw", &[]), REJECT);
    server.stop();
    assert_eq!(server.log_lines("user=").len(), 3);
    let accept = server.wait_for_log("Access-Accept user=alice client=nas from=127.0.0.1:");
    assert_contains(&accept, "nas=switch-7 station=02-00-00-00-00-01 reason=");
    assert_contains(&server.wait_for_log("Access-Reject user=alice"), "password");
    assert_contains(&server.wait_for_log("Access-Reject user=nobody"), "reason=");
}

#[test]
fn login_lines_can_be_turned_off() {
    let mut server = Config::new().toml("server.log_auth = false").start();
    let nas = server.nas();
    nas.expect(&nas.alice(&[]), ACCEPT);
    assert!(!server.stop().contains("alice"));
}

#[test]
fn a_reload_changes_the_log_level() {
    let mut server = Config::new().toml("server.log_level = 'warn'").start();
    let (nas, stranger) = (server.nas(), server.nas_at("127.0.0.9"));
    stranger.send(&stranger.pap("eve", "pw", &[]));
    server.wait_for_log("warn Discarded reason=unknown-client");
    nas.expect(&nas.pap("at-warn", "pw", &[]), REJECT);
    server.reload_with("server.log_level = 'debug'");
    nas.expect(&nas.pap("at-debug", "pw", &[]), REJECT);
    server.reload_with("server.log_level = 'info'");
    nas.expect(&nas.pap("at-info", "pw", &[]), REJECT);

    let log = server.stop();
    assert!(!log.contains("at-warn"), "{log}");
    assert_contains(&log, r#"User-Name = "at-debug""#);
    assert_contains(&log, "Access-Reject user=at-info");
    assert!(!log.contains(r#"User-Name = "at-info""#), "{log}");
}

#[test]
fn the_trace_shows_the_request_each_step_and_the_reply() {
    let config = Config::new()
        .policy("policy post-auth {\n  if (NAS-Port == 7) {\n    reply .= { Filter-Id = seven }\n  }\n}\n")
        .toml("sections.post-auth = ['policy']");
    let mut server = config.start_traced();
    let nas = server.nas();
    nas.expect(&nas.alice(&[integer(NAS_PORT, 7)]), ACCEPT);
    let log = server.stop();
    let mut rest = log.as_str();
    for part in [
        "Access-Request Id 0",
        "NAS-Port = 7",
        "users:1",
        "policy.txt:2",
        "Access-Accept, because",
        "Filter-Id = \"seven\"",
    ] {
        assert_contains(rest, part);
        rest = rest.split_once(part).unwrap().1;
    }
}

#[test]
fn the_trace_shows_no_secret_even_when_a_policy_copies_it() {
    let home = Home::accepting("one");
    let config = Config::new()
        .proxy_to(&[&home])
        .users("bob Cleartext-Password := bobs-password\n\tTunnel-Password = key-to-the-tunnel")
        .policy("policy post-auth { control .= { Tmp-String-0 = \"%{User-Password}\" } print \"%{control:Tmp-String-0}\" }")
        .toml("sections.post-auth = ['policy']");
    let mut server = config.start_traced();
    let nas = server.nas();
    nas.expect(&nas.pap("bob", "bobs-password", &[]), ACCEPT);
    nas.expect(&nas.pap("bob", "mistyped-password", &[]), REJECT);
    nas.expect(&nas.pap("eve@example.com", "proxied-password", &[]), ACCEPT);
    let log = server.stop();
    assert_contains(&log, "Tunnel-Password");
    for secret in [
        SECRET,
        HOME_SECRET,
        "bobs-password",
        "key-to-the-tunnel",
        "mistyped-password",
        "proxied-password",
    ] {
        let hex: String = secret.bytes().map(|byte| format!("{byte:02x}")).collect();
        assert_lacks(&log, &[secret, &hex]);
    }
}

const FORGERY: &str = "mallory\"\nFORGED login by root";

#[test]
fn a_user_name_cannot_forge_a_line() {
    let mut server = Config::new().start_traced();
    let nas = server.nas();
    nas.expect(&nas.pap(FORGERY, "pw", &[]), REJECT);
    assert_contains(&server.stop(), "FORGED");
    for line in server.log_lines("FORGED") {
        assert_contains(&line, "mallory");
    }
}

#[test]
fn every_line_of_a_json_log_is_an_object() {
    let mut server = Config::new()
        .toml("server.log_format = 'json'")
        .start_traced();
    let nas = server.nas();
    nas.expect(&nas.pap(FORGERY, "pw", &[]), REJECT);
    nas.expect_silence(&Packet(vec![1, 2, 3]));
    server.config.write("users", "broken \"entry\n");
    server.try_reload();

    let lines: Vec<serde_json::Value> = server
        .stop()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        lines
            .iter()
            .all(|line| line["time"].is_string() && line["level"].is_string())
    );
    let with = |message| {
        lines
            .iter()
            .find(|line| line["message"] == message)
            .unwrap()
    };
    assert_eq!(with("Access-Reject")["user"], FORGERY);
    assert_eq!(with("Discarded")["reason"], "malformed");
}

#[test]
fn a_stalled_reader_costs_log_lines_but_no_request() {
    let config = Config::new();
    let (reader, writer) = io::pipe().unwrap();
    let _server = Process::spawn_with(&mut config.command("serve"), "", Some(writer.into()));
    let mut reader = BufReader::new(reader);
    assert!(
        (&mut reader)
            .lines()
            .any(|line| line.unwrap().contains("Ready"))
    );

    // Escaping makes each line some 3 kB, so together they overflow the 8 MiB backlog.
    let nas = Nas::new("127.0.0.1", config.auth.address(), SECRET);
    let long = [
        attr(NAS_IDENTIFIER, [1; 253]),
        attr(CALLING_STATION_ID, [1; 253]),
    ];
    for _ in 0..3500 {
        nas.expect(&nas.login([1; 253], &long), REJECT);
    }

    let mut copy = File::create(config.path("log")).unwrap();
    std::thread::spawn(move || io::copy(&mut reader, &mut copy));
    wait_until("the loss is reported", || {
        config.read("log").contains("log lines were dropped")
    });
}
