use std::time::Duration;

use super::relay::Relay;
use super::*;

const IDENTITY: u8 = 1;
const PEAP: u8 = 25;
const MORE_FRAGMENTS: [u8; 2] = [0x40, 0x16];

fn response(identifier: u8, kind: u8, data: &[u8]) -> Attribute {
    let header = [2, identifier, 0, 5 + data.len() as u8, kind];
    attr(EAP_MESSAGE, [&header, data].concat())
}

fn begin(nas: &Nas) -> Packet {
    nas.login("bob", &[response(1, IDENTITY, b"bob")])
}

fn answer(nas: &Nas, challenge: &Packet, data: &[u8]) -> Packet {
    let identifier = challenge.one(EAP_MESSAGE)[1];
    nas.login(
        "bob",
        &[
            response(identifier, PEAP, data),
            attr(STATE, challenge.one(STATE)),
        ],
    )
}

#[test]
fn a_conversation_survives_a_reload_between_any_two_rounds() {
    let server = config().start();
    let relay = Relay::to(&server);
    let mut device =
        Process::spawn(&mut peap("bob", "builder").command(&server.config, relay.port()));
    while relay.pass_round(&[]) == CHALLENGE {
        server.reload();
    }
    device.wait();
    Dialogue(device.log()).assert_accepted();
}

#[test]
fn a_challenge_gives_away_nothing_and_its_state_is_good_for_one_response_of_one_device() {
    let other = format!("clients.other = {{ address = '127.0.0.2', secret = '{SECRET}' }}");
    let server = config().toml(other).start();
    let (nas, other) = (server.nas(), server.nas_at("127.0.0.2"));
    let challenge = nas.expect(&begin(&nas), CHALLENGE);
    let kinds: Vec<_> = challenge
        .attributes()
        .iter()
        .map(|attribute| attribute[0])
        .collect();
    assert_eq!(kinds, [EAP_MESSAGE, STATE]);

    let reject = other.expect(&answer(&other, &challenge, &MORE_FRAGMENTS), REJECT);
    assert_eq!(
        reject.one(EAP_MESSAGE),
        [4, challenge.one(EAP_MESSAGE)[1], 0, 4]
    );
    nas.expect(&answer(&nas, &challenge, &MORE_FRAGMENTS), CHALLENGE);
    nas.expect_silence(&answer(&nas, &challenge, &[0x40, 0x17]));
}

#[test]
fn an_answer_to_another_request_is_ignored() {
    let server = config().start();
    let nas = server.nas();
    let challenge = nas.expect(&begin(&nas), CHALLENGE);
    let stale = [
        response(77, PEAP, &MORE_FRAGMENTS),
        attr(STATE, challenge.one(STATE)),
    ];
    nas.expect_silence(&nas.login("bob", &stale));
    nas.expect(&answer(&nas, &challenge, &MORE_FRAGMENTS), CHALLENGE);
}

#[test]
fn rounds_conversations_and_time_are_bounded() {
    let server = config()
        .toml("modules.eap = { max_rounds = 4, max_conversations = 1 }")
        .start();
    let nas = server.nas();
    let mut challenge = nas.expect(&begin(&nas), CHALLENGE);
    nas.expect_silence(&begin(&nas));
    assert_contains(&server.wait_for_log("max_conversations"), "overloaded");
    for _ in 0..3 {
        challenge = nas.expect(&answer(&nas, &challenge, &MORE_FRAGMENTS), CHALLENGE);
    }
    nas.expect(&answer(&nas, &challenge, &MORE_FRAGMENTS), REJECT);
    server.wait_for_log("max_rounds");

    server.config.merge("modules.eap.timeout = '100ms'");
    server.reload();
    let abandoned = nas.expect(&begin(&nas), CHALLENGE);
    wait_until("there is room again", || {
        let request = begin(&nas);
        nas.send(&request);
        nas.poll(&request, Duration::from_millis(200)).is_some()
    });
    nas.expect(&answer(&nas, &abandoned, &MORE_FRAGMENTS), REJECT);
}

#[test]
fn broken_messages_are_rejected() {
    let server = config().start();
    let nas = server.nas();
    for message in [
        &b"\x02"[..],
        b"\x02\x01\0\x04",
        b"\x03\x01\0\x04",
        b"\x02\x01\xff\xff\x01bob",
    ] {
        nas.expect(&nas.login("bob", &[attr(EAP_MESSAGE, message)]), REJECT);
    }
    for data in [
        &b""[..],
        b"\0",
        b"\x80\0",
        b"\xc0\xff\xff\xff\xffx",
        b"\0GET / HTTP/1.0",
    ] {
        let challenge = nas.expect(&begin(&nas), CHALLENGE);
        nas.expect(&answer(&nas, &challenge, data), REJECT);
    }
    assert!(!server.log().contains("panic"));
}

#[test]
fn mistakes_in_the_settings_are_named() {
    for (settings, message) in [
        ("methods = ['peep']", "peap"),
        ("methods = []", "at least one method"),
        ("default_method = 'md5'", "`md5` is not among `methods`"),
        ("inner_methods = ['ttls']", "cannot run inside a tunnel"),
        ("inner_site = 'nowhere'", "nowhere"),
    ] {
        let config = Config::new().toml(format!("modules.eap.{settings}"));
        config.assert_refused(&["radiusd.toml:", message]);
    }
}

#[test]
fn session_state_outlasts_an_ignored_answer_but_not_a_new_identity() {
    let policy = r#"policy authorize {
        print "round %{NAS-Identifier} finds [%{session-state:Class}]"
        session-state = { Class = 0x01 }
    }"#;
    let config = with_policy(config(), policy);
    assert!(!config.check().output.contains("session-state"));
    let server = config.start();
    let nas = server.nas();
    let challenge = nas.expect(&begin(&nas), CHALLENGE);
    let round = |name: &str, message: Attribute, challenge: &Packet| {
        nas.login(
            "bob",
            &[
                message,
                attr(STATE, challenge.one(STATE)),
                attr(NAS_IDENTIFIER, name),
            ],
        )
    };
    nas.expect_silence(&round(
        "stale",
        response(77, PEAP, &MORE_FRAGMENTS),
        &challenge,
    ));
    let challenge = nas.expect(
        &round("next", response(2, PEAP, &MORE_FRAGMENTS), &challenge),
        CHALLENGE,
    );
    nas.expect(
        &round("anew", response(9, IDENTITY, b"bob"), &challenge),
        CHALLENGE,
    );
    server.wait_for_log("round next finds [0x01]");
    server.wait_for_log("round anew finds []");
}

#[test]
fn one_client_cannot_take_all_the_room() {
    let other = format!("clients.other = {{ address = '127.0.0.2', secret = '{SECRET}' }}");
    let server = config()
        .toml(other)
        .toml("modules.eap.max_conversations = 4")
        .start();
    let (nas, other) = (server.nas(), server.nas_at("127.0.0.2"));
    for _ in 0..3 {
        nas.expect(&begin(&nas), CHALLENGE);
    }
    nas.expect_silence(&begin(&nas));
    other.expect(&begin(&other), CHALLENGE);
}

#[test]
fn a_proxy_that_overrules_an_accept_sends_a_failure() {
    let home = Home::manual("home");
    let policy = r#"policy post-auth { reply = { Reply-Message = "no" } return reject }"#;
    let config = Config::new().proxy_to(&[&home]).policy(policy);
    let server = config.toml("sections.post-auth = ['policy']").start();
    let nas = server.nas();
    let request = nas.login("bob@example.com", &[response(5, PEAP, &[0])]);
    nas.send(&request);
    home.answer(&home.take(), ACCEPT, &[attr(EAP_MESSAGE, [3, 5, 0, 4])]);
    let reject = nas.wait(&request, REJECT);
    assert_eq!(reject.one(EAP_MESSAGE), [4, 5, 0, 4]);
    assert!(reject.all(REPLY_MESSAGE).is_empty());
}

#[test]
fn an_empty_key_name_asks_for_it_too() {
    const EAP_KEY_NAME: u8 = 102;
    let server = config().start();
    let relay = Relay::to(&server);
    let mut device =
        Process::spawn(&mut ttls("bob", "builder").command(&server.config, relay.port()));
    relay.pass_login(&[attr(EAP_KEY_NAME, "")], ACCEPT);
    device.wait();
    assert_contains(&device.log(), "Attribute 102 (EAP-Key-Name) length=67");
}
