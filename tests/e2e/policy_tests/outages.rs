//! A backend that fails passes no test and no replay, unless a test asks for the outage.

use super::{ALICE_LOGS_IN, case, test};
use crate::replay::replay;
use crate::support::*;

const BOB_LOGS_IN: &str = "request = 'User-Name = bob, User-Password = builder'";
const POLICY: &str = r#"policy hiding { if (module ldap == fail) { return reject } }
policy asking { if ("%{ldap:ldap:///dc=example,dc=org?cn?sub?(uid=%{User-Name})}") { } }"#;

fn site(slapd: &Slapd, authorize: &str, cases: &[String]) -> Config {
    let config = Config::new()
        .policy(POLICY)
        .toml(slapd.module())
        .toml(format!(
            "sections.authorize = {authorize}
         sections.authenticate = ['ldap']
         modules.policy.policy = 'hiding'
         modules.asking = {{ type = 'policy', policy = 'asking' }}"
        ));
    std::fs::create_dir_all(config.path("tests")).unwrap();
    config.file("tests/a.toml", cases.concat())
}

#[test]
fn a_reject_that_an_outage_causes_or_hides_passes_no_test() {
    let mut slapd = Slapd::start("");
    let cases = [case("a stranger", BOB_LOGS_IN, "expect = 'reject'")];
    test(&site(&slapd, "['ldap']", &cases), &[]).succeeds();
    slapd.stop();
    for authorize in [
        "['ldap']",
        "[{ module = 'ldap', fail = 'notfound' }]",
        "[{ redundant = ['ldap', 'files'] }]",
        "['policy']",
        "['asking']",
    ] {
        let said = test(&site(&slapd, authorize, &cases), &[]).exits_with(1);
        assert_contains(&said, "+ ldap is down");
    }
}

#[test]
fn nor_does_one_from_a_database_that_lacks_a_column() {
    let config = Config::new().toml("sections.authorize = ['sql']");
    let path = config.path("radius.db").display().to_string();
    must_run("sqlite3", &[&path, "CREATE TABLE radcheck (id INTEGER)"]);
    config.merge(format!("modules.sql.url = 'sqlite:{path}'"));
    std::fs::create_dir_all(config.path("tests")).unwrap();
    config.write(
        "tests/a.toml",
        case("a stranger", BOB_LOGS_IN, "expect = 'reject'"),
    );
    assert_contains(&test(&config, &[]).exits_with(1), "- an answer from sql");
}

#[test]
fn a_test_can_take_a_backend_to_be_down() {
    let slapd = Slapd::start(&ldap_person("bob", "builder", ""));
    let cases = [
        case(
            "rescue",
            ALICE_LOGS_IN,
            "expect = 'accept'; outage = 'ldap'",
        ),
        case(
            "while down",
            BOB_LOGS_IN,
            "expect = 'reject'; outage = ['ldap']",
        ),
        case(
            "while up",
            BOB_LOGS_IN,
            "expect = 'accept'; trust_password = true",
        ),
    ];
    let config = site(&slapd, "[{ redundant = ['ldap', 'files'] }]", &cases);
    assert_contains(&test(&config, &[]).succeeds(), "3 passed");

    let silent = [case(
        "silence",
        BOB_LOGS_IN,
        "expect = 'none'; outage = 'ldap'",
    )];
    for authorize in ["['ldap']", "['asking']"] {
        let config =
            site(&slapd, authorize, &silent).toml("sections.when_backend_down = 'discard'");
        test(&config, &[]).succeeds();
    }

    let said = test(&site(&slapd, "['files']", &cases[..1]), &[]).exits_with(1);
    assert_contains(&said, "the request does not get there");
    let misspelt = [case("a", BOB_LOGS_IN, "expect = 'reject'; outage = 'lpad'")];
    let said = test(&site(&slapd, "['ldap']", &misspelt), &[]).exits_with(1);
    assert_contains(&said, "no module `lpad`");
}

#[test]
fn replay_takes_no_outage_for_the_same_answer() {
    let mut slapd = Slapd::start("");
    let config = site(&slapd, "[{ redundant = ['ldap', 'files'] }]", &[]);
    let login = "User-Name = bob, User-Password = builder\n";
    replay(&config, &config, &[], login).succeeds();
    slapd.stop();
    let said = replay(&config, &config, &[], login).exits_with(2);
    assert_contains(&said, "in the new configuration, ldap:");
    assert_lacks(&said, &["no differences"]);
}
