//! Behind PgBouncer, and a pool of our own that is full.

use super::*;

const SETTINGS: &str = "SELECT name, setting FROM pg_settings \
                        UNION ALL SELECT name, statement FROM pg_prepared_statements";

#[test]
fn everything_works_through_a_pooler_and_leaves_its_sessions_as_they_were() {
    for mode in ["session", "transaction"] {
        let store = Store::postgres();
        store.insert("radcheck", &[BOB]);
        let pooler = PgBouncer::start(postgres_of(&store), mode);
        let before = Postgres::psql(&pooler.url(), SETTINGS);
        assert_contains(&before, "statement_timeout|0");

        let config = at(&store, &pooler.url());
        let story = config.explain("User-Name = bob, User-Password = builder");
        assert_contains(&story, "Access-Accept");
        let server = config.start();
        let (nas, acct) = (server.nas(), server.acct_nas());
        let logins: Vec<_> = (0..50).map(|_| nas.pap("bob", "builder", &[])).collect();
        nas.expect_all(&logins, ACCEPT);
        let records: Vec<_> = (0..50).map(|n| acct.record(&n.to_string(), &[])).collect();
        acct.expect_all(&records, ACCT_RESPONSE);
        assert_eq!(store.query("SELECT count(*) FROM radacct"), "50");

        let other = with_lockout(&pooler.url()).with_admin().start();
        assert_lockout_works(&other);
        other.create_admin("root", "a long enough password");
        other
            .sign_in("root", "a long enough password")
            .ok("GET", "/v1/audit", None);

        assert_eq!(Postgres::psql(&pooler.url(), SETTINGS), before, "{mode}");
        for log in [server.log(), other.log()] {
            assert!(!log.contains("unavailable"), "{log}");
        }
    }
}

#[test]
fn a_dry_run_through_a_pooler_writes_nothing_and_is_no_outage() {
    let postgres = Postgres::start();
    postgres.query("CREATE SEQUENCE tickets");
    let pooler = PgBouncer::start(&postgres, "transaction");
    let take = "SELECT nextval('tickets')";
    let story = explain_with(&asking(&pooler.url(), take), &[]);
    assert_contains(&story, "read-only transaction");
    assert!(!story.contains("is unavailable"), "{story}");
    assert_eq!(Postgres::psql(&pooler.url(), take), "1\n");
}

#[test]
fn a_changed_table_is_read_on_the_same_connection() {
    let postgres = Postgres::start();
    postgres.query("CREATE TABLE plans AS SELECT 'alice' AS name, 7 AS speed");
    let query = "SELECT speed FROM plans WHERE name = '%{User-Name}'";
    let server = asking(&postgres.url(), query).start();
    let answer = || login(&server, "alice", "wonderland", ACCEPT).text(REPLY_MESSAGE);
    assert_eq!(answer(), "answer=7");
    postgres.query("ALTER TABLE plans ALTER speed TYPE text USING 'fast'");
    assert_eq!(answer(), "answer=fast");
}
