//! Message-Authenticator and the defences against CVE-2024-3596. The test NAS itself insists on
//! exactly one, right and first, in every reply to a login.

use crate::support::*;

fn hop() -> [Attribute; 1] {
    [attr(PROXY_STATE, "hop")]
}

fn eap_identity() -> [Attribute; 1] {
    [attr(EAP_MESSAGE, b"\x02\x01\x00\x0a\x01alice")]
}

#[test]
fn replies_to_unsigned_requests_are_signed_just_once() {
    let users = format!(
        "{ALICE}\tReply-Message = hello, Message-Authenticator = 0x{}\n",
        "ab".repeat(16)
    );
    let server = Config::new().toml(LENIENT).file("users", users).start();
    let nas = server.nas();
    nas.expect(&nas.unsigned_alice(&[]), ACCEPT);
    nas.expect(
        &nas.request(ACCESS_REQUEST, &[attr(USER_NAME, "nobody")]),
        REJECT,
    );
}

#[test]
fn a_signature_is_verified_whatever_the_settings() {
    let server = Config::new().toml(LENIENT).start();
    let nas = server.nas();
    nas.expect(
        &nas.unsigned_alice(&[signature(), integer(NAS_PORT, 1)]),
        ACCEPT,
    );
    for length in [15, 16, 17] {
        nas.expect_silence(&nas.unsigned_alice(&[attr(MESSAGE_AUTHENTICATOR, vec![0x55; length])]));
    }
    nas.expect_silence(&nas.unsigned_alice(&eap_identity()));
    nas.expect_silence(&nas.request(STATUS_SERVER, &[]));
    server.wait_for_log("reason=message-authenticator-missing");
}

#[test]
fn status_server_is_answered_in_the_manner_of_the_port() {
    let server = Config::new().start();
    for (nas, code) in [(server.nas(), ACCEPT), (server.acct_nas(), ACCT_RESPONSE)] {
        nas.expect(&nas.request(STATUS_SERVER, &[signature()]), code);
    }
}

#[test]
fn a_client_inherits_the_requirement_which_spares_accounting() {
    let server = Config::new()
        .with_detail()
        .toml("server.require_message_authenticator = true")
        .toml(format!("clients.old = {{ address = '127.0.0.2', secret = '{SECRET}', require_message_authenticator = false }}"))
        .start();
    let (nas, books, old) = (server.nas(), server.acct_nas(), server.nas_at("127.0.0.2"));
    nas.expect_silence(&nas.unsigned_alice(&[]));
    server.wait_for_log("reason=message-authenticator-required");
    books.expect(&books.record("s1", &[]), ACCT_RESPONSE);
    old.expect(&old.unsigned_alice(&[]), ACCEPT);
}

#[test]
fn limit_proxy_state_refuses_only_an_unsigned_proxy_state() {
    let server = Config::new().toml(LENIENT).start();
    let nas = server.nas();
    nas.expect(&nas.unsigned_alice(&hop()), ACCEPT);
    server.reload_with("clients.nas.limit_proxy_state = true");
    nas.expect_silence(&nas.unsigned_alice(&hop()));
    nas.expect(&nas.unsigned_alice(&[]), ACCEPT);
    nas.expect(&nas.alice(&hop()), ACCEPT);
}

#[test]
fn auto_holds_a_client_to_its_first_signed_request() {
    let mut server = Config::new().start();
    let nas = server.nas();
    nas.expect(&nas.alice(&[]), ACCEPT);
    nas.expect(&nas.alice(&[]), ACCEPT);
    nas.expect_silence(&nas.unsigned_alice(&[]));
    assert_eq!(server.stop().matches("is true from now on").count(), 1);
}

#[test]
fn auto_lets_an_old_client_be_but_limits_its_proxy_state() {
    let server = Config::new().start();
    let nas = server.nas();
    for request in [
        nas.unsigned_alice(&[]),
        nas.alice(&[]),
        nas.unsigned_alice(&[]),
    ] {
        nas.expect(&request, ACCEPT);
    }
    nas.expect_silence(&nas.unsigned_alice(&hop()));
    server.wait_for_log("CVE-2024-3596");
}

#[test]
fn auto_lets_an_old_proxy_be() {
    let server = Config::new().start();
    let nas = server.nas();
    for more in [&hop()[..], &[], &hop()] {
        nas.expect(&nas.unsigned_alice(more), ACCEPT);
    }
}

#[test]
fn auto_learns_nothing_from_a_forgery_or_from_eap() {
    let server = Config::new().start();
    let nas = server.nas();
    nas.expect_silence(&nas.unsigned_alice(&[attr(MESSAGE_AUTHENTICATOR, [0x55; 16])]));
    nas.expect(&nas.login("alice", &eap_identity()), REJECT);
    nas.expect(&nas.unsigned_alice(&[]), ACCEPT);
}

#[test]
fn auto_never_tightens_a_network() {
    let server = Config::new()
        .toml("clients.nas.address = '127.0.0.0/24'")
        .start();
    let (modern, old) = (server.nas_at("127.0.0.2"), server.nas_at("127.0.0.3"));
    modern.expect(&modern.alice(&[]), ACCEPT);
    old.expect(&old.unsigned_alice(&[]), ACCEPT);
}
