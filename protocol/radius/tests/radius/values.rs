use proptest::collection::vec;
use proptest::prelude::*;
use radgate_radius::text::{escaped, misleads_a_reader, unescape};

use crate::support::{DICTIONARY, any_pair, seeded};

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
    fn what_parses_is_valid(pair in any_pair(), text in "(0x|Jan |::)?[0-9a-f:./ +é-]{0,12}") {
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
