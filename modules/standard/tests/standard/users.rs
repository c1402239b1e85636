use proptest::prelude::*;
use radgate_module_standard::MODULE_TYPES;
use radgate_radius::text::escaped;

use crate::support::{Loaded, load, mutated, seeded, trace_of};

const SAMPLE: &str = r#"# A comment
bob	Cleartext-Password := 'it\'s', NAS-Port >= 1, User-Name =~ "^(b)"
	Tunnel-Type:1 = VLAN, Filter-Id += `%{1}`,   # why
	Fall-Through = Yes

$INCLUDE- absent
"a b"	Auth-Type = Reject
DEFAULT	Prefix == "b", Current-Time == "Any"
	Reply-Message := "%{Stripped-User-Name}"
"#;

const BOB: &[(&str, &str)] = &[("User-Name", "bob"), ("NAS-Port", "1")];

fn users(text: impl AsRef<[u8]>) -> Loaded {
    let config = "[modules.files]\n[sections]\nauthorize = ['files']";
    load(MODULE_TYPES, config, &[("users", text.as_ref())])
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn any_file_runs_or_is_reported(text in mutated(SAMPLE)) {
        let config = "[modules.files]
            [modules.preprocess]
            hints = 'users'
            [sections]
            authorize = ['preprocess', 'files']";
        let loaded = load(MODULE_TYPES, config, &[("users", &text)]);
        if loaded.pipeline.is_some() {
            prop_assert!(loaded.run(BOB).reply_code.is_some());
        } else {
            prop_assert!(!loaded.diagnostics.is_empty());
        }
    }

    #[test]
    fn the_index_finds_what_reading_from_the_top_would(
        entries in prop::collection::vec(("bob|eve|DEFAULT", 0..3_u8, any::<bool>()), 0..12),
    ) {
        let (mut text, mut expected, mut searching) = (String::new(), Vec::new(), true);
        for (number, (name, port, falls_through)) in entries.into_iter().enumerate() {
            let check = if port == 0 { String::new() } else { format!("NAS-Port == {port}") };
            let flag = if falls_through { "Yes" } else { "No" };
            text += &format!("{name} {check}\n\tFramed-MTU += {number}, Fall-Through = {flag}\n");
            if searching && name != "eve" && port != 2 {
                expected.push(format!("Framed-MTU = {number}"));
                searching = falls_through;
            }
        }
        prop_assert_eq!(users(text).reply_to(BOB), expected);
    }

    #[test]
    fn quotes_can_hold_any_name(name in "\\PC{1,20}") {
        let loaded = users(format!("\"{}\"\n\tFramed-MTU = 1\n", escaped(name.as_bytes())));
        prop_assert_eq!(loaded.reply_to(&[("User-Name", &name)]), ["Framed-MTU = 1"]);
    }
}

#[test]
fn the_sample_is_valid() {
    let loaded = users(SAMPLE);
    assert_eq!(loaded.rendered(), "");
    assert_eq!(
        loaded.reply_to(BOB),
        [
            "Tunnel-Type:1 = VLAN",
            r#"Filter-Id = "b""#,
            r#"Reply-Message = "ob""#
        ]
    );
}

#[test]
fn a_missing_comma_names_both_lines() {
    let expected = "\
error: this line is indented, but users:2 does not end with a comma
 --> users:3:3
  |
3 |   Class = b
  |   ^^^^^^^^^
  |
  = help: every reply line but the last ends with a comma
  = help: a new entry starts in column one, with no space before its name
";
    assert_eq!(
        users("bob\n  Class = a\n  Class = b\n").rendered(),
        expected
    );
}

#[test]
fn a_reply_item_in_column_one_is_not_a_user() {
    for item in [
        "Framed-MTU=1",
        "Framed-MTU:=1,",
        "Tunnel-Type:1=VLAN",
        "Class = a",
    ] {
        let rendered = users(format!("bob\n{item}\n")).rendered();
        assert!(rendered.contains("looks like a reply item"), "{item}");
    }
    assert_eq!(users("uid=bob\n\"Class=a\"\n").rendered(), "");
}

#[test]
fn items_left_under_a_disabled_entry_get_a_warning() {
    let text = "bob\n\n#root Auth-Type := Accept\n\tService-Type = Administrative-User\n";
    assert!(
        users(text)
            .rendered()
            .contains("goes to the entry on line 1")
    );
    assert_eq!(
        users("bob\n#\tFramed-MTU = 1,\n# see below\n\tClass = a\n").rendered(),
        ""
    );
}

#[test]
fn a_comment_ends_a_bare_value() {
    let loaded = users("bob\n\tFilter-Id = staff#note\n");
    assert!(loaded.rendered().starts_with("warning[comment-in-value]"));
    assert_eq!(loaded.reply_to(BOB), [r#"Filter-Id = "staff""#]);
}

#[test]
fn no_part_of_a_password_is_repeated() {
    for value in [
        "open,hush",
        "open hush",
        "open#hush",
        r#""a"hush""#,
        "'hush",
    ] {
        let rendered = users(format!("bob Cleartext-Password := {value}\n")).rendered();
        assert!(
            !rendered.is_empty() && !rendered.contains("hush"),
            "{rendered}"
        );
    }
}

#[test]
fn a_name_made_from_a_secret_stays_hidden_when_it_is_split() {
    let config = "[modules.files]
        [modules.preprocess]
        hints = 'hints'
        [realms.'~.']
        [sections]
        authorize = ['preprocess', 'suffix', 'files']";
    let hints = b"DEFAULT\n\tUser-Name := `%{User-Password}`\n";
    let loaded = load(
        MODULE_TYPES,
        config,
        &[("hints", hints), ("users", b"DEFAULT Prefix == x\n")],
    );
    let trace = trace_of(&loaded.run(&[("User-Password", "xhush@hush")]));
    assert!(
        trace.contains("Realm = <hidden>") && trace.contains("the entry matches"),
        "{trace}"
    );
    assert!(!trace.contains("hush"), "{trace}");
}
