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

#[test]
fn it_imports_and_runs_with_its_rlm_policy_file() {
    let to = Config::empty();
    let from = Config::empty()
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
        .file("modules/policy~", "not read {")
        .file("policy.txt", POLICY)
        .users("");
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
