use proptest::collection::vec;
use proptest::prelude::*;
use radgate_radius::text::{escaped, misleads_a_reader, unescape};
use radgate_radius::value::same_prefix;

use crate::support::{DICTIONARY, any_pair, decode, framed, hex, seeded};

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn what_is_printed_parses_back(pair in any_pair()) {
        let attribute = DICTIONARY.by_id(pair.id).unwrap();
        let mut text = Vec::new();
        attribute.print(&pair.value, &mut text);
        prop_assert_eq!(attribute.parse(&text, pair.tag), Ok(pair.value));
    }

    #[test]
    fn what_parses_is_valid(pair in any_pair(), text in "(0x|Jan |::|2 Jan 2030 |ip in drop dstip )?[0-9a-fT:./ +é-]{0,12}") {
        let attribute = DICTIONARY.by_id(pair.id).unwrap();
        if let Ok(value) = attribute.parse(text.as_bytes(), pair.tag) {
            prop_assert!(attribute.accepts(&value));
        }
    }

    #[test]
    fn escaping_is_undone_and_misleads_nobody(
        bytes in prop_oneof![
            vec(any::<u8>(), 0..40),
            "[\\\\\"n0-7\n\u{85}\u{202e}é]{0,12}".prop_map(String::into_bytes),
        ],
    ) {
        let text = escaped(&bytes);
        prop_assert!(!text.contains(misleads_a_reader));
        prop_assert_eq!(unescape(text.as_bytes()), bytes);
    }
}

#[test]
fn octets_that_are_not_hex_pairs_are_text() {
    let class = DICTIONARY.by_name("Class").unwrap();
    for (text, value) in [("0x6162", "ab"), ("0xavier", "0xavier"), ("0x123", "0x123")] {
        assert_eq!(
            &class.parse(text.as_bytes(), 0).unwrap()[..],
            value.as_bytes()
        );
    }
}

#[test]
fn a_signed_value_is_printed_by_name() {
    let mut text = Vec::new();
    DICTIONARY
        .by_name("T-Signed")
        .unwrap()
        .print(&[0, 0, 0, 7], &mut text);
    assert_eq!(text, b"Seven");
}

fn reprinted(name: &str, text: &str) -> Result<String, String> {
    let (attribute, mut printed) = (DICTIONARY.by_name(name).expect(name), Vec::new());
    let value = attribute.parse(text.as_bytes(), 0);
    attribute.print(&value.map_err(|error| error.to_string())?, &mut printed);
    Ok(String::from_utf8(printed).expect("text"))
}

#[test]
fn an_address_may_have_its_full_length() {
    assert_eq!(reprinted("T-IPv4", "192.0.2.5/32").unwrap(), "192.0.2.5");
    assert_eq!(reprinted("T-IPv6", "::1/128").unwrap(), "::1");
    assert_eq!(reprinted("T-Combo", "::1/128").unwrap(), "::1");
    for (name, text) in [("T-IPv4", "192.0.2.0/24"), ("T-Combo", "2001:db8::/32")] {
        assert!(reprinted(name, text).unwrap_err().contains("not a network"));
    }
    assert!(reprinted("T-IPv4", "::1").is_err() && reprinted("T-IPv6", "192.0.2.5").is_err());
}

#[test]
fn an_ipv4_address_may_be_one_number_and_a_prefix_may_be_short() {
    for text in ["3221225985", "0xc0000201"] {
        assert_eq!(reprinted("T-IPv4", text).unwrap(), "192.0.2.1");
    }
    let prefix = |text| reprinted("T-IPv4-Prefix", text);
    assert_eq!(prefix("192.168/16").unwrap(), "192.168.0.0/16");
    assert!(prefix("192.168/24").is_err() && prefix("10").is_err());
    assert!(reprinted("T-IPv4", "3600").is_err() && reprinted("T-IPv6", "3221225985").is_err());
}

#[test]
fn a_prefix_is_the_same_however_it_is_sent() {
    let attribute = DICTIONARY.by_name("Framed-IPv6-Prefix").unwrap();
    let written = attribute.parse(b"2001:db8:aa::/64", 0).unwrap();
    for sent in [
        "0040 20010db8 00aa",
        "0040 20010db8 00aa0000 00000000 00000001",
    ] {
        let pairs = decode(&DICTIONARY, &framed(97, &hex(sent)));
        let value = pairs.value(attribute.id).unwrap();
        assert!(attribute.compare(value, &written).is_eq(), "{sent}");
    }
    let short = hex("0040 20010db8 00aa");
    let other = attribute.parse(b"2001:db8:aa:1::/64", 0).unwrap();
    assert!(!same_prefix(&short, &other));
    assert!(!attribute.accepts(&hex("0081 20010db8")));
}

#[test]
fn only_an_expiration_may_lie_beyond_32_bits() {
    let expiration = DICTIONARY.by_name("Expiration").unwrap();
    for (text, seconds) in [
        ("31 Dec 2999", u32::MAX),
        ("9999-12-31 23:59:59", u32::MAX),
        ("1 Jan 1900", 0),
    ] {
        let value = expiration.parse(text.as_bytes(), 0).unwrap();
        assert_eq!(value[..], seconds.to_be_bytes());
        assert!(reprinted("T-Date", text).unwrap_err().contains("2106"));
    }
}

/// FreeRADIUS 3.2.1 has neither, so the end-to-end comparison with it leaves these out.
#[test]
fn ascend_filters_for_ipv6_and_short_patterns() {
    for (text, octets) in [
        (
            "ipv6 in drop dstip 2001:db8::/32 tcp dstport = 25",
            "03000100 00000000000000000000000000000000 20010db8000000000000000000000000 \
             00200600 00000019 00020000",
        ),
        (
            "generic out forward 12 ffff 0806",
            "00010000 000c00020000 ffff00000000 080600000000 00000000000000000000",
        ),
    ] {
        let filter = DICTIONARY.by_name("T-Abinary").unwrap();
        assert_eq!(filter.parse(text.as_bytes(), 0).unwrap()[..], hex(octets));
    }
}

#[test]
fn a_mistake_in_an_ascend_filter_is_named() {
    for (text, cause) in [
        ("ipv4 in drop", "starts with `ip`"),
        ("ip drop in", "`in` or `out`"),
        ("ip in deny", "`forward` or `drop`"),
        ("ip in drop tpc", "a protocol"),
        ("ip in drop 256", "a protocol"),
        ("ip in drop tcp udp", "only once"),
        ("ip in drop dstip 192.0.2.0/33", "a network"),
        ("ip in drop dstip 192.0.2.0/0", "a network"),
        ("ip in drop dstip 192.0.2", "a network"),
        ("ip in drop tcp dstport 25", "`<`, `=`"),
        ("ip in drop tcp dstport = 65536", "a port"),
        ("ipx in drop srcipxnet 1 dstipxnode 0", "after its network"),
        ("generic in drop 0 ffff 00", "as long as the mask"),
    ] {
        let message = reprinted("T-Abinary", text).unwrap_err();
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn a_filter_is_printed_as_text_only_if_that_says_all_of_it() {
    for text in [
        "ip in forward srcip 192.0.2.0/24 tcp srcport = 5 dstport > 1023 est",
        "ipv6 out drop dstip 2001:db8::/32 udp",
        "generic out forward 12 ffff 0806 == more",
        "ipx in drop dstipxnet 0x00ab dstipxnode 0x0123456789ab dstipxsock < 0x0451",
        "0x0101",
        "0x01010100000000000000000000000000000000000000000000000000000000ff",
    ] {
        assert_eq!(reprinted("T-Abinary", text).unwrap(), text);
    }
}

#[test]
fn addresses_are_read_and_printed_as_in_freeradius() {
    for (name, text, printed) in [
        ("T-IPv4", "*", "0.0.0.0"),
        ("T-IPv6-Prefix", "*", "::/128"),
        ("T-IPv6-Prefix", "::c000:2ff/120", "::192.0.2.0/120"),
        ("T-IPv6", "::ffff", "::ffff"),
    ] {
        assert_eq!(reprinted(name, text).unwrap(), printed);
    }
}
