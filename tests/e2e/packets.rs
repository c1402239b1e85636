//! Odd and broken packets. The broken ones are unsigned, so only their shape can get them dropped.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

#[test]
fn padding_and_the_shortest_and_longest_attributes_are_fine() {
    let server = Config::new().start();
    let nas = server.nas();
    for padding in [&[0; 4][..], b"\xff", b"\x01\x05bob"] {
        nas.expect(&Packet([&nas.alice(&[]).0, padding].concat()), ACCEPT);
    }
    nas.expect(
        &nas.alice(&[attr(CALLING_STATION_ID, ""), attr(CLASS, [0; 253])]),
        ACCEPT,
    );
}

#[test]
fn a_malformed_packet_is_dropped_counted_and_logged() {
    let mut server = Config::new().toml(LENIENT).start();
    let nas = server.nas();
    let ending_in = |octets: &[u8]| nas.unsigned_alice(&[octets.to_vec()]).0;
    let good = ending_in(&integer(NAS_PORT, 1));
    let malformed = [
        Vec::new(),
        good[..19].to_vec(),
        good[..good.len() - 1].to_vec(),
        [b"\x01\xf0\x00\x13", &good[4..]].concat(),
        ending_in(&attr(CLASS, [0; 253]).repeat(16)),
        ending_in(b"\x1f\x00"),
        ending_in(b"\x1f\x01"),
        ending_in(b"\x1f\x09abc"),
        ending_in(b"\x1f"),
    ];
    let total = malformed.len();
    for octets in malformed {
        nas.expect_silence(&Packet(octets));
    }
    for code in [ACCEPT, 99] {
        nas.expect_silence(&Packet([&[code], &good[1..]].concat()));
    }
    assert_contains(&server.wait_for_log("reason=malformed"), "remedy=");
    assert_contains(&server.stop(), &format!("reason=malformed total={total}"));
}

#[test]
fn a_bad_value_spoils_only_itself() {
    let server = Config::new()
        .users("bob Cleartext-Password := pw, NAS-Identifier == after")
        .start();
    let nas = server.nas();
    for bad in [
        vsa(CISCO, b"\x01\x40short"),
        vsa(CISCO, b"\x01\x00data"),
        vsa(CISCO, ""),
        attr(VENDOR_SPECIFIC, [0, 0]),
        attr(NAS_PORT, [0, 0, 1]),
        attr(FRAMED_IP_ADDRESS, [0; 5]),
        attr(245, b"\xc8\x80the next fragment is missing"),
    ] {
        nas.expect(
            &nas.pap("bob", "pw", &[bad, attr(NAS_IDENTIFIER, "after")]),
            ACCEPT,
        );
    }
}

#[test]
fn one_vsa_may_hold_several_attributes() {
    let server = Config::new()
        .users("bob Cleartext-Password := pw, Cisco-NAS-Port == second")
        .start();
    let nas = server.nas();
    let packed = vsa(CISCO, [attr(1, "first"), attr(2, "second")].concat());
    nas.expect(&nas.pap("bob", "pw", &[packed]), ACCEPT);
}

#[test]
fn damaged_packets_do_no_harm() {
    const KINDS: [u8; 17] = [
        1, 2, 3, 4, 8, 26, 26, 33, 55, 60, 64, 69, 81, 97, 241, 245, 246,
    ];
    let mut server = Config::new().toml(LENIENT).start_traced();
    let (nas, witness) = (server.nas(), server.nas());
    let mut dice = StdRng::seed_from_u64(2865);
    for _ in 0..40 {
        for _ in 0..25 {
            let mut attributes = vec![attr(USER_NAME, "alice")];
            for _ in 0..4 {
                let value: Vec<u8> = (0..dice.random_range(0..24))
                    .map(|_| dice.random())
                    .collect();
                attributes.push(match *KINDS.choose(&mut dice).unwrap() {
                    VENDOR_SPECIFIC => vsa(MICROSOFT, value),
                    kind => attr(kind, value),
                });
            }
            let mut request =
                nas.request_with_vector(ACCESS_REQUEST, &dice.random::<[u8; 16]>(), &attributes);
            let position = dice.random_range(0..request.0.len());
            request.0[position] = dice.random();
            nas.send(&request);
        }
        witness.expect(&witness.alice(&[]), ACCEPT);
    }
    let log = server.stop();
    assert!(!log.contains("panicked"));
    assert_eq!(log.matches("info Access-Accept").count(), 40);
}
