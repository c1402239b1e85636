use super::*;
use crate::sql::store::sqlite;

const SQL_SECTIONS: &str = "authorize {\n sql\n pap\n}\nauthenticate {\n pap\n}\n\
                            accounting {\n sql\n}\npost-auth {\n sql\n}\n";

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
        // The stock module names certificates that are only examples.
        let changes = [
            ("\tradius_db = \"radius\"", account),
            ("ca_file =", "# ca_file ="),
            ("certificate_file =", "# certificate_file ="),
            ("private_key_file =", "# private_key_file ="),
        ];
        let config = with_sql(dialect, &changes, "", SQL_SECTIONS).imported();
        let settings = config.read("radiusd.toml");
        assert_contains(&settings, url);
        assert!(!settings.contains("queries"), "{settings}");
    }
}

#[test]
fn attributes_that_only_rows_name_outlive_the_old_packages() {
    let moved = with_sql("sqlite", &[], "", SQL_SECTIONS).file(
        "share/freeradius/dictionary",
        "VENDOR Ours 32473\nBEGIN-VENDOR Ours\nATTRIBUTE Our-Plan 1 string\nEND-VENDOR Ours\n",
    );
    let installed = moved.from.path("share/freeradius/dictionary");
    let moved = moved.file("dictionary", format!("$INCLUDE {}\n", installed.display()));
    fill(
        &moved,
        "INSERT INTO radcheck VALUES (1, 'alice', 'Cleartext-Password', ':=', 'wonderland');
         INSERT INTO radreply VALUES (1, 'alice', 'Our-Plan', ':=', 'gold');",
    );
    moved.import();
    assert_contains(
        &moved.to.read("IMPORT.md"),
        "`dictionary.installed` is a copy",
    );
    std::fs::remove_file(installed).unwrap();
    let server = moved.to.start();
    let nas = server.nas();
    let accept = nas.expect(&nas.alice(&[]), ACCEPT);
    assert_eq!(accept.vendor(32473, 1), [b"gold"]);
}

#[test]
fn a_connection_string_keeps_its_hosts_and_addresses() {
    for (given, options) in [
        (
            "host=a.invalid,b.invalid port=1,2",
            "?host=a.invalid%2Cb.invalid&port=1%2C2",
        ),
        (
            "host=a.invalid hostaddr=127.0.0.1",
            "a.invalid/radius?hostaddr=127.0.0.1",
        ),
    ] {
        let account = format!("radius_db = \"dbname=radius {given}\"");
        let changes = [("\tradius_db = \"radius\"", account.as_str())];
        let config = with_sql("postgresql", &changes, "", SQL_SECTIONS).imported();
        assert_contains(&config.read("radiusd.toml"), options);
    }
}

#[test]
fn what_only_some_rows_bring_out_is_reported_for_a_module_in_use() {
    let difference = "a test of SQL-Group ignores letter case";
    let used = with_sql("postgresql", &[], "", SQL_SECTIONS).imported();
    assert_contains(&used.read("IMPORT.md"), difference);
    let unused = with_sql("postgresql", &[], FILES, LOGIN).imported();
    assert_lacks(&unused.read("IMPORT.md"), &[difference]);
}

/// The stock module as a second instance, with a database of its own.
fn guests() -> String {
    stock_file("mods-available/sql")
        .replace("\nsql {", "\nsql guests {")
        .replace("\"rlm_sql_null\"", "rlm_sql_sqlite")
        .replace("/tmp/freeradius.db", "${confdir}/guests.db")
        .replace("= \"SQL-Group\"", "= \"guests-SQL-Group\"")
}

fn refusing_group(calls: &str, attribute: &str) -> String {
    format!(
        "authorize {{\n{calls}\nif (&{attribute} == 'out') {{\n reject\n}}\n pap\n}}\n\
         authenticate {{\n pap\n}}\n"
    )
}

#[test]
fn sql_group_holds_the_groups_of_the_instance_without_a_name() {
    for calls in ["sql\nguests", "guests\nsql", "guests"] {
        let sections = refusing_group(calls, "SQL-Group");
        let moved = with_sql("sqlite", &[], &guests(), &sections);
        fill(
            &moved,
            "INSERT INTO radusergroup (username, groupname) VALUES ('eve', 'out')",
        );
        let schema = stock_file("mods-config/sql/main/sqlite/schema.sql");
        let rows = "INSERT INTO radcheck VALUES (1, 'bob', 'Cleartext-Password', ':=', 'pw'),
                                                (2, 'eve', 'Cleartext-Password', ':=', 'pw');
                    INSERT INTO radusergroup (username, groupname) VALUES ('bob', 'out');
                    INSERT INTO radgroupreply VALUES (1, 'out', 'Filter-Id', ':=', 'guest');";
        sqlite(&moved.from.path("guests.db"), &format!("{schema}{rows}"));
        let server = moved.imported().start();
        let nas = server.nas();
        let accept = nas.expect(&nas.pap("bob", "pw", &[]), ACCEPT);
        assert_eq!(accept.text(FILTER_ID), "guest");
        nas.expect(&nas.pap("eve", "pw", &[]), REJECT);
    }
}

#[test]
fn a_test_of_groups_blocks_only_if_its_instance_cannot_be_told() {
    let named = [("\nsql {", "\nsql staff {")];
    let site = |changes, others: &str, sections: &str| {
        let moved = with_sql("sqlite", changes, others, sections);
        fill(&moved, "");
        sqlite(&moved.from.path("guests.db"), "CREATE TABLE unused (id)");
        moved
    };
    let own_attribute = refusing_group("sql\nguests", "guests-SQL-Group");
    site(&[][..], &guests(), &own_attribute).assert_blocked("guests-SQL-Group");
    let both_named = refusing_group("staff\nguests", "SQL-Group");
    site(&named, &guests(), &both_named).assert_blocked("no sql module that finds groups");
    let two = "sql {\n database = mysql\n driver = rlm_sql_mysql\n}\n\
               sql guests {\n database = mysql\n driver = rlm_sql_mysql\n}\n";
    Move::new(two, &refusing_group("sql\nguests", "SQL-Group"))
        .of_version_2()
        .assert_blocked("several sql instances");

    let untested = refusing_group("staff\nguests", "User-Name");
    let alone = refusing_group("staff", "SQL-Group");
    for moved in [site(&named, &guests(), &untested), site(&named, "", &alone)] {
        assert_lacks(&moved.imported().read("radiusd.toml"), &["set_sql_group"]);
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
    let acct = server.acct_nas();
    acct.expect(
        &acct.record("s1", &[attr(USER_NAME, "once")]),
        ACCT_RESPONSE,
    );
    nas.expect(&nas.pap("once", "pw", &[integer(NAS_PORT, 2)]), REJECT);

    let sections = sections.replace(" bytes", " files\n bytes");
    let moved = with_sql("sqlite", &[], &format!("{counter}{FILES}"), &sections)
        .file("users", "bob Cleartext-Password := pw, Max-Bytes := 10\n");
    fill(
        &moved,
        "INSERT INTO radacct (username, acctinputoctets) VALUES ('bob', 4)",
    );
    let reply = login(&moved.imported().start(), "bob", "pw", ACCEPT);
    assert_eq!(reply.integer(SESSION_TIMEOUT), 6);
}

#[test]
fn a_limit_tells_the_nas_no_name_that_freeradius_kept_from_it() {
    let eap = "eap {\n default_eap_type = md5\n md5 {\n}\n}\n";
    let sections = SQL_SECTIONS.replace(" pap\n", " eap\n pap\n") + "session {\n sql\n}\n";
    let config = with_sql("postgresql", &[], eap, &sections).imported();
    let sessions = &settings(&config)["modules"]["sql_sessions"];
    assert_eq!(sessions["send_user_name"].as_bool(), Some(false));
    assert_contains(&config.read("IMPORT.md"), "counts against no limit");
}

#[test]
fn the_stock_counters_for_sqlite_count() {
    let counters = stock_file("mods-available/sqlcounter");
    let sections =
        SQL_SECTIONS.replace(" sql\n pap", " sql\n dailycounter\n expire_on_login\n pap");
    let mut moved = with_sql("sqlite", &[], &counters, &sections);
    let stock = stock_raddb();
    for name in [
        "dailycounter",
        "weeklycounter",
        "monthlycounter",
        "noresetcounter",
        "expire_on_login",
    ] {
        let file = format!("mods-config/sql/counter/sqlite/{name}.conf");
        moved = moved.file(&file, stock.read(&file));
    }
    fill(
        &moved,
        "INSERT INTO radcheck (username, attribute, op, value) VALUES
           ('bob', 'Cleartext-Password', ':=', 'pw'), ('bob', 'Expire-After', ':=', '60'),
           ('bob', 'Max-Daily-Session', ':=', '10');
         INSERT INTO radacct (username, acctstarttime, acctsessiontime) VALUES ('bob', 86400, 10)",
    );
    let server = moved.imported().start();
    login(&server, "bob", "pw", REJECT);
    let daily = &settings(&server.config)["modules"]["dailycounter"];
    assert_eq!(daily["counts"].as_str(), Some("time"));
    let explained = server.config.explain("User-Name = bob, User-Password = pw");
    assert_contains(&explained, "Expire-After is used up");
}

#[test]
fn a_pool_of_an_older_version_keeps_its_queries() {
    let pool = r#"sqlippool {
        sql-instance-name = sql
        lease-duration = 600
        pool-key = "%{NAS-Port}"
        allocate-clear = "UPDATE radippool SET pool_key = '', expiry_time = NULL WHERE pool_key = '${pool-key}'"
        allocate-find = "SELECT framedipaddress FROM radippool WHERE expiry_time IS NULL ORDER BY 1"
        allocate-update = "UPDATE radippool SET pool_key = '${pool-key}', expiry_time = %J WHERE framedipaddress = '%I'"
    }
    "#;
    let sections = SQL_SECTIONS.replace("post-auth {\n", "post-auth {\n sqlippool\n");
    let moved = with_sql("sqlite", &[], pool, &sections);
    fill(
        &moved,
        "INSERT INTO radcheck (username, attribute, op, value) VALUES
           ('bob', 'Cleartext-Password', ':=', 'pw'), ('bob', 'Pool-Name', ':=', 'any');
         CREATE TABLE radippool (framedipaddress, pool_key, expiry_time);
         INSERT INTO radippool (framedipaddress) VALUES ('198.51.100.1'), ('198.51.100.2')",
    );
    let server = moved.imported().start();
    let nas = server.nas();
    for (port, host) in [(7, 1), (8, 2), (7, 1)] {
        let reply = nas.expect(&nas.pap("bob", "pw", &[integer(NAS_PORT, port)]), ACCEPT);
        assert_eq!(reply.one(FRAMED_IP_ADDRESS), [198, 51, 100, host]);
    }
    let database = server.config.path("state/sql/radius.db");
    let leases = sqlite(&database, "SELECT pool_key, expiry_time FROM radippool");
    assert_eq!(leases, "7|600\n8|600");

    let locking = pool.replace(
        "lease-duration",
        "allocate-begin = \"LOCK TABLE a\"\nlease-duration",
    );
    with_sql("postgresql", &[], &locking, &sections).assert_blocked("allocate_begin");
}

#[test]
fn clients_in_sql_keep_every_site_that_a_row_may_name() {
    let changes = [("\tradius_db = \"radius\"", "read_clients = yes")];
    let moved = with_sql("postgresql", &changes, "", "authorize {\n pap\n}\n");
    let main = moved.from.read("radiusd.conf") + "server strict {\n authorize {\n chap\n}\n}\n";
    let main = main.replace("server default", "server hotspot");
    let written = settings(&moved.file("radiusd.conf", main).imported());
    assert_eq!(
        written["modules"]["sql"]["read_clients"].as_bool(),
        Some(true)
    );
    assert_eq!(written["sections"]["name"].as_str(), Some("hotspot"));
    assert_eq!(
        written["sites"]["strict"]["authorize"].to_string(),
        r#"["chap"]"#
    );
}

#[test]
fn rows_repeat_an_attribute_and_have_perl_regexes() {
    let moved = with_sql("sqlite", &[], "", SQL_SECTIONS);
    fill(
        &moved,
        r"INSERT INTO radcheck (username, attribute, op, value) VALUES
            ('bob', 'Cleartext-Password', ':=', 'pw'), ('bob', 'NAS-Port', '=~', '^\d\d$');
          INSERT INTO radreply (username, attribute, op, value) VALUES
            ('bob', 'Filter-Id', '=', 'permit'), ('bob', 'Filter-Id', '=', 'deny')",
    );
    let server = moved.imported().start();
    let log_in = |port| {
        server.radclient().auth(&format!(
            "User-Name = bob, User-Password = pw, NAS-Port = {port}"
        ))
    };
    log_in(12).assert_is(
        "Access-Accept",
        &["Filter-Id = \"permit\"", "Filter-Id = \"deny\""],
    );
    log_in(1).assert_is("Access-Reject", &[]);
}

#[test]
fn edited_queries_are_not_taken_for_the_stock_ones() {
    let counter = "sqlcounter monthly {\n check_name = Max-Monthly-Session\n reset = monthly\n\
                   query = \"SELECT SUM(acctsessiontime) FROM radacct WHERE username = '%{User-Name}'\"\n}\n";
    let sections = SQL_SECTIONS.replace(" sql\n pap", " sql\n monthly\n pap");
    let moved = with_sql("postgresql", &[], counter, &sections);
    let file = "mods-config/sql/main/postgresql/queries.conf";
    let queries = moved
        .from
        .read(file)
        .replace("%{reply:Packet-Type}", "%{NAS-IP-Address}");
    let modules = &settings(&moved.file(file, queries).imported())["modules"];
    let post_auth = &modules["sql"]["queries"]["post_auth"];
    assert_contains(&post_auth.to_string(), "NAS-IP-Address");
    assert_contains(&modules["monthly"]["query"].to_string(), "SUM");
}
