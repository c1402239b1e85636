//! Datagrams: parse, verify, decode, print, and encode again.

use radgate_radius::codec::{Encoding, PacketWriter, decode};
use radgate_radius::{
    Dictionary, HEADER_LENGTH, Packet, PacketCode, Pair, PairList, SharedSecret, Signature, known,
};

use crate::dictionaries::FULL;

pub(crate) fn fuzz(input: &[u8]) {
    check(input);
    // Few mutations keep the Length field right, so the input is also tried with it mended.
    if input.len() >= HEADER_LENGTH {
        let mut mended = input.to_vec();
        mended[2..4].copy_from_slice(&(input.len() as u16).to_be_bytes());
        if mended != input {
            check(&mended);
        }
    }
}

fn check(datagram: &[u8]) {
    let Ok(packet) = Packet::parse(datagram) else {
        return;
    };
    let (secret, vector) = (&SharedSecret::new(b"fuzz"), packet.request_vector());
    packet.signature(secret, vector);
    packet.authenticator_matches(secret, vector);
    packet.is_current(0);

    let with = Encoding {
        dictionary: &FULL,
        secret,
        vector,
    };
    let first = decoded(&packet, with);
    first.iter().for_each(|pair| print(pair, &FULL));
    let mut stored = Vec::new();
    first.store(&mut stored);
    assert_eq!(PairList::restore(&mut &stored[..]).as_ref(), Some(&first));

    // Encoding may refuse: padding and a Vendor-Specific for each pair can outgrow the original.
    let Some(encoded) = encoded(packet.code(), &first, with) else {
        return;
    };
    let again = Packet::parse(&encoded).expect("our own packet parses");
    assert_eq!(again.signature(secret, vector), Signature::Valid);
    assert_eq!(as_sent(&decoded(&again, with)), as_sent(&first));
}

fn decoded(packet: &Packet, with: Encoding) -> PairList {
    let mut list = PairList::new();
    decode(packet, with, &mut list);
    list
}

pub(crate) fn encoded(code: PacketCode, list: &PairList, with: Encoding) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut writer = PacketWriter::new(code, 0, true, with, &mut bytes);
    writer.add(list.iter()).ok()?;
    writer.finish().ok()?.sign(with.secret);
    Some(bytes)
}

/// No value may break out of its line in a log or a detail file.
fn print(pair: &Pair, dictionary: &Dictionary) {
    let mut line = Vec::new();
    dictionary.print_pair(pair, &mut line);
    let line = String::from_utf8(line).expect("a printed pair is UTF-8");
    assert!(!line.contains(char::is_control), "{line:?}");
}

/// Leaves out what is never sent, and joins the parts of an EAP-Message that it stood between.
fn as_sent(list: &PairList) -> Vec<Pair> {
    let is_sent = |pair: &&Pair| !pair.value.is_empty() && pair.id != known::MESSAGE_AUTHENTICATOR;
    let mut sent: Vec<Pair> = Vec::new();
    for pair in list.iter().filter(is_sent) {
        let joins = FULL.by_id(pair.id).is_some_and(|found| found.concatenated);
        match sent.last_mut() {
            Some(last) if joins && last.id == pair.id => last.value.extend_from_slice(&pair.value),
            _ => sent.push(pair.clone()),
        }
    }
    sent
}
