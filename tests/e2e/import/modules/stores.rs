use super::*;

const SQL_SECTIONS: &str = "authorize {\n sql\n pap\n}\nauthenticate {\n pap\n}\n\
                            accounting {\n sql\n}\npost-auth {\n sql\n}\n";
const LDAP_SECTIONS: &str = "authorize {\n ldap\n files\n pap\n}\nauthenticate {\n pap\n}\n";

/// The stock module and queries, with some settings replaced.
fn with_sql(dialect: &str, changes: &[(&str, &str)], modules: &str, sections: &str) -> Move {
    let mut module = stock_file("mods-available/sql")
        .replace("dialect = \"sqlite\"", &format!("dialect = {dialect}"))
        .replace("\"rlm_sql_null\"", &format!("rlm_sql_{dialect}"))
        .replace("/tmp/freeradius.db", "${confdir}/radius.db");
    for (old, new) in changes {
        module = module.replace(old, new);
    }
    let queries = format!("mods-config/sql/main/{dialect}/queries.conf");
    Move::new(&format!("{module}{modules}"), sections).file(&queries, stock_file(&queries))
}

fn fill(moved: &Move, rows: &str) {
    let schema = stock_file("mods-config/sql/main/sqlite/schema.sql");
    sqlite(&moved.from.path("radius.db"), &format!("{schema}{rows}"));
}

#[test]
fn the_stock_queries_of_each_database_are_built_in() {
    let account = "server = db.invalid\n login = rad\n password = \"p@ss/1\"\n radius_db = radius";
    for (dialect, url) in [
        ("postgresql", "postgres://rad:p%40ss%2F1@db.invalid/radius"),
        (
            "mysql",
            "mysql://rad:p%40ss%2F1@db.invalid/radius?ssl-mode=required",
        ),
    ] {
        let changes = [("\tradius_db = \"radius\"", account)];
        let config = with_sql(dialect, &changes, "", SQL_SECTIONS).imported();
        let settings = config.read("radiusd.toml");
        assert_contains(&settings, url);
        assert!(!settings.contains("queries"), "{settings}");
    }
}

#[test]
fn renamed_tables_are_read_and_written() {
    let changes = [("\"radcheck\"", "people"), ("\"radacct\"", "usage")];
    let moved = with_sql("sqlite", &changes, "", SQL_SECTIONS);
    fill(
        &moved,
        "ALTER TABLE radcheck RENAME TO people; ALTER TABLE radacct RENAME TO usage;
         INSERT INTO people VALUES (1, 'o=27neil', 'Cleartext-Password', ':=', 'pw')",
    );
    let server = moved.imported().start();
    let nas = server.nas();
    nas.expect(&nas.pap("o'neil", "pw", &[]), ACCEPT);
    nas.expect(&nas.pap("o'neil", "wrong", &[]), REJECT);
    let nas = server.acct_nas();
    nas.expect(&nas.record("s1", &[]), ACCT_RESPONSE);
    let database = server.config.path("state/sql/radius.db");
    assert_eq!(sqlite(&database, "SELECT acctsessionid FROM usage"), "s1");
}

#[test]
fn counters_and_simultaneous_use_still_refuse() {
    let counter = "sqlcounter bytes {\n sql_module_instance = sql\n check_name = Max-Bytes\n\
                   key = User-Name\n reset = never\n\
                   query = \"SELECT SUM(acctinputoctets) FROM radacct WHERE username = '%{${key}}'\"\n}\n";
    let sections =
        SQL_SECTIONS.replace(" sql\n pap", " sql\n bytes\n pap") + "session {\n sql\n}\n";
    let moved = with_sql("sqlite", &[], counter, &sections);
    fill(
        &moved,
        "INSERT INTO radcheck (username, attribute, op, value) VALUES
           ('spent', 'Cleartext-Password', ':=', 'pw'), ('spent', 'Max-Bytes', ':=', '10'),
           ('once', 'Cleartext-Password', ':=', 'pw'), ('once', 'Max-Bytes', ':=', '10'),
           ('once', 'Simultaneous-Use', ':=', '1');
         INSERT INTO radacct (username, acctinputoctets) VALUES ('spent', 11)",
    );
    let server = moved.imported().start();
    let nas = server.nas();
    nas.expect(&nas.pap("spent", "pw", &[]), REJECT);
    nas.expect(&nas.pap("once", "pw", &[integer(NAS_PORT, 1)]), ACCEPT);
    nas.expect(&nas.pap("once", "pw", &[integer(NAS_PORT, 2)]), REJECT);

    let sections = sections.replace(" bytes", " files\n bytes");
    with_sql("sqlite", &[], &format!("{counter}{FILES}"), &sections)
        .file("dictionary", "ATTRIBUTE Max-Bytes 3000 integer\n")
        .file("users", "DEFAULT Max-Bytes := 10\n")
        .assert_blocked("radcheck");
}

#[test]
fn ldap_finds_users_groups_and_attributes() {
    let readable = "businessCategory: readable\ndescription: hello";
    let people = ["bob", "eve"].map(|name| ldap_person(name, "pw", readable));
    let slapd = Slapd::start(&(people.concat() + &ldap_group("gone", &["eve"])));
    let module = format!(
        "{FILES}ldap {{\n server = 127.0.0.1\n port = {}\n identity = 'cn=radius,{LDAP_BASE}'\n\
         password = service-password\n base_dn = '{LDAP_BASE}'\n\
         update {{\n control:Password-With-Header += 'userPassword'\n reply:Reply-Message := 'description'\n}}\n\
         user {{\n base_dn = \"${{..base_dn}}\"\n filter = \"(cn=%{{User-Name}})\"\n}}\n\
         group {{\n filter = '(objectClass=groupOfNames)'\n\
         membership_filter = \"(member=%{{control:Ldap-UserDn}})\"\n}}\n\
         options {{\n res_timeout = 20\n}}\n}}\n",
        slapd.port
    );
    let server = Move::new(&module, LDAP_SECTIONS)
        .file(
            "users",
            "DEFAULT LDAP-Group == \"gone\", Auth-Type := Reject\n",
        )
        .imported()
        .start();
    let nas = server.nas();
    let accept = nas.expect(&nas.pap("bob", "pw", &[]), ACCEPT);
    assert_eq!(accept.text(REPLY_MESSAGE), "hello");
    nas.expect(&nas.pap("bob", "wrong", &[]), REJECT);
    nas.expect(&nas.pap("eve", "pw", &[]), REJECT);
}

#[test]
fn a_bind_checks_only_those_whom_the_site_sends_to_it() {
    let slapd = Slapd::start(&ldap_person("bob", "pw", ""));
    let module = format!(
        "ldap {{\n server = 127.0.0.1\n port = {}\n identity = 'cn=radius,{LDAP_BASE}'\n\
         password = service-password\n base_dn = '{LDAP_BASE}'\n\
         user {{\n filter = \"(cn=%{{User-Name}})\"\n}}\n}}\n",
        slapd.port
    );
    let sections = "authorize {\n ldap\n if (&NAS-Port == 1) {\n\
                    update control {\n &Auth-Type := LDAP\n}\n}\n}\n\
                    authenticate {\n Auth-Type LDAP {\n ldap\n}\n}\n";
    let server = Move::new(&module, sections).imported().start();
    let nas = server.nas();
    nas.expect(&nas.pap("bob", "pw", &[integer(NAS_PORT, 1)]), ACCEPT);
    nas.expect(&nas.pap("bob", "pw", &[integer(NAS_PORT, 2)]), REJECT);
}

#[test]
fn clients_in_sql_block_where_a_row_may_name_a_site() {
    let reading = || {
        let changes = [("\tradius_db = \"radius\"", "read_clients = yes")];
        with_sql("postgresql", &changes, "", SQL_SECTIONS)
    };
    assert_contains(&reading().imported().read("IMPORT.md"), "`server` column");
    let moved = reading();
    let main = moved.from.read("radiusd.conf") + "server inner {\n}\nserver strict {\n}\n";
    moved
        .file("radiusd.conf", main)
        .assert_blocked("`server` column");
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
         base_dn = 'dc=example,dc=org'
         control_items = 'radiusControlAttribute'
         reply_items = 'radiusReplyAttribute'
         groups.method = 'none'",
    );
    let guarded = module.replace("\tuser {", "\tuser {\n access_attribute = dialupAccess");
    Move::new(&guarded, LDAP_SECTIONS).assert_blocked("access_attribute");
}
