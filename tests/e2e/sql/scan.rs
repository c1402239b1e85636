//! `check --backends`.

use serde_json::Value;

use super::logins::BOB;
use super::store::Store;
use crate::support::*;

fn check(config: &Config, arguments: &[&str]) -> Finished {
    run(
        config.command("check").arg("--backends").args(arguments),
        "",
    )
}

/// Each as `SEVERITY TABLE ID`.
fn findings(config: &Config) -> Vec<String> {
    let output = check(config, &["--json"]).output;
    let report: Value = serde_json::from_str(&output).expect(&output);
    let found = report["backends"]["findings"].as_array().unwrap().iter();
    let describe = |row: &Value| format!("{} {} {}", row["severity"], row["table"], row["id"]);
    found.map(|row| describe(row).replace('"', "")).collect()
}

/// A row is an error exactly if it makes a login fail.
fn names_each_bad_row(store: &Store) {
    let rows = [
        ("radcheck", ["NAS-Port", "==", "7"], ""),
        ("radcheck", ["No-Such-Attribute", ":=", "hush"], "error"),
        ("radcheck", ["NAS-Identifier", "=~", "(hush"], "error"),
        ("radcheck", ["Max-All-Session", ":=", "hush"], "error"),
        ("radreply", ["Session-Timeout", "=", "60"], ""),
        ("radreply", ["Framed-IP-Address", "=", "hush hush"], "error"),
        ("radreply", ["Filter-Id", "!=", "hush"], "warning"),
        ("radgroupcheck", ["NAS-Port", "<>", "8"], "error"),
        ("radgroupreply", ["Service-Type", "=", "hush"], "error"),
    ];
    let mut wanted = Vec::new();
    for (index, (table, [attribute, operator, value], severity)) in rows.into_iter().enumerate() {
        let name = &format!("user{index}");
        store.insert("radcheck", &[[name, BOB[1], BOB[2], BOB[3]]]);
        store.insert("radusergroup", &[[name, name, "1"]]);
        store.insert(table, &[[name, attribute, operator, value]]);
        if !severity.is_empty() {
            let id = store.query(&format!("SELECT max(id) FROM {table}"));
            wanted.push(format!("{severity} {table} {id}"));
        }
    }
    store.insert(
        "nas",
        &[["192.0.2.1", "good", "hush"], ["192.0.2.2", "bare", ""]],
    );
    wanted.push("error null null".into());
    let config = store.config().toml("modules.sql.read_clients = true");
    config.check().succeeds();
    assert_eq!(findings(&config), wanted);
    let output = check(&config, &[]).exits_with(1);
    assert_contains(
        &output,
        "of the user `user1`: unknown attribute `No-Such-Attribute`",
    );
    assert_contains(
        &output,
        "the stored client `bare` is left out: it has no secret",
    );
    assert_contains(&output, "and 20 rows in them");
    assert_lacks(&output, &["hush", BOB[3], "password-of-the-test"]);

    let server = config.start();
    let nas = server.nas();
    for (index, (_, row, severity)) in rows.into_iter().enumerate() {
        let reply = nas.exchange(&nas.pap(format!("user{index}"), BOB[3], &[integer(NAS_PORT, 7)]));
        assert_eq!(reply.code() == REJECT, severity == "error", "{row:?}");
    }
}

fn reads_every_page(store: &Store) {
    store.empty();
    let mut rows = vec![["bob", "Filter-Id", "=", "fine"]; 4100];
    for index in [0, 1999, 2000, 4099] {
        rows[index][1] = "No-Such-Attribute";
    }
    store.insert("radreply", &rows);
    let config = store.config();
    assert_eq!(findings(&config).len(), 4);
    assert_contains(&check(&config, &[]).output, "and 4100 rows in them");

    store.query(
        "CREATE VIEW plans AS SELECT NULLIF(id % 3, 0) AS number, username, attribute, value, op \
         FROM radreply",
    );
    config.merge(
        "modules.sql.queries.reply = \"SELECT number, username, attribute, value, op FROM plans \
         WHERE username = '%{SQL-User-Name}'\"",
    );
    assert_eq!(findings(&config).len(), 4);
    assert_contains(&check(&config, &[]).output, "and 4100 rows in them");
}

#[test]
fn on_sqlite() {
    let store = Store::sqlite();
    names_each_bad_row(&store);
    reads_every_page(&store);
}

#[test]
fn on_postgresql() {
    let store = Store::postgres();
    names_each_bad_row(&store);
    reads_every_page(&store);
}

#[test]
fn on_mariadb() {
    let store = Store::mariadb();
    names_each_bad_row(&store);
    reads_every_page(&store);
}

#[test]
fn check_and_replay_send_the_database_nothing_that_writes() {
    let store = Store::mariadb();
    let Store::MariaDb(mariadb) = &store else {
        unreachable!()
    };
    store.insert("radcheck", &[BOB]);
    let config = store
        .config()
        .policy("policy post-auth { reply = { Class := \"%{sql:DELETE FROM radcheck}\" } }");
    config.merge(format!(
        "server.state = '{}'
         modules.sql.read_clients = true
         modules.ippool.ranges = ['198.51.100.0/24']
         modules.lockout = {{}}
         sections.post-auth = ['lockout', 'policy', 'sql', 'ippool']
         sections.accounting = ['sql', 'ippool']",
        store.url()
    ));
    let log = config.path("statements");
    mariadb.as_root(&format!(
        "SET GLOBAL general_log_file = {log:?}, GLOBAL general_log = 1"
    ));
    check(&config, &[]).succeeds();
    let traffic = "User-Name = bob, User-Password = builder\n\n\
                   User-Name = bob, User-Password = wrong\n\n\
                   User-Name = bob, Acct-Status-Type = Start, Acct-Session-Id = 1\n";
    let output = crate::replay::replay(&config, &config, &[], traffic).succeeds();
    assert_contains(&output, "Replayed 3 requests");

    let log = config.read("statements");
    for part in [
        "FROM radgroupreply",
        "FROM nas",
        "radgate_state_version",
        "'bob'",
    ] {
        assert_contains(&log, part);
    }
    for line in log.lines() {
        let kinds = ["Query\t", "Prepare\t", "Execute\t"];
        if let Some((_, statement)) = kinds.iter().find_map(|kind| line.split_once(kind)) {
            let statement = statement.trim_start();
            let only_reads = ["SELECT", "SET", "SHOW"].map(|word| statement.starts_with(word));
            assert!(only_reads.contains(&true), "{line}");
        }
    }
}

#[test]
fn passwords_that_can_never_be_checked_are_named() {
    let store = Store::sqlite();
    let rows = [
        [
            "a",
            "Crypt-Password",
            ":=",
            "$1$saltsalt$qjXMvbEw8oaL.CzflDtaK/",
        ],
        ["b", "Crypt-Password", ":=", "$1$saltsalt$hush"],
        ["c", "Crypt-Password", ":=", "!"],
        ["d", "NT-Password", ":=", "hush"],
        ["e", "Password-With-Header", ":=", "{hush}hush"],
    ];
    store.insert("radcheck", &rows);
    let config = store.config();
    assert_eq!(
        findings(&config),
        ["error radcheck 2", "error radcheck 4", "error radcheck 5"]
    );
    assert_lacks(&check(&config, &[]).output, &["hush", "saltsalt"]);
}

#[test]
fn settings_that_a_later_module_cannot_read_are_named() {
    let store = Store::sqlite();
    let rows = [
        ["a", "Login-Time", ":=", "hush"],
        ["b", "TOTP-Secret", ":=", "hush!"],
        ["c", "Expiration", ":=", "hush"],
        ["fine", "Login-Time", ":=", "Wk0800-1700"],
        ["fine", "TOTP-Secret", ":=", "JBSWY3DPEHPK3PXP"],
        ["fine", "Expiration", ":=", "Jan 1 2020"],
    ];
    store.insert("radcheck", &rows);
    let config = store.config();
    assert_eq!(
        findings(&config),
        [
            "warning radcheck 1",
            "warning radcheck 2",
            "error radcheck 3"
        ]
    );
    config.merge(
        "modules.totp = {}
         sections.authorize = ['sql', 'logintime', 'totp', 'pap']",
    );
    assert_eq!(
        findings(&config),
        ["error radcheck 1", "error radcheck 2", "error radcheck 3"]
    );
    assert_lacks(&check(&config, &[]).exits_with(1), &["hush"]);
}

#[test]
fn a_test_of_unix_groups_is_a_warning() {
    let store = Store::sqlite();
    let rows = [
        ["a", "Group", "==", "wheel"],
        ["b", "Group-Name", "!=", "wheel"],
        ["same", "Group-Name", ":=", "staff"],
        ["same", "SQL-Group", "==", "staff"],
    ];
    store.insert("radcheck", &rows);
    let config = store.config();
    assert_eq!(
        findings(&config),
        ["warning radcheck 1", "warning radcheck 2"]
    );
    assert_contains(&check(&config, &[]).succeeds(), "Unix groups");
}

#[test]
fn a_missing_sqlite_file_is_a_warning() {
    let config = Config::new().toml(
        "modules.sql.url = 'sqlite:mistyped.db'
         sections.authorize = ['sql', 'pap']",
    );
    assert_eq!(findings(&config), ["warning null null"]);
    assert_contains(
        &check(&config, &[]).succeeds(),
        "mistyped.db does not exist",
    );
    assert!(!config.path("mistyped.db").exists());
}

#[test]
fn what_cannot_be_scanned_is_said() {
    let store = Store::sqlite();
    let config = store.config().toml(
        "modules.sql.queries.check = \"SELECT 1, name, 'Cleartext-Password', word, ':=' FROM people\"",
    );
    let output = check(&config, &[]).exits_with(1);
    assert_contains(&output, "no such table: people");
    store.query("CREATE TABLE people (name, word)");
    let output = check(&config, &[]).succeeds();
    assert_contains(&output, "the rows of `queries.check` are not scanned");
    assert_eq!(findings(&config), ["warning null null"]);

    store.query("DROP TABLE radreply");
    assert_contains(&check(&config, &[]).exits_with(1), "radreply");
    config.merge("sections.authorize = ['files', 'pap']");
    assert!(findings(&config).is_empty());
}

#[test]
fn a_backend_that_is_down_is_an_error() {
    let (closed, slapd) = (Port::reserve(), Slapd::start(""));
    let config = Config::new().toml(slapd.module());
    config.merge("sections.authorize = ['files', 'ldap', 'pap']");
    check(&config, &[]).succeeds();
    config.merge("modules.ldap.base_dn = 'ou=gone,dc=example,dc=org'");
    assert_contains(&check(&config, &[]).exits_with(1), "ou=gone");

    let address = closed.address();
    config.merge(format!(
        "server.state = 'redis://:hush@{address}'
         modules.sql.url = 'mysql://me:hush@{address}/radius'
         modules.ldap.bind_password = 'hush'
         modules.lockout = {{}}
         sections.accounting = ['sql']"
    ));
    config.check().succeeds();
    let output = check(&config, &[]).exits_with(1);
    for name in ["sql", "ldap", "server.state"] {
        assert_contains(&output, &format!("error: {name}: "));
    }
    assert_lacks(&output, &["hush"]);
}

#[test]
fn rows_that_freeradius_reads_in_another_way_are_warnings() {
    let store = Store::sqlite();
    let checks = [
        ["a", "Cleartext-Password", ":=", r"hush\t"],
        ["b", "Auth-Type", "==", "Reject"],
        ["c", "Auth-Type", ":=", "Local"],
        ["d", " NAS-Port", "==", "7"],
        ["e", "Suffix", "==", ".ppp"],
        ["same", "Cleartext-Password", ":=", r"hush\\"],
        ["same", "NAS-Identifier", "=~", r"a\tb"],
        ["same", "Auth-Type", ":=", "Reject"],
    ];
    let replies = [
        ["a", "Reply-Message", "=", r#""hush" "hush""#],
        ["b", "Class", "=", "0x4"],
        ["c", "Class", "=", r#""hush\t""#],
        ["d", "Framed-IP-Address", "=", "192.0.2.1 "],
        ["e", "Tunnel-Private-Group-Id", "=", ":1:10"],
        ["same", "Reply-Message", "=", r"one\ntwo"],
        ["same", "Session-Timeout", "=", " 30"],
        ["same", "Tunnel-Private-Group-Id:1", "=", "10"],
    ];
    store.insert("radcheck", &checks);
    store.insert("radreply", &replies);
    let config = store.config();
    let warnings = |table| (1..=5).map(move |id| format!("warning {table} {id}"));
    let wanted: Vec<_> = warnings("radcheck").chain(warnings("radreply")).collect();
    assert_eq!(findings(&config), wanted);
    assert_lacks(&check(&config, &[]).succeeds(), &["hush"]);
}

#[test]
fn an_expansion_in_a_row_is_compiled_and_not_run() {
    let store = Store::sqlite();
    let rows = [
        [
            "bob",
            "Session-Timeout",
            "=",
            "`%{sql:DELETE FROM radreply}`",
        ],
        ["bob", "Reply-Message", "=", "`%{No-Such-Attribute}`"],
    ];
    store.insert("radreply", &rows);
    let config = store.config();
    assert_eq!(findings(&config), ["error radreply 1", "error radreply 2"]);
    config.merge("modules.sql.expand_rows = true");
    assert_eq!(findings(&config), ["error radreply 2"]);
}
