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
    let expected: Vec<_> = (USERS.lines().skip(2))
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
