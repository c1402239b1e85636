//! The lints of `radgate check`, and its `--deny-warnings` and `--json`.

use serde_json::{Value, json};

use crate::support::*;

const HOME: &str = "address = '127.0.0.1:9', secret = 'secret-of-the-home-server'";

fn report(config: &Config) -> Value {
    let output = run(config.command("check").arg("--json"), "").output;
    serde_json::from_str(&output).unwrap_or_else(|_| panic!("{output}"))
}

/// Each warning as `lint file:line`, or as `lint` alone in the generated `radiusd.toml`.
fn warnings_as_is(config: &Config) -> Vec<String> {
    let report = report(config);
    assert_eq!(report["errors"], 0, "{report:#}");
    let describe = |found: &Value| match (found["lint"].as_str(), found["file"].as_str()) {
        (Some(lint), Some("radiusd.toml")) => lint.to_owned(),
        (Some(lint), Some(file)) => format!("{lint} {file}:{}", found["line"]),
        _ => panic!("{found}"),
    };
    let diagnostics = report["diagnostics"].as_array().unwrap();
    diagnostics.iter().map(describe).collect()
}

fn warnings(config: &Config) -> Vec<String> {
    config.set_mode(".", 0o700);
    warnings_as_is(config)
}

/// A line that ends in `#! name` must draw that lint, and no other line any.
#[track_caller]
fn assert_marked(config: &Config, file: &str) {
    let text = config.read(file);
    let mut expected = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let lints = line.split("#! ").skip(1);
        expected.extend(lints.map(|lint| format!("{} {file}:{number}", lint.trim())));
    }
    assert_eq!(warnings(config), expected);
}

fn with_policy(sections: &[&str], text: &str) -> Config {
    let config = Config::new().policy(text);
    for section in sections {
        config.merge(format!("sections.{section} = ['files', 'policy']"));
    }
    config
}

#[test]
fn the_shipped_directory_and_a_new_one_have_no_warning() {
    let fresh = Config::initialised();
    for directory in [&repository("raddb"), fresh.directory()] {
        let mut check = radgate(&["check", "--deny-warnings", "-d"]);
        run(check.arg(directory), "").succeeds();
    }
}

#[test]
fn a_policy_is_used_if_a_listed_section_or_a_policy_runs_it() {
    let text = "policy authorize { if (tested() == ok) { } }
        policy tested { }
        policy post-auth { }
        policy accounting { helper() }  #! unused-policy
        policy helper { }
        policy forgotten { }            #! unused-policy";
    let config = with_policy(&["authorize", "post-auth-reject"], text);
    assert_marked(&config, "policy.txt");
}

#[test]
fn instances_that_share_a_file_are_judged_together() {
    let text = "policy authorize { shared() }
        policy post-proxy { shared() }
        policy shared { if (proxy-reply:Class) { return noop } }";
    let config = with_policy(&["authorize"], text)
        .toml("modules.second.type = 'policy'\n sections.post-proxy = ['second']");
    assert_marked(&config, "policy.txt");
}

#[test]
fn contradictions_make_a_branch_dead() {
    let text = r#"policy authorize {
        if (User-Name == a && User-Name == b) { }                  #! dead-branch
        if (NAS-Port > 10 && NAS-Port <= 0x0a) { }                 #! dead-branch
        if (!Class && Class != x) { }                              #! dead-branch
        if ((NAS-Port == 1 || NAS-Port == 2) && NAS-Port == 3) { } #! dead-branch
        if (Time-Of-Day > "22:00" && Time-Of-Day < "6:00") { }     #! dead-branch
        if (Service-Type == Framed-User) {
            reply = { Filter-Id = a }
            if (Service-Type != 2) { }                             #! dead-branch
            if (Service-Type) { } else { return noop }             #! dead-branch
        }
        if (NAS-Port > 5) { module ok }
        else if (User-Name =~ "^a") { module ok }
        else if (NAS-Port == 7) { }                                #! dead-branch
        else if (User-Name =~ "^a" && Class) { }                   #! dead-branch
        if (Class == a && NAS-Port == 1) { }
        else if (NAS-Port == 1 && Class == a && State) { }         #! dead-branch
        if (State) { } else if (!State) { }
        else if (Class) { }                                        #! dead-branch
        if (User-Name == root) { return reject }
        if (User-Name == root) { }                                 #! dead-branch
    }"#;
    assert_marked(&with_policy(&["authorize"], text), "policy.txt");
}

#[test]
fn what_can_change_between_two_tests_keeps_a_branch_alive() {
    let text = r#"policy rename { request = { User-Name := b } }
    policy authorize {
        if (User-Name == a) { request = { User-Name := b } if (User-Name == b) { } }
        if (User-Name == a) { request := { Class = x } if (!User-Name) { } }
        if (User-Name == a) { if (Class) { rename() } if (User-Name == b) { } }
        if (User-Name == a && rename() == updated && User-Name == b) { }
        if (User-Name == a) { reply ^.= (rename() == ok) { } if (User-Name == b) { } }
        if (!Realm) { module suffix if (Realm) { } }
        if (User-Name == b) { } else if (rename() == ok) { } else if (User-Name == b) { }
        if ("%{1}" == a && User-Name =~ "(b)" && "%{1}" == b) { }
        if (Class == a) { } else if (Class != a) { } else { return noop }
        if (Class == a && reply:Class == b && Tunnel-Type:1 == VLAN && Tunnel-Type:2 == GRE) { }
        if (Class == a && State || Class == b) { }
        if (Current-Time == "Wk" && Current-Time == "Al0800-1800") { }
        if (NAS-Port == 1) { }
        if (NAS-Port == 1) { }
    }"#;
    assert_marked(&with_policy(&["authorize"], text), "policy.txt");
}

#[test]
fn proxy_lists_are_missing_outside_their_sections() {
    let text = r#"policy authorize {
        proxy-request = { Class = a }                 #! missing-list
        if (proxy-reply:Class) { }                    #! dead-branch #! missing-list
    }
    policy pre-proxy {
        proxy-request = { Class = a }
        print "%{proxy-reply:Class}"                  #! missing-list
    }
    policy post-auth {
        if (proxy-reply:Packet-Type == Access-Accept) { }
        reply = { Class = "%{proxy-reply:Class}" }    #! missing-list
    }"#;
    let config = with_policy(&["authorize", "pre-proxy", "post-auth"], text);
    assert_marked(&config, "policy.txt");
}

#[test]
fn replacing_the_reply_is_reported_when_something_is_lost() {
    let text = r#"policy authorize {
        reply := { Filter-Id = a }
        if (Class) { reply := { filter-id = b } }
        if (State) { reply := { Reply-Message = no } return reject }
        if (NAS-Port) { reply := { Class = "%{reply:Filter-Id}" } }
        reply := { Class = b }                        #! reply-replaced
    }
    policy post-auth { reply := { Class = c } }       #! reply-replaced
    policy post-auth-reject { reply = { Class = d } reply := { Reply-Message = no } }"#;
    let config = with_policy(&["authorize", "post-auth", "post-auth-reject"], text);
    assert_marked(&config, "policy.txt");

    let config = with_policy(
        &["authorize"],
        "policy authorize { reply := { Class = a } }",
    );
    assert!(warnings(&config).is_empty());
    let config = config.users("bob\n\tFilter-Id = staff");
    assert_eq!(warnings(&config), ["reply-replaced policy.txt:1"]);
    assert_contains(&config.check().output, "`files` in authorize");
}

#[test]
fn an_early_return_is_reported_only_in_the_syntax_of_the_original() {
    let text = "policy authorize {
        if (User-Name == root) {
            return reject     #! early-return
        }
        reply .= {
            Filter-Id = a
        }
        if (Class) {
            return ok
        }
        print done
        return ok
    }";
    assert_marked(&with_policy(&["authorize"], text), "policy.txt");
    let ours = text.replace(".= {\n", ".= {");
    assert!(warnings(&with_policy(&["authorize"], &ours)).is_empty());
}

#[test]
fn an_entry_is_hidden_only_by_one_that_always_ends_the_search() {
    let config = Config::new().users(
        "alice NAS-Port == 1    #! hidden-entry
bob NAS-Port == 1
bob Group-Name := staff
\tFall-Through = Yes
bob Auth-Type = Accept
Bob
bob                     #! hidden-entry
DEFAULT Suffix == .ppp
DEFAULT
\tFall-Through = Yes
carol
DEFAULT Auth-Type := Reject
dave                    #! hidden-entry
DEFAULT                 #! hidden-entry",
    );
    assert_marked(&config, "users");
}

#[test]
fn a_reply_item_is_repeated_only_if_a_value_is_lost() {
    let config = Config::new().users(
        "bob Group-Name := a, Group-Name := b   #! repeated-item
\tFilter-Id = a, Filter-Id = b, Tunnel-Type:1 = VLAN, Tunnel-Type:2 = VLAN,
\tIdle-Timeout = 1, Idle-Timeout = 2          #! repeated-item",
    );
    assert_marked(&config, "users");
}

#[test]
fn entries_that_do_not_do_what_they_seem_to() {
    let config = Config::new().users(
        r#"a User-Password := pw                         #! misplaced-item
b User-Password == pw                                    #! misplaced-item
c User-Password == pw, Auth-Type := Accept
d Login-Time == Wk                                       #! misplaced-item
e Expiration == "1 Jan 2031"
    Expiration := "1 Jan 2031"                           #! misplaced-item
f Login-Time := "Weekdays"                               #! bad-login-time
"CORP\100234"                                            #! name-escape
"CORP\tess" LDAP-Group == "CORP\teachers"                #! name-escape
DEFAULT Group-Name == blocked, Auth-Type := Reject       #! group-list
DEFAULT Cisco-AVPair != "ssid=staff"                     #! several-values
DEFAULT Cisco-AVPair == "ssid=staff", LDAP-Group != a"#,
    );
    assert_marked(&config, "users");
}

#[test]
fn a_test_of_one_value_among_several() {
    let text = r#"policy authorize {
        if (control:Group-Name == "blocked") { }         #! several-values
        if (!(control:Group-Name =~ "^a")) { }           #! several-values
        if (control:Group-Name == &User-Name) { }        #! several-values
        if (control:Group-Name[*] != "staff") { }        #! several-values
        if ("%{LDAP-Group}" == "staff") { }              #! several-values
        if (Cisco-AVPair == "ssid=staff") { }            #! several-values
        if (Group-Name[*] == "blocked") { }              #! group-list
        if (control:Group-Name[*] == "blocked" || control:Group-Name[0] == "a") { }
        if (control:Group-Name && LDAP-Group != "staff") { }
        if ("%{control:Group-Name[*]}" =~ "a") { }
        reply ^.= (reply:Cisco-AVPair == "a=b") { Class = a }
    }"#;
    assert_marked(&with_policy(&["authorize"], text), "policy.txt");
}

#[test]
fn a_filter_in_a_policy_needs_something_to_filter() {
    let text = r#"policy authorize {
        reply = { Session-Timeout == 5 }                 #! empty-filter
        reply = { Class =~ "a" }                         #! empty-filter
        control = { Auth-Type == Reject }                #! empty-filter
        reply = { Filter-Id += a, Idle-Timeout <= 5, Class !* ANY }
        reply = { Filter-Id != b }
    }
    policy post-auth {
        reply = { Filter-Id == a }
        reply = { Class = a, Idle-Timeout == 5 }         #! empty-filter
    }
    policy post-proxy {
        reply = { Tunnel-Type !* ANY }                   #! empty-filter
        proxy-reply = { Tunnel-Type == VLAN }
    }"#;
    let config = with_policy(&["authorize", "post-auth", "post-proxy"], text);
    assert_marked(&config, "policy.txt");
}

#[test]
fn an_attribute_filter_needs_something_to_filter() {
    for (sections, expected) in [
        ("sections.post-auth = ['policy', 'trim']", &[][..]),
        ("sections.post-auth = ['trim', 'policy']", &["empty-filter"]),
        (
            "sections.post-auth = ['policy']\nsections.post-proxy-fail = ['trim']",
            &["empty-filter"],
        ),
        (
            "sections.post-auth = ['policy']\nsections.authorize = ['files', 'trim']",
            &["empty-filter"],
        ),
    ] {
        let config = Config::new()
            .policy("policy post-auth { reply = { Class = a } }")
            .file("attrs", "DEFAULT\n\tReply-Message =* ANY\n")
            .toml("modules.trim.type = 'attr_filter'")
            .toml(sections);
        assert_eq!(warnings(&config), expected, "{sections}");
    }
}

#[test]
fn authorize_needs_a_way_to_authenticate() {
    for (site, count) in [
        ("authorize = ['files']", 0),
        ("authorize = ['files', 'pap'], authenticate = ['pap']", 0),
        ("authorize = ['files', 'pap']", 1),
        (
            "authorize = ['files', 'chap', 'mschap', 'pap'], authenticate = ['pap']",
            2,
        ),
        (
            "authorize = ['preprocess', 'pap'], authenticate = ['pap']",
            1,
        ),
        ("authorize = ['files'], implicit_authentication = false", 1),
    ] {
        let config = Config::new().toml(format!("sites.other = {{ {site} }}"));
        assert_eq!(
            warnings(&config),
            vec!["no-authentication"; count],
            "{site}"
        );
    }
}

#[test]
fn unused_modules_pools_and_home_servers() {
    let config = with_policy(
        &["authorize"],
        "policy authorize { module a print \"%{b:1}\" }",
    )
    .toml(format!(
        "modules.a = {{ type = 'files' }}
             modules.b = {{ type = 'expr' }}
             modules.c = {{ type = 'files' }}
             modules.expr = {{}}
             modules.spool.site = 'later'
             sites.later.accounting = ['c']
             sections.accounting = ['spool']
             home_servers.one = {{ {HOME} }}
             pools.one.servers = ['one']
             realms.one.pool = 'one'"
    ));
    assert_eq!(warnings(&config), [""; 0]);
    config.merge(format!(
        "modules.d.type = 'files'\n pools.two.servers = ['one']\n home_servers.two = {{ {HOME} }}"
    ));
    let mut found = warnings(&config);
    found.sort();
    assert_eq!(
        found,
        ["unused-home-server", "unused-module", "unused-pool"]
    );
}

#[test]
fn a_pool_that_only_a_policy_names_is_used() {
    let policy = r#"policy authorize { control = { Proxy-To-Realm := "pool:one" } }"#;
    let config = Config::new().file("policy.txt", policy);
    config.merge(format!(
        "modules.policy.filename = 'policy.txt'
         sections.authorize = ['files', 'policy', 'pap']
         home_servers.one = {{ {HOME} }}
         pools.one.servers = ['one']"
    ));
    assert_eq!(warnings(&config), [""; 0]);
}

#[test]
fn files_that_everyone_can_read_may_hold_only_demo_secrets() {
    let config = Config::new().file("nas.secret", SECRET);
    let with_modes = |main, users, secret| {
        config.set_mode(".", 0o755);
        config.set_mode("radiusd.toml", main);
        config.set_mode("users", users);
        config.set_mode("nas.secret", secret);
        warnings_as_is(&config)
    };
    assert_eq!(with_modes(0o640, 0o600, 0o644), [""; 0]);
    assert_eq!(
        with_modes(0o644, 0o644, 0o644),
        ["readable-secret", "readable-secret users:1"]
    );
    let output = config.check().output;
    assert_lacks(&output, &[SECRET, "wonderland"]);

    config.merge("clients.nas.secret = { file = 'nas.secret' }");
    config.write("users", "demo Cleartext-Password := demo-password\n");
    assert_eq!(with_modes(0o644, 0o644, 0o600), [""; 0]);
    assert_eq!(with_modes(0o644, 0o644, 0o604), ["readable-secret"]);
    assert_contains(&config.check().output, "`nas.secret` holds a secret");
}

#[test]
fn a_comment_silences_the_lint_that_it_names() {
    let text = r#"policy authorize { if (Class =~ "\d") { } } # radgate: allow(regex-escape)
        # radgate: allow(dead-branch, unused-policy) for later
        policy a { if (Class && !Class) { } }
        policy b { }    #! unused-policy
        # radgate: allow(dead-branch)
        policy c { }    #! unused-policy"#;
    let config =
        with_policy(&["authorize"], text).users("alice\n# radgate: allow-file(hidden-entry)");
    assert_marked(&config, "policy.txt");
}

#[test]
fn warnings_fail_the_check_only_when_denied_and_do_not_reach_the_server() {
    let config = with_policy(&["authorize"], "policy authorize { }\npolicy spare { }");
    let output = config.check().succeeds();
    assert_contains(&output, "warning[unused-policy]");
    assert_contains(&output, "never called");
    for flags in [&["--deny-warnings"][..], &["--deny-warnings", "--json"]] {
        run(config.command("check").args(flags), "").exits_with(1);
    }
    assert!(!config.start().stop().contains("never called"));
}

#[test]
fn json_gives_errors_too() {
    let config = with_policy(&["authorize"], "policy authorize {\n  return rejct\n}");
    config.set_mode(".", 0o700);
    let expected = json!({
        "version": 1, "ok": false, "errors": 1, "warnings": 0,
        "diagnostics": [{
            "severity": "error", "lint": null, "message": "unknown return code `rejct`",
            "file": "policy.txt", "line": 2, "column": 10, "help": ["did you mean `reject`?"],
        }],
    });
    assert_eq!(report(&config), expected);
    assert_eq!(
        report(&Config::empty())["diagnostics"][0]["file"],
        Value::Null
    );
}

#[test]
fn look_alike_characters_are_named_in_policies() {
    let text = "policy authorize {
        if (User-Name == \"\u{430}dmin\") { return reject } #! lookalike-character
        if (NAS-Identifier =~ \"^core\u{2013}\") { return reject } #! lookalike-character
        if (\"%{Realm}\" == expand \"%{NAS-Port}\u{200b}\") { return reject } #! lookalike-character
        control = { Group-Name += \"net\u{a0}ops\" } #! lookalike-character
        if (User-Name == \"иван\" || User-Name == \"josé\" || User-Name == \"田中\") { return reject }
        if (Filter-Id == \"meant\\302\\240so\") { return reject }
        if (User-Password == \"p\u{430}ss\" || \"%{User-Password}\" =~ \"\u{a0}\") { return reject }
        reply = { Reply-Message = \"It\u{2019}s fine\" }
    }";
    assert_marked(&with_policy(&["authorize"], text), "policy.txt");
}

#[test]
fn look_alike_characters_are_named_in_entries_but_not_in_secrets() {
    let users = "b\u{43e}b Auth-Type := Reject #! lookalike-character
carl Cleartext-Password := \"hush\", Group-Name += \"secretary\u{200b}\" #! lookalike-character
иван Cleartext-Password := \"hush\u{a0}\"
\tCisco-AVPair += \"psk=hush\u{200b}\"";
    let config = Config::new()
        .users(users)
        .file("attrs", "ex\u{430}mple.org\n\tFilter-Id == \"a\u{ad}b\"\n")
        .toml("modules.attr_filter.filename = 'attrs'\nsections.post-proxy = ['attr_filter']");
    let expected = ["attrs:1", "attrs:2", "users:2", "users:3"];
    assert_eq!(
        warnings(&config),
        expected.map(|place| format!("lookalike-character {place}"))
    );
    let output = config.check().succeeds();
    assert_contains(&output, "a Cyrillic letter (U+043E) that looks like `o`");
    assert_lacks(&output, &["hush", "U+00A0"]);
}

#[test]
fn look_alike_characters_are_named_in_the_names_of_the_configuration() {
    let config = Config::new().toml(
        r#"realms."ex\u0430mple.org" = {}
           realms."пример.рф" = {}
           clients."core\u20131" = { address = "192.0.2.1", secret = "a long hush\u00a0secret", tags = ["env:prod\u200b"] }"#,
    );
    assert_eq!(warnings(&config), ["lookalike-character"; 3]);
    let output = config.check().succeeds();
    for name in ["U+0430", "U+2013", "U+200B"] {
        assert_contains(&output, name);
    }
    assert_lacks(&output, &["hush", "U+00A0"]);
}

#[test]
fn a_directory_needs_a_bind_or_a_password_that_it_can_read() {
    for (more, count) in [
        ("", 1),
        ("sections.authenticate = ['ldap']", 0),
        ("sections.authorize = ['files', 'ldap']", 0),
        ("modules.ldap.password_attribute = 'userPassword'", 0),
    ] {
        let config = Config::new()
            .toml("modules.ldap = { url = 'ldap://127.0.0.1', base_dn = 'dc=example' }")
            .toml("sections.authorize = ['ldap', 'files']")
            .toml(more);
        assert_eq!(
            warnings(&config),
            vec!["no-authentication"; count],
            "{more}"
        );
    }
}
