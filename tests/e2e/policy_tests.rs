//! `radgate test`: every key, passing and failing, then coverage and JUnit.

mod outages;

use crate::support::*;

const ALICE_LOGS_IN: &str = "request = 'User-Name = alice, User-Password = wonderland'";
const VISITOR: &str = "request = 'User-Name = bob@example.com, NAS-Port = 1'";
const POLICY: &str = r#"policy post-auth {
    if (Client-Shortname == "wing") { return reject }
    if ("%D" == "20300105") { return reject }
    reply .= { Filter-Id = "a", Filter-Id = "b", Tunnel-Type:1 = VLAN }
}"#;

fn site() -> Config {
    let config = Config::new().policy(POLICY).toml(format!(
        "sections.post-auth = ['policy']
         sites.shut.authorize = ['reject']
         listen = [{{ address = '127.0.0.1:1' }}, {{ address = '127.0.0.1:2', site = 'shut' }}]
         clients.wing = {{ address = '127.0.0.2', secret = '{SECRET}-too' }}"
    ));
    config.proxy_to(&[&Home::manual("one")])
}

fn case(name: &str, request: &str, keys: &str) -> String {
    format!(
        "[[test]]\nname = {name:?}\n{request}\n{}\n",
        keys.replace("; ", "\n")
    )
}

fn test(config: &Config, arguments: &[&str]) -> Finished {
    run(config.command("test").args(arguments).env("TZ", "UTC"), "")
}

#[test]
fn each_key_passes_when_it_holds() {
    let cases = [
        (ALICE_LOGS_IN, "expect = 'accept'; pool = 'none'"),
        (
            ALICE_LOGS_IN,
            "expect = 'accept'; present = ['Filter-Id = b', 'Tunnel-Type', 'Tunnel-Type:1']",
        ),
        (
            ALICE_LOGS_IN,
            "expect = 'accept'; absent = ['Filter-Id = c', 'Class', 'Tunnel-Type:2']",
        ),
        (
            ALICE_LOGS_IN,
            "expect = 'accept'; exact = 'Filter-Id = a, Filter-Id = b, Tunnel-Type:1 = 13'",
        ),
        (
            ALICE_LOGS_IN,
            "expect = 'Access-Reject'; client = 'wing'; exact = []",
        ),
        (ALICE_LOGS_IN, "expect = 'reject'; site = 'shut'"),
        (ALICE_LOGS_IN, "expect = 'reject'; at = '2030-01-05 09:00'"),
        (
            ALICE_LOGS_IN,
            "expect = 'reject'; at = 2030-01-04T23:00:00-02:00",
        ),
        (
            "request = ['User-Name = alice', 'NAS-Port = 1']",
            "expect = 'accept'; trust_password = true",
        ),
        (
            "request = 'User-Name = alice'",
            "expect = 'reject'; trust_password = false",
        ),
        ("request = 'Acct-Status-Type = Start'", "expect = 'none'"),
        (VISITOR, "expect = 'reject'; home = 'none'; pool = 'main'"),
        (
            VISITOR,
            "expect = 'challenge'; home = 'challenge'; home_reply = 'State = s'; exact = 'State = s'",
        ),
        (
            VISITOR,
            "expect = 'accept'; home_present = 'User-Name = bob'; home_absent = 'Class'",
        ),
        (
            VISITOR,
            "expect = 'accept'; home_exact = 'User-Name = bob, NAS-Port = 1'",
        ),
    ];
    let file: String = cases
        .iter()
        .map(|(request, keys)| case(keys, request, keys))
        .collect();
    let output = test(
        &site().file("tests/a.toml", format!("version = 1\n{file}")),
        &[],
    )
    .succeeds();
    assert_contains(&output, &format!("\n{} passed, 0 failed", cases.len()));
}

#[test]
fn each_key_fails_with_a_diff_when_it_does_not_hold() {
    let config = site();
    for (request, keys, diff) in [
        (
            ALICE_LOGS_IN,
            "client = 'wing'",
            "- Access-Accept; + Access-Reject",
        ),
        (ALICE_LOGS_IN, "present = 'Class'", "- Class"),
        (
            ALICE_LOGS_IN,
            "present = 'Tunnel-Type = VLAN'",
            "- Tunnel-Type = VLAN; + Tunnel-Type:1 = VLAN",
        ),
        (
            ALICE_LOGS_IN,
            "absent = 'Tunnel-Type'",
            "+ Tunnel-Type:1 = VLAN",
        ),
        (
            ALICE_LOGS_IN,
            "absent = 'Filter-Id = b'",
            "+ Filter-Id = \"b\"",
        ),
        (
            ALICE_LOGS_IN,
            "exact = 'Tunnel-Type:1 = VLAN, Filter-Id = a, Filter-Id = b'",
            "- Tunnel-Type:1 = VLAN;   Filter-Id = \"a\";   Filter-Id = \"b\"; + Tunnel-Type:1 = VLAN",
        ),
        (
            ALICE_LOGS_IN,
            "pool = 'main'",
            "- sent to pool main; + sent to pool none",
        ),
        (
            ALICE_LOGS_IN,
            "home_absent = 'Class'",
            "- sent to a home server; + not sent",
        ),
        (
            ALICE_LOGS_IN,
            "home_reply = 'Class = c'",
            "- sent to a home server; + not sent",
        ),
        (
            VISITOR,
            "pool = 'none'",
            "- sent to pool none; + sent to pool main",
        ),
        (
            VISITOR,
            "home_present = 'Class'",
            "at the home server:; - Class",
        ),
        (
            VISITOR,
            "home_absent = 'NAS-Port'",
            "at the home server:; + NAS-Port = 1",
        ),
        (
            VISITOR,
            "home_exact = 'User-Name = bob'",
            "at the home server:;   User-Name = \"bob\"; + NAS-Port = 1",
        ),
    ] {
        config.write(
            "tests/a.toml",
            case("it", request, &format!("expect = 'accept'; {keys}")),
        );
        let output = test(&config, &[]).exits_with(1);
        assert_contains(&output, "FAILED  it (tests/a.toml:1)");
        assert_contains(
            &output,
            &format!("+ got)\n    {}\n\n", diff.replace("; ", "\n    ")),
        );
        assert_contains(&output, "Decided by:");
        assert_contains(&output, "0 passed, 1 failed");
    }
}

#[test]
fn a_mistake_in_a_file_is_named_with_its_line_and_nothing_runs() {
    let config = site();
    for (line, cause) in [
        ("presnet = 'Class'", "`present`"),
        ("present = 'Filtr-Id = a'", "did you mean `Filter-Id`?"),
        ("exact = 'Class'", "expected `=`"),
        ("absent = 'Auth-Type'", "never sent"),
        ("absent = 'Group-Name = a'", "never sent"),
        ("present = 'Message-Authenticator'", "added on sending"),
        ("at = 'noon'", "is not a time"),
        ("home = 'yes'", "packet type"),
        ("home_reply = 'Tunnel-Password = hush hush'", "needs quotes"),
    ] {
        config.write(
            "tests/a.toml",
            case("it", ALICE_LOGS_IN, &format!("expect = 'accept'; {line}")),
        );
        let output = test(&config, &[]).exits_with(1);
        assert_contains(&output, "tests/a.toml:5");
        assert_contains(&output, cause);
        assert_lacks(&output, &["passed", "hush"]);
    }
    for (file, cause) in [
        ("version = 2", "newer version"),
        ("[[test]]\nname = 'it'\nrequest = ''", "`expect`"),
        ("[[tests]]\nname = 'it'", "`test`"),
        ("", "no test to run"),
    ] {
        config.write("tests/a.toml", file);
        let output = test(&config, &[]).exits_with(1);
        assert_contains(&output, cause);
    }
}

#[test]
fn files_are_found_in_order_and_filtered_by_name_or_path() {
    let passing = |name| case(name, ALICE_LOGS_IN, "expect = 'accept'");
    let config = site()
        .file("tests/z.toml", passing("last"))
        .file("tests/deep/er.toml", passing("first"))
        .file("tests/.hidden.toml", "[")
        .file("tests/notes.txt", "[");
    assert_contains(
        &test(&config, &[]).output,
        "ok      first\nok      last\n\n2 passed",
    );
    assert_contains(
        &test(&config, &["deep/"]).output,
        "ok      first\n\n1 passed",
    );
    assert_contains(&test(&config, &["las"]).output, "ok      last\n\n1 passed");
    test(&config, &["neither"]).exits_with(1);
    test(&site(), &[]).exits_with(1);
}

#[test]
fn coverage_lists_just_the_branches_that_no_test_took() {
    let tests = case("a", ALICE_LOGS_IN, "expect = 'accept'")
        + &case("b", ALICE_LOGS_IN, "expect = 'reject'; client = 'wing'");
    let output = test(&site().file("tests/a.toml", tests), &["--coverage"]).succeeds();
    let missed: Vec<_> = output
        .lines()
        .filter(|line| line.contains("policy.txt:"))
        .collect();
    assert!(
        matches!(missed[..], [line] if line.contains("policy.txt:3:")),
        "{output}"
    );
}

#[test]
fn junit_is_well_formed_whatever_the_names_and_values_hold() {
    let name = "<a> & \"b\" ]]> zoë";
    let odd = r#"request = 'User-Name = "</failure>\001\377"'"#;
    let unprintable = format!("[[test]]\nname = \"\\u0001\"\n{ALICE_LOGS_IN}\nexpect = 'accept'");
    let config = site()
        .file("tests/a&b.toml", case(name, odd, "expect = 'accept'"))
        .file("tests/c.toml", unprintable);
    let path = config.path("junit.xml");
    test(&config, &["--junit", path.to_str().unwrap()]).exits_with(1);

    let xml = config.read("junit.xml");
    let document = roxmltree::Document::parse(&xml).unwrap();
    let all = |tag: &'static str, key| -> Vec<_> {
        let elements = document.descendants().filter(|node| node.has_tag_name(tag));
        elements.map(|node| node.attribute(key).unwrap()).collect()
    };
    assert_eq!(
        [all("testsuites", "tests"), all("testsuites", "failures")],
        [["2"], ["1"]]
    );
    assert_eq!(all("testsuite", "name"), ["tests/a&b.toml", "tests/c.toml"]);
    assert_eq!(all("testcase", "name"), [name, "\u{fffd}"]);
    assert_eq!(
        all("failure", "message"),
        ["- Access-Accept + Access-Reject"]
    );

    let unwritable = test(&config, &["--junit", config.directory().to_str().unwrap()]);
    assert_contains(&unwritable.output, "cannot write");
}

#[test]
fn the_tests_that_init_writes_pass() {
    let config = Config::initialised();
    let output = test(&config, &[]).succeeds();
    assert_contains(&output, "4 passed, 0 failed");
}
