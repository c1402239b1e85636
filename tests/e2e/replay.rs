//! `radgate replay`: what counts as a difference, which line gets the blame, and text as input.

mod answers;
mod captures;

use serde_json::{Value, json};

use crate::support::*;

const USERS: &str = "bob Cleartext-Password := builder, Group-Name := staff\n";
const POLICY: &str = r#"policy post-auth {
    if (control:Group-Name == "staff") {
        reply = { Filter-Id := "ten" }
    } else {
        reply = { Filter-Id := "guests" }
    }
}
"#;
const LOGINS: &str = "User-Name = alice, User-Password = wonderland\n\n\
                      User-Name = bob, User-Password = builder\n\n\
                      User-Name = carl@example.com, User-Password = builder\n";
const SETTINGS: &str = r#"listen = [{ type = "auth+acct", address = "127.0.0.1:1812" }]
[clients.nas]
address = "127.0.0.1"
secret = "secret-of-the-test-nas"
[sections]
authorize = ["suffix", "files", "logintime", "mschap", "pap"]
authenticate = ["pap", "mschap"]
post-auth = ["policy"]
[modules.policy]
filename = "policy.txt"
[home_servers.one]
address = "127.0.0.1:11812"
secret = "secret-of-the-home-server"
[pools.homes]
servers = ["one"]
[realms."example.com"]
pool = "homes"
[modules.files]
"#;

fn base() -> Config {
    Config::empty()
        .file("radiusd.toml", SETTINGS)
        .file("policy.txt", POLICY)
        .users(USERS)
}

#[track_caller]
fn edited(file: &str, from: &str, to: &str) -> Config {
    let config = base();
    assert_contains(&config.read(file), from);
    config.write(file, config.read(file).replacen(from, to, 1));
    config
}

pub(crate) fn replay(old: &Config, new: &Config, arguments: &[&str], input: &str) -> Finished {
    let mut command = radgate(&["replay", "--old"]);
    command
        .arg(old.directory())
        .arg("--new")
        .arg(new.directory());
    run(command.args(arguments), input)
}

#[track_caller]
pub(crate) fn report(old: &Config, new: &Config, arguments: &[&str], input: &str) -> Value {
    let Finished { code, output } = replay(old, new, &[arguments, &["--json"]].concat(), input);
    let report: Value = serde_json::from_str(&output).expect(&output);
    assert_eq!(report["version"], 1);
    assert_eq!(code, Some((report["different"] != 0).into()), "{output}");
    report
}

/// Each as `side file:line xREQUESTS`.
fn causes(report: &Value) -> Vec<String> {
    let groups = report["groups"].as_array().unwrap().iter();
    let described = groups.map(|group| {
        let cause = &group["cause"];
        format!(
            "{} {}:{} x{}",
            cause["side"], cause["file"], cause["line"], group["requests"]
        )
    });
    described.map(|text| text.replace('"', "")).collect()
}

#[test]
fn the_edited_line_is_named() {
    let refusal = "policy post-auth {\n\n if (User-Name == alice) {\n return reject\n }\n";
    for (file, from, to, expected) in [
        ("policy.txt", "\"ten\"", "\"twenty\"", "new policy.txt:3 x1"),
        (
            "policy.txt",
            "\"staff\"",
            "\"stuff\"",
            "new policy.txt:2 x1",
        ),
        (
            "policy.txt",
            "policy post-auth {\n",
            refusal,
            "new policy.txt:3 x1",
        ),
        (
            "policy.txt",
            "reply = { Filter-Id := \"ten\" }",
            "",
            "old policy.txt:3 x1",
        ),
        ("users", ":= staff", ":= student", "new users:2 x1"),
        ("users", "builder", "another-password", "new users:2 x1"),
        ("users", USERS, "", "old users:2 x1"),
        (
            "users",
            "bob",
            "\nbob Auth-Type := Reject\nbob",
            "new users:3 x1",
        ),
        (
            "radiusd.toml",
            "[\"policy\"]",
            "[]",
            "new radiusd.toml:8 x3",
        ),
        (
            "radiusd.toml",
            "test-nas",
            "next-nas",
            "new radiusd.toml:4 x3",
        ),
        (
            "radiusd.toml",
            "nas]\naddress = \"127.0.0.1",
            "other]\naddress = \"127.0.0.2",
            "old radiusd.toml:3 x3",
        ),
        ("radiusd.toml", ":11812", ":21812", "new radiusd.toml:12 x1"),
        (
            "radiusd.toml",
            "pool = \"homes\"",
            "",
            "old radiusd.toml:17 x1",
        ),
        (
            "radiusd.toml",
            "pool = ",
            "strip = false\npool = ",
            "new radiusd.toml:17 x1",
        ),
    ] {
        let report = report(&base(), &edited(file, from, to), &[], LOGINS);
        assert_eq!(causes(&report), [expected], "{from} -> {to}: {report}");
        assert_lacks(
            &report.to_string(),
            &["builder", "another-password", "secret-of"],
        );
    }
}

#[test]
fn shifted_lines_and_harmless_edits_are_not_blamed() {
    let harmless =
        "# note\npolicy post-auth {\n if (User-Name == bob) { control = { Tmp-String-0 := x } }\n";
    let new = edited("policy.txt", "policy post-auth {\n", harmless);
    assert_eq!(report(&base(), &new, &[], LOGINS)["different"], 0);

    new.write(
        "policy.txt",
        new.read("policy.txt").replace("ten", "hello %{User-Name}"),
    );
    let Finished { code, output } = replay(&base(), &new, &[], LOGINS);
    assert_eq!(code, Some(1));
    assert_contains(&output, "policy.txt:5 (new): ");
    assert_contains(&output, "1 request of 1 user: \"bob\"");
    assert_contains(
        &output,
        "- Filter-Id = \"ten\"\n      + Filter-Id = \"hello <user>\"",
    );
}

#[test]
fn a_fresh_challenge_is_no_difference() {
    let wrong = "User-Name = bob, MS-CHAP-Password = wrong\n\nUser-Name = bob@example.com, CHAP-Password = x";
    let report = report(&base(), &base(), &[], wrong);
    assert_eq!(report["replayed"], 2);
    assert_eq!(report["different"], 0);
}

#[test]
fn a_detail_record_has_its_own_time_and_needs_no_password() {
    let new = edited("users", ":= staff", ":= staff, Login-Time := \"Wk\"");
    let record = |header: &str, last: &str| {
        format!("{header}\n\tPacket-Type = Access-Request\n\tUser-Name = \"bob\"\n{last}")
    };
    let detail = [
        // The Timestamp, which is on a weekend in every time zone, outranks the header.
        record("Wed Jan  9 12:00:00 2030", "\tTimestamp = 1893916800\n\n"),
        record("Sat Jan  5 12:00:00 2030", "\n"),
        record(
            "Sat Jan  5 12:00:00 2030",
            "\tClient-IP-Address = 192.0.2.1\n\n",
        ),
        record("Sat Jan  5 12:00:00 2030", "\tNAS-P"),
    ];
    let report = report(&base(), &new, &[], &detail.concat());
    assert_eq!(causes(&report), ["new users:2 x2"]);
    let change = &report["groups"][0]["changes"][0];
    assert_eq!(
        [&change["old"], &change["new"]],
        ["Access-Accept", "Access-Reject"]
    );
    assert_eq!(
        report["skipped"],
        json!({ "unknown_client": 1, "cut_off": 1 })
    );
}

#[test]
fn many_like_requests_are_all_counted() {
    let new = edited("policy.txt", "ten", "twenty");
    let logins = format!("{LOGINS}\n").repeat(5000);
    for arguments in [&[][..], &["--trace-all"]] {
        let report = report(&base(), &new, arguments, &logins);
        assert_eq!(report["replayed"], 15_000);
        assert_eq!(causes(&report), ["new policy.txt:3 x5000"]);
        assert!(arguments.is_empty() || report["inferred_causes"] == 0);
    }
}

#[test]
fn replaying_nothing_is_an_error() {
    let broken = edited("policy.txt", "if", "iff");
    for (new, arguments, input, cause) in [
        (&base(), &[][..], "", "no request"),
        (
            &base(),
            &[],
            "\nUsr-Name = bob",
            "line 2: unknown attribute",
        ),
        (&base(), &[], "Packet-Type = Access-Accept", "1 replies"),
        (&base(), &[], "some\0thing", "not pcap or pcapng"),
        (&base(), &["missing.pcap"], "", "cannot read missing.pcap"),
        (&broken, &[], LOGINS, "policy.txt:2"),
    ] {
        let output = replay(&base(), new, arguments, input).exits_with(2);
        assert_contains(&output, cause);
        assert_lacks(&output, &["no differences"]);
    }
}

#[test]
fn a_detail_file_may_have_another_servers_zone_and_attributes() {
    let record = "Mon Jul  1 14:30:00 2030\n\tUser-Name = \"bob\"\n\
                  \tEvent-Timestamp = \"Jul  1 2030 14:30:00 IST\"\n\
                  \tExample-Wlan-Number:1 = 3\n\tTimestamp = 1909126800\n\n";
    let report = report(&base(), &base(), &[], record);
    assert_eq!(report["replayed"], 1);
    assert_eq!(report["unknown_attributes"], json!(["Example-Wlan-Number"]));

    let typed = replay(&base(), &base(), &[], "Usr-Name = bob\n").exits_with(2);
    assert_contains(&typed, "did you mean `User-Name`");
}

#[test]
fn modules_that_could_decide_and_are_not_run_are_counted() {
    let closed = Port::reserve();
    let config = Config::new()
        .users("bob Cleartext-Password := builder, Simultaneous-Use := 1\n")
        .policy("policy post-auth { reply = { Class := \"x%{asked:}\" } }")
        .toml(format!(
            "[modules]
             gate = {{ type = 'exec', program = '/bin/false' }}
             asked = {{ type = 'exec', program = '/bin/false' }}
             notice = {{ type = 'exec', program = '/bin/false', wait = false }}
             harmless = {{ type = 'exec', program = '/bin/true', read_only = true }}
             rest = {{ url = 'http://{}', authorize = {{ path = '/', method = 'POST' }} }}
             lockout = {{}}
             sessions = {{}}
             [sections]
             authorize = ['lockout', 'gate', 'notice', 'harmless', 'rest', 'files', 'pap']
             post-auth = ['policy', 'sessions', 'lockout']
             post-auth-reject = ['lockout']
             accounting = ['sessions']",
            closed.address()
        ));
    let traffic = "User-Name = bob, User-Password = builder\n\n\
                   User-Name = bob, User-Password = wrong\n\n\
                   User-Name = bob, Acct-Status-Type = Start, Acct-Session-Id = 1\n";
    let report = report(&config, &config, &[], traffic);
    assert_eq!(report["replayed"], 3);
    assert_eq!(report["assumed_verdicts"], 2);
    assert_eq!(
        report["modules_not_run"],
        json!({ "asked": 1, "gate": 2, "lockout": 2, "rest": 2, "sessions": 1 })
    );
}
