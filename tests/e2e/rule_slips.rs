//! Rules that are well formed, but cannot be what their author meant.

use crate::support::*;

fn load(dialect: &str, rules: &str) -> Finished {
    let directory = Config::empty().file("rules", rules);
    let mut command = radgate(&["decide", "--dialect", dialect, "--rules", "rules"]);
    run(command.current_dir(directory.directory()), "")
}

#[track_caller]
fn assert_error(dialect: &str, rules: &str, part: &str) {
    let output = load(dialect, rules).exits_with(1);
    assert_contains(&output, part);
    assert_contains(&output, "rules:1");
}

#[track_caller]
fn assert_warning(dialect: &str, rules: &str, part: &str) {
    let output = load(dialect, rules).succeeds();
    assert_contains(&output, "warning[");
    assert_contains(&output, part);
}

fn command_rule(effect: &str, fields: &str) -> String {
    format!(r#"{{"rules": [{{"id": "a", "priority": 1, "effect": "{effect}", {fields}}}]}}"#)
}

#[test]
fn a_misspelt_or_repeated_key_of_a_command_rule_is_an_error() {
    let allow = |more: &str| command_rule("allow", &format!(r#""pattern": ".*", {more}"#));
    for (fields, part) in [
        (r#""group": ["ops"]"#, "did you mean `groups`?"),
        (r#""Users": ["bob"]"#, "did you mean `users`?"),
        (r#""gruops": ["ops"]"#, "did you mean `groups`?"),
        (r#""gr\u043eups": ["ops"]"#, "a Cyrillic letter (U+043E)"),
        (
            r#""groups": ["ops"], "groups": []"#,
            "`groups` is given twice",
        ),
    ] {
        assert_error("commands", &allow(fields), part);
    }
    assert_error("commands", r#"{"rules": [], "Rules": []}"#, "`Rules`");
    let twice = r#"{"rules": [], "shell_start": {"Bob": ["priv-lvl=1"], "bob": ["priv-lvl=15"]}}"#;
    assert_error("commands", twice, "in different letter case");
    assert_warning("commands", &allow(r#""ticket": 7"#), "`ticket` is unknown");
    let upstream = r#"{"rules": [], "ascii_prompts": {}, "allow_raw_server_msg": true}"#;
    for rules in [
        upstream,
        &allow(r#""description": "x", "users": ["иван", "josé", "田中"]"#),
    ] {
        assert_eq!(load("commands", rules).succeeds(), "");
    }
}

#[test]
fn what_never_matches_is_an_error_in_a_deny_and_a_warning_in_an_allow() {
    for (fields, part) in [
        (r#""pattern": "write  erase""#, "can never match"),
        (r#""pattern": "reload | erase""#, "can never match"),
        (r#""pattern": "reload\b.*""#, "a backspace"),
        (
            r#""pattern": "clear\u00a0counters""#,
            "a no-break space (U+00A0)",
        ),
        (r#""pattern": "show running–config""#, "a typographic dash"),
        (r#""pattern": ".*", "users": ["bob "]"#, "white space"),
        (r#""pattern": ".*", "groups": ["*"]"#, "is no pattern"),
        (
            r#""pattern": ".*", "groups": ["o\u200bps"]"#,
            "a zero-width space",
        ),
    ] {
        assert_error("commands", &command_rule("deny", fields), part);
        assert_warning("commands", &command_rule("allow", fields), part);
    }
    let glob = command_rule("deny", r#""pattern": "configure *""#);
    assert_warning("commands", &glob, "write `configure( .*)?`");
}

#[test]
fn abac_refuses_a_key_that_was_meant_to_restrict() {
    let record = |more: &str, body: &str| {
        format!(r#"[{{"id": 1, "description": "d", {more} "rule": {{{body}}}}}]"#)
    };
    let (allow, deny) = (r#""effect": "allow""#, r#""effect": "deny""#);
    for (more, part) in [
        (r#""expiresAt": "2001-01-01T00:00:00Z","#, "`expires_at`?"),
        (r#""expires": "2001-01-01T00:00:00Z","#, "`expires_at`?"),
        (r#""enable": false,"#, "`enabled`?"),
        (r#""disabled": true,"#, "`enabled`?"),
        (r#""roles": ["staff"],"#, "conditions go inside `rule`"),
    ] {
        assert_error("abac", &record(more, allow), part);
    }
    assert_error(
        "abac",
        &record("", &format!("{deny}, {allow}")),
        "given twice",
    );
    let backwards =
        r#""not_before": "2031-01-01T00:00:00Z", "expires_at": "2030-01-01T00:00:00Z","#;
    assert_error("abac", &record(backwards, deny), "never active");
    assert_warning("abac", &record(backwards, allow), "never active");
    let tag = format!(r#"{deny}, "required_tags": ["env:pr\u043ed"]"#);
    assert_error("abac", &record("", &tag), "looks like `o`");
    assert_warning(
        "abac",
        &record(r#""created_by": "ann","#, allow),
        "`created_by`",
    );
}

#[test]
fn scoped_names_what_would_match_nobody_or_everybody() {
    let policy = |action: &str, more: &str| {
        format!(r#"[{{"name": "p", "scope": "authorization", "action": "{action}", {more}}}]"#)
    };
    let (grant, deny) = ("vlan=7", "authorized=deny_access");
    let huge = r#""(\\w{500}){500}""#;
    let matches = format!(r#""conditions": [["userinfo", "a", "matches", {huge}, true]]"#);
    for (action, more, part) in [
        (
            grant,
            &*format!(r#""user": [{huge}]"#),
            "too large to compile",
        ),
        (grant, &matches, "too large to compile"),
        (grant, r#""user": "*, ! bob""#, "starts with a space"),
        (grant, r#""user": "*, !b\u043eb""#, "a Cyrillic letter"),
        (grant, r#""user": "bob", "user": """#, "given twice"),
        (deny, r#""user": "!bob""#, "nothing but exclusions"),
        (deny, r#""client": "!10.0.0.0/8""#, "nothing but exclusions"),
        (deny, r#""time": "Sat-Mon: 0-23""#, "do not wrap"),
        (deny, r#""realm": "a\u200b.org""#, "a zero-width space"),
        (
            "authorised=deny_access",
            r#""user": "bob""#,
            "`authorized`?",
        ),
        (
            "authorized = deny_access",
            r#""user": "bob""#,
            "`authorized`?",
        ),
        (
            "otppin=userstore, otppin=none",
            r#""user": "bob""#,
            "given twice",
        ),
    ] {
        assert_error("scoped", &policy(action, more), part);
    }
    for (more, part) in [
        (r#""user": "bob(""#, "not a valid regex"),
        (r#""user": "*, !guest.*""#, "an exclusion is no regex"),
        (r#""user": " , ""#, "only empty entries"),
        (r#""adminuser": "root""#, "outside the scope `admin`"),
        (r#""time": "Sat-Mon: 0-23""#, "do not wrap"),
    ] {
        assert_warning("scoped", &policy(grant, more), part);
    }
    let namesakes = |first: &str| {
        format!(
            r#"[{{"name": "p", "scope": "user", "action": "{first}"}}, {{"name": "p", "scope": "user"}}]"#
        )
    };
    assert_error("scoped", &namesakes(deny), "replaces the earlier policy");
    assert_warning("scoped", &namesakes(grant), "replaces the earlier policy");
    assert_error("scoped", r#"{"policy": [], "policies": []}"#, "`policy`?");
    assert_warning("scoped", r#"{"policy": [], "event": []}"#, "`event`");
}

#[test]
fn the_module_refuses_a_refusal_that_no_request_can_meet() {
    let rules = r#"[{"name": "p", "scope": "authorization", "action": "authorized=deny_access",
        "conditions": [["userinfo", "Grup-Name", "contains", "x", true, "condition_is_false"]]}]"#;
    Config::new()
        .file("rules", rules)
        .toml("modules.rules = { dialect = 'scoped', path = 'rules' }")
        .assert_refused(&["`Grup-Name` in `userinfo`, which no request has"]);
}

#[test]
fn aclpolicy_names_the_markup_that_restricts_nothing() {
    let policy = |more: &str| {
        format!(
            r#"<policies><policy><command group="*" job="*" actions="*"/><by><group name="ops"/></by>{more}</policy></policies>"#
        )
    };
    assert_eq!(
        load("aclpolicy", &policy(r#"<when day="*"/>"#)).succeeds(),
        ""
    );
    for (more, part) in [
        (r#"<by><User username="bob"/></by>"#, "`<user>`?"),
        (r#"<By><user username="bob"/></By>"#, "`<by>`?"),
        (
            r#"<command job="(?!re&#x200b;load).*" actions="*"/>"#,
            "a zero-width space",
        ),
    ] {
        assert_error("aclpolicy", &policy(more), part);
    }
    for (more, part) in [
        (r#"<by><role name="lead"/></by>"#, "`<role>` is unknown"),
        (r#"<user username="bob"/>"#, "only directly inside `<by>`"),
        (
            r#"<when hour="9"/>"#,
            "`hour` of `<when>` restricts nothing",
        ),
        (r#"<context project="lab"/>"#, "`project` of `<context>`"),
        (r#"<command jobs="x" actions="*"/>"#, "did you mean `job`?"),
        (
            r#"<command job="x" actions="a, b"/>"#,
            "spaces around a comma",
        ),
        (r#"<command job="x"/>"#, "has no `actions`"),
        (r#"<by><user name="bob"/></by>"#, "is for nobody"),
        (r#"<by><user username="*"/></by>"#, "is no pattern"),
        ("<policy/>", "is inside another"),
    ] {
        assert_warning("aclpolicy", &policy(more), part);
    }
}

#[test]
fn a_deny_that_no_login_meets_is_named() {
    let check = |scope: &str, resolver: &str| {
        let deny = format!(
            r#"[{{"name": "no", "scope": "{scope}", "resolver": "{resolver}", "action": "authorized=deny_access"}}]"#
        );
        let config = Config::new().file("rules.json", deny).toml(
            "modules.rules = { dialect = 'scoped', path = 'rules.json' }
             sections.post-auth = ['rules']",
        );
        config.check().succeeds()
    };
    assert_lacks(&check("authorization", "files"), &["never-matches"]);
    assert_contains(&check("authentication", "files"), "never asked in");
    assert_contains(&check("authorization", "fils"), "the name of no module");
}

#[test]
fn a_deny_can_name_a_group_with_a_dash_of_its_own() {
    let deny = command_rule("deny", r#""pattern": ".*", "groups": ["Réseau – Admins"]"#);
    assert_warning("commands", &deny, "U+2013");
}
