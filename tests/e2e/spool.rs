//! The disk spool: what it acknowledges is delivered, in order, whatever happens in between.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::support::*;

const HASTY: &str = "
    modules.spool.retry_interval = '50ms'
    [home_servers.home]
    response_window = '300ms'
    zombie_period = '500ms'
    check_interval = '100ms'";

fn spooling_to(home: &Home) -> Config {
    Config::new()
        .proxy_to(&[home])
        .toml(HASTY)
        .toml("sections.accounting = ['spool']")
}

fn record(nas: &Nas, session: &str) -> Packet {
    nas.record(session, &[attr(USER_NAME, "bob@example.com")])
}

/// In order of first arrival. A record whose acknowledgement came late may arrive again.
fn delivered(home: &Home) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let sessions = home
        .requests()
        .into_iter()
        .map(|request| request.text(ACCT_SESSION_ID));
    sessions
        .filter(|session| seen.insert(session.clone()))
        .collect()
}

/// A home server that, like a real one, has stored only what it has answered.
fn keeping_home() -> (Home, impl Fn() -> Vec<String>) {
    let kept = std::sync::Arc::new(parking_lot::Mutex::new(Vec::new()));
    let shared = kept.clone();
    let home = Home::scripted("home", move |request| {
        let (mut kept, session) = (shared.lock(), request.text(ACCT_SESSION_ID));
        if !kept.contains(&session) {
            kept.push(session);
        }
        Some((ACCT_RESPONSE, Vec::new()))
    });
    (home, move || kept.lock().clone())
}

#[test]
fn records_outlast_an_outage_and_a_kill_and_arrive_in_order() {
    let (home, kept) = keeping_home();
    home.set_silent(true);
    let mut server = spooling_to(&home).start();
    let nas = server.acct_nas();
    let sessions: Vec<_> = (0..300).map(|number| format!("s{number}")).collect();
    for session in &sessions[..150] {
        nas.expect(&record(&nas, session), ACCT_RESPONSE);
    }
    server.restart();
    for session in &sessions[150..] {
        nas.expect(&record(&nas, session), ACCT_RESPONSE);
    }
    server.wait_for_log("is dead");
    server.reload();
    // Acct-Delay-Time counts whole seconds.
    std::thread::sleep(Duration::from_secs(1));

    home.set_silent(false);
    wait_until("all is delivered", || kept().len() == sessions.len());
    assert_eq!(kept(), sessions);
    let last = home.requests().pop().unwrap();
    assert_eq!(last.text(USER_NAME), "bob");
    assert!(last.integer(ACCT_DELAY_TIME) >= 1);
}

#[test]
fn what_was_delivered_is_not_delivered_again_after_a_restart() {
    let home = Home::accepting("home");
    let mut server = spooling_to(&home)
        .toml("home_servers.home.response_window = '25s'")
        .start();
    let nas = server.acct_nas();
    // Two records of one session are never under way together, so the second shows that the first
    // has been noted as delivered.
    for port in [1, 2] {
        let more = [attr(USER_NAME, "bob@example.com"), integer(NAS_PORT, port)];
        nas.expect(&nas.record("before", &more), ACCT_RESPONSE);
        home.take();
    }
    server.restart();
    nas.expect(&record(&nas, "after"), ACCT_RESPONSE);
    wait_until("the new record arrives", || delivered(&home).len() == 2);
    let is_first = |request: &&Seen| request.all(NAS_PORT) == [[0, 0, 0, 1]];
    assert_eq!(home.requests().iter().filter(is_first).count(), 1);
}

#[test]
fn twenty_kills_under_load_lose_nothing() {
    let (home, kept) = keeping_home();
    let mut server = spooling_to(&home).start();
    let mut acknowledged = BTreeSet::new();
    for round in 0..20 {
        home.set_silent(round % 4 != 0);
        let nas = server.acct_nas();
        let sessions: Vec<_> = (0..60).map(|number| format!("r{round}-{number}")).collect();
        let requests: Vec<_> = sessions
            .iter()
            .map(|session| record(&nas, session))
            .collect();
        nas.send_all(&requests[..30]);
        nas.wait(&requests[round], ACCT_RESPONSE);
        nas.send_all(&requests[30..]);
        server.restart();
        acknowledged.insert(sessions[round].clone());
        while let Some(reply) = nas.receive(Duration::from_millis(1)) {
            let answered = requests
                .iter()
                .position(|request| request.id() == reply.id());
            acknowledged.insert(sessions[answered.unwrap()].clone());
        }
    }
    home.set_silent(false);
    wait_until("every acknowledged record is delivered", || {
        acknowledged.is_subset(&kept().into_iter().collect())
    });
}

#[test]
fn a_full_disk_acknowledges_nothing_that_it_cannot_keep() {
    in_own_namespace(|| {
        let (home, kept) = keeping_home();
        home.set_silent(true);
        let config = spooling_to(&home);
        config.mount_state(64);
        let server = config.start();
        let nas = server.acct_nas();
        let mut acknowledged = Vec::new();
        while server.log_lines("No space left").is_empty() {
            let session = format!("s{}", acknowledged.len());
            let request = record(&nas, &session);
            nas.send(&request);
            wait_until("the record is stored or refused", || {
                let stored = nas.poll(&request, Duration::from_millis(20)).is_some();
                acknowledged.extend(stored.then(|| session.clone()));
                stored || !server.log_lines("No space left").is_empty()
            });
        }
        assert!(acknowledged.len() > 100);

        home.set_silent(false);
        // The record that the spool refused is proxied directly, and may get through as well.
        let spooled = || -> Vec<_> {
            kept()
                .into_iter()
                .filter(|session| acknowledged.contains(session))
                .collect()
        };
        wait_until("all is delivered", || spooled().len() == acknowledged.len());
        assert_eq!(spooled(), acknowledged);
        // Delivering has freed the disk.
        let request = record(&nas, "afterwards");
        wait_until("records are taken again", || {
            nas.send(&request);
            nas.poll(&request, Duration::from_millis(200)).is_some()
        });
    });
}

#[test]
fn a_site_sets_aside_what_it_refuses_and_retries_what_fails() {
    let server = Config::new()
        .file("blocked", "a file where a directory is needed")
        .policy(r#"policy accounting { if (Acct-Session-Id == "bad") { return invalid } }"#)
        .toml(
            "sections.accounting = ['spool']
             sites.store.accounting = ['policy', 'detail']
             modules.detail.filename = 'blocked/detail'
             modules.spool = { site = 'store', retry_interval = '50ms' }",
        )
        .start();
    let nas = server.acct_nas();
    for session in ["first", "bad", "last"] {
        nas.expect(&nas.record(session, &[]), ACCT_RESPONSE);
    }
    server.wait_for_log("is held up");
    std::fs::remove_file(server.config.path("blocked")).unwrap();

    let detail = server.config.path("blocked/detail");
    wait_until("both are stored", || {
        let stored = std::fs::read_to_string(&detail).unwrap_or_default();
        stored.matches("Timestamp").count() == 2
    });
    server.wait_for_log("set aside");
    let set_aside = server.config.read("state/spool/spool/undeliverable");
    assert_contains(&set_aside, "policy.txt:1");
    assert_contains(&set_aside, "Event-Timestamp = ");
    // The file is in the form that radclient reads.
    assert_eq!(
        server.radclient().acct(set_aside.trim_end()).code,
        "Accounting-Response"
    );
}

#[test]
fn a_record_that_the_home_server_ignores_does_not_block_the_rest() {
    let home = Home::scripted("home", |request| {
        (request.text(ACCT_SESSION_ID) != "poison").then_some((ACCT_RESPONSE, Vec::new()))
    });
    let server = spooling_to(&home)
        .toml("modules.spool = { suspect_after = '200ms', window = 1 }")
        .start();
    let nas = server.acct_nas();
    for session in ["poison", "a", "b", "c"] {
        nas.expect(&record(&nas, session), ACCT_RESPONSE);
    }
    wait_until("the others arrive", || delivered(&home).len() == 4);
    assert_contains(
        &server.wait_for_log("set aside"),
        "while others got through",
    );
    assert_contains(
        &server.config.read("state/spool/spool/undeliverable"),
        "\"poison\"",
    );
}

#[test]
fn in_post_proxy_fail_it_takes_only_what_no_home_server_did() {
    let (home, kept) = keeping_home();
    home.set_silent(true);
    let server = spooling_to(&home)
        .toml("sections.accounting = []\nsections.post-proxy-fail = ['spool']")
        .start();
    let nas = server.acct_nas();
    nas.expect(&record(&nas, "held"), ACCT_RESPONSE);
    home.set_silent(false);
    wait_until("it is delivered", || kept() == ["held"]);
}

#[test]
fn a_spool_of_version_1_is_delivered_though_its_header_is_damaged() {
    let mut file = std::fs::read(repository("tests/cases/spool/version-1.spool")).unwrap();
    // One octet of the line, and one of the seed.
    file[3] ^= 0xff;
    file[17] ^= 0xff;
    let server = Config::new()
        .file("state/spool/spool/000000000001.spool", file)
        .toml(
            "sections.accounting = ['spool']
             modules.spool.site = 'store'
             modules.detail.filename = 'stored'
             sites.store.accounting = ['detail']",
        )
        .start();
    server.wait_for_log("its records are read without it");
    wait_until("all three records are stored", || {
        let stored = std::fs::read_to_string(server.config.path("stored")).unwrap_or_default();
        ["first", "second", "third"]
            .iter()
            .all(|session| stored.contains(session))
    });
}
