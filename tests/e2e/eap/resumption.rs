use super::relay::Relay;
use super::*;

fn log_in_twice(server: &Server, device: Supplicant) -> Dialogue {
    device.option("-r1").log_in(server)
}

#[test]
fn a_second_login_resumes_and_is_authorized_again() {
    let policy = r#"policy post-auth { print "authorized %{User-Name}" }"#;
    let server = config()
        .policy(policy)
        .toml("sections.post-auth = ['policy']")
        .start();
    server.config.cert(&["issue", "bob"]);
    let devices = [
        peap("bob", "builder").tls("1.2"),
        ttls("bob", "builder").tls("1.2"),
        Supplicant::certified("bob").tls("1.2"),
        Supplicant::certified("bob").tls("1.3"),
    ];
    for (earlier, device) in devices.into_iter().enumerate() {
        assert_eq!(
            log_in_twice(&server, device).assert_accepted().vlans(),
            ["42", "42"]
        );
        wait_until("it has resumed", || {
            server.log_lines("resumed session").len() == earlier + 1
        });
        assert_eq!(server.log_lines("authorized bob").len(), 2 * (earlier + 1));
    }
}

#[test]
fn nothing_resumes_where_it_is_not_safe_or_not_wanted() {
    let server = config()
        .users(format!("{USERS}guest Auth-Type := Accept"))
        .toml("modules.eap.resume = ['ttls']")
        .start();
    for device in [
        peap("bob", "builder").tls("1.2"),
        ttls("bob", "builder").tls("1.3"),
        ttls("guest", "anything").tls("1.2"),
    ] {
        let dialogue = log_in_twice(&server, device);
        assert_eq!(dialogue.assert_accepted().vlans().len(), 2);
        assert!(!dialogue.0.contains("resumed=1"));
    }
}

/// Logs bob in twice, and the second login offers to resume. A reload would forget the session, so
/// `statements` tell the two apart by NAS-Identifier.
#[track_caller]
fn assert_second_login_is_rejected(inner: &str, password: &str, statements: &str) {
    let policy = format!("policy authorize {{ {statements} }}");
    let order = "sections.authorize = ['files', 'policy', 'eap', 'mschap', 'pap']";
    let server = config().policy(policy).toml(order).start();
    let relay = Relay::to(&server);
    let device = Supplicant::new("TTLS", inner, "bob", password)
        .tls("1.2")
        .option("-r1");
    let _device = Process::spawn(&mut device.command(&server.config, relay.port()));
    relay.pass_login(&[attr(NAS_IDENTIFIER, "first")], ACCEPT);
    relay.pass_login(&[attr(NAS_IDENTIFIER, "second")], REJECT);
}

#[test]
fn a_changed_password_must_be_shown() {
    let change = "if (NAS-Identifier == second) { control = { Cleartext-Password := changed } }";
    assert_second_login_is_rejected("auth=PAP", "builder", change);
}

#[test]
fn a_disabled_account_does_not_resume() {
    let disable =
        r#"if (NAS-Identifier == second) { control = { SMB-Account-CTRL-TEXT := "[DU]" } }"#;
    assert_second_login_is_rejected("auth=MSCHAPV2", "builder", disable);
}

#[test]
fn a_login_that_showed_no_password_does_not_resume() {
    let guests = "if (NAS-Identifier == first) { control = { Auth-Type := Accept } }";
    assert_second_login_is_rejected("auth=PAP", "wrecker", guests);
}
