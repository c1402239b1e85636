use proptest::prelude::*;
use radgate_module_standard::MODULE_TYPES;

use crate::support::{Loaded, load, mutated, seeded};

const SAMPLE: &str = r#"BOB
	NAS-Port <= 5, NAS-Port != 3,
	Idle-Timeout := 600,
	Fall-Through = Yes
DEFAULT
	Filter-Id =~ "^a",
	Vendor-Specific =* ANY
"#;

fn filter(text: impl AsRef<[u8]>) -> Loaded {
    let config = "[modules.attr_filter]\nkey = '%u'\n[sections]\nauthorize = ['attr_filter']";
    load(MODULE_TYPES, config, &[("attrs", text.as_ref())])
}

fn kept(loaded: &Loaded, attributes: &[(&str, &str)]) -> Vec<String> {
    loaded.describe(&loaded.run(attributes).lists.request)
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn any_filter_runs_or_is_reported(text in mutated(SAMPLE)) {
        let loaded = filter(text);
        if loaded.pipeline.is_some() {
            let request = loaded.run(&[("User-Name", "bob"), ("NAS-Port", "1")]);
            prop_assert!(request.reply_code.is_some());
        } else {
            prop_assert!(!loaded.diagnostics.is_empty());
        }
    }
}

#[test]
fn every_rule_for_an_attribute_must_hold() {
    let request = [
        ("User-Name", "bob"),
        ("NAS-Port", "3"),
        ("NAS-Port", "4"),
        ("Filter-Id", "b"),
        ("Cisco-AVPair", "a=1"),
    ];
    assert_eq!(
        kept(&filter(SAMPLE), &request),
        [
            "NAS-Port = 4",
            r#"Cisco-AVPair = "a=1""#,
            "Idle-Timeout = 600"
        ]
    );
}

#[test]
fn a_broken_wrapper_does_not_get_an_attribute_past_its_rule() {
    let loaded = filter("DEFAULT\n\tRelax-Filter = Yes, Cisco-AVPair !* ANY, NAS-Port < 5\n");
    let request = [
        // A Cisco-AVPair and one stray octet.
        ("Attr-26", "0x00000009010361ff"),
        ("Attr-5", "0x09"),
        ("Attr-26", "0x00007ed9010361"),
    ];
    assert_eq!(kept(&loaded, &request), ["Attr-26 = 0x00007ed9010361"]);
}
