//! With EAP, the modules go by the name inside the tunnel.

use super::fixture::*;
use crate::support::*;

fn md5(name: &str, password: &str) -> Supplicant {
    // The method makes no keys, so `-n` expects none.
    Supplicant::new("MD5", "", name, password).option("-n")
}

fn ttls(name: &str, password: &str) -> Supplicant {
    Supplicant::new("TTLS", "auth=PAP", name, password)
}

#[test]
fn a_code_is_asked_of_the_inner_name_and_no_method_gets_around_it() {
    let config = Config::new()
        .with_eap()
        .users(token_user("tina"))
        .toml(TOTP)
        .toml(
            "sections.authorize = ['files', 'totp', 'eap', 'mschap', 'pap']
         modules.eap.methods = ['peap', 'ttls', 'md5']",
        );
    let server = config.start();
    ttls("tina", "pin").log_in(&server).assert_refused();
    Supplicant::new("PEAP", "auth=MSCHAPV2", "tina", "pin")
        .log_in(&server)
        .assert_refused();
    md5("tina", "pin").log_in(&server).assert_refused();
    md5("alice", "wonderland").log_in(&server).assert_accepted();
    let device =
        ttls("tina", &format!("pin{}", token("tina")(0))).set("anonymous_identity", "tina");
    device.log_in(&server).assert_accepted();
    device.log_in(&server).assert_refused();
}

#[test]
fn failures_and_sessions_count_for_the_inner_name() {
    let users = "bob Cleartext-Password := pw, Simultaneous-Use := 1";
    let config = Config::new().with_eap().users(users).toml(
        "sections.authorize = ['files', 'lockout', 'eap', 'pap']
         sections.post-auth = ['lockout', 'sessions']
         sections.post-auth-reject = ['lockout']
         modules.eap.methods = ['ttls', 'md5']
         modules.lockout.max_failures = 2
         modules.sessions.start_within = '1h'",
    );
    let server = config.start();
    let claiming = |outer, name, password| ttls(name, password).set("anonymous_identity", outer);
    claiming("bob", "alice", "wrong")
        .log_in(&server)
        .assert_refused();
    md5("alice", "wrong").log_in(&server).assert_refused();
    claiming("bob", "alice", "wonderland")
        .log_in(&server)
        .assert_refused();
    server.wait_for_log("locked out after 2 failed logins");

    let dialogue = claiming("alice", "bob", "pw").log_in(&server);
    assert_contains(&dialogue.assert_accepted().0, "Attribute 25 (Class)");
    claiming("other", "bob", "pw")
        .option("-M02:00:00:00:00:02")
        .log_in(&server)
        .assert_refused();
    server.wait_for_log("already logged in");
}

#[test]
fn gtc_carries_a_code_and_mschapv2_cannot_do_without_one() {
    let config = Config::new()
        .with_eap()
        .users(token_user("tina"))
        .toml(TOTP)
        .toml(
            "sections.authorize = ['files', 'totp', 'files', 'eap', 'mschap', 'pap']
         modules.eap.methods = ['peap', 'mschapv2']",
        );
    let server = config.start();
    Supplicant::new("MSCHAPV2", "", "tina", "pin")
        .log_in(&server)
        .assert_refused();
    server.wait_for_log("only PAP and GTC can carry one");

    server.reload_with("sections.authorize = ['files', 'totp', 'eap', 'mschap', 'pap']");
    let gtc =
        |password: &str| Supplicant::new("PEAP", "auth=GTC", "tina", password).log_in(&server);
    gtc("pin").assert_refused();
    server.reload_with("modules.eap.keep_outer_lists = true");
    gtc("pin").assert_refused();
    gtc(&format!("pin{}", token("tina")(0))).assert_accepted();
}

#[test]
fn a_required_code_is_asked_of_every_method() {
    let config = Config::new()
        .with_eap()
        .users(token_user("tina"))
        .toml(TOTP)
        .toml(
            "sections.authorize = ['files', 'totp', 'eap', 'mschap', 'pap']
         modules.totp.required = true
         modules.eap.methods = ['peap', 'ttls', 'tls', 'md5', 'gtc', 'mschapv2']",
        );
    config.cert(&["issue", "alice"]);
    let server = config.start();
    let alice = |method, inner| Supplicant::new(method, inner, "alice", "wonderland");
    let code = token("tina");
    let tina = |method, inner, steps| {
        Supplicant::new(method, inner, "tina", &format!("pin{}", code(steps)))
    };
    for (settings, steps) in [("", 0), ("modules.eap.keep_outer_lists = true", 2)] {
        server.reload_with(settings);
        for device in [
            alice("TTLS", "auth=PAP"),
            alice("PEAP", "auth=MSCHAPV2"),
            alice("PEAP", "auth=GTC"),
            alice("MSCHAPV2", ""),
            alice("GTC", "").option("-n"),
            md5("alice", "wonderland"),
            Supplicant::certified("alice"),
        ] {
            device.log_in(&server).assert_refused();
        }
        tina("TTLS", "auth=PAP", steps)
            .log_in(&server)
            .assert_accepted();
        tina("PEAP", "auth=GTC", steps + 1)
            .log_in(&server)
            .assert_accepted();
    }

    server.reload_with(
        "modules.eap.inner_site = 'inner'
         sites.inner = { authorize = ['files', 'pap'], authenticate = ['pap'] }",
    );
    ttls("tina", "pin").log_in(&server).assert_refused();
    server.wait_for_log("a one-time code is required, and `totp` has checked none");
    server.reload_with("modules.totp.required = false");
    ttls("alice", "wonderland")
        .log_in(&server)
        .assert_accepted();
}
