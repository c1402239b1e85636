//! Files as people and their editors save them.

use crate::support::*;

/// Saves all four kinds of file through `save`, and logs in by way of each.
#[track_caller]
fn assert_served(save: impl Fn(&str) -> Vec<u8>) {
    let config = Config::new()
        .toml("sections.post-auth = ['policy']")
        .policy("policy post-auth {\n  reply .= { Filter-Id = \"%{control:Department}\" }\n}\n")
        .file("dictionary", "ATTRIBUTE Department 3000 string\n")
        .file("users", "bob Cleartext-Password := pw, Department := sales\n\tReply-Message = hello,\n\tSession-Timeout = 60\n");
    for name in ["radiusd.toml", "users", "policy.txt", "dictionary"] {
        config.write(name, save(&config.read(name)));
    }
    let server = config.start();
    let nas = server.nas();
    let expected = [
        attr(REPLY_MESSAGE, "hello"),
        integer(SESSION_TIMEOUT, 60),
        attr(FILTER_ID, "sales"),
    ];
    assert_eq!(
        nas.expect(&nas.pap("bob", "pw", &[]), ACCEPT).attributes(),
        expected
    );
}

#[test]
fn crlf_and_no_final_newline() {
    assert_served(|text| text.trim_end().replace('\n', "\r\n").into());
}

#[test]
fn a_byte_order_mark() {
    assert_served(|text| format!("\u{feff}{text}").into());
}

#[test]
fn utf16_in_either_byte_order() {
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        assert_served(|text| utf16(&text.replace('\n', "\r\n"), to_bytes));
    }
}

#[test]
fn a_legacy_code_page_in_comments() {
    assert_served(|text| [b"# Gr\xfc\xdfe \x96 caf\xe9\n", text.as_bytes()].concat());
}

#[test]
fn stray_spaces() {
    assert_served(|text| format!(" \t\n{}", text.replace('\n', " \t\n")).into());
}

#[test]
fn attribute_names_in_another_case() {
    let names = [
        "Cleartext-Password",
        "Reply-Message",
        "Filter-Id",
        "control:Department",
    ];
    assert_served(|text| {
        let mut text = text.to_owned();
        for name in names {
            text = text.replace(name, &name.to_uppercase());
        }
        text.into()
    });
}

#[test]
fn a_secret_may_hold_anything_and_come_from_anywhere() {
    let secret = format!("# $ \"quoted\" {}\\", "long ".repeat(20));
    let literal = format!("'{secret}'");
    for setting in [&literal, "{ file = 'secret' }", "{ env = 'NAS_SECRET' }"] {
        let server = Config::new()
            .file("secret", format!("{secret}\r\n"))
            .toml(format!("clients.nas.secret = {setting}"))
            .start_with(|serve| {
                serve.env("NAS_SECRET", &secret);
            });
        let nas = Nas::new("127.0.0.1", server.config.auth.address(), &secret);
        nas.expect(&nas.alice(&[]), ACCEPT);
    }
}

#[test]
fn an_error_on_the_line_of_a_secret_does_not_show_it() {
    let main = Config::empty().file(
        "radiusd.toml",
        "[clients.nas]\nsecret = \"hunter2-and-more\\\"\n",
    );
    let users = Config::new().users("bob Cleartext-Password := \"hunter2\", Nonsense == 1");
    for (config, place) in [(main, "radiusd.toml:2"), (users, "users:2")] {
        let output = config.check().output;
        assert_contains(&output, place);
        assert_lacks(&output, &["hunter2"]);
    }
}

#[test]
fn a_slip_in_the_users_file_is_named() {
    let missing_comma = "bob Auth-Type := Accept\n\tFilter-Id = a\n\tSession-Timeout = 1";
    Config::new()
        .users(missing_comma)
        .assert_refused(&["users:", "comma"]);
    let unindented = "bob Auth-Type := Accept\nFilter-Id = a";
    Config::new().users(unindented).assert_refused(&["users:3"]);
}

#[test]
fn an_included_directory_leaves_out_package_leftovers() {
    let config = Config::new()
        .policy("include \"policy.d/\"\n")
        .file("policy.d/main", "policy authorize { }\n")
        .file("policy.d/.main.swp", "rubbish")
        .file("policy.d/main.dpkg-old", "rubbish")
        .toml("sections.authorize = ['policy']");
    config.check().succeeds();
}
