//! The reason that the log gives for a refusal.

use crate::support::*;

const REFUSING: &str = r#"policy refuse {
    request = { Module-Failure-Message := "no contract for %{User-Name}" }
    return reject
}"#;

fn refusing(section: &str, config: Config) -> Config {
    config.policy(REFUSING).toml(format!(
        "modules.policy.policy = 'refuse'\n{section} = ['policy']"
    ))
}

#[test]
fn a_policys_own_message_is_the_reason_and_stays_on_its_line() {
    let server = refusing("sections.authorize", Config::new()).start();
    login(&server, "bob\nforged", "pw", REJECT);
    let line = server.wait_for_log("no contract for bob");
    assert_contains(&line, "forged (policy.txt:3)");
}

#[test]
fn it_comes_out_of_a_tunnel() {
    let config = Config::new()
        .with_eap()
        .toml("modules.eap.inner_site = 'inner'");
    let server = refusing("sites.inner.authorize", config).start();
    Supplicant::new("TTLS", "auth=PAP", "bob", "pw")
        .log_in(&server)
        .assert_refused();
    server.wait_for_log("no contract for bob (policy.txt:3)");
}

#[test]
fn it_explains_a_refused_command() {
    let server = refusing("sections.tacacs-authorize", Config::new().with_tacacs("")).start();
    server.device().authorize("bob", "reload");
    server.wait_for_log("no contract for bob (policy.txt:3)");
}

#[test]
fn one_that_is_made_from_a_secret_is_hidden() {
    let config = refusing("sections.authorize", Config::new());
    config.write("policy.txt", REFUSING.replace("User-Name", "User-Password"));
    let story = config.explain("User-Name = bob, User-Password = hush");
    assert_contains(&story, "<hidden> (policy.txt:3)");
    assert_lacks(&story, &["hush"]);
}

#[test]
fn it_explains_the_other_ways_to_refuse() {
    for (edit, then) in [
        ("control = { Auth-Type := Reject }", "noop"),
        (
            "control = { Response-Packet-Type := Access-Reject }",
            "files",
        ),
        ("", "reject"),
    ] {
        let config = refusing("sections.authorize", Config::new())
            .toml(format!("sections.authorize = ['policy', '{then}']"))
            .file("policy.txt", REFUSING.replace("return reject", edit));
        let story = config.explain("User-Name = alice, User-Password = wonderland");
        let (_, reason) = story.split_once("Decided by:").unwrap();
        assert_contains(reason, "no contract for alice");
    }
}

#[test]
fn a_password_under_the_wrong_name_gets_a_hint() {
    for operator in [":=", "=="] {
        let config = Config::new().users(format!("bob User-Password {operator} pw\n"));
        let story = config.explain("User-Name = bob, User-Password = pw");
        let (_, reason) = story.split_once("Decided by:").unwrap();
        assert_contains(reason, "Cleartext-Password");
    }
}
