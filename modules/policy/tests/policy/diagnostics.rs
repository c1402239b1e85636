use crate::authorize;

#[test]
fn every_mistake_is_drawn_in_one_run() {
    let expected = r#"error: unknown attribute `Usr-Name`
 --> policy.txt:2:5
  |
2 | if (Usr-Name == "bob") {
  |     ^^^^^^^^
  |
  = help: did you mean `User-Name`?
error: unknown return code `rejct`
 --> policy.txt:3:10
  |
3 |   return rejct }
  |          ^^^^^
  |
  = help: did you mean `reject`?
"#;
    assert_eq!(
        authorize("if (Usr-Name == \"bob\") {\n  return rejct }").rendered(),
        expected
    );
}

#[test]
fn no_part_of_a_password_is_repeated() {
    for body in [
        "control = { Cleartext-Password := open hush }",
        "control = { Cleartext-Password := open,hush }",
        r#"control = { Cleartext-Password := "a"hush"b" }"#,
        r#"if (User-Password == open hush) { }"#,
        "control = { NT-Password :=\n 0xhush }",
        &format!("reply = {{ Tunnel-Password :=\n{} }}", "hush".repeat(70)),
    ] {
        let rendered = authorize(body).rendered();
        assert!(
            !rendered.is_empty() && !rendered.contains("hush"),
            "{rendered}"
        );
    }
}

#[test]
fn octets_that_only_start_like_hex_get_a_warning() {
    let loaded = authorize("reply = { Class = 0x123 }");
    assert!(loaded.rendered().starts_with("warning[not-hex]"));
    assert_eq!(loaded.reply_to(&[]), ["Class = 0x3078313233"]);
}
