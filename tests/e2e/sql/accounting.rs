use std::collections::BTreeSet;

use super::store::{Scenario, Store};
use crate::support::*;

pub(super) const ACCT_TERMINATE_CAUSE: u8 = 49;

pub(super) const SCENARIOS: &[Scenario] = &[
    every_order_gives_the_same_row,
    a_restart_has_the_same_effect_whenever_it_arrives,
    odd_values_lose_no_record,
];

/// A session's seconds and input octets.
type Usage = (u32, u32);
/// A status, a time, and what has been used by then.
pub(super) type Event = (u32, u32, Option<Usage>);

/// Sends a record of bob's, and waits until it is acknowledged.
#[track_caller]
pub(super) fn account(
    server: &Server,
    status: u32,
    session: &str,
    time: u32,
    usage: Option<Usage>,
) {
    let nas = server.acct_nas();
    nas.expect(
        &record(&nas, 1, session, (status, time, usage)),
        ACCT_RESPONSE,
    );
}

pub(super) fn record(nas: &Nas, host: u8, session: &str, (status, time, usage): Event) -> Packet {
    let mut attributes = vec![
        integer(ACCT_STATUS_TYPE, status),
        attr(ACCT_SESSION_ID, session),
        attr(USER_NAME, "bob"),
        attr(NAS_IP_ADDRESS, [192, 0, 2, host]),
        integer(EVENT_TIMESTAMP, time),
    ];
    if let Some((seconds, octets)) = usage {
        attributes.push(integer(ACCT_SESSION_TIME, seconds));
        attributes.push(integer(ACCT_INPUT_OCTETS, octets));
        attributes.push(attr(FRAMED_IP_ADDRESS, [198, 51, 100, octets as u8]));
    }
    if status == ACCOUNTING_ON {
        attributes.push(integer(ACCT_DELAY_TIME, now() - time));
    }
    if status == STOP {
        attributes.push(integer(ACCT_TERMINATE_CAUSE, 4));
    }
    nas.request(ACCT_REQUEST, &attributes)
}

pub(super) fn orders(events: &[Event]) -> Vec<Vec<Event>> {
    let Some((last, rest)) = events.split_last() else {
        return vec![Vec::new()];
    };
    let mut all = Vec::new();
    for order in orders(rest) {
        for place in 0..=order.len() {
            all.push([&order[..place], &[*last], &order[place..]].concat());
        }
    }
    all
}

/// Sends the events in every order, each order from a NAS of its own, and then all of them again
/// at once. Gives the different rows that result, with times counted from `base`.
fn outcomes(store: &Store, server: &Server, base: u32, events: &[Event]) -> BTreeSet<String> {
    store.empty();
    let (nas, orders) = (server.acct_nas(), orders(events));
    let [start, stop] = ["acctstarttime", "acctstoptime"].map(|time| store.seconds(time));
    let query = format!(
        "SELECT {start} - {base}, {stop} - {base}, acctsessiontime, acctinputoctets, \
         framedipaddress, acctterminatecause FROM radacct ORDER BY acctuniqueid"
    );
    let send_together = |steps: std::ops::Range<usize>| {
        let mut records = Vec::new();
        for (host, order) in orders.iter().enumerate() {
            for &(status, time, usage) in &order[steps.clone()] {
                let event = (status, base + time, usage);
                records.push(record(&nas, host as u8, "s", event));
            }
        }
        nas.expect_all(&records, ACCT_RESPONSE);
    };
    for step in 0..events.len() {
        send_together(step..step + 1);
    }
    let rows = store.query(&query);
    assert_eq!(rows.lines().count(), orders.len());
    // The same packet again would be answered from the duplicate cache.
    nas.set_next_id(128);
    send_together(0..events.len());
    assert_eq!(store.query(&query), rows, "after repeats");
    rows.lines().map(String::from).collect()
}

fn every_order_gives_the_same_row(store: &Store) {
    let (server, base) = (store.config().start(), now() - 1000);
    let outcomes = |events: &[Event]| Vec::from_iter(outcomes(store, &server, base, events));
    let start = (START, 0, None);
    let early = (INTERIM, 100, Some((100, 10)));
    let late = (INTERIM, 200, Some((200, 20)));
    assert_eq!(
        outcomes(&[start, early, late]),
        ["0||200|20|198.51.100.20|"]
    );
    assert_eq!(
        outcomes(&[start, early, late, (STOP, 300, Some((300, 30)))]),
        ["0|300|300|30|198.51.100.30|Idle-Timeout"]
    );
    assert_eq!(
        outcomes(&[start, late, (STOP, 300, None)]),
        ["0|300|200|20|198.51.100.20|Idle-Timeout"]
    );
}

fn a_restart_has_the_same_effect_whenever_it_arrives(store: &Store) {
    let (server, base) = (store.config().start(), now() - 1000);
    let outcomes = |events: &[Event]| Vec::from_iter(outcomes(store, &server, base, events));
    let start = (START, 0, None);
    let early = (INTERIM, 100, Some((100, 10)));
    let restart = (ACCOUNTING_ON, 250, None);
    assert_eq!(
        outcomes(&[start, early, restart]),
        ["0|250|250|10|198.51.100.10|NAS-Reboot"]
    );
    assert_eq!(
        outcomes(&[start, early, (STOP, 200, Some((200, 20))), restart]),
        ["0|200|200|20|198.51.100.20|Idle-Timeout"]
    );
    assert_eq!(
        outcomes(&[start, early, restart, (INTERIM, 300, Some((300, 30)))]),
        ["0||300|30|198.51.100.30|"]
    );
    assert_eq!(outcomes(&[restart, (START, 260, None)]), ["260||0|0||"]);
}

fn odd_values_lose_no_record(store: &Store) {
    let server = store.config().start();
    let nas = server.acct_nas();
    let records = [
        nas.record("a", &[attr(CALLED_STATION_ID, [b'x'; 253])]),
        nas.record("b", &[attr(CALLED_STATION_ID, b"caf\xe9\0")]),
        nas.record("c", &[attr(CALLED_STATION_ID, "wifi 📶")]),
        nas.record(
            "d",
            &[
                integer(ACCT_INPUT_GIGAWORDS, u32::MAX),
                integer(ACCT_SESSION_TIME, u32::MAX),
            ],
        ),
        nas.record(
            "e",
            &[
                integer(ACCT_INPUT_GIGAWORDS, 3),
                integer(ACCT_INPUT_OCTETS, 5),
            ],
        ),
        nas.record("f", &[integer(EVENT_TIMESTAMP, 7), attr(95, [0x21; 16])]),
    ];
    nas.expect_all(&records, ACCT_RESPONSE);
    let of = |session, column: &str| {
        store.query(&format!(
            "SELECT {column} FROM radacct WHERE acctsessionid = '{session}'"
        ))
    };
    assert!(of("a", "calledstationid").starts_with(&"x".repeat(50)));
    assert_eq!(of("b", "calledstationid"), "caf=E9=00");
    let name = match store {
        Store::MariaDb(_) => "wifi =F0=9F=93=B6",
        _ => "wifi 📶",
    };
    assert_eq!(of("c", "calledstationid"), name);
    assert_eq!(of("d", "acctinputoctets"), i64::MAX.to_string());
    assert_eq!(
        of("e", "acctinputoctets, nasipaddress"),
        "12884901893|127.0.0.1"
    );
    let started = of("f", &store.seconds("acctstarttime"));
    assert!(started.parse::<u32>().unwrap() > now() - 3600);
}
