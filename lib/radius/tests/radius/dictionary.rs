use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use radgate_radius::dictionary::{DictionaryBuilder, DictionaryError, FileParser};

use crate::support::{DEFINITIONS, dictionary, seeded};

/// The error of the last line, with the text that it points at.
fn last_error(text: &str) -> (DictionaryError, &str) {
    let mut builder = DictionaryBuilder::with_built_in();
    let mut parser = FileParser::default();
    let (before, last) = text.rsplit_once('\n').unwrap_or(("", text));
    for line in before.lines() {
        parser.read_line(line, 0, &mut builder).expect(line);
    }
    let error = parser.read_line(last, 0, &mut builder).err().expect(last);
    let blamed = &last[error.columns.clone()];
    (error, blamed)
}

#[test]
fn errors_point_at_the_word_and_say_why() {
    for (text, word, cause) in [
        ("ATTRIBUTE A 3000", "ATTRIBUTE", "must read `ATTRIBUTE NAME"),
        ("ATTRIBUTE A% 3000 string", "A%", "not an attribute name"),
        ("ATTRIBUTE A x string", "x", "not an attribute number"),
        ("ATTRIBUTE A 3000 octets[0]", "octets[0]", "from 1 to 253"),
        ("ATTRIBUTE A 200 extended", "extended", "RFC 6929"),
        ("ATTRIBUTE A 1.1 string", "1.1", "of type tlv"),
        ("ATTRIBUTE A 200 date has_tag", "has_tag", "can have a tag"),
        ("ATTRIBUTE A 200 date concat", "concat", "of type octets"),
        ("ATTRIBUTE User-Name 2 string", "User-Name", "relies on"),
        (
            "ATTRIBUTE A 3000 date\nATTRIBUTE a 3001 date",
            "a",
            "already",
        ),
        (
            "BEGIN-VENDOR Cisco\nATTRIBUTE A 256 date",
            "256",
            "fits here",
        ),
        ("VALUE NAS-Port A 4294967296", "4294967296", "in the range"),
        ("VALUE-ALIAS NAS-Port Class", "Class", "the same type"),
        ("VENDOR V 0", "0", "not a vendor number"),
        ("VENDOR V 1 format=3,1", "format=3,1", "not a format"),
        ("BEGIN-VENDOR Nobody", "Nobody", "must come first"),
        ("END-VENDOR Cisco", "Cisco", "an open BEGIN-VENDOR"),
        ("BEGIN-TLV Class", "Class", "of type tlv"),
    ] {
        let (error, blamed) = last_error(text);
        assert_eq!(blamed, word);
        assert!(error.message.contains(cause), "{error}");
    }
}

#[test]
fn misspellings_get_a_suggestion() {
    for (line, meant) in [
        ("ATRIBUTE A 3000 string", "ATTRIBUTE"),
        ("ATTRIBUTE A 3000 strng", "string"),
        ("ATTRIBUTE A 200 string hastag", "has_tag"),
    ] {
        assert_eq!(last_error(line).0.suggestion, Some(meant));
    }
}

#[test]
fn a_value_may_come_before_its_attribute() {
    let dictionary = dictionary("VALUE Floor Top 9\nattribute Floor 3000 INTEGER # ours");
    assert_eq!(
        dictionary.by_name("floor").unwrap().value_of("top"),
        Some(9)
    );
}

#[test]
fn a_bool_is_yes_or_no() {
    let switch = dictionary("ATTRIBUTE Switch 3000 bool")
        .by_name("Switch")
        .unwrap();
    for (text, octet) in [("yes", 1), ("True", 1), ("1", 1), ("no", 0), ("false", 0)] {
        assert_eq!(switch.parse(text.as_bytes(), 0).unwrap()[..], [octet]);
    }
    assert_eq!(switch.name_of(1), Some("yes"));
    assert!(switch.parse(b"2", 0).is_err());
}

#[test]
fn an_alias_has_the_value_names_of_another_attribute() {
    let text = "ATTRIBUTE Wanted 3000 integer\nVALUE-ALIAS Wanted Service-Type\n\
                VALUE Server-Config Password-Expiration 30";
    let wanted = dictionary(text).by_name("Wanted").unwrap();
    assert_eq!(wanted.value_of("Framed-User"), Some(2));
}

#[test]
fn the_types_of_freeradius_2_leave_ours_in_place() {
    let old = dictionary(
        "ATTRIBUTE Vendor-Specific 26 octets\n\
         ATTRIBUTE MS-MPPE-Encryption-Policy 7 octets Microsoft",
    );
    let type_of = |name| old.by_name(name).unwrap().data_type.name();
    assert_eq!(type_of("Vendor-Specific"), "vsa");
    assert_eq!(type_of("MS-MPPE-Encryption-Policy"), "integer");
    let short_password = old.by_name("ARAP-Password").unwrap().parse(b"< 15:00", 0);
    assert!(short_password.is_ok());
}

#[test]
fn a_vendors_attribute_can_be_named_by_its_numbers() {
    let built_in = dictionary("");
    let name = |written| Some(built_in.by_name(written)?.name.to_string());
    assert_eq!(name("Vendor-9-Attr-1").unwrap(), "Cisco-AVPair");
    assert_eq!(name("Vendor-32473-Attr-1").unwrap(), "Attr-26.32473.1");
    assert_eq!(name("Attr-26.32473.256"), None);
}

fn any_word() -> impl Strategy<Value = String> {
    let known: Vec<_> = DEFINITIONS.split_whitespace().collect();
    prop_oneof![
        select(known).prop_map(String::from),
        "[0-9.]{1,12}",
        "\\PC{0,4}"
    ]
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn changed_words_never_panic(changes in vec((0..60_usize, 0..5_usize, any_word()), 1..30)) {
        let mut lines: Vec<Vec<&str>> =
            DEFINITIONS.lines().map(|line| line.split(' ').collect()).collect();
        for (line, position, word) in &changes {
            if let Some(words) = lines.get_mut(*line) {
                words.resize(words.len().max(position + 1), "");
                words[*position] = word;
            }
        }
        let mut builder = DictionaryBuilder::default();
        let mut parser = FileParser::default();
        for words in lines {
            let line = words.join(" ");
            if let Err(error) = parser.read_line(&line, 0, &mut builder) {
                prop_assert!(line.get(error.columns).is_some_and(|word| !word.is_empty()));
            }
        }
        prop_assert!(builder.finish().attributes().all(|attribute| attribute.max_length > 0));
    }
}
