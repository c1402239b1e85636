//! Between a real radclient and a real FreeRADIUS.

use crate::support::*;

const USERS: &str = r#"
bob Cleartext-Password := "a password of more than sixteen octets"
	Tunnel-Password:1 = "a tunnel password of three blocks",
	Cisco-AVPair = "shell:priv-lvl=15",
	MS-MPPE-Send-Key = 0x000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f,
	Lucent-Max-Shared-Users = 3
"#;

#[test]
fn logins_are_proxied_with_hidden_and_vendor_attributes() {
    let home = FreeRadius::start(USERS);
    let server = Config::new().toml(home.realm()).start();
    let expected: Vec<_> = USERS
        .lines()
        .skip(2)
        .map(|line| line.trim_matches(['\t', ',']))
        .collect();
    for method in ["User-Password", "CHAP-Password"] {
        let login = |password| {
            let request = format!("User-Name = bob@example.com, {method} = '{password}'");
            server.radclient().auth(&request)
        };
        login("a password of more than sixteen octets").assert_is("Access-Accept", &expected);
        assert_eq!(login("wrong").code, "Access-Reject");
    }
}

#[test]
fn accounting_is_proxied() {
    let home = FreeRadius::start("");
    let server = Config::new().toml(home.realm()).start();
    let record = "User-Name = bob@example.com, Acct-Status-Type = Stop, Acct-Session-Id = s1, \
                  Acct-Input-Gigawords = 2, Cisco-AVPair = 'a=b'";
    server
        .radclient()
        .acct(record)
        .assert_is("Accounting-Response", &[]);
    let stored = home.config.read("detail");
    for line in [
        r#"User-Name = "bob""#,
        "Acct-Input-Gigawords = 2",
        r#"Cisco-AVPair = "a=b""#,
    ] {
        assert_contains(&stored, line);
    }
}

#[test]
fn its_detail_reader_consumes_our_file_while_we_write() {
    let server = Config::new().with_detail().start();
    let nas = server.acct_nas();
    let more = [
        attr(USER_NAME, "zoë \"the\\quoted\"\n"),
        attr(CLASS, b"\0\xff"),
        vsa(CISCO, attr(1, "a=b")),
        integer(EVENT_TIMESTAMP, 1_700_000_000),
    ];
    let store = |session: &String| nas.expect(&nas.record(session, &more), ACCT_RESPONSE);
    let sessions: Vec<_> = (0..20).map(|n| format!("s{n}")).collect();
    let (earlier, later) = sessions.split_at(10);
    for session in earlier {
        store(session);
    }
    let ours = server.config.records(DETAIL).remove(0);

    let path = server.config.path(DETAIL);
    let listen = format!(
        "listen {{\n type = detail\n filename = {}\n load_factor = 100\n poll_interval = 1\n}}",
        path.display()
    );
    let reader = FreeRadius::start_with("", &listen);
    for session in later {
        store(session);
    }
    wait_until("FreeRADIUS has stored every record", || {
        let stored = std::fs::read_to_string(reader.config.path("detail")).unwrap_or_default();
        stored.contains("\"s19\"") && stored.ends_with("\n\n")
    });
    assert_eq!(reader.config.sessions("detail"), sessions);
    let theirs = reader.config.records("detail").remove(0);
    for name in [
        "User-Name",
        "Class",
        "Cisco-AVPair",
        "Event-Timestamp",
        "Acct-Status-Type",
    ] {
        assert_eq!(theirs[name], ours[name]);
    }
}
