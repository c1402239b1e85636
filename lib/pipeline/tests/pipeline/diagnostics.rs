use radgate_radius::Dictionary;
use radgate_source::{Diagnostic, Source};

use crate::support::load;

#[test]
fn a_dictionary_error_is_drawn_under_its_word() {
    let loaded = load(
        &[],
        "",
        &[("dictionary", b"\nATTRIBUTE Floor 3000 intger\n")],
    );
    let expected = "\
error: `intger` is not a data type
 --> dictionary:2:22
  |
2 | ATTRIBUTE Floor 3000 intger
  |                      ^^^^^^
  |
  = help: did you mean `integer`?
";
    assert_eq!(loaded.rendered(), expected);
}

#[test]
fn a_legacy_code_page_is_for_a_dictionarys_comments_only() {
    let text = b"# caf\xe9\nVALUE NAS-Port Caf\xe9 1\n";
    let loaded = load(&[], "", &[("dictionary", text)]);
    let lines: Vec<_> = loaded.diagnostics.iter().map(ToString::to_string).collect();
    assert_eq!(
        lines,
        ["dictionary:2: found the byte 0xe9, which is not UTF-8; save the file as UTF-8"]
    );
}

#[test]
fn no_built_in_secret_is_quoted() {
    let dictionary = Dictionary::built_in();
    let secrets: Vec<_> = dictionary
        .attributes()
        .filter(|attribute| attribute.secret)
        .collect();
    assert!(!secrets.is_empty());
    for attribute in secrets {
        let line = format!("bob {} := \"hush\", Typo == 1", attribute.name);
        let source = Source::new("users", "users".into(), line.into_bytes());
        let rendered = Diagnostic::error(&source.at(0..3), "a mistake").render(false);
        assert!(
            !rendered.contains("hush") && rendered.contains("Typo"),
            "{rendered}"
        );
    }
}
