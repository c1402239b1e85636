//! The expiration and logintime modules.

use jiff::{SignedDuration, Timestamp};

use super::*;

/// The reply's code and its Session-Timeout.
fn log_in(client: &Radclient, number: usize) -> (String, Option<u32>) {
    let reply = client.auth(&format!("User-Name = u{number}, User-Password = pw"));
    let mut attributes = reply.attributes.iter();
    let timeout = attributes.find_map(|line| line.strip_prefix("Session-Timeout = "));
    (reply.code, timeout.map(|seconds| seconds.parse().unwrap()))
}

#[test]
fn accounts_end_and_sessions_are_capped_as_in_freeradius() {
    let soon = Timestamp::now() + SignedDuration::from_hours(1);
    let today = jiff::tz::TimeZone::system().to_datetime(Timestamp::now());
    let day = today.strftime("%a").to_string();
    let tomorrow = today.tomorrow().unwrap().strftime("%a").to_string();
    let two_days = format!("{},{}", &day[..2], &tomorrow[..2]);
    let cases = [
        ("Expiration := 'Jan 1 2020'".into(), "Access-Reject", None),
        (
            format!("Expiration := {}", soon.as_second()),
            "Access-Accept",
            Some(3000..=3600),
        ),
        (
            "Expiration := 'Jan 1 2037'\n\tSession-Timeout = 60".into(),
            "Access-Accept",
            Some(60..=60),
        ),
        ("Login-Time := Never".into(), "Access-Reject", None),
        ("Login-Time := Any".into(), "Access-Accept", None),
        (
            format!("Login-Time := '{two_days}'\n\tSession-Timeout = 999999"),
            "Access-Accept",
            Some(80_000..=172_800),
        ),
    ];
    let items = cases
        .each_ref()
        .map(|(item, ..)| format!("Cleartext-Password := pw, {item}"));
    let servers = Servers::start(&numbered_users(&items));
    for client in [servers.radgate.radclient(), servers.freeradius_radclient()] {
        for (number, (item, expected_code, range)) in cases.iter().enumerate() {
            let (code, timeout) = log_in(&client, number);
            assert_eq!(code, *expected_code, "{item}");
            match range {
                Some(range) => assert!(range.contains(&timeout.unwrap()), "{item}: {timeout:?}"),
                None => assert_eq!(timeout, None, "{item}"),
            }
        }
    }
    assert_contains(
        &login_line(&servers.radgate, "u0"),
        "the account expired at 20",
    );
    assert_contains(
        &login_line(&servers.radgate, "u3"),
        "outside the user's Login-Time",
    );
}

#[test]
fn a_login_time_that_cannot_be_read_lets_nobody_in() {
    let server = start("u0 Cleartext-Password := pw, Login-Time := \"%{User-Name}\"");
    assert_eq!(log_in(&server.radclient(), 0).0, "Access-Reject");
    assert_contains(&login_line(&server, "u0"), "Login-Time cannot be read");
}
