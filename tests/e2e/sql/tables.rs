//! Users' tables that have drifted from the stock schema.

use super::logins::BOB;
use super::store::Store;
use crate::support::*;

const ONE_BY_ONE: &str = "read one by one";

/// bob is in `staff`, and eve in `Banned`, whose rows spell it as `banned_as`.
fn fill(store: &Store, banned_as: &str) {
    store.empty();
    store.insert("radcheck", &[BOB, ["eve", BOB[1], BOB[2], BOB[3]]]);
    store.insert("radreply", &[["bob", "Session-Timeout", "=", "60"]]);
    store.insert(
        "radusergroup",
        &[["bob", "staff", "1"], ["eve", "Banned", "1"]],
    );
    store.insert("radgroupcheck", &[[banned_as, "Auth-Type", ":=", "Reject"]]);
    store.insert("radgroupreply", &[["staff", "Filter-Id", "=", "staff"]]);
}

/// Gives the log.
#[track_caller]
fn assert_groups_apply(store: &Store) -> String {
    let mut server = store.config().start();
    for _ in 0..2 {
        let reply = login(&server, "bob", "builder", ACCEPT);
        assert_eq!(reply.integer(SESSION_TIMEOUT), 60);
        assert_eq!(reply.text(FILTER_ID), "staff");
        login(&server, "eve", "builder", REJECT);
    }
    server.stop()
}

/// alice and иван are in the `users` file alone.
fn with_a_second_store(store: &Store) -> Config {
    let config = store
        .config()
        .users("иван Cleartext-Password := \"wonderland\"");
    config.toml("sections.authorize = ['sql', 'files', 'pap']")
}

fn assert_group_tables_are_needed_only_when_tried(store: &Store) {
    fill(store, "Banned");
    store.insert("radreply", &[["eve", "Fall-Through", "=", "Yes"]]);
    for (tables, complaint) in [
        (&["radgroupcheck", "radgroupreply"][..], "radgroupcheck"),
        (&["radusergroup"], "no table radusergroup"),
    ] {
        for table in tables {
            store.query(&format!("DROP TABLE {table}"));
        }
        let server = store
            .config()
            .toml("modules.sql.read_groups = false")
            .start();
        let reply = login(&server, "bob", "builder", ACCEPT);
        assert_eq!(reply.integer(SESSION_TIMEOUT), 60);
        login(&server, "bob", "wrecker", REJECT);
        login(&server, "eve", "builder", REJECT);
        server.wait_for_log(complaint);
        login(&store.config().start(), "bob", "builder", REJECT);
    }
}

#[test]
fn drifted_mariadb_tables() {
    let store = Store::mariadb();
    let convert = |table: &str, collation: &str| {
        let (set, _) = collation.split_once('_').unwrap();
        store.query(&format!(
            "ALTER TABLE {table} CONVERT TO CHARACTER SET {set} COLLATE {collation}"
        ));
    };
    fill(&store, "banned");
    assert_lacks(&assert_groups_apply(&store), &[ONE_BY_ONE]);
    for (table, collation, is_refused) in [
        ("radreply", "utf8mb3_unicode_ci", true),
        ("radgroupreply", "utf8mb3_unicode_ci", false),
        // A join would compare exactly, and miss the ban.
        ("radusergroup", "utf8mb3_bin", false),
    ] {
        convert(table, collation);
        let log = assert_groups_apply(&store);
        assert_eq!(
            log.matches(ONE_BY_ONE).count(),
            usize::from(is_refused),
            "{log}"
        );
        convert(table, "utf8mb3_general_ci");
    }

    // A table that can hold the name is read, though another cannot.
    convert("radcheck", "latin1_swedish_ci");
    let own_check = r#"modules.sql.queries.check = """
        SELECT id, username, attribute, value, op FROM radcheck WHERE username = '%{SQL-User-Name}'""""#;
    for more in ["", own_check] {
        let mut server = with_a_second_store(&store).toml(more).start();
        login(&server, "иван", "wonderland", ACCEPT);
        assert_lacks(&server.stop(), &[ONE_BY_ONE]);
    }
    store.insert("radusergroup", &[["иван", "banned", "1"]]);
    login(
        &with_a_second_store(&store).start(),
        "иван",
        "wonderland",
        REJECT,
    );

    assert_group_tables_are_needed_only_when_tried(&store);
}

#[test]
fn drifted_postgresql_tables() {
    let store = Store::postgres();
    for table in ["radcheck", "radreply", "radgroupcheck", "radgroupreply"] {
        store.query(&format!(
            "ALTER TABLE {table} ALTER id DROP DEFAULT, ALTER id TYPE uuid USING gen_random_uuid();
             ALTER TABLE {table} ALTER id SET DEFAULT gen_random_uuid()"
        ));
    }
    store.query("ALTER TABLE radcheck ALTER username TYPE varchar(8)");
    fill(&store, "Banned");
    assert_lacks(&assert_groups_apply(&store), &[ONE_BY_ONE]);

    let long_name = "longer-than-the-column";
    let config = with_a_second_store(&store);
    let mut server = config
        .users(format!("{long_name} Cleartext-Password := \"pw\""))
        .start();
    login(&server, long_name, "pw", ACCEPT);
    assert_lacks(&server.stop(), &[ONE_BY_ONE]);

    store.query("CREATE EXTENSION citext; ALTER TABLE radgroupcheck ALTER groupname TYPE citext");
    fill(&store, "banned");
    assert_groups_apply(&store);

    assert_group_tables_are_needed_only_when_tried(&store);
}

/// The login in `url` can read radcheck and radreply, and cannot see radusergroup.
fn assert_hidden_groups_fail(store: &Store, url: &str) {
    let config = || {
        store.config().toml(format!(
            "modules.sql.url = '{url}'
             modules.sql.read_groups = false
             sections.post-auth = []
             sections.post-auth-reject = []"
        ))
    };
    let server = config().start();
    login(&server, "eve", "builder", REJECT);
    server.wait_for_log("to do without groups, set `queries.groups");
    let server = config().toml("modules.sql.queries.groups = ''").start();
    login(&server, "eve", "builder", ACCEPT);
}

#[test]
fn a_mariadb_table_without_a_grant_is_not_absent() {
    let store = Store::mariadb();
    let Store::MariaDb(mariadb) = &store else {
        unreachable!()
    };
    fill(&store, "Banned");
    mariadb.as_root(
        "REVOKE ALL ON radius.* FROM radius@'127.0.0.1';
         GRANT SELECT ON radius.radcheck TO radius@'127.0.0.1';
         GRANT SELECT ON radius.radreply TO radius@'127.0.0.1';",
    );
    assert_hidden_groups_fail(&store, &store.url());
}

#[test]
fn a_postgresql_table_that_is_out_of_reach_is_not_absent() {
    let store = Store::postgres();
    fill(&store, "Banned");
    store.query(
        "CREATE ROLE reader LOGIN PASSWORD 'pw';
         GRANT SELECT ON radcheck, radreply TO reader;
         ALTER ROLE reader SET search_path = public, closed",
    );
    let url = format!("{}?user=reader&password=pw", store.url());
    assert_hidden_groups_fail(&store, &url);
    store.query("CREATE SCHEMA closed; ALTER TABLE radusergroup SET SCHEMA closed");
    assert_hidden_groups_fail(&store, &url);
}

#[test]
fn a_quota_counts_a_name_that_radacct_cannot_hold() {
    let store = Store::mariadb();
    store.query("ALTER TABLE radacct CONVERT TO CHARACTER SET latin1");
    let quota = ["иван", "Max-All-Session", ":=", "100"];
    store.insert("radcheck", &[["иван", BOB[1], BOB[2], BOB[3]], quota]);
    let server = store.config().start();
    let stop = [
        integer(ACCT_STATUS_TYPE, STOP),
        attr(ACCT_SESSION_ID, "s"),
        attr(USER_NAME, "иван"),
        integer(ACCT_SESSION_TIME, 70),
    ];
    let nas = server.acct_nas();
    nas.expect(&nas.request(ACCT_REQUEST, &stop), ACCT_RESPONSE);
    let reply = login(&server, "иван", "builder", ACCEPT);
    assert_eq!(reply.integer(SESSION_TIMEOUT), 30);
}

#[test]
fn drifted_sqlite_tables() {
    assert_group_tables_are_needed_only_when_tried(&Store::sqlite());
}

#[test]
fn a_view_that_gives_its_rows_one_id_loses_none() {
    let store = Store::sqlite();
    store.insert("radcheck", &[BOB]);
    store.insert("radusergroup", &[["bob", "late", "1"]]);
    store.query(
        "DROP TABLE radgroupcheck;
         CREATE VIEW radgroupcheck (id, groupname, attribute, op, value) AS
         VALUES (0, 'late', 'Simultaneous-Use', ':=', '1'), (0, 'late', 'Auth-Type', ':=', 'Reject')",
    );
    login(&store.config().start(), "bob", "builder", REJECT);
}

#[test]
fn a_postgresql_float_serves_as_a_number() {
    let store = Store::postgres();
    store.insert("radcheck", &[BOB]);
    for kind in ["real", "double precision"] {
        let reply = format!("SELECT 1, 'bob', 'Session-Timeout', 3600000::{kind}, ':='");
        let config = store
            .config()
            .toml(format!("modules.sql.queries.reply = \"{reply}\""));
        let reply = login(&config.start(), "bob", "builder", ACCEPT);
        assert_eq!(reply.integer(SESSION_TIMEOUT), 3_600_000);
    }
}
