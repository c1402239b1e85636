//! A server that answers reads and refuses writes.

use super::*;

fn readiness(server: &Server) -> u16 {
    server.http_get("/readyz").0
}

fn assert_one_outage_of_sql(config: Config, make_writable: impl FnOnce()) {
    let mut server = config.toml("sections.post-auth = []").with_admin().start();
    let acct = server.acct_nas();
    login(&server, "bob", "builder", ACCEPT);
    assert_eq!(readiness(&server), 200);
    acct.send(&acct.record("refused", &[]));
    server.wait_for_log("is unavailable");
    for _ in 0..5 {
        login(&server, "bob", "builder", ACCEPT);
        assert_eq!(readiness(&server), 503);
    }
    acct.assert_nothing_received();

    // A balancer sends it no record that would show the end of the outage.
    make_writable();
    wait_until("it is ready", || readiness(&server) == 200);
    acct.expect(&acct.record("stored", &[]), ACCT_RESPONSE);
    let log = server.stop();
    assert_eq!(log.matches("is unavailable").count(), 1, "{log}");
    assert_eq!(log.matches("is available again").count(), 1, "{log}");
}

#[test]
fn a_postgres_standby_is_one_outage() {
    let store = Store::postgres();
    store.insert("radcheck", &[BOB]);
    let standby = postgres_of(&store).start_standby();
    assert_one_outage_of_sql(at(&store, &standby.url()), || {
        standby.query("SELECT pg_promote()");
    });
}

#[test]
fn a_read_only_mariadb_is_one_outage() {
    let store = Store::mariadb();
    store.insert("radcheck", &[BOB]);
    let Store::MariaDb(mariadb) = &store else {
        unreachable!()
    };
    mariadb.as_root("SET GLOBAL read_only = 1");
    assert_one_outage_of_sql(store.config(), || {
        mariadb.as_root("SET GLOBAL read_only = 0");
    });
}

/// After a guess that could not be counted, even the right password is refused.
fn assert_no_guessing(state: &str, refuse_writes: impl FnOnce(), take_writes: impl FnOnce()) {
    let mut server = with_lockout(state).with_admin().start();
    login(&server, "alice", "wonderland", ACCEPT);
    refuse_writes();
    login(&server, "alice", "guess", REJECT);
    for _ in 0..5 {
        login(&server, "alice", "wonderland", REJECT);
        assert_eq!(readiness(&server), 503);
    }
    take_writes();
    wait_until("it is ready", || readiness(&server) == 200);
    assert_lockout_works(&server);
    server.stop();
    assert_eq!(
        server.log_lines("The shared state in").len(),
        2,
        "{}",
        server.log()
    );
}

#[test]
fn a_redis_that_takes_no_writes_allows_no_guessing() {
    let closed = Port::reserve();
    for (refuse, take) in [
        (format!("REPLICAOF 127.0.0.1 {closed}"), "REPLICAOF NO ONE"),
        ("CONFIG SET maxmemory 1".into(), "CONFIG SET maxmemory 0"),
        (
            "ACL SETUSER default -@scripting".into(),
            "ACL SETUSER default +@all",
        ),
    ] {
        let redis = Redis::start();
        let command = |line: &str| assert_eq!(redis.command(line), "OK");
        assert_no_guessing(&redis.url(), || command(&refuse), || command(take));
    }
}

#[test]
fn a_postgres_that_takes_no_writes_allows_no_guessing() {
    let postgres = Postgres::start();
    let set = |value: &str| {
        postgres.query(&format!(
            "ALTER SYSTEM SET default_transaction_read_only = {value}; SELECT pg_reload_conf()"
        ));
        wait_until("it is set", || {
            postgres.query("SHOW default_transaction_read_only") == value
        });
    };
    assert_no_guessing(&postgres.url(), || set("on"), || set("off"));
}

#[test]
fn a_mariadb_that_takes_no_writes_allows_no_guessing() {
    let mariadb = MariaDb::start();
    let set = |value: u8| mariadb.as_root(&format!("SET GLOBAL read_only = {value}"));
    assert_no_guessing(&mariadb.url(), || set(1), || set(0));
}
