use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use radgate_radius::codec::{self, EncodeError, PacketWriter};
use radgate_radius::{AttributeId, Packet, PacketCode, Pair, Signature};

use crate::support::{
    DICTIONARY, SECRET, any_pair, decode, dictionary, encode, encoding, framed, hex, seeded,
};

fn id(name: &str) -> AttributeId {
    DICTIONARY.by_name(name).expect("it is defined").id
}

/// Does all that a server does with a datagram. Returns how many attributes it found.
fn handle(datagram: &[u8]) -> usize {
    let Ok(packet) = Packet::parse(datagram) else {
        return 0;
    };
    assert_ne!(packet.signature(&SECRET, &[0; 16]), Signature::Valid);
    let with = encoding(&DICTIONARY, packet.request_vector());
    let mut pairs = Default::default();
    codec::decode(&packet, with, &mut pairs);
    for pair in pairs.iter() {
        assert!(!DICTIONARY.describe(pair).contains('\n'));
    }
    let mut out = Vec::new();
    let mut writer = PacketWriter::new(packet.code(), 0, true, with, &mut out);
    if writer.add(pairs.iter()).is_ok()
        && let Ok(unsigned) = writer.finish()
    {
        unsigned.sign(&SECRET);
        assert!(Packet::parse(&out).is_ok());
    }
    pairs.len()
}

fn datagram(attributes: &[u8]) -> Vec<u8> {
    let length = (20 + attributes.len()) as u16;
    [&[1, 0][..], &length.to_be_bytes(), &[7; 16], attributes].concat()
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn arbitrary_bytes_never_panic(bytes in vec(any::<u8>(), 0..80)) {
        handle(&bytes);
        handle(&datagram(&bytes));
    }

    #[test]
    fn arbitrary_attributes_never_panic(
        attributes in vec((any::<u8>(), vec(prop_oneof![0..8_u8, any::<u8>()], 0..40)), 0..12),
    ) {
        let framed: Vec<_> = attributes.iter().map(|(kind, value)| framed(*kind, value)).collect();
        handle(&datagram(&framed.concat()));
    }

    #[test]
    fn damaged_packets_never_panic(pair in any_pair(), at in 0..12_usize, octet: u8) {
        let mut attributes = encode(&DICTIONARY, &[pair, Pair::new(id("User-Name"), "bob")]);
        prop_assert!(handle(&datagram(&attributes)) > 0);
        let at = at % attributes.len();
        attributes[at] = octet;
        handle(&datagram(&attributes));
    }

    #[test]
    fn every_kind_of_attribute_round_trips(mut pairs in vec(any_pair(), 1..5)) {
        // Neighbours would be joined: into one value, or into one TLV that may not hold both.
        pairs.dedup_by_key(|pair| (pair.id.vendor(), pair.id.number()));
        let decoded = decode(&DICTIONARY, &encode(&DICTIONARY, &pairs));
        prop_assert_eq!(&*decoded, &pairs);
    }

    #[test]
    fn unknown_and_malformed_attributes_pass_unchanged(
        head in select(vec![
            "fa", "05", "d0", "d4", "d5", "da", "f1", "f1c9", "f1c902", "f11a", "f3", "f5",
            "f5c880", "1a", "1a00abcdef", "1a0000000901ff",
        ]),
        tail in vec(prop_oneof![1..8_u8, any::<u8>()], 1..24),
    ) {
        let mut attribute = [hex(head), tail].concat();
        if head == "f5" && attribute.len() > 2 {
            // RFC 6929 section 2.2: the reserved bits are sent as zero.
            attribute[2] &= 0x80;
        }
        let wire = framed(attribute[0], &attribute[1..]);
        prop_assert_eq!(encode(&DICTIONARY, &decode(&DICTIONARY, &wire)), wire);
    }

    #[test]
    fn a_signature_covers_every_bit(pair in any_pair(), at: Index, bit in 0..8_u8) {
        let mut bytes = Vec::new();
        let with = encoding(&DICTIONARY, &[7; 16]);
        let mut writer = PacketWriter::new(PacketCode::ACCESS_REQUEST, 1, true, with, &mut bytes);
        writer.add([&pair])?;
        writer.finish()?.sign(&SECRET);
        let is_valid = |bytes: &[u8]| {
            Packet::parse(bytes).is_ok_and(|packet| {
                packet.signature(&SECRET, packet.authenticator()) == Signature::Valid
            })
        };
        prop_assert!(is_valid(&bytes));
        let at = at.index(bytes.len());
        bytes[at] ^= 1_u8 << bit;
        prop_assert!(!is_valid(&bytes));
    }
}

#[test]
fn vendor_formats_are_laid_out_as_declared() {
    for (name, wire) in [
        ("T-Vendor-911", "1a09 0000038f ff 03 61"),
        ("T-Vendor-922", "1a0b 0000039a ffff 0005 61"),
        ("T-Vendor-940", "1a0b 000003ac ffffffff 61"),
        ("T-Continued", "1a0a 00007ed9 01 04 00 61"),
    ] {
        assert_eq!(encode(&DICTIONARY, &[Pair::new(id(name), "a")]), hex(wire));
    }
}

#[test]
fn two_instances_of_a_tlv_stay_apart() {
    let wire = hex("f109c9 010600000001  f10dc9 0205 010361 0205 010362");
    assert_eq!(encode(&DICTIONARY, &decode(&DICTIONARY, &wire)), wire);
}

/// RFC 6929 section 2.2.
#[test]
fn other_attributes_may_stand_between_fragments() {
    let pairs = [
        Pair::new(id("T-Long"), [1; 300]),
        Pair::new(id("T-Long-Too"), [2; 300]),
        Pair::new(id("User-Name"), "bob"),
        Pair::new(id("T-Long"), "next"),
    ];
    let [one, two, name, next] = pairs.clone().map(|pair| encode(&DICTIONARY, &[pair]));
    let mixed = [
        &one[..255],
        &two[..255],
        &name,
        &one[255..],
        &next,
        &two[255..],
    ];
    assert_eq!(*decode(&DICTIONARY, &mixed.concat()), pairs);
}

#[test]
fn the_tail_of_a_broken_value_is_not_a_value() {
    let wire = hex("f505c880 61  f505c800 62  f505c800 63");
    let pairs = decode(&DICTIONARY, &wire);
    let values: Vec<_> = pairs.all(id("T-Long")).collect();
    assert_eq!(values, [&Pair::new(id("T-Long"), "c")]);
    assert_eq!(encode(&DICTIONARY, &pairs), wire);
}

#[test]
fn only_the_writer_makes_a_message_authenticator() {
    for name in ["Message-Authenticator", "Attr-80", "Attr-80.1"] {
        assert!(encode(&DICTIONARY, &[Pair::new(id(name), "x")]).is_empty());
    }
}

#[test]
fn a_value_is_refused_rather_than_cut() {
    for (name, longest) in [
        ("T-String", 253),
        ("T-Vendor-911", 247),
        ("T-Extended", 252),
        ("T-Evs", 247),
        ("T-Hidden-1", 128),
        ("T-Hidden-2", 239),
        ("T-Hidden-3", 16),
    ] {
        let mut out = Vec::new();
        let with = encoding(&DICTIONARY, &[7; 16]);
        let mut writer = PacketWriter::new(PacketCode::ACCESS_ACCEPT, 0, false, with, &mut out);
        let mut add = |length| writer.add([&Pair::new(id(name), vec![b'a'; length])]);
        assert_eq!(add(longest), Ok(()));
        assert_eq!(
            add(longest + 1),
            Err(EncodeError::ValueTooLong(name.into()))
        );
    }
}

/// RFC 4849 section 2.
#[test]
fn filter_rules_travel_as_one_string() {
    let rule = |text: &str| Pair::new(id("NAS-Filter-Rule"), text);
    let name = Pair::new(id("User-Name"), "bob");
    let wire = encode(
        &DICTIONARY,
        &[rule("a"), name.clone(), rule("b\0"), rule("c")],
    );
    assert_eq!(wire, hex("5c07 6100620063  0105 626f62"));
    let expected = [rule("a"), rule("b"), rule("c"), name];
    assert_eq!(*decode(&DICTIONARY, &wire), expected);

    for length in [251, 252, 253, 600] {
        let rules = [rule(&"x".repeat(length)), rule("last")];
        let wire = encode(&DICTIONARY, &rules);
        assert_eq!(wire[1], 255);
        assert_eq!(*decode(&DICTIONARY, &wire), rules);
    }
}

#[test]
fn a_site_may_put_the_number_of_filter_rules_to_another_use() {
    let own = dictionary("ATTRIBUTE Ours 92 integer");
    let wire = hex("5c06 00000001  5c06 00000002");
    assert_eq!(decode(&own, &wire).len(), 2);
    assert_eq!(encode(&own, &decode(&own, &wire)), wire);
}

#[test]
fn an_empty_chargeable_user_identity_is_passed_on() {
    let wire = hex("5902");
    assert_eq!(encode(&DICTIONARY, &decode(&DICTIONARY, &wire)), wire);
}

#[test]
fn a_broken_extended_vendor_attribute_may_hide_any_vendors() {
    let pairs = decode(&DICTIONARY, &hex("f108 1a 00007ed9 01"));
    assert_eq!(DICTIONARY.describe(&pairs[0]), "Attr-241.26 = 0x00007ed901");
    assert!(pairs[0].id.encloses(id("T-Evs")) && !pairs[0].id.encloses(id("T-Extended")));
}

#[test]
fn an_unknown_vendors_attribute_is_written_so_that_it_reads_back() {
    for (wire, text) in [
        ("1a09 00004e20 010361", "Attr-26.20000.1 = 0x61"),
        ("1a09 00004e20 010461", "Attr-26 = 0x00004e20010461"),
        (
            "1a0c 00004e20 010361 020362",
            "Attr-26 = 0x00004e20010361020362",
        ),
    ] {
        let (mut printed, mut read) = (Vec::new(), Default::default());
        DICTIONARY.print_pair(&decode(&DICTIONARY, &hex(wire))[0], &mut printed);
        assert_eq!(printed, text.as_bytes());
        DICTIONARY.parse_pairs(&printed, &mut read).unwrap();
        assert_eq!(encode(&DICTIONARY, &read), hex(wire));
    }
}
