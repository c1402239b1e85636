use super::*;

#[test]
fn includes_are_copied_and_pointed_at_the_copies() {
    let server = Move::new(FILES, LOGIN)
        .file(
            "users",
            "$INCLUDE /srv/raddb/people/staff\n$INCLUDE- absent\n",
        )
        .file(
            "people/staff",
            "$INCLUDE more/staff\nbob Cleartext-Password := b,\n",
        )
        .file(
            "people/more/staff",
            b"ren\xe9 Cleartext-Password := r\n\tFramed-Filter-Id = x\n",
        )
        .imported()
        .start();
    let nas = server.nas();
    nas.expect(&nas.pap("bob", "b", &[]), ACCEPT);
    let accept = nas.expect(&nas.pap(b"ren\xe9", "r", &[]), ACCEPT);
    assert_eq!(accept.text(FILTER_ID), "x");
}

#[test]
fn the_passwords_of_version_2_are_still_checked() {
    let users = "bob User-Password == \"b\"\ngate Auth-Type := Accept, User-Password == \"g\"\n";
    let moved = Move::new("", "");
    let port = &moved.to.auth;
    let main = format!(
        "raddbdir = /srv/raddb\nconfdir = ${{raddbdir}}\n\
         listen {{\n type = auth\n ipaddr = 127.0.0.1\n port = {port}\n}}\n\
         client 127.0.0.1 {{\n secret = {SECRET}\n shortname = nas\n}}\n\
         modules {{\n$INCLUDE modules/\n}}\n{LOGIN}"
    );
    let modules = format!("{BASICS}files {{\n usersfile = ${{confdir}}/users\n compat = no\n}}\n");
    let moved = moved
        .file("radiusd.conf", main)
        .file("modules/all", modules);
    let server = moved.file("users", users).imported().start();
    let nas = server.nas();
    nas.expect(&nas.chap("bob", "b"), ACCEPT);
    nas.expect(&nas.pap("bob", "wrong", &[]), REJECT);
    nas.expect(&nas.pap("gate", "g", &[]), ACCEPT);
    nas.expect(&nas.pap("gate", "wrong", &[]), REJECT);
    nas.expect(&nas.chap("gate", "b"), REJECT);
}

#[test]
fn entries_that_would_stop_refusing_block() {
    for (entry, reason) in [
        (
            "DEFAULT Group == \"disabled\", Auth-Type := Reject",
            "system's groups",
        ),
        (
            "DEFAULT LDAP-Group == \"gone\", Auth-Type := Reject",
            "no ldap module that finds groups",
        ),
        (
            "DEFAULT\n\tExec-Program-Wait = \"/bin/false\"",
            "is unknown to radgate",
        ),
        ("DEFAULT LDAP-Group != \"staff\"", "for members too"),
        ("$INCLUDE banned", "cannot read"),
        ("DEFAULT Fall-Through = Yes", "among the reply items"),
        ("bob Cleartext-Password = pw", "FreeRADIUS compared it"),
    ] {
        let moved = Move::new(FILES, LOGIN).file("users", format!("{entry}\n{ALICE}"));
        moved.assert_blocked(reason);
    }
}

#[test]
fn entries_are_still_found_by_their_key() {
    let by_device = FILES.replace("{\n", "{\n key = \"%{Calling-Station-Id}\"\n");
    let moved = Move::new(&by_device, LOGIN).file("users", "00-11 Auth-Type := Accept\n");
    let server = moved.imported().start();
    let nas = server.nas();
    let from = |device| [attr(CALLING_STATION_ID, device)];
    nas.expect(&nas.pap("anyone", "x", &from("00-11")), ACCEPT);
    nas.expect(&nas.pap("00-11", "x", &from("00-22")), REJECT);
    nas.expect(&nas.pap("00-11", "x", &[]), REJECT);
}

#[test]
fn an_entry_still_reads_the_settings_of_its_client() {
    let users = "DEFAULT Auth-Type := Accept\n\tFilter-Id = \"%{client:floor}\"\n";
    let moved = Move::new(FILES, LOGIN).file("users", users);
    let moved = moved.edited("client nas {", "client nas {\n floor = third");
    let server = moved.imported().start();
    let nas = server.nas();
    assert_eq!(nas.expect(&nas.alice(&[]), ACCEPT).text(FILTER_ID), "third");
}

#[test]
fn a_client_that_loses_its_name_blocks_if_a_rule_tests_names() {
    let twin = "client twin {\n ipaddr = 127.0.0.2\n secret = other\n shortname = nas\n}\n";
    let moved = || Move::with_servers(FILES, LOGIN, twin);
    assert_contains(&moved().imported().read("IMPORT.md"), "`nas-2`");
    let users = "DEFAULT Client-Shortname == nas, Auth-Type := Reject\n";
    moved().file("users", users).assert_blocked("`nas-2`");
}

#[test]
fn hints_huntgroups_and_filters_shape_a_login() {
    let modules = format!(
        "{FILES}preprocess {{\n hints = ${{confdir}}/hints\n huntgroups = ${{confdir}}/groups\n}}\n\
         attr_filter attr_filter.out {{\n key = \"%{{User-Name}}\"\n filename = ${{confdir}}/out\n}}\n"
    );
    let sections = "authorize {\n preprocess\n files\n pap\n}\nauthenticate {\n pap\n}\n\
                    post-auth {\n attr_filter.out\n}\n";
    let users = "DEFAULT Cleartext-Password := pw\n\tReply-Message = \"%{Hint}/%{Huntgroup-Name}\",\n\tClass = c\n";
    let server = Move::new(&modules, sections)
        .file("users", users)
        .file("hints", "DEFAULT Suffix == \".ppp\"\n\tHint = dial\n")
        .file("groups", "lab NAS-Port == 1\n\tUser-Name == bob.ppp\n")
        .file("out", "DEFAULT\n\tReply-Message =* ANY\n")
        .imported()
        .start();
    let (nas, lab) = (server.nas(), [integer(NAS_PORT, 1)]);
    let accept = nas.expect(&nas.pap("bob.ppp", "pw", &lab), ACCEPT);
    assert_eq!(accept.text(REPLY_MESSAGE), "dial/lab");
    assert!(accept.all(CLASS).is_empty());
    nas.expect(&nas.pap("eve", "pw", &lab), REJECT);
}

#[test]
fn the_accounting_file_is_an_instance_of_its_own() {
    let modules = "files {\n filename = ${confdir}/users\n acctusersfile = ${confdir}/acct\n}\n\
                   detail {\n filename = ${radacctdir}/all\n}\n";
    let sections = format!("{LOGIN}preacct {{\n files\n}}\naccounting {{\n detail\n}}\n");
    let server = Move::new(modules, &sections)
        .file("acct", "DEFAULT\n\tReply-Message = noted\n")
        .imported()
        .start();
    let nas = server.acct_nas();
    let answer = nas.expect(&nas.record("s1", &[]), ACCT_RESPONSE);
    assert_eq!(answer.text(REPLY_MESSAGE), "noted");
    assert_contains(&server.config.read("state/radacct/all"), "s1");
    let nas = server.nas();
    assert!(
        nas.expect(&nas.alice(&[]), ACCEPT)
            .all(REPLY_MESSAGE)
            .is_empty()
    );
}

#[test]
fn own_and_installed_dictionaries_come_along() {
    let server = Move::new(FILES, LOGIN)
        .file(
            "dictionary",
            "$INCLUDE /usr/share/freeradius/dictionary\n$INCLUDE local\n",
        )
        .file(
            "local",
            "VENDOR Ours 32473\nBEGIN-VENDOR Ours\nATTRIBUTE Our-Plan 1 string\nEND-VENDOR Ours\n",
        )
        .file(
            "users",
            format!("{ALICE}\tOur-Plan = gold,\n\tF5-LTM-User-Shell = tmsh\n"),
        )
        .imported()
        .toml("server.installed_dictionaries = false")
        .start();
    assert!(!server.config.read("dictionary").contains("/usr/share"));
    assert!(!server.config.path("dictionary.installed").exists());
    let nas = server.nas();
    let accept = nas.expect(&nas.alice(&[]), ACCEPT);
    assert_eq!(accept.vendor(32473, 1), [b"gold"]);
    assert_eq!(accept.vendor(3375, 5), [b"tmsh"]);
}

#[test]
fn a_policy_file_brings_its_includes_and_the_modules_that_it_calls() {
    let modules = format!("{FILES}policy {{\n filename = ${{confdir}}/rules/main\n}}\n");
    let server = Move::new(
        &modules,
        "authorize {\n policy\n pap\n}\nauthenticate {\n pap\n}\n",
    )
    .file(
        "rules/main",
        "include \"more\"\npolicy authorize {\n greet()\n module \"list\"\n}\n",
    )
    .file(
        "rules/more",
        "policy greet {\n reply .= {\n Reply-Message = \"hi\"\n }\n}\n",
    )
    .file("rules/list", "authorize {\n files\n}\n")
    .imported()
    .start();
    let nas = server.nas();
    assert_eq!(
        nas.expect(&nas.alice(&[]), ACCEPT).text(REPLY_MESSAGE),
        "hi"
    );
}

#[test]
fn repeated_items_and_regexes_mean_what_they_did() {
    let users = |regex| {
        format!(
            "DEFAULT Calling-Station-Id =~ \"{regex}\", Auth-Type := Reject\n\
             {ALICE}\tFilter-Id = permit,\n\tFilter-Id = deny\n"
        )
    };
    for moved in [
        Move::new(FILES, LOGIN).file("users", users(r"(?i)^X\.\d$")),
        Move::new(FILES, LOGIN)
            .of_version_2()
            .file("users", users(r"^x\\.[0-9]$")),
    ] {
        let server = moved.imported().start();
        let from = |station| {
            let login = "User-Name = alice, User-Password = wonderland";
            server
                .radclient()
                .auth(&format!("{login}, Calling-Station-Id = {station}"))
        };
        from("x.1").assert_is("Access-Reject", &[]);
        from("x.d").assert_is(
            "Access-Accept",
            &["Filter-Id = \"permit\"", "Filter-Id = \"deny\""],
        );
    }
}

#[test]
fn a_password_without_its_quotes_stays_out_of_the_report() {
    let moved = Move::new(FILES, LOGIN).file("users", "bob Cleartext-Password := a, hush=b\n");
    assert_contains(&moved.import(), "unknown to radgate");
    assert_lacks(&moved.to.read("IMPORT.md"), &["hush"]);
}
