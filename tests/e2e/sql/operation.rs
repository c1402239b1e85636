//! Configuration, outages, and several servers on one database.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::logins::BOB;
use super::store::{Store, sqlite};
use crate::support::*;

const BRIEFLY: Duration = Duration::from_millis(500);

fn postgres(store: &mut Store) -> &mut Postgres {
    let Store::Postgres(postgres) = store else {
        panic!("the store is not PostgreSQL");
    };
    postgres
}

fn sessions(store: &Store) -> BTreeSet<String> {
    let rows = store.query("SELECT acctsessionid FROM radacct");
    rows.lines().map(String::from).collect()
}

#[test]
fn only_a_server_makes_the_file_and_a_newer_one_is_refused() {
    let config =
        Config::new().toml("modules.sql = {}\nsections.authorize = ['sql', 'files', 'pap']");
    let path = config.path("state/radgate.db");
    config.check().succeeds();
    let login = "User-Name = alice, User-Password = wonderland";
    assert_contains(&config.explain(login), "Access-Accept");
    assert!(!path.exists());

    let mut server = config.start();
    let nas = server.nas();
    nas.expect(&nas.alice(&[]), ACCEPT);
    assert_eq!(server.config.mode("state/radgate.db"), 0o600);
    server.stop();
    sqlite(&path, "UPDATE radgate_sql_schema SET version = 2");
    server.restart();
    server.wait_for_log("from a newer radgate: its schema is version 2");
    nas.expect(&nas.alice(&[]), REJECT);
}

#[test]
fn mistakes_are_reported_without_the_password() {
    let config = Config::new().toml(
        r#"[modules.sql]
        url = "postgres://radius:sesame@127.0.0.1:port/radius"
        queries = { check = "SELECT '%{User-Name}", reply = 'SELECT "%{User-Name}"', strat = "" }
        quotas.Limit = { reset = "yearly", reply = "User-Name" }
        [sections]
        preacct = ["sql"]"#,
    );
    config.assert_refused(&[
        "`url` is malformed",
        "never closed",
        "cannot name a table",
        "did you mean `start`",
        "unknown reset `yearly`",
        "holds a whole number",
        "cannot run in preacct",
    ]);
    assert!(!config.check().output.contains("sesame"));
}

#[test]
fn it_starts_while_the_database_is_down_and_recovers() {
    let mut store = Store::postgres();
    store.insert("radcheck", &[BOB]);
    postgres(&mut store).stop();
    // If an outage passed for an unknown user, `files` would let alice in.
    let settings = "sections = { authorize = ['sql', 'files', 'pap'], post-auth = [] }";
    let mut server = store.config().toml(settings).start();
    let spooling = store.config().toml(
        "sections.accounting = ['spool']
         modules.spool = { site = 'store', retry_interval = '50ms' }
         sites.store.accounting = ['sql']",
    );
    let spooling = spooling.start();
    server.wait_for_log("is unavailable");
    let (nas, acct, spool) = (server.nas(), server.acct_nas(), spooling.acct_nas());
    nas.expect(&nas.alice(&[]), REJECT);
    acct.send(&acct.record("refused", &[]));
    server.wait_for_log("reason=unanswered");
    acct.assert_nothing_pending();
    spool.expect(&spool.record("spooled", &[]), ACCT_RESPONSE);

    postgres(&mut store).restart();
    wait_until("bob gets in", || {
        nas.exchange(&nas.pap("bob", "builder", &[])).code() == ACCEPT
    });
    wait_until("the spool delivers", || {
        sessions(&store) == ["spooled".to_owned()].into()
    });
    // Connections that broke while idle cost no request.
    postgres(&mut store).restart();
    nas.expect(&nas.pap("bob", "builder", &[]), ACCEPT);
    let log = server.stop();
    assert_eq!(log.matches("is unavailable").count(), 1, "{log}");
    assert_contains(&log, "is available again");
    assert!(!log.contains(Postgres::PASSWORD));
}

#[test]
fn a_query_that_hangs_fails_and_holds_up_nobody_else() {
    let store = Store::postgres();
    let policy = r#"policy authorize {
        if (User-Name == "slow") {
            reply .= {
                Reply-Message = "%{sql:SELECT pg_sleep(600)}"
            }
        }
    }"#;
    let settings = "sections = { authorize = ['policy', 'files', 'pap'], post-auth = [], post-auth-reject = [] }";
    let server = store.config().policy(policy).toml(settings).start();
    let nas = server.nas();
    let slow = nas.pap("slow", "x", &[]);
    nas.send(&slow);
    nas.expect(&nas.alice(&[]), ACCEPT);
    assert_eq!(nas.poll(&slow, Duration::ZERO), None);

    server.reload_with("modules.sql.timeout = '1s'");
    login(&server, "slow", "x", REJECT);
    server.wait_for_log("no answer from the database within 1s");
}

#[test]
fn old_tables_serve_and_a_refused_record_spares_its_batch() {
    let store = Store::postgres();
    store.query(
        "DROP TABLE nasreload;
         ALTER TABLE radacct DROP class, DROP framedipv6address, DROP acctinterval,
             ALTER calledstationid TYPE varchar(4), ADD CHECK (acctsessionid <> '13')",
    );
    let server = store.config().start();
    let nas = server.acct_nas();
    let more = [attr(CLASS, "gold"), attr(CALLED_STATION_ID, "abcdef")];
    let records: Vec<_> = (0..40).map(|n| nas.record(&n.to_string(), &more)).collect();
    nas.send_all(&records);
    for (_, record) in records.iter().enumerate().filter(|(n, _)| *n != 13) {
        nas.wait(record, ACCT_RESPONSE);
    }
    server.wait_for_log("violates check constraint");
    nas.assert_nothing_pending();
    assert_eq!(
        store.query("SELECT count(*), max(calledstationid) FROM radacct"),
        "39|abcd"
    );
}

#[test]
fn of_three_servers_one_is_killed_and_no_acknowledged_record_is_lost() {
    let store = Store::postgres();
    let mut servers = [(); 3].map(|()| store.config().start());
    let acknowledged = [(); 3].map(|()| Mutex::new(Vec::new()));
    let is_over = AtomicBool::new(false);
    let count = |server: usize| acknowledged[server].lock().len();
    let mut progress = Vec::new();
    std::thread::scope(|scope| {
        for (index, acknowledged) in acknowledged.iter().enumerate() {
            let (address, is_over) = (servers[index].config.acct.address(), &is_over);
            scope.spawn(move || {
                for round in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                    let nas = Nas::new("127.0.0.1", address, SECRET);
                    // Half of the sessions go to all three servers, which so contend for rows.
                    let name = |n: usize| format!("{round}-{n}-{}", n % 2 * index);
                    let records: Vec<_> = (0..32).map(|n| nas.record(&name(n), &[])).collect();
                    nas.send_all(&records);
                    for record in &records {
                        if nas.poll(record, BRIEFLY).is_none() {
                            break;
                        }
                        acknowledged.lock().push(record.text(ACCT_SESSION_ID));
                    }
                }
            });
        }
        progress.push(eventually(|| (0..3).all(|server| count(server) >= 500)));
        servers[0].kill();
        let before = [0, 1, 2].map(count);
        progress.push(eventually(|| {
            (1..3).all(|server| count(server) >= before[server] + 500)
        }));
        is_over.store(true, Ordering::Relaxed);
    });
    assert_eq!(progress, [true, true], "before and after the kill");
    let stored = sessions(&store);
    for session in acknowledged.into_iter().flat_map(Mutex::into_inner) {
        assert!(stored.contains(&session), "{session} is lost");
    }
    let doubled = "SELECT acctsessionid FROM radacct GROUP BY 1 HAVING count(*) > 1";
    assert_eq!(store.query(doubled), "");
}

#[test]
fn clients_follow_the_nas_table_and_outlast_an_outage() {
    let mut store = Store::postgres();
    store.insert(
        "nas",
        &[
            ["127.0.1.0/24", "campus", SECRET],
            ["127.0.0.1", "twin", "another-secret"],
            ["ap.example.org", "named", SECRET],
        ],
    );
    let server = store
        .config()
        .toml(
            "server.require_message_authenticator = true
             modules.sql = { read_clients = true, clients_interval = '50ms' }
             sections = { authorize = ['files', 'pap'], post-auth = [] }",
        )
        .start();
    let (own, campus) = (server.nas(), server.nas_at("127.0.1.9"));
    let later = server.nas_at("127.0.2.1");
    own.expect(&own.alice(&[]), ACCEPT);
    campus.expect(&campus.alice(&[]), ACCEPT);
    campus.expect_silence(&campus.unsigned_alice(&[]));
    server.wait_for_log("`twin` is left out: another client has its address");
    server.wait_for_log("`named` is left out");

    // A refresh reads no file.
    let users = server.config.read("users");
    server.config.write("users", "");
    store.query("UPDATE nas SET nasname = '127.0.2.1' WHERE shortname = 'campus'");
    wait_until("the new client is served", || {
        let login = later.alice(&[]);
        later.send(&login);
        later
            .poll(&login, BRIEFLY)
            .is_some_and(|reply| reply.code() == ACCEPT)
    });
    campus.send(&campus.alice(&[]));
    server.wait_for_log("unknown-client");
    own.assert_nothing_pending();
    campus.assert_nothing_received();

    server.config.write("users", users);
    postgres(&mut store).stop();
    server.wait_for_log("so they stay as they are");
    server.reload();
    later.expect(&later.alice(&[]), ACCEPT);
}

#[test]
fn logins_that_share_a_query_each_get_their_own_rows() {
    let store = Store::postgres();
    store.query(
        "CREATE EXTENSION citext;
         ALTER TABLE radcheck ALTER username TYPE citext;
         ALTER TABLE radreply ALTER username TYPE citext;
         INSERT INTO radcheck (username, attribute, op, value)
             SELECT 'user' || n, 'Cleartext-Password', ':=', 'pw' || n FROM generate_series(0, 39) n;
         INSERT INTO radreply (username, attribute, op, value)
             SELECT 'user' || n, 'Session-Timeout', '=', n FROM generate_series(0, 39) n",
    );
    let server = store.config().start();
    let nas = server.nas();
    // Each name comes twice, and the last ten are unknown.
    let numbers = || (0..100).map(|n| n % 50);
    let login = |n| nas.pap(format!("USER{n}"), format!("pw{n}"), &[]);
    let logins: Vec<_> = numbers().map(login).collect();
    nas.send_all(&logins);
    for (n, login) in numbers().zip(&logins) {
        if n < 40 {
            assert_eq!(nas.wait(login, ACCEPT).integer(SESSION_TIMEOUT), n);
        } else {
            nas.wait(login, REJECT);
        }
    }
}

#[test]
fn a_replay_reads_from_all_of_its_threads_and_writes_nothing() {
    let store = Store::postgres();
    store.insert("radcheck", &[BOB]);
    let old = Config::new().users("bob Cleartext-Password := builder");
    let new = store.config();
    old.write(
        "logins",
        "User-Name = bob, User-Password = builder\n\n".repeat(600),
    );
    let logins = old.path("logins");
    let output = crate::replay::replay(&old, &new, &[logins.to_str().unwrap()], "").succeeds();
    assert_contains(&output, "Replayed 600 requests");
    assert_eq!(store.query("SELECT count(*) FROM radpostauth"), "0");
}
