//! PAP and CHAP, retransmissions and the reject delay.

use std::time::{Duration, Instant};

use crate::support::*;

#[test]
fn pap_compares_every_octet_at_every_length() {
    let passwords =
        [1, 16, 17, 128].map(|length| "abcdefghijklmnopqrstuvw".repeat(6)[..length].to_owned());
    let entry =
        |password: &String| format!("u{} Cleartext-Password := {password}\n", password.len());
    let server = Config::new()
        .users(passwords.iter().map(entry).collect::<String>())
        .start();
    let nas = server.nas();
    for password in passwords {
        let name = format!("u{}", password.len());
        let shorter = &password[..password.len() - 1];
        nas.expect(&nas.pap(&name, &password, &[]), ACCEPT);
        nas.expect(&nas.pap(&name, shorter, &[]), REJECT);
        nas.expect(&nas.pap(&name, format!("{shorter}!"), &[]), REJECT);
    }
    nas.expect(&nas.pap("nobody", "a", &[]), REJECT);
    nas.expect(&nas.login("u1", &[]), REJECT);
}

#[test]
fn the_chap_challenge_is_the_attribute_or_else_the_authenticator() {
    let server = Config::new().start();
    let nas = server.nas();
    for (password, code) in [("wonderland", ACCEPT), ("wonderlanD", REJECT)] {
        let vector: [u8; 16] = rand::random();
        let attributes = [
            signature(),
            attr(USER_NAME, "alice"),
            chap_password(password, &vector),
        ];
        nas.expect(
            &nas.request_with_vector(ACCESS_REQUEST, &vector, &attributes),
            code,
        );
        nas.expect(&nas.chap("alice", password), code);
    }
}

#[test]
fn names_and_passwords_are_octets() {
    let users = [
        b"ren\xe9 Cleartext-Password := \"caf\xe9\"\n",
        "zoë Cleartext-Password := \"größe\"\n".as_bytes(),
    ];
    let server = Config::new().file("users", users.concat()).start();
    let nas = server.nas();
    nas.expect(&nas.pap("zoë", "größe", &[]), ACCEPT);
    nas.expect(&nas.pap(b"ren\xe9", b"caf\xe9", &[]), ACCEPT);
    nas.expect(&nas.pap(b"ren\xe9", b"caf\xe8", &[]), REJECT);
    nas.expect(&nas.pap(b"ren\xe8", b"caf\xe9", &[]), REJECT);
}

#[test]
fn a_retransmission_gets_the_saved_reply_and_is_not_run_again() {
    // A second run would choose another salt.
    let mut server = Config::new()
        .users("bob Cleartext-Password := pw\n\tTunnel-Password = salted")
        .start();
    let nas = server.nas();
    let request = nas.pap("bob", "pw", &[]);
    let first = nas.expect(&request, ACCEPT);
    for _ in 0..2 {
        assert_eq!(nas.expect(&request, ACCEPT), first);
    }
    nas.set_next_id(request.id());
    nas.expect(&nas.pap("alice", "wrong", &[]), REJECT);
    assert_eq!(server.stop().matches("user=bob").count(), 1);
}

#[test]
fn a_reject_is_delayed() {
    let server = Config::new().toml("server.reject_delay = '500ms'").start();
    let (nas, began) = (server.nas(), Instant::now());
    nas.expect(&nas.pap("alice", "wrong", &[]), REJECT);
    assert!(began.elapsed() >= Duration::from_millis(500));
}

#[test]
fn delayed_rejects_hold_up_nobody_else() {
    let server = Config::new()
        .toml("server = { reject_delay = '600s', workers = 1 }")
        .start();
    let nas = server.nas();
    for guess in 0..50 {
        nas.send(&nas.pap("alice", format!("guess {guess}"), &[]));
    }
    nas.expect(&nas.alice(&[]), ACCEPT);
    nas.assert_nothing_received();
}

#[test]
fn proxy_states_come_back_in_order_even_in_a_reject() {
    let server = Config::new().start();
    let nas = server.nas();
    let states = [&b"z\0\xff"[..], b"a", b"a"].map(|state| attr(PROXY_STATE, state));
    assert_eq!(nas.expect(&nas.alice(&states), ACCEPT).attributes(), states);
    assert_eq!(
        nas.expect(&nas.pap("alice", "wrong", &states), REJECT)
            .attributes(),
        states
    );
}
