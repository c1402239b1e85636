//! URLs that name several hosts.

use std::net::TcpListener;

use super::*;

#[test]
fn the_host_is_the_one_that_libpq_chooses() {
    let (primary, closed) = (Postgres::start(), Port::reserve());
    let standby = primary.start_standby();
    let [closed, standby, first] = [closed.address(), standby.address(), primary.address()];
    let query = "SELECT inet_server_port()";
    for (hosts, wanted, expected) in [
        (format!("{closed},{standby},{first}"), "any", Some(standby)),
        (
            format!("{closed},{standby},{first}"),
            "read-write",
            Some(first),
        ),
        (format!("{standby},{first}"), "primary", Some(first)),
        (format!("{first},{standby}"), "read-only", Some(standby)),
        (format!("{first},{standby}"), "standby", Some(standby)),
        (
            format!("{first},{standby}"),
            "prefer-standby",
            Some(standby),
        ),
        (format!("{first},{closed}"), "prefer-standby", Some(first)),
        (format!("{standby},{closed}"), "read-write", None),
    ] {
        let url = primary.url().replace(&first.to_string(), &hosts);
        let url = format!("{url}?target_session_attrs={wanted}");
        let (theirs, ours) = (
            Postgres::psql(&url, query),
            explain_with(&asking(&url, query), &[]),
        );
        let Some(expected) = expected else {
            assert_contains(&theirs, "read-only");
            assert_contains(
                &ours,
                &format!("{standby}: the server is read-only; {closed}: "),
            );
            continue;
        };
        assert_eq!(theirs.trim(), expected.port().to_string());
        assert_contains(&ours, &format!("answer={}", expected.port()));
    }
}

#[test]
fn a_silent_host_leaves_time_for_the_next() {
    let (mariadb, silent) = (MariaDb::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let url = mariadb
        .url()
        .replace('@', &format!("@{},", silent.local_addr().unwrap()));
    let config = asking(&url, "SELECT 6 * 7").toml("modules.sql.timeout = '10s'");
    assert_contains(&explain_with(&config, &[]), "answer=42");
}

#[test]
fn writes_follow_a_failover() {
    let mut store = Store::postgres();
    let Store::Postgres(primary) = &mut store else {
        unreachable!()
    };
    let standby = primary.start_standby();
    let both = primary
        .url()
        .replace('@', &format!("@{},", standby.address()));
    let url = format!("{both}?target_session_attrs=read-write");
    let server = with_lockout(&url)
        .toml(format!(
            "modules.sql.url = '{url}'\nsections.accounting = ['sql']"
        ))
        .start();
    let acct = server.acct_nas();
    acct.expect(&acct.record("before", &[]), ACCT_RESPONSE);
    assert_eq!(alice_gets(&server, &[]), ACCEPT);

    primary.stop();
    standby.query("SELECT pg_promote()");
    wait_until("logins work", || alice_gets(&server, &[]) == ACCEPT);
    acct.expect(&acct.record("after", &[]), ACCT_RESPONSE);
    assert_eq!(standby.query("SELECT count(*) FROM radacct"), "2");
}
