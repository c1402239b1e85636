//! `radgate explain`, and what no dry run may do.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

const LOGIN: &str = "User-Name = alice, User-Password = wonderland";

fn explain(config: &Config, arguments: &[&str], input: &str) -> Finished {
    run(
        config.command("explain").args(arguments).env("TZ", "EST5"),
        input,
    )
}

#[track_caller]
fn explained(config: &Config, arguments: &[&str]) -> Value {
    let output = explain(config, &[&["--json"], arguments].concat(), "").succeeds();
    serde_json::from_str(output.lines().last().unwrap()).unwrap()
}

#[track_caller]
fn message(config: &Config, arguments: &[&str]) -> String {
    let value = &explained(config, arguments)["reply"]["attributes"][0]["value"];
    value.as_str().unwrap().trim_matches('"').to_owned()
}

fn refusing_port_seven() -> Config {
    let policy = "policy authorize {
        if (NAS-Port == 7) {
            request = { NAS-Port -= 7 }
            reply = { Reply-Message = \"not here\" }
            return reject
        }
    }";
    Config::new()
        .policy(policy)
        .toml("sections.authorize = ['policy', 'files', 'pap']")
}

#[test]
fn the_story_names_each_line_and_value_for_each_request_on_standard_input() {
    let input = format!("{LOGIN}\nNAS-Port = 7\n\n{LOGIN}\nNAS-Port = 8\n");
    let output = explain(&refusing_port_seven(), &[], &input).succeeds();
    let (first, second) = output.rsplit_once("Access-Request from nas").unwrap();
    assert_contains(first, r#"NAS-Port == "7" is true: found 7"#);
    assert_contains(first, "\nAccess-Reject\n    Reply-Message = \"not here\"\n");
    assert_contains(first.split_once("Decided by:").unwrap().1, "policy.txt:5");
    assert_contains(second, r#"NAS-Port == "7" is false: found 8"#);
    assert_contains(second, "\nAccess-Accept\n");
    assert!(!output.contains('\x1b'), "colour, and no terminal");
}

#[test]
fn a_terminal_gets_colour_unless_it_declines() {
    let config = Config::new();
    let on_a_terminal = |no_color| {
        let mut script = Command::new("script");
        script.args([
            "-qec",
            r#""$RADGATE" explain -d . User-Name=a"#,
            "/dev/null",
        ]);
        script.env("RADGATE", env!("CARGO_BIN_EXE_radgate"));
        script.env("SHELL", "/bin/sh").env("NO_COLOR", no_color);
        let output = run(script.current_dir(config.directory()), "").output;
        assert_contains(&output, "Access-Reject");
        output.contains('\x1b')
    };
    assert!(on_a_terminal("") && !on_a_terminal("1"));
}

#[test]
fn json_has_the_documented_members() {
    let arguments = ["--at", "1893492000", "NAS-Port = 7"];
    let mut found = explained(&refusing_port_seven(), &arguments);
    assert_contains(
        found["decided_by"]["text"].take().as_str().unwrap(),
        "reject",
    );
    let port = json!({ "name": "NAS-Port", "value": "7" });
    let message = json!({ "name": "Reply-Message", "value": "\"not here\"" });
    let steps = found["steps"].take();
    let expected = json!({
        "version": 1,
        "request": { "code": "Access-Request", "client": "nas", "source": "127.0.0.1",
                     "time": "2030-01-01T10:00:00Z", "attributes": [port] },
        "steps": null,
        "forwarded": null,
        "reply": { "code": "Access-Reject", "attributes": [message] },
        "decided_by": { "text": null, "file": "policy.txt", "line": 5 },
    });
    assert_eq!(found, expected);
    for step in [
        json!({ "kind": "section", "depth": 0, "name": "authorize", "code": "reject" }),
        json!({ "kind": "module", "depth": 1, "name": "policy", "code": "reject" }),
        json!({ "kind": "condition", "depth": 2, "file": "policy.txt", "line": 2,
                "test": "NAS-Port == \"7\"", "found": "7", "holds": true }),
        json!({ "kind": "removed", "depth": 2, "file": "policy.txt", "line": 3,
                "list": "request", "attribute": port }),
        json!({ "kind": "added", "depth": 2, "file": "policy.txt", "line": 4,
                "list": "reply", "attribute": message }),
    ] {
        assert!(
            steps.as_array().unwrap().contains(&step),
            "{step} in {steps}"
        );
    }
}

#[test]
fn at_takes_each_way_of_writing_a_time() {
    let config = Config::new().replying("%t");
    for (at, expected) in [
        ("2030-01-07 09:00", "Mon Jan  7 09:00:00 2030"),
        ("2030-01-07T09:00:00+01:00", "Mon Jan  7 03:00:00 2030"),
        ("1893492000", "Tue Jan  1 05:00:00 2030"),
        ("20300107", "Mon Jan  7 00:00:00 2030"),
        ("9:30", " 09:30:00 "),
        ("saturday 23:59", " 23:59:00 "),
        ("Sat 23:59", "Sat "),
    ] {
        assert_contains(&message(&config, &["--at", at, LOGIN]), expected);
    }
    for at in ["0900", "01/02/2030", "Sat 25:00", ""] {
        let output = explain(&config, &["--at", at, LOGIN], "").exits_with(2);
        assert_contains(&output, "is not a time");
    }
}

#[test]
fn the_client_is_chosen_by_name_or_by_source() {
    let config = Config::new()
        .replying("%C %{Packet-Src-IP-Address}")
        .toml(format!(
            "clients.wing = {{ address = '127.0.9.0/24', secret = '{HOME_SECRET}' }}"
        ));
    assert_eq!(message(&config, &[LOGIN]), "nas 127.0.0.1");
    assert_eq!(
        message(&config, &["--client", "wing", LOGIN]),
        "wing 127.0.9.0"
    );
    assert_eq!(
        message(&config, &[LOGIN, "Client-Shortname = wing"]),
        "wing 127.0.9.0"
    );
    let source = "Packet-Src-IP-Address = 127.0.9.4";
    assert_eq!(message(&config, &[LOGIN, source]), "wing 127.0.9.4");
}

#[test]
fn the_site_is_chosen_by_name_or_by_destination() {
    let config = Config::new().toml(
        "listen = [{ address = '127.0.0.1:1' }, { address = '127.0.0.1:2', site = 'shut' }]
         sites.shut.authorize = ['reject']",
    );
    let code =
        |more: &[&str]| explained(&config, &[&[LOGIN], more].concat())["reply"]["code"].take();
    assert_eq!(code(&[]), "Access-Accept");
    assert_eq!(code(&["--site", "shut"]), "Access-Reject");
    assert_eq!(code(&["Packet-Dst-Port = 2"]), "Access-Reject");
    assert_eq!(
        code(&["Packet-Dst-Port = 2", "--site", "default"]),
        "Access-Accept"
    );
}

#[test]
fn passwords_are_checked_unless_they_are_trusted() {
    let config = Config::new();
    let code = |arguments: &[&str]| explained(&config, arguments)["reply"]["code"].take();
    for method in ["User-Password", "CHAP-Password", "MS-CHAP-Password"] {
        let [right, wrong] =
            ["wonderland", "x"].map(|word| format!("User-Name = alice, {method} = {word}"));
        assert_eq!(code(&[&right]), "Access-Accept", "{method}");
        assert_eq!(code(&[&wrong]), "Access-Reject", "{method}");
        assert_eq!(code(&[&wrong, "--trust-password"]), "Access-Accept");
    }
    assert_eq!(
        code(&["User-Name = alice", "--trust-password"]),
        "Access-Accept"
    );
    assert_eq!(
        code(&["User-Name = nobody", "--trust-password"]),
        "Access-Reject"
    );
}

#[test]
fn the_home_server_answers_as_the_flags_say() {
    let home = Home::accepting("one");
    let config = Config::new().proxy_to(&[&home]);
    let proxied =
        |flags: &[&str]| explained(&config, &[&["User-Name = bob@example.com"], flags].concat());
    let forwarded =
        json!({ "pool": "main", "attributes": [{ "name": "User-Name", "value": "\"bob\"" }] });
    assert_eq!(proxied(&[])["forwarded"], forwarded);
    assert_eq!(proxied(&[])["reply"]["code"], "Access-Accept");
    for silent_or_not in ["reject", "Access-Reject", "none"] {
        assert_eq!(
            proxied(&["--home", silent_or_not])["reply"]["code"],
            "Access-Reject"
        );
    }
    let flags = [
        "--home=challenge",
        "--home-reply=State = 0x01",
        "--home-reply=Session-Timeout = 5",
    ];
    let attributes =
        json!([{ "name": "State", "value": "0x01" }, { "name": "Session-Timeout", "value": "5" }]);
    assert_eq!(
        proxied(&flags)["reply"],
        json!({ "code": "Access-Challenge", "attributes": attributes })
    );
}

#[test]
fn mistakes_exit_with_one_and_name_their_cause() {
    let config = Config::new();
    for (arguments, cause) in [
        (&[][..], "there is no request"),
        (&["User-Nmae = a"], "did you mean `User-Name`?"),
        (&[LOGIN, "NAS-Port = x"], "request:2"),
        (&[LOGIN, "--client", "nass"], "did you mean `nas`?"),
        (&[LOGIN, "--site", "attic"], "no site `attic`"),
        (&[LOGIN, "--home", "yes"], "--home: `yes`"),
        (&[LOGIN, "--home-reply", "Class"], "--home-reply:1"),
        (&["Packet-Src-IP-Address = 127.0.0.9"], "is not a client"),
        (&["Packet-Type = Status-Server"], "runs no section"),
    ] {
        let output = explain(&config, arguments, "").exits_with(1);
        assert_contains(&output, cause);
        assert_lacks(&output, &["wonderland", "error: error"]);
    }
    let too_long = explain(&config, &[], &"#".repeat((16 << 20) + 1));
    assert_contains(&too_long.output, "limit of 16 MiB");
}

#[test]
fn text_from_windows_is_read_and_a_code_page_gets_a_warning() {
    let config = Config::new()
        .file("utf16", utf16("User-Name = zoë\r\n", u16::to_le_bytes))
        .file("cp1252", b"User-Name = zo\xeb\r\n");
    let read = |name| {
        let file = std::fs::File::open(config.path(name)).unwrap();
        let output = config.command("explain").stdin(file).output().unwrap();
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap())
    };
    let [story, warnings] = read("utf16");
    assert!(
        story.contains("\"zoë\"") && warnings.is_empty(),
        "{story}{warnings}"
    );
    let [story, warnings] = read("cp1252");
    assert_contains(&story, r#""zo\353""#);
    assert_contains(&warnings, "not UTF-8");
}

#[test]
fn no_output_holds_a_secret() {
    let policy = r#"policy post-auth {
        if (User-Password == "wonderland" && User-Password =~ "^(wonder.*)") {
            reply = { Reply-Message = "%{1}", Filter-Id = "%{control:Cleartext-Password}" }
            reply = { Tunnel-Password = "wondertunnel" }
        }
        print "%{User-Password}"
    }"#;
    let test = format!(
        "[[test]]\nname = 'fails'\nrequest = '{LOGIN}'\nexpect = 'reject'
         present = 'Tunnel-Password = wonderother'\nabsent = ['Filter-Id']\nexact = []"
    );
    let config = Config::new()
        .policy(policy)
        .file("tests/a.toml", test)
        .toml("sections.post-auth = ['policy']");
    let junit = config.path("junit.xml");
    for output in [
        explain(&config, &[LOGIN], "").output,
        explain(&config, &[LOGIN, "--json"], "").output,
        run(config.command("test").arg("--junit").arg(&junit), "").output,
        config.read("junit.xml"),
    ] {
        assert_contains(&output, "Tunnel-Password");
        assert_lacks(&output, &["wonder", SECRET]);
    }
    let output = explain(&config, &[], "User-Password = wonder land").output;
    assert_contains(&output, "needs quotes");
    assert_lacks(&output, &["wonder"]);
}

#[test]
fn nothing_is_written_sent_or_spooled() {
    let (home, nas) = (Home::accepting("one"), Home::manual("nas"));
    let record = "User-Name = bob@example.com, Acct-Status-Type = Start, Acct-Session-Id = s1";
    let cases = [
        (record, "Accounting-Response"),
        (
            "User-Name = bob@example.com, User-Password = x",
            "Access-Accept",
        ),
        (
            "Packet-Type = CoA-Request, User-Name = bob, NAS-IP-Address = 127.0.0.1",
            "CoA-ACK",
        ),
    ];
    let tests = cases.map(|(request, code)| {
        format!("[[test]]\nname = '{code}'\nrequest = '{request}'\nexpect = '{code}'\n")
    });
    let settings = "modules.detail = {}
        modules.linelog.format = '%u'
        modules.disconnect = { type = 'coa', request = 'disconnect', wait = true }
        sections.accounting = ['detail', 'linelog', 'coa', 'disconnect', 'spool']
        sections.post-auth = ['detail', 'linelog']
        sections.recv-coa = ['coa']";
    let config = Config::new()
        .proxy_to(&[&home])
        .with_coa_nas(&nas)
        .toml(settings)
        .file("tests/a.toml", tests.concat());
    for (request, code) in cases {
        assert_eq!(explained(&config, &[request])["reply"]["code"], code);
    }
    assert_contains(
        &run(&mut config.command("test"), "").output,
        "3 passed, 0 failed",
    );

    let entries = std::fs::read_dir(config.directory()).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(names, ["radiusd.toml", "tests", "users"]);
    for peer in [home, nas] {
        // Once this is answered, the peer has read whatever came before it.
        let probe = [&peer.address().to_string(), "status", HOME_SECRET];
        run(radgate(&["client"]).args(probe), "").succeeds();
        assert_eq!((peer.requests().len(), peer.probes().len()), (0, 1));
    }
}

#[test]
fn a_secret_in_a_command_is_cut_from_each_step() {
    let policy = r#"policy tacacs-authorize {
        if (TACACS-Command == "username eve secret hush") {
            print "typed %{TACACS-Command}"
            control .= { TACACS-Command = "%{TACACS-Command}" }
        }
    }"#;
    let config = Config::new().policy(policy);
    let config = config.toml("sections.tacacs-authorize = ['policy']");
    let request = "User-Name = alice, TACACS-Command = \"username eve secret hush\"";
    let output = config.explain(request);
    assert_contains(&output, "typed username eve secret <hidden>");
    assert_lacks(&output, &["hush"]);
}
