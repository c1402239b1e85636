use super::accounting::account;
use super::logins::BOB;
use super::store::{Scenario, Store};
use crate::support::*;

pub(super) const SCENARIOS: &[Scenario] = &[
    policies_ask_and_dry_runs_only_read,
    the_api_explains_without_writing,
    writes_can_be_replaced,
];

fn policies_ask_and_dry_runs_only_read(store: &Store) {
    store.insert("radcheck", &[BOB]);
    let mut cases = vec![
        ("SELECT 'for %{User-Name}'", "for bob"),
        ("SELECT %{NAS-Port} + %{NAS-Port}", "14"),
        ("SELECT sum(-20000) FROM radcheck", "-20000"),
        ("SELECT 0.05", "0.05"),
        ("SELECT NULL", ""),
        ("SELECT id FROM radcheck WHERE id < 0", ""),
        (
            "SELECT count(*) FROM radacct WHERE nasipaddress = '%{Client-IP-Address}'",
            "0",
        ),
        ("UPDATE radcheck SET value = 'for %{User-Name}'", "1"),
    ];
    match store {
        Store::Postgres(_) => cases.extend([
            ("SELECT '%{Client-IP-Address}'::inet", "127.0.0.1"),
            (
                "SELECT timestamp '1999-12-31 23:59:58'",
                "1999-12-31 23:59:58",
            ),
            ("SELECT date '2024-02-29'", "2024-02-29"),
        ]),
        Store::MariaDb(_) => cases.push((
            "SELECT TIMESTAMP('2024-02-29 12:30')",
            "2024-02-29 12:30:00",
        )),
        Store::Sqlite(_) => {}
    }
    let item = |(query, _): &(&str, &str)| format!("Reply-Message += \"[%{{sql:{query}}}]\"\n");
    let items: String = cases.iter().map(item).collect();
    let config = store
        .config()
        .policy(format!("policy post-auth {{\nreply .= {{\n{items}}}\n}}"))
        .toml("sections.post-auth = ['policy', 'sql']");

    let login = "User-Name = bob, User-Password = builder, NAS-Port = 7";
    assert_contains(&config.explain(login), "[for bob]");
    let record = "Acct-Status-Type = Start, Acct-Session-Id = s";
    assert_contains(&config.explain(record), "would write to");
    let state = "SELECT value, (SELECT count(*) FROM radpostauth), (SELECT count(*) FROM radacct) FROM radcheck";
    assert_eq!(store.query(state), "builder|0|0");

    let server = config.start();
    let nas = server.nas();
    let reply = nas.expect(&nas.pap("bob", "builder", &[integer(NAS_PORT, 7)]), ACCEPT);
    let answers = reply.all(REPLY_MESSAGE);
    assert_eq!(answers.len(), cases.len());
    for (answer, (query, wanted)) in answers.iter().zip(cases) {
        assert_eq!(
            String::from_utf8_lossy(answer),
            format!("[{wanted}]"),
            "{query}"
        );
    }
    assert_eq!(store.query(state), "for bob|1|0");
}

fn the_api_explains_without_writing(store: &Store) {
    store.insert("radcheck", &[BOB]);
    let policy = r#"policy post-auth {
        reply .= {
            Reply-Message += "changed %{sql:UPDATE radcheck SET value = 'first'}"
            Reply-Message += "read %{sql:SELECT count(*) FROM radcheck}"
        }
        if (NAS-Port == 7) {
            reply .= {
                Reply-Message += "%{sql:WITH one AS (SELECT 1) UPDATE radcheck SET value = 'second'}"
            }
        }
    }"#;
    let config = store.config().policy(policy);
    let config = config.toml("sections.post-auth = ['policy', 'sql']");
    let server = config.with_admin().start();
    let api = server.api();
    let explain = |request: &str| {
        let question = serde_json::json!({ "request": request });
        api.ok("POST", "/v1/explain", Some(question)).to_string()
    };
    let explained = explain("User-Name = bob, User-Password = x");
    assert_contains(&explained, "changed 1");
    assert_contains(&explained, "read 1");
    explain("User-Name = bob, User-Password = x, NAS-Port = 7");
    let state = "SELECT value, (SELECT count(*) FROM radpostauth) FROM radcheck";
    assert_eq!(store.query(state), "builder|0");
}

fn writes_can_be_replaced(store: &Store) {
    store.insert("radcheck", &[BOB]);
    let queries = r#"[modules.sql.queries]
        start = []
        interim_update = [
            "UPDATE radacct SET acctinputoctets = %{Acct-Input-Octets} WHERE acctuniqueid = '%{Acct-Session-Id}'",
            """INSERT INTO radacct (acctuniqueid, acctsessionid, nasipaddress, acctinputoctets, acctoutputoctets)
               VALUES ('%{Acct-Session-Id}', 'of %{SQL-User-Name}', '%{NAS-IP-Address}', %{Acct-Input-Octets},
                       %{%{Acct-Output-Octets}:-NULL})""",
        ]
        post_auth = """INSERT INTO radpostauth (username, pass, reply, authdate)
                       VALUES ('%{User-Name}', '%{User-Password}', 'mine', '%S')""""#;
    let server = store.config().toml(queries).start();
    let nas = server.nas();
    account(&server, START, "ignored", now(), None);
    for octets in [10, 20] {
        account(&server, INTERIM, "it's", now(), Some((1, octets)));
    }
    let columns = "acctuniqueid, acctsessionid, acctinputoctets, acctoutputoctets";
    assert_eq!(
        store.query(&format!("SELECT {columns} FROM radacct")),
        "it's|of bob|20|"
    );
    nas.expect(&nas.pap("bob", "builder", &[]), ACCEPT);
    assert_eq!(
        store.query("SELECT username, pass, reply FROM radpostauth"),
        "bob||mine"
    );
}
