//! Names that a directory takes for one user, and names that only look like a local user's.

use super::*;

#[test]
fn another_realms_user_gets_no_groups_of_a_local_namesake() {
    let slapd = Slapd::start(&(bob() + &ldap_group("staff", &["bob"])));
    let home = Home::accepting("one");
    let config = config(&slapd)
        .proxy_to(&[&home])
        .policy(r#"policy post-auth { reply = { Filter-Id := "[%{control:Group-Name}]" } }"#)
        .toml("sections = { authorize = ['suffix', 'ldap', 'pap'], post-auth = ['policy'] }");
    assert_contains(&config.check().succeeds(), "stripped-realm");

    let config = config.toml("realms.'example.com' = { strip = true, shares_users = false }");
    assert_lacks(&config.check().succeeds(), &["stripped-realm"]);
    let server = config.start();
    let groups = || login(&server, "bob@example.com", "theirs", ACCEPT).text(FILTER_ID);
    assert_eq!(groups(), "[]");
    assert_eq!(home.requests()[0].text(USER_NAME), "bob");

    server.reload_with("realms.'example.com'.shares_users = true");
    assert_eq!(groups(), "[staff]");
}

#[test]
fn an_entry_that_refuses_holds_for_each_spelling_that_the_directory_finds() {
    let slapd = Slapd::start(&(bob() + &ldap_person("carol", "christmas", "")));
    let users = "bob Auth-Type := Reject
carol NAS-Identifier == vpn, Auth-Type := Reject
carol Auth-Type := Accept";
    let server = config(&slapd).users(users).start();
    for name in ["bob", "Bob", "bob ", "ｂob"] {
        login(&server, name, "builder", REJECT);
    }
    let nas = server.nas();
    let at_the_vpn = [attr(NAS_IDENTIFIER, "vpn")];
    nas.expect(&nas.pap("CAROL", "christmas", &at_the_vpn), REJECT);
    login(&server, "CAROL", "christmas", ACCEPT);
    login(&server, "CAROL", "wrong", REJECT);
}

#[test]
fn a_cached_spelling_does_not_escape_a_lockout() {
    let slapd = Slapd::start(&bob());
    let server = config(&slapd)
        .toml(
            "modules = { lockout.max_failures = 1, cache.module = 'ldap' }
             sections.authorize = ['lockout', 'cache', 'pap']
             sections.post-auth = ['lockout']
             sections.post-auth-reject = ['lockout']",
        )
        .start();
    login(&server, "ｂob", "builder", ACCEPT);
    login(&server, "bob", "wrecker", REJECT);
    login(&server, "ｂob", "builder", REJECT);
}

#[test]
fn a_one_time_code_is_not_lost_to_a_spelling_or_to_the_order_of_modules() {
    let slapd = Slapd::start(&ldap_person("tina", "pw", ""));
    let config = config(&slapd)
        .users("tina TOTP-Secret := JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP")
        .toml("modules.totp = {}\nsections.authorize = ['totp', 'files', 'ldap', 'pap']");
    assert_contains(&config.check().succeeds(), "code-before-user");

    let config = config.toml("sections.authorize = ['files', 'ldap', 'totp', 'pap']");
    assert_lacks(&config.check().succeeds(), &["code-before-user"]);
    let server = config.start();
    for name in ["tina", "TINA", "tİna"] {
        login(&server, name, "pw", REJECT);
    }
}
