//! A directory laid out as 2.x had it, with its sections outside any `server`.

use super::*;

const MAIN: &str = "
raddbdir = /etc/raddb
confdir = ${raddbdir}
bind_address = 127.0.0.1
security {
    reject_delay = 0
}
$INCLUDE clients.conf
modules {
    $INCLUDE ${confdir}/modules/
}
authorize {
    files
    policy
    pap
}
authenticate {
    Auth-Type PAP {
        pap
    }
}
";
const POLICY: &str = r#"
policy authorize {
    if (NAS-Identifier == "closed") {
        return reject
    }
    reply .= {
        Filter-Id = "of-%{User-Name}"
    }
}
"#;

fn old_directory(to: &Config, policy: &str) -> Config {
    Config::empty()
        .file("radiusd.conf", format!("port = {}{MAIN}", to.auth))
        .file(
            "clients.conf",
            format!("client 127.0.0.0/8 {{\n secret = {SECRET}\n shortname = lab\n}}"),
        )
        .file("modules/pap", "pap {\n auto_header = no\n}")
        .file(
            "modules/files",
            "files {\n usersfile = ${confdir}/users\n compat = no\n}",
        )
        .file(
            "modules/policy",
            "policy {\n filename = ${confdir}/policy.txt\n}",
        )
        .file(
            "modules/sql_log",
            "sql_log {\n Stop = \"closed twice\"\"\n}",
        )
        .file("modules/policy~", "not read {")
        .file("policy.txt", policy)
        .users("")
}

#[test]
fn it_imports_and_runs_with_its_rlm_policy_file() {
    let to = Config::empty();
    let from = old_directory(&to, POLICY);
    assert_contains(&import(&from, &to), "FreeRADIUS 2.x");
    assert_loads(&to);
    let listeners = &settings(&to)["listen"];
    assert_eq!(
        listeners[1]["address"],
        format!("127.0.0.1:{}", to.auth.number + 1).into()
    );

    // The port after ours may be another test's.
    to.merge(format!("listen = [{}]", listeners[0]));
    let server = to.start();
    let log_in = |more: &str| {
        server
            .radclient()
            .auth(&format!("User-Name = alice, {more}"))
    };
    log_in("User-Password = wonderland").assert_is("Access-Accept", &["Filter-Id = \"of-alice\""]);
    assert_eq!(log_in("User-Password = wrong").code, "Access-Reject");
    assert_eq!(
        log_in("User-Password = wonderland, NAS-Identifier = closed").code,
        "Access-Reject"
    );
}

#[test]
fn a_return_that_now_skips_a_refusal_blocks() {
    let imported = |code: &str, rest: &str| {
        let to = Config::empty();
        let policy =
            format!("policy authorize {{\nif (NAS-Port == 1) {{\nreturn {code}\n}}\n{rest}\n}}\n");
        import(&old_directory(&to, &policy), &to);
        assert_contains(&to.read("IMPORT.md"), "`policy.txt:3`: this `return`");
        to
    };
    let refusal = "control .= {\nAuth-Type := Reject\n}";
    for rest in [refusal, "if (NAS-Port-Id == \"x\") {\nreturn reject\n}"] {
        imported("ok", rest).assert_refused(&["carried on at line 5"]);
    }
    assert_loads(&imported("ok", "reply .= {\nIdle-Timeout = 1\n}"));
    assert_loads(&imported("reject", refusal));
}
