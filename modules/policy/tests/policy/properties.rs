use proptest::prelude::*;
use radgate_radius::text::escaped;

use crate::support::{mutated, seeded};
use crate::{authorize, load};

pub(crate) const SAMPLE: &str = r#"debug none # a comment
policy authorize {
    if (User-Name =~ "^(b.*)$" && !(NAS-Port > 5 || "%{1}" == "x")) {
        reply .= { Filter-Id = "a", Tunnel-Type:1 = VLAN, Class = 0x00ff }
    } else if (guest() != ok) {
        return reject
    }
    reply ^== (reply:Filter-Id == "a") { Session-Timeout := "%{expr: %{NAS-Port} * 60}" }
    print "\"%u\"\n"
    guest()
}
policy guest {
    control := { Auth-Type = Accept }
    return ok
}
"#;

/// The text of a condition, and what it comes to when NAS-Port is 1 and Class is absent.
fn any_condition() -> impl Strategy<Value = (String, bool)> {
    let tests = vec![
        ("NAS-Port == 1", true),
        ("NAS-Port > 1", false),
        ("Class != x", false),
        ("Class !* ANY", true),
    ];
    let leaf = prop::sample::select(tests).prop_map(|(text, holds)| (text.to_owned(), holds));
    leaf.prop_recursive(4, 24, 3, |inner| {
        let chain = prop::collection::vec((inner.clone(), any::<bool>()), 1..4);
        (chain, inner, any::<bool>()).prop_map(|(leading, (mut text, mut holds), negated)| {
            // Each further term goes on the left, since the operators group to the right.
            for ((term, term_holds), is_and) in leading {
                text = format!("{term} {} {text}", if is_and { "&&" } else { "||" });
                holds = if is_and {
                    term_holds && holds
                } else {
                    term_holds || holds
                };
            }
            (
                format!("{}({text})", if negated { "!" } else { "" }),
                holds != negated,
            )
        })
    })
}

#[test]
fn the_sample_is_valid() {
    assert_eq!(
        load(SAMPLE).reply_to(&[("User-Name", "bob"), ("NAS-Port", "2")]),
        [
            "Session-Timeout = 120",
            r#"Filter-Id = "a""#,
            "Tunnel-Type:1 = VLAN",
            "Class = 0x00ff"
        ]
    );
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn any_policy_runs_or_is_reported(text in mutated(SAMPLE)) {
        let loaded = load(text);
        if loaded.pipeline.is_some() {
            let request = loaded.run(&[("User-Name", "bob"), ("NAS-Port", "2")]);
            prop_assert!(request.reply_code.is_some());
        } else {
            prop_assert!(!loaded.diagnostics.is_empty());
        }
    }

    #[test]
    fn conditions_agree_with_boolean_logic((text, holds) in any_condition()) {
        let loaded = authorize(&format!("if ({text}) {{ reply = {{ Filter-Id = a }} }}"));
        prop_assert_eq!(loaded.reply_to(&[("NAS-Port", "1")]).len(), usize::from(holds));
    }

    #[test]
    fn a_string_can_hold_any_octets(octets in prop::collection::vec(any::<u8>(), 1..254)) {
        let text = escaped(&octets).replace('%', "%%");
        let request = authorize(&format!("reply = {{ Filter-Id = \"{text}\" }}")).run(&[]);
        prop_assert_eq!(request.lists.reply[0].value.to_vec(), octets);
    }
}
