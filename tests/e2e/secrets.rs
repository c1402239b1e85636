//! No trace, report or error shows a secret, or any part of one.

use crate::replay::replay;
use crate::support::*;

const LOGIN: &str = "User-Name = bob, User-Password = pw";

fn with_keys(key: &str) -> Config {
    let policy = format!(
        r#"policy post-auth {{
            if (reply:Cisco-AVPair[*] == "psk={key}" && reply:Cisco-AVPair[*] =~ "^psk.(.*)") {{
                control = {{ Tmp-String-0 := "%{{1}}", Tmp-String-1 := &reply:Cisco-AVPair[n] }}
                print "%{{reply:Cisco-AVPair[*]}} %{{control:Device-PSK}}"
            }}
        }}"#
    );
    Config::new()
        .file(
            "dictionary",
            "$INCLUDE /usr/share/freeradius/dictionary.lancom\nATTRIBUTE Device-PSK 3000 string\n",
        )
        .toml("sections.post-auth = ['policy']")
        .policy(policy)
        .users(format!(
            "bob Cleartext-Password := pw, Device-PSK := {key}\n\
             \tLCS-WPA-Passphrase = {key}, Cisco-AVPair = psk-mode=ascii, Cisco-AVPair = psk={key}\n"
        ))
}

#[test]
fn a_wifi_key_is_sent_and_never_shown() {
    let config = with_keys("hush-hush");
    let explained = config.explain(LOGIN);
    assert_contains(&explained, "psk-mode=ascii");
    assert_contains(&explained, "control:Tmp-String-1 = <hidden>");
    let replayed = replay(&config, &with_keys("hush-again"), &[], LOGIN).exits_with(1);
    assert_contains(&replayed, "Cisco-AVPair = <hidden>");

    let mut server = config.start_traced();
    let reply = login(&server, "bob", "pw", ACCEPT);
    assert_eq!(reply.vendor(CISCO, 1)[1], b"psk=hush-hush");
    for shown in [explained, replayed, server.stop()] {
        assert_lacks(&shown, &["hush"]);
    }
}

#[test]
fn no_error_quotes_a_part_of_a_secret() {
    let in_policy = |statement| {
        (
            "policy.txt",
            format!("policy authorize {{\n{statement}\n}}\n"),
        )
    };
    let in_users = |entry| ("users", format!("bob {entry}\n"));
    let in_test = |request| {
        let text = format!("[[test]]\nname = 'a'\nexpect = 'accept'\nrequest = '{request}'\n");
        ("tests/a.toml", text)
    };
    for (file, text) in [
        in_users(r#"Cleartext-Password := "a%{hush}7""#),
        in_users(r#"Cleartext-Password := "%{hush}""#),
        in_users(r#"Cleartext-Password := "a%{hush:b}""#),
        in_users(r#"User-Password == "a%{hush}""#),
        in_users("Cleartext-Password := open,hush=1"),
        in_users("\n\tCisco-AVPair = \"psk=a%{hush}\""),
        in_policy(r#"control = { Cleartext-Password := "a%{hush}" }"#),
        in_policy(r#"control = { Cleartxt-Password := "a%{hush}" }"#),
        in_policy(r#"if (User-Password =~ "hush(") { }"#),
        in_policy(r#"if (User-Password == "a"hush") { }"#),
        in_test("User-Password = open,hush"),
        in_test("User-Password = open,hush=1"),
        ("radiusd.toml", "[clients.a]\nsecret = hush\n".into()),
        ("radiusd.toml", "[clients.a]\nsecret = \"a\\hush\"\n".into()),
    ] {
        let config = Config::new().policy("policy authorize { }");
        std::fs::create_dir_all(config.path("tests")).unwrap();
        config.write(file, &text);
        let said = run(&mut config.command("test"), "").exits_with(1);
        assert_contains(&said, &format!("{file}:"));
        assert_lacks(&said, &["hush"]);
    }
}
