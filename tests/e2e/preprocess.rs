//! The preprocess module.

use crate::support::*;

fn preprocessing(settings: &str) -> Config {
    Config::new().toml(format!(
        "sections.authorize = ['preprocess', 'files', 'pap']
         sections.preacct = ['preprocess']
         [modules.preprocess]\n{settings}"
    ))
}

#[test]
fn a_missing_nas_address_is_filled_in() {
    let server = preprocessing("")
        .users("bob Auth-Type := Accept\n\tReply-Message = \"%{NAS-IP-Address}\"")
        .start();
    let nas = server.nas();
    let address = |more| {
        nas.expect(&nas.login("bob", more), ACCEPT)
            .text(REPLY_MESSAGE)
    };
    assert_eq!(address(&[]), "127.0.0.1");
    assert_eq!(
        address(&[attr(NAS_IP_ADDRESS, [192, 0, 2, 1])]),
        "192.0.2.1"
    );
}

#[test]
fn trimming_names_and_cutting_passwords_are_opt_in() {
    for (settings, code) in [
        ("", REJECT),
        ("trim_user_name = true\ncut_password_at_nul = true", ACCEPT),
    ] {
        let server = preprocessing(settings).start();
        let nas = server.nas();
        nas.expect(&nas.pap("alice", "wonderland\0\0", &[]), ACCEPT);
        nas.expect(&nas.pap(" alice ", "wonderland", &[]), code);
        nas.expect(&nas.pap("alice", "wonderland\0rubbish", &[]), code);
    }
}

#[test]
fn the_first_matching_hint_edits_the_request() {
    let hints = "DEFAULT NAS-Port == 1\n\tHint = first\n\nDEFAULT NAS-Port < 3\n\tHint := second\n";
    let server = preprocessing("hints = 'hints'")
        .file("hints", hints)
        .users("bob Auth-Type := Accept\n\tReply-Message = \"[%{Hint}]\"")
        .start();
    let nas = server.nas();
    for (port, hint) in [(1, "[first]"), (2, "[second]"), (3, "[]")] {
        let reply = nas.expect(&nas.login("bob", &[integer(NAS_PORT, port)]), ACCEPT);
        assert_eq!(reply.text(REPLY_MESSAGE), hint);
    }
}

#[test]
fn a_huntgroup_names_a_nas_and_may_restrict_its_users() {
    let huntgroups =
        "lobby NAS-Identifier == lobby\nvault NAS-Identifier == vault\n\tUser-Name == bob\n";
    let server = preprocessing("huntgroups = 'huntgroups'")
        .file("huntgroups", huntgroups)
        .users("bob Huntgroup-Name == vault, Cleartext-Password := pw")
        .start();
    let nas = server.nas();
    for (place, alice, bob) in [("lobby", ACCEPT, REJECT), ("vault", REJECT, ACCEPT)] {
        let at = [attr(NAS_IDENTIFIER, place)];
        nas.expect(&nas.alice(&at), alice);
        nas.expect(&nas.pap("bob", "pw", &at), bob);
    }
}

#[test]
fn an_event_is_dated_by_its_timestamp_or_else_by_arrival_less_delay() {
    let home = Home::accepting("one");
    let server = preprocessing("")
        .toml("sections.preacct = ['preprocess', 'suffix']")
        .proxy_to(&[&home])
        .start();
    let nas = server.acct_nas();
    let date = |more: &[Attribute]| {
        let delayed = [
            attr(USER_NAME, "bob@example.com"),
            integer(ACCT_DELAY_TIME, 5000),
        ];
        nas.expect(&nas.record("s1", &[&delayed, more].concat()), ACCT_RESPONSE);
        home.take().integer(EVENT_TIMESTAMP)
    };
    assert_eq!(
        date(&[integer(EVENT_TIMESTAMP, 1_700_000_000)]),
        1_700_000_000
    );
    let (before, dated, after) = (now(), date(&[]), now());
    assert!((before..=after).contains(&(dated + 5000)));
}
