//! The `ldap` module against a real OpenLDAP.

mod groups;
mod names;
mod servers;

use std::collections::BTreeSet;

use crate::support::*;

fn config(slapd: &Slapd) -> Config {
    Config::new()
        .toml("sections = { authorize = ['ldap', 'files', 'chap', 'pap'], authenticate = ['pap', 'chap', 'ldap'] }")
        .toml(slapd.module())
}

fn bob() -> String {
    ldap_person("bob", "builder", "")
}

/// The connections on which slapd has logged this text.
fn connections(slapd: &Slapd, text: &str) -> BTreeSet<String> {
    let lines = slapd.log_lines(text);
    let words = lines.iter().flat_map(|line| line.split(' '));
    words
        .filter(|word| word.starts_with("conn="))
        .map(String::from)
        .collect()
}

#[test]
fn users_bind_on_pooled_connections_that_never_search_and_outlive_a_reload() {
    let slapd = Slapd::start(&bob());
    let mut server = config(&slapd).start();
    slapd.wait_for_log("SRCH base=\"\"");
    for _ in 0..5 {
        login(&server, "bob", "builder", ACCEPT);
        login(&server, "bob", "wrecker", REJECT);
        login(&server, "nobody", "builder", REJECT);
        server.reload();
    }
    // The first check of the server may still have held a connection when the first login came.
    let service_binds = slapd.log_lines("BIND dn=\"cn=radius,dc=example,dc=org\" method");
    assert!(matches!(service_binds.len(), 1 | 2), "{service_binds:?}");
    let binding = connections(&slapd, "BIND dn=\"cn=bob");
    assert_eq!(binding.len(), 1, "{binding:?}");
    assert!(binding.is_disjoint(&connections(&slapd, " SRCH ")));
    let log = server.stop();
    assert_contains(&log, "wrong password");
    assert!(!log.contains("builder") && !log.contains("service-password"));
}

#[test]
fn a_readable_password_serves_pap_and_chap_and_a_foreign_one_is_left_to_the_directory() {
    let readable = "businessCategory: readable";
    let slapd = Slapd::start(
        &(ldap_person("carol", "christmas", readable)
            + &ldap_person("sam", "{SASL}sam@EXAMPLE", readable)),
    );
    let server = config(&slapd).start();
    login(&server, "carol", "christmas", ACCEPT);
    login(&server, "carol", "easter", REJECT);
    let nas = server.nas();
    nas.expect(&nas.chap("carol", "christmas"), ACCEPT);
    login(&server, "sam", "{SASL}sam@EXAMPLE", REJECT);
    slapd.wait_for_log("BIND dn=\"cn=sam");
    assert!(slapd.log_lines("BIND dn=\"cn=carol").is_empty());
}

#[test]
fn an_empty_password_never_reaches_the_directory() {
    let slapd = Slapd::start(&bob());
    let server = config(&slapd).start();
    for password in ["\0", "\0x", "builder\0x"] {
        login(&server, "bob", password, REJECT);
    }
    server.wait_for_log("the password is empty");
    assert!(slapd.log_lines("BIND dn=\"cn=bob").is_empty());
}

#[test]
fn special_characters_in_names_mean_themselves_in_filters_and_dns() {
    let names = [
        "Doe, Jane",
        "a*",
        "x)(uid=*",
        r"back\slash",
        "#1+2=<3>;\"",
        "zoë",
        "what?",
    ];
    let people: String = names
        .iter()
        .map(|name| ldap_person(name, "pässword", ""))
        .collect();
    let slapd = Slapd::start(&(people + &bob() + &ldap_group("odd", &names)));
    let by_dn = "modules.ldap = { base_dn = 'cn=%{User-Name},dc=example,dc=org', scope = 'base', groups.base_dn = 'dc=example,dc=org' }";
    for settings in ["", by_dn] {
        let server = config(&slapd)
            .replying("[%{LDAP-Group}]")
            .toml(settings)
            .start();
        for name in names {
            assert_eq!(
                login(&server, name, "pässword", ACCEPT).text(REPLY_MESSAGE),
                "[odd]"
            );
        }
        for name in [
            "*",
            "b*",
            "bob)(uid=*",
            r"\62ob",
            "bob\0",
            "bob,dc=example,dc=org",
        ] {
            login(&server, name, "builder", REJECT);
        }
    }
}

#[test]
fn two_matching_entries_or_a_missing_base_let_nobody_in() {
    let slapd = Slapd::start(&(bob() + &ldap_person("twin", "builder", "uid: bob")));
    let server = config(&slapd).users("DEFAULT Auth-Type := Accept").start();
    login(&server, "stranger", "any", ACCEPT);
    login(&server, "bob", "builder", REJECT);
    server.wait_for_log("more than one entry");
    server.reload_with("modules.ldap.base_dn = 'ou=gone,dc=example,dc=org'");
    login(&server, "stranger", "any", REJECT);
    server.wait_for_log("`base_dn` does not exist");
}

#[test]
fn a_referral_beside_the_entry_is_passed_over() {
    let elsewhere = Port::reserve();
    let referral = format!(
        "dn: ou=far,{LDAP_BASE}\nobjectClass: referral\nobjectClass: extensibleObject\nou: far\n\
         ref: ldap://127.0.0.1:{elsewhere}/ou=far,{LDAP_BASE}\n\n"
    );
    let slapd = Slapd::start(&(referral + &bob()));
    login(&config(&slapd).start(), "bob", "builder", ACCEPT);
}

#[test]
fn attributes_are_mapped_without_expansion_and_a_misfit_fails() {
    let more = "title: one\ntitle: %{User-Password}\nroomNumber: 192.0.2.7\ndescription: Session-Timeout := 60";
    let slapd = Slapd::start(
        &(ldap_person("bob", "builder", more) + &ldap_person("eve", "apple", "roomNumber: attic")),
    );
    let server = config(&slapd)
        .toml("[modules.ldap]\nreply_items = 'description'\n\
               attributes = { 'reply:Filter-Id' = 'TITLE', 'reply:Framed-IP-Address' = 'roomNumber' }")
        .start();
    let reply = login(&server, "bob", "builder", ACCEPT);
    assert_eq!(reply.all(FILTER_ID), [&b"one"[..], b"%{User-Password}"]);
    assert_eq!(reply.one(FRAMED_IP_ADDRESS), [192, 0, 2, 7]);
    assert_eq!(reply.integer(SESSION_TIMEOUT), 60);
    login(&server, "eve", "apple", REJECT);
    server.wait_for_log("roomNumber: the value does not fit Framed-IP-Address");
}

#[test]
fn queries_keep_substituted_text_as_text() {
    let slapd = Slapd::start(&(bob() + &ldap_person("who?, me", "pw", "mail: me@example.org")));
    let queries = "[%{ldap:ldap:///%{control:LDAP-UserDN}?mail}|\
                   %{ldap:ldap:///dc=example,dc=org?sn?sub?(uid=%{Calling-Station-Id})}]";
    let server = config(&slapd).replying(queries).start();
    let nas = server.nas();
    for (asked, expected) in [("bob", "[me@example.org|bob]"), ("*", "[me@example.org|]")] {
        let request = nas.pap("who?, me", "pw", &[attr(CALLING_STATION_ID, asked)]);
        assert_eq!(nas.expect(&request, ACCEPT).text(REPLY_MESSAGE), expected);
    }
}

#[test]
fn an_instance_never_binds_to_the_dn_that_another_found() {
    let first = Slapd::start(&(bob() + &ldap_person("robert", "roberts", "")));
    let second = Slapd::start(&ldap_person("robert", "other", "uid: bob"));
    let server = config(&first)
        .toml(
            second
                .module()
                .replace("[modules.ldap]", "[modules.second]\ntype = 'ldap'"),
        )
        .toml("sections.authorize = ['ldap', 'second']")
        .start();
    login(&server, "bob", "roberts", REJECT);
    login(&server, "bob", "builder", ACCEPT);
}

#[test]
fn explain_searches_but_does_not_bind_and_check_contacts_nothing() {
    let slapd = Slapd::start(&bob());
    let config = config(&slapd);
    config.check().succeeds();
    assert!(slapd.log_lines("BIND").is_empty());
    let output = config.explain("User-Name = bob, User-Password = guess");
    assert_contains(&output, "would bind as cn=bob,dc=example,dc=org");
    assert!(slapd.log_lines("BIND dn=\"cn=bob").is_empty());
}

#[test]
fn replay_searches_but_does_not_bind() {
    let slapd = Slapd::start(&(bob() + &ldap_person("carol", "christmas", "title: staff")));
    let new = config(&slapd).toml("modules.ldap.attributes.'reply:Filter-Id' = 'title'");
    let logins = "User-Name = bob, User-Password = builder\n\n\
                  User-Name = carol, User-Password = christmas\n";
    let report = crate::replay::report(&config(&slapd), &new, &[], logins);
    assert_eq!([&report["replayed"], &report["different"]], [2, 1]);
    assert_contains(&report["groups"].to_string(), "staff");
    slapd.wait_for_log("(uid=carol)");
    assert!(slapd.log_lines("BIND dn=\"cn=bob").is_empty());
    assert!(slapd.log_lines("BIND dn=\"cn=carol").is_empty());
}

#[test]
fn mistakes_in_the_settings_are_named() {
    let config = |settings: &str| {
        Config::new()
            .toml("modules.ldap = { url = 'ldap://127.0.0.1', base_dn = 'dc=org' }")
            .toml(format!("[modules.ldap]\n{settings}"))
    };
    for (settings, message) in [
        ("url = 'http://127.0.0.1'", "ldap://HOST[:PORT]"),
        ("url = []", "at least one server"),
        (
            "user_filter = '(uid=%{User-Name}'",
            "the filter is malformed",
        ),
        ("bind_dn = 'cn=radius'", "`bind_password` is missing"),
        ("tls.ca = 'users'", "`tls` has no effect"),
        ("start_tls = true\ntls.ca = 'users'", "holds no certificate"),
        ("groups.metod = 'nested'", "unknown key `metod`"),
        ("attributes.Filtr-Id = 'title'", "unknown attribute"),
    ] {
        config(settings).assert_refused(&[message]);
    }
    assert_contains(
        &config("url = 'ldap://ldap.example.org'").check().output,
        "in clear text",
    );
    config("")
        .users("DEFAULT LDAP-Group < a")
        .assert_refused(&["groups cannot be compared with `<`"]);
}
