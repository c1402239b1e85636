//! The `rules` module.

use crate::support::*;

fn config(dialect: &str, rules: &str) -> Config {
    Config::new().file("rules", rules).toml(format!(
        "modules.access = {{ type = 'rules', dialect = '{dialect}', path = 'rules' }}
         sections.authorize = ['suffix', 'files', 'access', 'pap']"
    ))
}

#[test]
fn contractors_reach_staging_but_never_production_until_a_day() {
    let rules = |end: &str| {
        format!(
            r#"[{{"id": 1, "description": "in", "expires_at": "{end}",
                  "rule": {{"effect": "allow", "roles": ["contractor"], "actions": ["network:access"]}}}},
                {{"id": 2, "description": "out",
                  "rule": {{"effect": "deny", "resource_type": "nas", "required_tags": ["env:production"]}}}}]"#
        )
    };
    let core = format!(
        "clients.core = {{ address = '127.0.0.2', secret = '{SECRET}', tags = ['env:production'] }}"
    );
    let config = config("abac", &rules("2999-01-01T00:00:00Z")).toml(core);
    let server = config
        .users("carl Cleartext-Password := pw, Group-Name := contractor")
        .start();
    login(&server, "carl", "pw", ACCEPT);
    login(&server, "alice", "wonderland", REJECT);
    let core = server.nas_at("127.0.0.2");
    core.expect(&core.pap("carl", "pw", &[]), REJECT);
    server.wait_for_log(
        "Decided rules=access decision=deny rule=2 reason=policy-deny user=carl client=core",
    );

    server.config.write("rules", rules("Friday"));
    assert_contains(&server.try_reload(), "Reload failed");
    server.wait_for_log("rules:1: `expires_at` must be an RFC 3339 time");
    login(&server, "carl", "pw", ACCEPT);
    server.config.write("rules", rules("2001-01-01T00:00:00Z"));
    server.reload();
    login(&server, "carl", "pw", REJECT);
}

#[test]
fn passthru_sends_users_without_a_token_to_a_pool() {
    let home = Home::accepting("legacy");
    let rules = r#"[{"name": "old", "scope": "authentication", "action": "passthru=main", "user": "*, !alice"},
                    {"name": "code", "scope": "authentication", "action": {"otppin": "none"}, "user": "tom"}]"#;
    let config = config("scoped", rules).users(token_user("tina") + &token_user("tom"));
    config.assert_refused(&["the policy `old` passes logins to `main`, which is no pool"]);
    let totp = "sections.authorize = ['files', 'access', 'totp', 'pap']\nmodules.totp.drift = 10";
    let server = config.proxy_to(&[&home]).toml(totp).start();
    assert_eq!(
        login(&server, "bob", "any", ACCEPT).text(REPLY_MESSAGE),
        "legacy"
    );
    login(&server, "alice", "wonderland", ACCEPT);
    login(&server, "tina", &token("tina")(0), REJECT);
    login(&server, "tina", &format!("pin{}", token("tina")(1)), ACCEPT);
    login(&server, "tom", "pin", REJECT);
    login(&server, "tom", &token("tom")(0), ACCEPT);
    assert_eq!(home.requests().len(), 1);
}

#[test]
fn no_spelling_of_a_name_takes_passthru_around_the_local_account() {
    let home = Home::accepting("legacy");
    let rules = r#"[{"name": "old", "scope": "authentication", "action": "passthru=main", "user": "*, !alice"}]"#;
    let server = config("scoped", rules)
        .users(token_user("tina") + &token_user("McTom") + "gone Auth-Type := Reject")
        .proxy_to(&[&home])
        .toml("sections.authorize = ['files', 'access', 'totp', 'pap']\nmodules.totp = {}")
        .start();
    for name in [
        "TINA",
        "tina ",
        "ti\u{200b}na",
        "\u{ff54}ina",
        "mctom",
        "Alice",
        "Gone",
    ] {
        login(&server, name, "any", REJECT);
    }
    server.wait_for_log("another spelling of a user");
    assert_eq!(home.requests().len(), 0);
    login(&server, "Bob", "any", ACCEPT);
}

#[test]
fn a_deny_by_name_holds_for_every_spelling() {
    let abac = r#"[{"id": 1, "description": "all", "rule": {"effect": "allow"}},
                   {"id": 2, "description": "out", "rule": {"effect": "deny", "subject_uuid": "Bob"}}]"#;
    let scoped = r#"[{"name": "out", "scope": "authentication", "action": "authorized=deny_access", "user": "Bo."}]"#;
    for (dialect, rules) in [("abac", abac), ("scoped", scoped)] {
        let config = config(dialect, rules).users("DEFAULT Cleartext-Password := pw");
        let server = config.start();
        for name in ["Bob", "bob", "BOB", "b\u{ad}ob"] {
            login(&server, name, "pw", REJECT);
        }
        login(&server, "Bobby", "pw", ACCEPT);
    }
}

fn deciding_commands(dialect: &str, rules: &str) -> Config {
    let config = config(dialect, rules).with_tacacs("");
    config.toml("sections.authorize = ['files', 'pap']\nsections.tacacs-authorize = ['access']")
}

#[test]
fn rules_that_do_not_look_at_the_command_allow_only_a_shell() {
    let abac = r#"[{"id": 1, "description": "all", "rule": {"effect": "allow"}}]"#;
    let scoped = r#"[{"name": "in", "scope": "authorization", "action": "authorized=grant_access"},
        {"name": "ping", "scope": "authorization", "action": "authorized=grant_access",
         "conditions": [["Request Data", "TACACS-Command", "equals", "ping", true, "condition_is_false"]]}]"#;
    for (dialect, rules, ping) in [("abac", abac, AUTHORIZATION_FAIL), ("scoped", scoped, PASS)] {
        let server = deciding_commands(dialect, rules).start();
        let is_warned = server.config.check().output.contains("no-command-rules");
        assert_eq!(is_warned, dialect == "abac");
        let status = |command| server.device().authorize("alice", command).status();
        assert_eq!(status(""), PASS);
        assert_eq!(status("reload"), AUTHORIZATION_FAIL);
        assert_eq!(status("ping"), ping);
    }
}

#[test]
fn a_disguised_command_meets_the_deny_of_the_plain_one() {
    let rules = r#"{"rules": [{"id": "all", "priority": 1, "effect": "allow", "pattern": ".+"},
        {"id": "not", "priority": 2, "effect": "deny", "pattern": "write erase"}]}"#;
    let server = deciding_commands("commands", rules).start();
    let status = |command| server.device().authorize("alice", command).status();
    for command in [
        "write\u{a0}erase",
        "wri\u{200b}te erase",
        "write \u{435}rase",
    ] {
        assert_eq!(status(command), AUTHORIZATION_FAIL, "{command}");
    }
    assert_eq!(status("description Иван \u{2013} 田中"), PASS);
}

#[test]
fn scoped_actions_go_by_resolver_and_conditions_and_policy_reads_them() {
    let rules = r#"[
        {"name": "easy", "scope": "authentication", "action": "passOnNoToken", "user": "guest.*"},
        {"name": "vlan", "scope": "authorization", "action": {"vlan": 20}, "resolver": "files",
         "conditions": [["userinfo", "Group-Name", "contains", "staff", true, "condition_is_false"]]},
        {"name": "not-here", "scope": "authorization", "action": "authorized=deny_access",
         "conditions": [["Request Data", "NAS-Identifier", "equals", "lobby", true, "condition_is_false"]]},
        {"name": "one", "scope": "authorization", "action": "x=1", "user": "torn"},
        {"name": "two", "scope": "authorization", "action": "x=2", "user": "torn"}]"#;
    let server = config("scoped", rules)
        .users("guest1 Cleartext-Password := pw, Group-Name := staff\ntorn Cleartext-Password := pw\nDEFAULT")
        .policy("policy post-auth { reply = { Filter-Id = \"[%{access:vlan}]\" } }")
        .toml("sections.post-auth = ['access', 'policy']")
        .start();
    assert_eq!(
        login(&server, "guest1", "anything", ACCEPT).text(FILTER_ID),
        "[20]"
    );
    login(&server, "guest2", "anything", REJECT);
    assert_eq!(
        login(&server, "alice", "wonderland", ACCEPT).text(FILTER_ID),
        "[]"
    );
    login(&server, "torn", "pw", REJECT);
    server.wait_for_log("access: policy-conflict");
    let nas = server.nas();
    nas.expect(&nas.alice(&[attr(NAS_IDENTIFIER, "lobby")]), REJECT);
}

#[test]
fn aclpolicy_grants_a_command_on_a_device() {
    let rules = r#"<policies><policy description="look">
        <command group="nas" job="show .*" actions="workflow_run"/><by><user username="alice"/></by>
        </policy></policies>"#;
    let config = config("aclpolicy", rules).with_tacacs("");
    let server = config
        .toml("sections.tacacs-authorize = ['access']")
        .start();
    let status = |user, command| server.device().authorize(user, command).status();
    assert_eq!(status("alice", "show ip route"), PASS);
    assert_eq!(status("alice", "reload"), AUTHORIZATION_FAIL);
    assert_eq!(status("bob", "show ip route"), AUTHORIZATION_FAIL);
}

#[test]
fn check_reports_each_mistake_at_its_line() {
    let rules = "{\"rules\": [\n{\"id\": \"a\", \"priority\": 1.5, \"effect\": \"allow\", \"pattern\": \"\"},\n\
                 {\"id\": \"b\", \"priority\": 1, \"effect\": \"alow\", \"pattern\": \"(\"}]}";
    config("commands", rules).assert_refused(&[
        "rules:2",
        "not `1.5`",
        "rules:3",
        "did you mean `allow`?",
        "unclosed group",
    ]);
    config("aclpolicy", &"<a>".repeat(100_000)).assert_refused(&["nest deeper than the limit"]);
}
