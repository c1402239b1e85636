use super::*;

const LDAP_SECTIONS: &str = "authorize {\n ldap\n files\n pap\n}\nauthenticate {\n pap\n}\n";
const READABLE: &str = "businessCategory: readable";
const PASSWORD: &str = "control:Password-With-Header += 'userPassword'";

/// An ldap instance that finds the people of `slapd`, and has `more` settings.
fn ldap(slapd: &Slapd, more: &str) -> String {
    format!(
        "{FILES}ldap {{\n server = 127.0.0.1\n port = {}\n identity = 'cn=radius,{LDAP_BASE}'\n\
         password = service-password\n base_dn = '{LDAP_BASE}'\n\
         user {{\n filter = \"(cn=%{{User-Name}})\"\n}}\n\
         options {{\n res_timeout = 20\n}}\n{more}\n}}\n",
        slapd.port
    )
}

#[test]
fn only_the_groups_that_the_filters_found_count() {
    let people = ["bob", "eve"].map(|name| ldap_person(name, "pw", READABLE));
    let groups = ldap_group("gone", &["eve"]) + &ldap_group("other", &["bob"]);
    let slapd = Slapd::start(&(people.concat() + &groups));
    let more = format!(
        "update {{\n {PASSWORD}\n}}\n group {{\n filter = '(!(cn=other))'\n\
         membership_filter = \"(member=%{{control:Ldap-UserDn}})\"\n}}"
    );
    let spaced = ldap_dn("gone").replace(',', ", ");
    let users = format!(
        "DEFAULT LDAP-Group == other, Auth-Type := Reject\n\
         DEFAULT LDAP-Group == \"{spaced}\", Auth-Type := Reject\n"
    );
    let moved = Move::new(&ldap(&slapd, &more), LDAP_SECTIONS);
    let server = moved.file("users", users).imported().start();
    login(&server, "bob", "pw", ACCEPT);
    login(&server, "bob", "wrong", REJECT);
    login(&server, "eve", "pw", REJECT);
}

#[test]
fn the_directorys_certificate_is_verified_only_if_it_was() {
    let (authority, other) = (Authority::new(), Authority::new());
    let people = ldap_person("bob", "pw", READABLE);
    let slapd = Slapd::start_with_tls(&people, &authority.issue("ldap.example"));
    let Identity {
        certificate,
        key,
        ca,
    } = authority.issue("radius.example");
    let wrong_ca = other.issue("x").ca;
    for (trusted, requirement, code) in [
        (&wrong_ca, "allow", ACCEPT),
        (&wrong_ca, "demand", REJECT),
        (&ca, "demand", ACCEPT),
    ] {
        let more = format!(
            "update {{\n {PASSWORD}\n}}\n tls {{\n start_tls = yes\n ca_path = ${{cadir}}\n\
             certificate_file = {certificate}\n private_key_file = {key}\n require_cert = {requirement}\n}}"
        );
        let moved = Move::new(&ldap(&slapd, &more), LDAP_SECTIONS);
        let config = moved
            .file("certs/0123abcd.0", fs::read(trusted).unwrap())
            .imported();
        let is_warned_of = config.check().output.contains("could pose as it");
        assert_eq!(is_warned_of, requirement == "allow");
        login(&config.start(), "bob", "pw", code);
    }
}

#[test]
fn a_windows_name_still_finds_the_entry_that_refuses_it() {
    let people = ["bob", "eve"].map(|name| ldap_person(name, "pw", READABLE));
    let slapd = Slapd::start(&(people.concat() + &ldap_group("gone", &["eve"])));
    let groups = "group {\n membership_filter = \"(member=%{control:Ldap-UserDn})\"\n}";
    let module = ldap(&slapd, groups).replace("%{User-Name}", "%{mschap:User-Name}");
    let users = "DEFAULT LDAP-Group == gone, Auth-Type := Reject\nDEFAULT Auth-Type := Accept\n";
    let moved = Move::new(&module, LDAP_SECTIONS).file("users", users);
    let server = moved.imported().start();
    login(&server, "CORP\\bob", "pw", ACCEPT);
    login(&server, "CORP\\eve", "pw", REJECT);
    login(&server, "corp.example.org\\eve", "pw", REJECT);
}

#[test]
fn unlang_still_refuses_whoever_is_not_in_a_group() {
    let people = ["bob", "eve"].map(|name| ldap_person(name, "pw", READABLE));
    let slapd = Slapd::start(&(people.concat() + &ldap_group("staff", &["bob"])));
    let more = format!(
        "update {{\n {PASSWORD}\n}}\n\
         group {{\n membership_filter = \"(member=%{{control:Ldap-UserDn}})\"\n}}"
    );
    let test = " if (&LDAP-Group != 'staff') {\n reject\n}\n";
    let sections = LDAP_SECTIONS.replace(" files\n", test);
    let server = Move::new(&ldap(&slapd, &more), &sections)
        .imported()
        .start();
    login(&server, "bob", "pw", ACCEPT);
    login(&server, "eve", "pw", REJECT);
}

#[test]
fn groups_are_found_for_a_test_that_comes_before_the_module() {
    let people = ["bob", "eve"].map(|name| ldap_person(name, "pw", READABLE));
    let slapd = Slapd::start(&(people.concat() + &ldap_group("gone", &["eve"])));
    let module = ldap(
        &slapd,
        &format!(
            "update {{\n {PASSWORD}\n}}\n\
             group {{\n membership_filter = \"(member=%{{control:Ldap-UserDn}})\"\n}}"
        ),
    );
    // The look-up of the groups must not leave the directory's password behind.
    let in_unlang = "if (&LDAP-Group == 'gone' || &control:Password-With-Header) {\n reject\n}";
    for test in [in_unlang, "files"] {
        let sections = format!("authorize {{\n{test}\nldap\npap\n}}\nauthenticate {{\npap\n}}");
        let server = Move::new(&module, &sections)
            .file("users", "DEFAULT LDAP-Group == gone, Auth-Type := Reject\n")
            .imported()
            .start();
        login(&server, "bob", "pw", ACCEPT);
        login(&server, "eve", "pw", REJECT);
    }
}

#[test]
fn a_group_that_the_entry_lists_counts_outside_the_base_of_the_search() {
    let listed = format!("{READABLE}\nseeAlso: cn=gone,ou=lists,{LDAP_BASE}");
    let people = ldap_person("bob", "pw", READABLE) + &ldap_person("eve", "pw", &listed);
    let slapd = Slapd::start(&people);
    let more = format!(
        "update {{\n {PASSWORD}\n}}\n group {{\n base_dn = '{}'\n membership_attribute = seeAlso\n\
         membership_filter = \"(member=%{{control:Ldap-UserDn}})\"\n}}",
        ldap_dn("bob")
    );
    let moved = Move::new(&ldap(&slapd, &more), LDAP_SECTIONS);
    let users = "DEFAULT LDAP-Group == gone, Auth-Type := Reject\n";
    let server = moved.file("users", users).imported().start();
    login(&server, "bob", "pw", ACCEPT);
    login(&server, "eve", "pw", REJECT);
}

#[test]
fn mappings_keep_their_operators_and_give_updated() {
    let facts = format!("{READABLE}\ndescription: 9000\ntitle: staff");
    let slapd = Slapd::start(&ldap_person("bob", "pw", &facts));
    let more = format!(
        "update {{\n {PASSWORD}\n reply:Session-Timeout = description\n reply:Filter-Id += title\n}}"
    );
    let sections = "authorize {\n files\n ldap\n if (!updated) {\n reject\n}\n pap\n}\n\
                    authenticate {\n pap\n}\n";
    let moved = Move::new(&ldap(&slapd, &more), sections);
    let users = "DEFAULT\n\tSession-Timeout = 60, Filter-Id = all\n";
    let server = moved.file("users", users).imported().start();
    server
        .radclient()
        .auth("User-Name = bob, User-Password = pw")
        .assert_is(
            "Access-Accept",
            &[
                "Session-Timeout = 60",
                "Filter-Id = \"all\"",
                "Filter-Id = \"staff\"",
            ],
        );
}

#[test]
fn a_bind_checks_only_those_whom_the_site_sends_to_it() {
    let slapd = Slapd::start(&ldap_person("bob", "pw", ""));
    let sections = "authorize {\n ldap\n if (&NAS-Port == 1) {\n\
                    update control {\n &Auth-Type := LDAP\n}\n}\n}\n\
                    authenticate {\n Auth-Type LDAP {\n ldap\n}\n}\n";
    let server = Move::new(&ldap(&slapd, ""), sections).imported().start();
    let nas = server.nas();
    nas.expect(&nas.pap("bob", "pw", &[integer(NAS_PORT, 1)]), ACCEPT);
    nas.expect(&nas.pap("bob", "pw", &[integer(NAS_PORT, 2)]), REJECT);
}

#[test]
fn version_2_has_groups_and_binds_without_being_told() {
    let people = ["bob", "eve"].map(|name| ldap_person(name, "pw", ""));
    let slapd = Slapd::start(&(people.concat() + &ldap_group("gone", &["eve"])));
    let sections =
        "authorize {\n ldap\n files\n}\nauthenticate {\n unix\n Auth-Type LDAP {\n ldap\n}\n}\n";
    let modules = ldap(&slapd, "") + "unix {\n}\n";
    let moved = Move::new(&modules, sections).of_version_2();
    let users = "DEFAULT Ldap-Group == gone, Auth-Type := Reject\n";
    let server = moved.file("users", users).imported().start();
    login(&server, "bob", "pw", ACCEPT);
    login(&server, "eve", "pw", REJECT);
}

#[test]
fn the_groups_of_another_instance_are_not_ldap_group() {
    let module = stock_file("mods-available/ldap").replace("\nldap {", "\nldap other {");
    let sections = LDAP_SECTIONS.replace("ldap", "other");
    let users = "DEFAULT LDAP-Group == gone, Auth-Type := Reject\n";
    let moved = Move::new(&format!("{FILES}{module}"), &sections);
    moved
        .file("users", users)
        .assert_blocked("no ldap module that finds groups");
}

#[test]
fn of_two_instances_only_the_one_called_ldap_reads_groups() {
    let first = stock_file("mods-available/ldap");
    let modules = format!(
        "{FILES}{first}{}",
        first.replace("\nldap {", "\nldap other {")
    );
    let testing = |attribute| {
        let test = format!("if (&{attribute} == 'out') {{\n reject\n}}");
        Move::new(
            &modules,
            &format!("authorize {{\n ldap\n other\n{test}\n}}\n"),
        )
    };
    let settings = testing("LDAP-Group").imported().read("radiusd.toml");
    let settings: toml::Table = settings.parse().unwrap();
    let method = |name: &str| settings["modules"][name]["groups"].get("method")?.as_str();
    assert_eq!(method("other"), Some("none"));
    assert_ne!(method("ldap"), Some("none"));
    testing("other-LDAP-Group").assert_blocked("other-LDAP-Group");
}

#[test]
fn the_stock_ldap_module_passes_unless_it_has_an_access_attribute() {
    let module = format!("{FILES}{}", stock_file("mods-available/ldap"));
    assert_module(
        &Move::new(&module, LDAP_SECTIONS).imported(),
        "ldap",
        "url = 'ldap://localhost'
         timeout = '10s'
         set_auth_type = false
         updated_if_mapped = true
         request_items = 'radiusRequestAttribute'
         base_dn = 'dc=example,dc=org'
         control_items = 'radiusControlAttribute'
         reply_items = 'radiusReplyAttribute'
         groups.method = 'none'",
    );
    let guarded = module.replace("\tuser {", "\tuser {\n access_attribute = dialupAccess");
    Move::new(&guarded, LDAP_SECTIONS).assert_blocked("access_attribute");
}
