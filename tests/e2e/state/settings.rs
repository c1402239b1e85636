//! Mistakes in the settings, and the commands that must leave the state alone.

use super::fixture::*;
use crate::support::*;

#[test]
fn a_wrong_url_is_refused_without_showing_its_password() {
    for (url, problem) in [
        (
            "oracle://me:hunter2@127.0.0.1/db",
            "must start with sqlite:",
        ),
        (
            "postgres://me:hunter2@127.0.0.1:port/db",
            "is not of the form postgres://",
        ),
        (
            "redis://:hunter2@127.0.0.1/first",
            "is not of the form redis://",
        ),
        (
            "redis+cluster://:hunter2@127.0.0.1:1,",
            "is not of the form redis+cluster://",
        ),
        ("sqlite::memory:", "must name a file"),
    ] {
        let config = Config::new().toml(format!("server.state = '{url}'"));
        config.assert_refused(&["radiusd.toml:", problem]);
        assert!(!config.check().output.contains("hunter2"));
    }
}

#[test]
fn wrong_pools_are_refused() {
    for (ranges, more, problem) in [
        ("", "", "needs from 1 to 4096 entries"),
        ("'10.0.0.9-10.0.0.1'", "", "ends before it starts"),
        ("'10.0.0.1-9'", "", "is neither FIRST-LAST nor a network"),
        ("'10.0.0.1/24'", "", "that is 10.0.0.0/24"),
        ("'10.0.0.0/24', '10.0.0.9'", "", "overlaps 10.0.0.0/24"),
        ("'10.0.0.0/24', '2001:db8::/48'", "", "either IPv4 or IPv6"),
        ("'2001:db8::/80'", "", "smaller than one lease"),
        ("'10.0.0.0/24'", "prefix_length = 28", "is for IPv6 pools"),
        (
            "'10.0.0.0/24'",
            "attribute = 'Class'",
            "same type as Framed-IP-Address",
        ),
    ] {
        let config = Config::new()
            .toml(pool(ranges))
            .toml(format!("[modules.ippool]\n{more}"));
        config.assert_refused(&["radiusd.toml:", problem]);
    }
}

#[test]
fn the_database_is_made_only_by_a_server_that_needs_it() {
    let mut server = Config::new().start();
    assert_eq!(alice_gets(&server, &[]), ACCEPT);
    server.stop();
    let config = &server.config;
    config.merge(pool("'198.51.100.1'"));
    config.merge(TOTP);
    config.write("users", token_user("tina"));
    config.check().succeeds();
    let password = format!("pin{}", token("tina")(0));
    let request = format!("User-Name = tina, User-Password = {password}");
    let story = config.explain(&request);
    assert_contains(&story, "would be used up");
    assert_contains(&story, "198.51.100.1 is only an example");
    assert!(!config.path("state").exists());

    server.restart();
    let nas = server.nas();
    nas.expect(&nas.pap("tina", password, &[]), ACCEPT);
    assert_eq!(server.config.mode("state/radgate.db"), 0o600);
}

#[test]
fn the_url_can_come_from_a_file() {
    let config = Config::new()
        .toml(pool("'198.51.100.1'"))
        .file("url", "sqlite:elsewhere/state.db\n");
    let server = config.toml("server.state = { file = 'url' }").start();
    lease(&server, "a");
    assert!(server.config.path("elsewhere/state.db").exists());
}
