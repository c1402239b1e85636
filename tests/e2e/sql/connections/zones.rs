//! A database whose time zone is not UTC.

use super::*;
use crate::sql::accounting::account;

/// A whole hour, which is within the year in which an Event-Timestamp is believed.
fn an_hour_ago() -> u32 {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32;
    now - now % 3600 - 3600
}

/// `local` gives SQL for a column as the time of day that another application sees.
fn assert_times_are_local(store: &Store, local: fn(&str) -> String) {
    store.empty();
    let server = store.config().start();
    let (acct, start) = (server.acct_nas(), an_hour_ago());
    let send = |status, id: &str, seconds| {
        let attributes = [
            integer(ACCT_STATUS_TYPE, status),
            attr(USER_NAME, "bob"),
            attr(ACCT_SESSION_ID, id),
            integer(EVENT_TIMESTAMP, start + seconds),
        ];
        acct.expect(&acct.request(ACCT_REQUEST, &attributes), ACCT_RESPONSE);
    };
    send(1, "open", 0);
    send(7, "0", 600);
    let (began, ended) = (local("acctstarttime"), local("acctstoptime"));
    let hour = (start / 3600 + 5) % 24;
    assert_eq!(
        store.query(&format!(
            "SELECT {began}, {ended}, acctsessiontime FROM radacct"
        )),
        format!("{hour:02}:30:00|{hour:02}:40:00|600")
    );
}

#[test]
fn postgres_sessions_are_in_the_zone_of_the_database() {
    let store = Store::postgres();
    store.query("ALTER DATABASE postgres SET timezone = 'Asia/Kolkata'");
    let query = "SELECT timestamptz '2030-01-01 00:00:00.5Z'";
    for (options, answer) in [
        ("", "2030-01-01 05:30:00+05:30"),
        ("?options=-c%20TimeZone%3DUTC", "2030-01-01 00:00:00+00"),
    ] {
        let config = asking(&(store.url() + options), query);
        assert_contains(&explain_with(&config, &[]), &format!("answer={answer}"));
    }

    for kind in ["timestamptz", "timestamp"] {
        store.query(&format!(
            "ALTER TABLE radacct ALTER acctstarttime TYPE {kind}, ALTER acctupdatetime TYPE {kind},
                 ALTER acctstoptime TYPE {kind};
             ALTER TABLE nasreload ALTER reloadtime TYPE {kind}"
        ));
        assert_times_are_local(&store, |column| format!("{column}::time"));
    }
}

#[test]
fn mariadb_sessions_are_in_the_zone_of_the_server() {
    let store = Store::mariadb();
    let Store::MariaDb(mariadb) = &store else {
        unreachable!()
    };
    mariadb.as_root("SET GLOBAL time_zone = '+05:30'");
    assert_times_are_local(&store, |column| format!("time({column})"));
    let config = asking(
        &format!("{}?timezone=+09:00", store.url()),
        "SELECT FROM_UNIXTIME(0)",
    );
    assert_contains(&explain_with(&config, &[]), "answer=1970-01-01 09:00:00");
}

#[test]
fn a_timestamptz_serves_as_an_expiration() {
    let store = Store::postgres();
    store.query("ALTER DATABASE postgres SET timezone = 'Asia/Kolkata'");
    for (offset, code) in [("1 hour", ACCEPT), ("-1 hour", REJECT)] {
        let config = store.config().toml(format!(
            r#"sections.authorize = ['sql', 'files', 'expiration', 'pap']
               modules.sql.queries.check = "SELECT 1, 'alice', 'Expiration', now() + interval '{offset}', ':='""#
        ));
        assert_eq!(alice_gets(&config.start(), &[]), code, "{offset}");
    }
}

/// Yesterday's noon in UTC, at which the tests' own zones put their clocks back by an hour.
fn end_of_summer() -> u32 {
    now() - now() % 86_400 - 43_200
}

fn assert_the_repeated_hour_makes_no_rows(store: &Store) {
    let (server, change) = (store.config().start(), end_of_summer());
    // Into the first of the two hours, within it, across the change, and so on.
    for start in [-3900, -3000, -200, 600, 3400] {
        store.empty();
        let start = change.strict_add_signed(start);
        let totals = || store.query("SELECT count(*), sum(acctsessiontime) FROM radacct");
        for _ in 0..3 {
            account(&server, START, "s", start, None);
            account(&server, INTERIM, "s", start + 300, Some((300, 1)));
            account(&server, STOP, "s", start + 600, Some((600, 2)));
        }
        assert_eq!(totals(), "1|600", "from {start}");
        for _ in 0..3 {
            account(&server, STOP, "s", start + 800, Some((100, 1)));
        }
        assert_eq!(totals(), "2|700", "from {start}");
    }
}

#[test]
fn a_postgres_timestamp_in_the_hour_that_is_repeated() {
    let store = Store::postgres();
    let day = store.query(&format!(
        "SELECT extract(doy FROM to_timestamp({}) AT TIME ZONE 'UTC')::int - 1",
        end_of_summer()
    ));
    let spring = (day.parse::<u32>().unwrap() + 180) % 365;
    store.query(&format!(
        "ALTER DATABASE postgres SET timezone = 'WIN0SUM,{spring},{day}/13';
         ALTER TABLE radacct ALTER acctstarttime TYPE timestamp, ALTER acctupdatetime TYPE timestamp,
             ALTER acctstoptime TYPE timestamp"
    ));
    assert_the_repeated_hour_makes_no_rows(&store);
}

#[test]
fn a_mariadb_datetime_in_the_hour_that_is_repeated() {
    let store = Store::mariadb();
    let Store::MariaDb(mariadb) = &store else {
        unreachable!()
    };
    let (spring, autumn) = (end_of_summer() - 180 * 86_400, end_of_summer());
    mariadb.as_root(&format!(
        "INSERT INTO mysql.time_zone VALUES (1, 'N');
         INSERT INTO mysql.time_zone_name VALUES ('Seasons', 1);
         INSERT INTO mysql.time_zone_transition_type VALUES (1, 0, 0, 0, 'WIN'), (1, 1, 3600, 1, 'SUM');
         INSERT INTO mysql.time_zone_transition VALUES (1, {spring}, 1), (1, {autumn}, 0);
         SET GLOBAL time_zone = 'Seasons';"
    ));
    assert_the_repeated_hour_makes_no_rows(&store);
}
