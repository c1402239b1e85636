//! `totp`.

use super::fixture::*;
use crate::support::*;

/// RFC 8907 section 5.2.
const LOGIN_FAIL: u8 = 2;

super::on_every_engine!(
    an_appended_code_works_once,
    a_challenge_is_answered_once_at_any_server
);

fn an_appended_code_works_once(engine: &mut Engine) {
    let mut server = engine.config().toml(TOTP).users(token_user("tina")).start();
    let (nas, code) = (server.nas(), token("tina"));
    let with = |password: &str, steps| nas.pap("tina", format!("{password}{}", code(steps)), &[]);
    nas.expect(&nas.pap("tina", "pin", &[]), REJECT);
    nas.expect(&with("pin", -20), REJECT);
    nas.expect(&with("wrong", -1), REJECT);
    nas.expect(&with("pin", 1), ACCEPT);
    server.restart();
    nas.expect(&with("pin", 1), REJECT);
    nas.expect(&with("pin", 0), REJECT);
    server.wait_for_log("the one-time code, or a later one, has been used");
    nas.expect(&with("pin", 2), ACCEPT);
    nas.expect(&nas.alice(&[]), ACCEPT);
}

fn a_challenge_is_answered_once_at_any_server(engine: &mut Engine) {
    let servers = [(); 2].map(|()| {
        let config = engine
            .config()
            .toml(TOTP)
            .toml("modules.totp.mode = 'challenge'");
        config
            .users(token_user("tina") + &token_user("tom"))
            .start()
    });
    let ([one, two], code) = (servers.each_ref().map(Server::nas), token("tina"));
    let challenge = || {
        let reply = one.expect(&one.pap("tina", "pin", &[]), CHALLENGE);
        assert_eq!(reply.text(REPLY_MESSAGE), "Enter your one-time code");
        assert!(reply.all(FILTER_ID).is_empty());
        [attr(STATE, reply.one(STATE))]
    };
    one.expect(&one.pap("tina", "wrong", &[]), REJECT);
    two.expect(
        &two.pap("tina", code(0), &[attr(STATE, "totp1:made up")]),
        REJECT,
    );

    let state = challenge();
    two.expect(&two.pap("tina", code(-20), &state), REJECT);
    two.expect(&two.pap("tina", code(0), &state), REJECT);

    let state = challenge();
    two.expect(&two.pap("tom", token("tom")(0), &state), REJECT);
    let reply = two.expect(&two.pap("tina", code(0), &state), ACCEPT);
    assert_eq!(reply.text(FILTER_ID), "staff");
    one.expect(&one.pap("tina", code(1), &state), REJECT);
    one.expect(&one.pap("tina", code(0), &challenge()), REJECT);
}

#[test]
fn there_is_no_way_around_the_code() {
    let users = token_user("tina")
        + "open Auth-Type := Accept, TOTP-Secret := MZXW6YTBOI\n\
           broken Cleartext-Password := pin, TOTP-Secret := \"not base32!\"";
    let server = Config::new().toml(TOTP).users(users).start_traced();
    let nas = server.nas();
    nas.expect(&nas.chap("tina", "pin"), REJECT);
    server.wait_for_log("only PAP can carry one");
    let eap = [attr(EAP_MESSAGE, [2, 0, 0, 5, 1])];
    nas.expect(&nas.pap("tina", "pin", &eap), REJECT);
    nas.expect(&nas.login("open", &eap), REJECT);
    nas.expect(&nas.pap("broken", "pin", &[]), REJECT);
    server.wait_for_log("TOTP-Secret is not base32");
    assert!(!server.log().contains("MZXW6YTBOI"));
}

#[test]
fn required_refuses_a_user_without_a_secret() {
    let config = || {
        let config = Config::new().toml(TOTP).users(token_user("tina"));
        config.toml("modules.totp.required = true")
    };
    let server = config().start();
    let (nas, code) = (server.nas(), token("tina"));
    nas.expect(&nas.alice(&[]), REJECT);
    server.wait_for_log("a one-time code is required, and the user has no TOTP-Secret");
    nas.expect(&nas.chap("alice", "wonderland"), REJECT);
    nas.expect(&nas.alice(&[attr(EAP_MESSAGE, [2, 0, 0, 5, 1])]), REJECT);
    login(&server, "tina", &format!("pin{}", code(0)), ACCEPT);
    let server = config().with_tacacs("").start();
    let device = |name, password: &str| server.device().pap(name, password);
    assert_eq!(device("alice", "wonderland"), Some(LOGIN_FAIL));
    assert_eq!(device("tina", &format!("pin{}", code(1))), Some(PASS));
}

/// The `DEFAULT` entry stands for a directory, which takes a name in any letter case.
#[test]
fn another_spelling_of_the_name_does_not_shed_the_code() {
    let users = token_user("Tina") + "DEFAULT Cleartext-Password := pin";
    let server = Config::new().toml(TOTP).users(users).start();
    for name in ["tina", "TINA", "Tina "] {
        login(&server, name, "pin", REJECT);
    }
    server.wait_for_log("another spelling of a user who has a TOTP-Secret");
    login(&server, "Tom", "pin", ACCEPT);
}
