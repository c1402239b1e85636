use data_encoding::BASE64;

use super::*;

fn groups_of_bob(slapd: &Slapd, settings: &str) -> Vec<String> {
    let config = config(slapd).replying("[%{control:Group-Name[*]}]");
    let server = config
        .toml(format!("[modules.ldap.groups]\n{settings}"))
        .start();
    let text = login(&server, "bob", "builder", ACCEPT).text(REPLY_MESSAGE);
    let mut names: Vec<_> = text
        .trim_matches(['[', ']'])
        .lines()
        .map(String::from)
        .collect();
    names.sort();
    names
}

#[test]
fn each_method_finds_its_groups() {
    let ldif = [
        ldap_person(
            "bob",
            "builder",
            &format!(
                "memberOf: cn=listed,ou=groups,{LDAP_BASE}\nmemberOf: {}",
                ldap_dn("staff")
            ),
        ),
        ldap_group("staff", &["bob", "world"]),
        ldap_group("company", &["staff"]),
        ldap_group("world", &["company"]),
        ldap_group("others", &["radius"]),
        format!(
            "dn: cn=unix,{LDAP_BASE}\nobjectClass: posixGroup\ncn: unix\ngidNumber: 7\nmemberUid: bob\n\n"
        ),
        format!("dn: ou=groups,{LDAP_BASE}\nobjectClass: organizationalUnit\nou: groups\n\n"),
    ];
    let slapd = Slapd::start(&ldif.concat());
    let groups = |settings| groups_of_bob(&slapd, settings);
    assert_eq!(groups(""), ["listed", "staff", "unix"]);
    assert_eq!(
        groups("method = 'nested'"),
        ["company", "listed", "staff", "unix", "world"]
    );
    assert_eq!(groups("method = 'member-of'"), ["listed", "staff"]);
    assert_eq!(
        groups("base_dn = 'OU=Groups,dc=example,dc=org'"),
        ["listed"]
    );
    assert!(groups("method = 'none'").is_empty());
    // slapd lacks the rule, so it finds nothing by it.
    assert_eq!(groups("method = 'in-chain'"), ["listed", "staff"]);
    slapd.wait_for_log("filter=\"(|(?");
}

#[test]
fn the_primary_group_is_found_by_its_sid() {
    let sid = |number: u32| {
        let domain = b"\x01\x03\0\0\0\0\0\x05\x15\0\0\0()*\\";
        BASE64.encode(&[&domain[..], &number.to_le_bytes()].concat())
    };
    let ldif = [
        ldap_person(
            "bob",
            "builder",
            &format!("objectSid:: {}\nprimaryGroupID: 513", sid(1105)),
        ),
        format!(
            "dn: cn=Domain Users,{LDAP_BASE}\nobjectClass: device\nobjectClass: extensibleObject\n\
             cn: Domain Users\nobjectSid:: {}\n\n",
            sid(513)
        ),
        ldap_group("wifi", &["Domain Users"]),
    ];
    let slapd = Slapd::start(&ldif.concat());
    assert_eq!(
        groups_of_bob(&slapd, "method = 'nested'"),
        ["Domain Users", "wifi"]
    );
}

#[test]
fn policies_and_the_users_file_compare_all_groups() {
    let ldif = [
        bob(),
        ldap_person("loner", "pw", ""),
        ldap_person("faker", "pw", ""),
        ldap_group("staff", &["bob"]),
        ldap_group("vlan-20", &["bob"]),
        ldap_group(&ldap_dn("staff"), &["faker"]),
    ];
    let policy = r#"policy post-auth {
        if (LDAP-Group == "STAFF" && LDAP-Group == "vlan-20") { reply = { Reply-Message += "both" } }
        if (LDAP-Group == "cn=staff,dc=example,dc=org") { reply = { Reply-Message += "dn" } }
        if (LDAP-Group =~ "^vlan-([0-9]+)") { reply = { Reply-Message += "%{1}" } }
        if (LDAP-Group != "vlan-20") { reply = { Reply-Message += "outside" } }
    }"#;
    let slapd = Slapd::start(&ldif.concat());
    let config = config(&slapd)
        .users("DEFAULT LDAP-Group = \"vlan-20\"\n\tFilter-Id = member\nDEFAULT LDAP-Group != staff\n\tFilter-Id = guest")
        .policy(policy)
        .toml("sections.post-auth = ['policy']");
    assert_lacks(&config.check().succeeds(), &["never be taken"]);
    let server = config.start();
    let reply = login(&server, "bob", "builder", ACCEPT);
    assert_eq!(reply.all(REPLY_MESSAGE), [&b"both"[..], b"dn", b"20"]);
    assert_eq!(reply.text(FILTER_ID), "member");
    for name in ["loner", "faker"] {
        let reply = login(&server, name, "pw", ACCEPT);
        assert_eq!(reply.all(REPLY_MESSAGE), [b"outside"]);
        assert_eq!(reply.text(FILTER_ID), "guest");
    }
}

#[test]
fn groups_that_cannot_all_be_read_fail_the_login() {
    let mut ldif = bob() + &ldap_person("deep", "pw", "") + &ldap_group("level0", &["deep"]);
    for level in 1..20 {
        let below = format!("level{}", level - 1);
        ldif += &ldap_group(&format!("level{level}"), &[&below]);
    }
    for number in 0..1001 {
        ldif += &ldap_group(&format!("group{number}"), &["bob"]);
    }
    let slapd = Slapd::start(&ldif);
    let server = config(&slapd)
        .toml("modules.ldap.groups.method = 'nested'")
        .start();
    login(&server, "bob", "builder", REJECT);
    assert_contains(
        &server.wait_for_log("cannot find the groups of cn=bob"),
        "sizeLimitExceeded",
    );
    login(&server, "deep", "pw", REJECT);
    server.wait_for_log("nested more than 16 deep");
    server.reload_with("modules.ldap.groups.base_dn = 'ou=gone,dc=example,dc=org'");
    login(&server, "deep", "pw", REJECT);
    server.wait_for_log("noSuchObject");
}

#[test]
fn a_chain_of_groups_may_lead_through_groups_that_do_not_count() {
    let counted = |name: &str, member: &str| {
        let member = ldap_dn(member);
        format!(
            "dn: cn={name},ou=groups,{LDAP_BASE}\nobjectClass: groupOfNames\nmember: {member}\n\n"
        )
    };
    let listed = format!("memberOf: {}", ldap_dn("listed"));
    let ldif = [
        format!("dn: ou=groups,{LDAP_BASE}\nobjectClass: organizationalUnit\nou: groups\n\n"),
        ldap_person("bob", "builder", &listed),
        ldap_group("team", &["bob"]),
        ldap_group("department", &["team"]),
        counted("blocked", "department"),
        counted("guests", "listed"),
    ];
    let slapd = Slapd::start(&ldif.concat());
    let settings = format!("method = 'nested'\nbase_dn = 'ou=groups,{LDAP_BASE}'");
    assert_eq!(groups_of_bob(&slapd, &settings), ["blocked", "guests"]);
}
