//! Accounting from a NAS whose clock is wrong, or that uses a session id again.

use super::accounting::{ACCT_TERMINATE_CAUSE, Event, account, orders, record};
use super::store::{Scenario, Store};
use crate::support::*;

const WEEK: u32 = 7 * 86_400;
const MARKED_CLASS: &str = "ai:5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a";

pub(super) const SCENARIOS: &[Scenario] = &[
    two_sessions_with_one_id_in_any_order,
    an_id_is_used_many_times,
    a_wrong_clock_is_ignored,
    a_repeat_without_a_true_time_makes_no_row,
    a_row_with_the_times_of_a_wrong_clock_is_carried_on,
    a_restart_with_a_slow_clock_closes_the_sessions,
    the_id_comes_from_class,
];

/// Each row's start and end, counted from `base`, its seconds and its cause.
fn rows(store: &Store, base: u32) -> Vec<String> {
    let [start, stop] = ["acctstarttime", "acctstoptime"].map(|time| store.seconds(time));
    let query = format!(
        "SELECT {start} - {base}, {stop} - {base}, acctsessiontime, acctterminatecause \
         FROM radacct ORDER BY nasipaddress, acctstarttime"
    );
    store.query(&query).lines().map(String::from).collect()
}

#[track_caller]
fn send(server: &Server, status: u32, more: &[Attribute]) {
    let nas = server.acct_nas();
    let common = [
        integer(ACCT_STATUS_TYPE, status),
        attr(ACCT_SESSION_ID, "s"),
        attr(USER_NAME, "bob"),
        attr(NAS_IP_ADDRESS, [192, 0, 2, 1]),
    ];
    let request = nas.request(ACCT_REQUEST, &[&common, more].concat());
    nas.expect(&request, ACCT_RESPONSE);
}

/// A record that is sent at once, when the NAS's clock shows `stamp`.
fn undelayed(stamp: u32, seconds: u32) -> [Attribute; 3] {
    [
        integer(EVENT_TIMESTAMP, stamp),
        integer(ACCT_DELAY_TIME, 0),
        integer(ACCT_SESSION_TIME, seconds),
    ]
}

fn two_sessions_with_one_id_in_any_order(store: &Store) {
    let (server, base) = (store.config().start(), now() - 9000);
    let events: [Event; 4] = [
        (START, base, None),
        (STOP, base + 3000, Some((3000, 30))),
        (START, base + 5000, None),
        (STOP, base + 6900, Some((1900, 19))),
    ];
    let (nas, mut orders) = (server.acct_nas(), orders(&events));
    // These two alone look like one session whose NAS has had its clock set.
    orders.retain(|order| order[..2] != [events[0], events[3]]);
    let wanted = ["0|3000|3000|Idle-Timeout", "5000|6900|1900|Idle-Timeout"].repeat(orders.len());
    let send_together = |steps: std::ops::Range<usize>| {
        let mut records = Vec::new();
        for (host, order) in orders.iter().enumerate() {
            let of_host = |event: &Event| record(&nas, host as u8, "s", *event);
            records.extend(order[steps.clone()].iter().map(of_host));
        }
        nas.expect_all(&records, ACCT_RESPONSE);
    };
    (0..4).for_each(|step| send_together(step..step + 1));
    assert_eq!(rows(store, base), wanted);
    send_together(0..4);
    assert_eq!(rows(store, base), wanted, "after repeats");
    store.empty();
    send_together(0..4);
    assert_eq!(rows(store, base), wanted, "all at once");
}

fn an_id_is_used_many_times(store: &Store) {
    let (server, base) = (store.config().start(), now() - 9000);
    let send = |status, time, usage| account(&server, status, "s", base + time, usage);
    send(START, 0, None);
    send(ACCOUNTING_ON, 500, None);
    send(START, 510, None);
    send(INTERIM, 810, Some((300, 1)));
    // This time the NAS restarts without a word.
    send(START, 2000, None);
    send(INTERIM, 2600, Some((600, 2)));
    let later = ["510|810|300|Stale-Session", "2000||600|"];
    assert_eq!(
        rows(store, base),
        ["0|500|500|NAS-Reboot", later[0], later[1]]
    );

    store.query("DELETE FROM radacct WHERE acctterminatecause = 'NAS-Reboot'");
    send(STOP, 910, Some((400, 1)));
    send(STOP, 2700, Some((700, 2)));
    assert_eq!(
        rows(store, base),
        ["510|910|400|Idle-Timeout", "2000|2700|700|Idle-Timeout"]
    );
}

fn a_wrong_clock_is_ignored(store: &Store) {
    let server = store.config().start();
    for stamp in [now() - 6 * WEEK, now() - 3600, now() + 3600] {
        store.empty();
        let before = now();
        send(&server, STOP, &undelayed(stamp, 60));
        let stop = store.query(&format!(
            "SELECT {} FROM radacct",
            store.seconds("acctstoptime")
        ));
        assert!((before..=now()).contains(&stop.parse().unwrap()), "{stop}");
    }
}

fn a_repeat_without_a_true_time_makes_no_row(store: &Store) {
    let server = store.config().start();
    let totals =
        || store.query("SELECT count(*), count(acctstoptime), sum(acctsessiontime) FROM radacct");
    let lasted = |seconds| integer(ACCT_SESSION_TIME, seconds);
    let delayed = |seconds| integer(ACCT_DELAY_TIME, seconds);

    let slow_start = now() - 10_200;
    let stamp = |seconds: u32| integer(EVENT_TIMESTAMP, slow_start + seconds);
    for (start_delay, stop_delay) in [(3000, 2400), (0, 0)] {
        send(&server, START, &[stamp(0), delayed(start_delay)]);
        send(
            &server,
            STOP,
            &[stamp(600), delayed(stop_delay), lasted(600)],
        );
        assert_eq!(totals(), "1|1|600");
    }
    send(&server, STOP, &[stamp(3000), delayed(0), lasted(50)]);
    assert_eq!(totals(), "2|2|650", "another session");

    // User-Request, and NAS-Reboot, which an inferred end has too.
    for cause in [1, 11] {
        store.empty();
        let cause = || integer(ACCT_TERMINATE_CAUSE, cause);
        send(&server, STOP, &[delayed(1000), lasted(600), cause()]);
        let first = rows(store, slow_start);
        send(&server, INTERIM, &[lasted(300)]);
        send(&server, STOP, &[lasted(600), cause()]);
        assert_eq!(totals(), "1|1|600");
        assert_eq!(rows(store, slow_start), first);

        store.empty();
        send(&server, STOP, &[delayed(4), lasted(1), cause()]);
        send(&server, STOP, &[lasted(1), cause()]);
        assert_eq!(totals(), "1|1|1");
    }
}

/// Such rows are left by a server that trusts every Event-Timestamp.
fn a_row_with_the_times_of_a_wrong_clock_is_carried_on(store: &Store) {
    let (server, base) = (store.config().start(), now() - WEEK);
    account(&server, START, "s", base, None);
    send(&server, STOP, &undelayed(base + 600, 600));
    // As when a detail file is sent again.
    send(&server, START, &undelayed(base, 0));
    assert_eq!(rows(store, base), ["0|600|600|"]);
}

fn a_restart_with_a_slow_clock_closes_the_sessions(store: &Store) {
    let server = store.config().start();
    for (behind, delay) in [
        (3000, Some(0)),
        (200, Some(0)),
        (3000, None),
        (WEEK, Some(0)),
    ] {
        store.empty();
        account(&server, INTERIM, "s", now() - 60, Some((5000, 1)));
        let mut times = vec![integer(EVENT_TIMESTAMP, now() - behind)];
        times.extend(delay.map(|delay| integer(ACCT_DELAY_TIME, delay)));
        send(&server, ACCOUNTING_ON, &times);
        let closed = "SELECT acctterminatecause FROM radacct \
                      WHERE acctstoptime >= acctupdatetime AND acctsessiontime >= 5000";
        assert_eq!(store.query(closed), "NAS-Reboot", "{behind} {delay:?}");
    }
}

fn the_id_comes_from_class(store: &Store) {
    let ids = || store.query("SELECT acctuniqueid, acctsessiontime FROM radacct");
    let class = || attr(CLASS, MARKED_CLASS);
    for preacct in ["[]", "['acct_unique']"] {
        let server = store
            .config()
            .toml(format!("sections.preacct = {preacct}"))
            .start();
        store.empty();
        send(&server, START, &[class(), integer(NAS_PORT, 7)]);
        send(
            &server,
            STOP,
            &[class(), integer(NAS_PORT, 8), integer(ACCT_SESSION_TIME, 9)],
        );
        assert_eq!(ids(), "5b6f91bcae9a2acd32adac81204fc3ca|9");

        // The row of a server that did not look at Class.
        store.empty();
        send(&server, START, &[]);
        send(&server, STOP, &[class(), integer(ACCT_SESSION_TIME, 9)]);
        assert_eq!(ids(), "fe1cee874edddf2b78ebb4ea37b34080|9");
    }
}

#[test]
fn a_table_that_was_empty_at_first_is_not_read_whole_for_each_record() {
    let store = Store::postgres();
    store.query("ALTER TABLE radacct SET (autovacuum_enabled = false)");
    store.query("VACUUM ANALYZE radacct");
    let mut server = store.config().start();
    // PostgreSQL keeps a statement's plan from its sixth run on.
    let report_ten = |first: u8| {
        for number in first..first + 10 {
            send(&server, INTERIM, &[integer(NAS_PORT, number.into())]);
        }
    };
    report_ten(0);
    store.query(
        "INSERT INTO radacct (acctsessionid, acctuniqueid, nasipaddress) \
         SELECT n, n, '192.0.2.9' FROM generate_series(1, 5000) n",
    );
    report_ten(10);
    server.stop();

    // A connection's counts are published when it ends.
    let count = |column: &str| -> u64 {
        let query = format!("SELECT {column} FROM pg_stat_user_tables WHERE relname = 'radacct'");
        store.query(&query).parse().unwrap()
    };
    wait_until("the counts", || count("n_tup_ins + n_tup_upd") >= 5020);
    assert!(count("seq_tup_read") < 5000);
}
