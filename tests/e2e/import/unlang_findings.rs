//! What `radgate import` makes of unlang that it does not simply translate.

use super::unlang::{import_anew, raddb, serve};
use super::*;

fn sections(config: &Config) -> Table {
    settings(config)["sections"].as_table().unwrap().clone()
}

#[test]
fn what_could_let_someone_in_fails_check() {
    for (unlang, cause) in [
        ("foreach &No-Such-List {\nreject\n}", "No-Such-List"),
        ("if (`%{Class}` == 'no') {\nreject\n}", "this command"),
        ("if (Department == 'x') {\nreject\n}", "Department"),
        ("break", "break"),
        ("redundant {\n}", "no member"),
        ("if (\"%{redis:GET x}\") {\nreject\n}", "%{redis:...}"),
        ("if (&User-Name =~ /(.)\\1/) {\nreject\n}", "back-reference"),
        ("if (&User-Name =~ /^(?!a)/) {\nreject\n}", "look-around"),
        ("if (&No-Such-Thing) {\nreject\n}", "No-Such-Thing"),
        ("if (&LDAP-Group == 'out') {\nreject\n}", "LDAP-Group"),
        ("if (&Group == 'out') {\nreject\n}", "Unix groups"),
        (
            "update { \n&reply:No-Such-Role := 'guest'\n}",
            "No-Such-Role",
        ),
        (
            "if (&session-state:TLS-Cert-Issuer) {\nreject\n}",
            "request list",
        ),
        ("update control {\n&EAP-Type := TLS\n}", "EAP-Type"),
        ("if (&Module-Failure-Message) {\nreject\n}", "rejected"),
        ("if (\"%{client:secret}\" == 'x') {\nreject\n}", "a secret"),
        ("no_such_module", "no_such_module"),
    ] {
        let (imported, report) = import_anew(&raddb(&format!("authorize {{\n{unlang}\n}}"), ""));
        assert_contains(&report, cause);
        assert_contains(&report, "site.conf:");
        assert_eq!(imported.check().code, Some(1), "{unlang}");
        assert_contains(&imported.read("sites/default.txt"), "# Not imported from");
    }
}

#[test]
fn a_reject_in_any_round_of_a_loop_counts_and_the_report_says_so() {
    let site = "authorize {
        update control {
            &Auth-Type := Accept
        }
        foreach &Filter-Id {
            if (\"%{Foreach-Variable-0}\" == 'barred') {
                reject
            }
            ok
        }
    }";
    let imported = import_anew(&raddb(site, "")).0;
    assert_contains(&imported.read("IMPORT.md"), "ends this `foreach`");
    let server = serve(imported);
    for (first, code) in [("barred", "Access-Reject"), ("fine", "Access-Accept")] {
        let login = format!("User-Name = ann, Filter-Id = {first}, Filter-Id = last");
        server.radclient().auth(&login).assert_is(code, &[]);
    }
}

#[test]
fn a_bare_variable_of_the_environment_is_compared_as_text() {
    let site = "authorize {
        update control {
            &Auth-Type := Accept
        }
        if ($ENV{REGION} == \"far-north\") {
            reject
        }
    }";
    for (region, code) in [("far-north", "Access-Reject"), ("south", "Access-Accept")] {
        let (from, to) = (raddb(site, ""), Config::empty());
        let mut command = import_command(from.directory(), to.directory());
        run(command.env("REGION", region), "").succeeds();
        let answer = serve(to).radclient().auth("User-Name = ann");
        answer.assert_is(code, &[]);
    }
}

#[test]
fn a_command_in_backticks_finds_the_request_in_its_environment() {
    let site = r#"authorize {
        update control {
            &Auth-Type := Accept
        }
        if (`/usr/bin/printenv NAS_PORT` == "7") {
            reject
        }
        update {
            &reply: += `/bin/echo Idle-Timeout = %{NAS-Port}`
        }
    }"#;
    let server = serve(import_anew(&raddb(site, "")).0);
    let login = |port| format!("User-Name = ann, NAS-Port = {port}");
    let answer = server.radclient().auth(&login(7));
    answer.assert_is("Access-Reject", &[]);
    let answer = server.radclient().auth(&login(8));
    answer.assert_is("Access-Accept", &["Idle-Timeout = 8"]);
}

#[test]
fn each_test_of_groups_has_its_own_look_up() {
    let test = "if (&SQL-Group == 'blocked') {\nreject\n}";
    let from = raddb(&format!("authorize {{\n{test}\nok\n{test}\n}}"), "");
    let sql = "sql {\ndriver = rlm_sql_postgresql\n}\npap {";
    let main = from.read("radiusd.conf").replace("pap {", sql);
    let imported = import_anew(&from.file("radiusd.conf", main)).0;
    let policy = imported.read("sites/default.txt");
    assert_eq!(policy.matches("find-groups sql").count(), 2, "{policy}");
}

#[test]
fn a_test_that_is_left_out_stays_as_a_comment() {
    let site = "authorize {\nif (&No-Such-Thing == 1) {\nreject\n}\n}";
    let policy = import_anew(&raddb(site, "")).0.read("sites/default.txt");
    assert_contains(&policy, "#     if (&No-Such-Thing == 1) {\n");
}

#[test]
fn the_proxy_lists_cannot_be_tested_in_post_auth() {
    let site = "post-auth {\nif (&proxy-reply:Class) {\nreject\n}\n}";
    import_anew(&raddb(site, ""))
        .0
        .assert_refused(&["proxy-reply is empty"]);
}

#[test]
fn what_lets_nobody_in_is_only_reported() {
    let site = "authorize {
        update reply {
            &Reply-Message := \"%{nexttime:1h}\"
            &Idle-Timeout := 9
        }
        files
        pap
    }
    authenticate {
        pap
    }
    accounting {
        no_such_module
    }";
    let (imported, report) = import_anew(&raddb(site, ""));
    assert_contains(&report, "%{nexttime:...}");
    assert_contains(&report, "no_such_module");
    let server = serve(imported);
    let answer = server
        .radclient()
        .auth("User-Name = ann, User-Password = right");
    answer.assert_is("Access-Accept", &["Idle-Timeout = 9"]);
}

#[test]
fn a_reject_can_be_given_its_reason() {
    let site = "authorize {
        if (&User-Name == 'own') {
            update request {
                &Module-Failure-Message := 'not today'
            }
            reject
        }
        files
        pap
    }
    authenticate {
        pap
    }
    post-auth {
        Post-Auth-Type REJECT {
            update reply {
                &Idle-Timeout !* ANY
                &Reply-Message := \"%{session-state:Module-Failure-Message}\"
            }
        }
    }";
    let server = serve(import_anew(&raddb(site, "")).0);
    for (name, reason) in [("ann", "pap: wrong password"), ("own", "not today")] {
        let login = format!("User-Name = {name}, User-Password = wrong");
        let message = format!("Reply-Message = \"{reason}\"");
        let answer = server.radclient().auth(&login);
        answer.assert_is("Access-Reject", &[&message]);
    }
}

#[test]
fn differences_in_accounting_are_reported() {
    let site = "accounting {
        redundant {
            noop
            ok
        }
        Acct-Type rare {
            noop
        }
    }";
    let report = import_anew(&raddb(site, "")).0.read("IMPORT.md");
    assert_contains(&report, "tries its next member only after `fail`");
    assert_contains(&report, "even if its `Acct-Type` gives `noop`");
}

#[test]
fn calls_alone_become_a_list() {
    let site = "authorize {
        filter_username
        -sql
        redundant {
            files
            ok
        }
        pap {
            updated = return
            noop = reject
        }
    }
    authenticate {
        Auth-Type PAP {
            pap
        }
        pap
    }";
    let (imported, _) = import_anew(&raddb(site, &stock_file("policy.d/filter")));
    let expected = toml::toml! {
        authorize = [
            "filter_username",
            { redundant = ["files", "ok"] },
            { module = "pap", updated = "return", noop = "reject" },
        ]
        authenticate = ["pap"]
        implicit_authentication = false
    };
    assert_eq!(sections(&imported), expected);
    let client = serve(imported);
    let login = |name: &str| {
        let request = format!("User-Name = \"{name}\", User-Password = right");
        client.radclient().auth(&request).code
    };
    assert_eq!(login("ann"), "Access-Accept");
    assert_eq!(login("a nn"), "Access-Reject");
    client.wait_for_log("policy.d/filter_username.txt");
}

#[test]
fn a_stock_policy_is_replaced_only_while_it_is_unchanged() {
    let site = "post-auth {\nremove_reply_message_if_eap\nok\n}";
    let stock = stock_file("policy.d/eap");
    let (imported, _) = import_anew(&raddb(site, &stock.replace('\t', "  ")));
    assert_eq!(sections(&imported)["post-auth"], vec!["ok"].into());

    let (imported, _) = import_anew(&raddb(site, &stock.replace("Reply-Message", "Filter-Id")));
    let policy = imported.read("policy.d/remove_reply_message_if_eap.txt");
    assert_contains(&policy, "Filter-Id !* ANY");
}

#[test]
fn policies_that_call_without_end_are_refused() {
    let doubling = (0..40).map(|level| format!("p{level} {{\np{0}\np{0}\n}}\n", level + 1));
    for (policies, cause) in [
        ("p0 {\np1\n}\np1 {\np0\n}".to_owned(), "calls itself"),
        (String::from_iter(doubling) + "p40 {\nok\n}", "limit of"),
    ] {
        let (imported, report) = import_anew(&raddb("authorize {\np0\n}", &policies));
        assert_contains(&report, cause);
        assert_eq!(imported.check().code, Some(1));
    }
}

#[test]
fn version_2_goes_on_after_an_absent_attribute() {
    let site = r#"authorize {
        if ((Connect-Info == "a") || (User-Name =~ /^(.+)\\.guest$/)) {
            update config {
                Auth-Type := Accept
            }
            update reply {
                Reply-Message = "%{1} %{Connect-Info:-none} %{expr:1 + 2 * 3}"
            }
        }
    }"#;
    let original = raddb(site, "");
    let main = original
        .read("radiusd.conf")
        .replace("correct_escapes = true", "");
    original.write("radiusd.conf", main.replace("server default {", "server {"));
    original.write("modules/empty", "");
    let server = serve(import_anew(&original).0);
    let answer = server.radclient().auth("User-Name = \"ann.guest\"");
    answer.assert_is("Access-Accept", &["Reply-Message = \"ann none 9\""]);
}

#[test]
fn only_their_owner_can_read_the_policies() {
    let (imported, _) = import_anew(&raddb("authorize {\nif (&Class) {\np\n}\n}", "p {\nok\n}"));
    for name in ["sites/default.txt", "policy.d/p.txt"] {
        assert_eq!(imported.mode(name), 0o600, "{name}");
    }
}
