use super::*;

#[test]
fn the_outer_name_gains_nothing() {
    let server = config()
        .users(format!("{USERS}guest Auth-Type := Accept"))
        .start();
    for device in [peap, ttls] {
        for outer in ["admin", "guest"] {
            let claiming = |password| device("bob", password).set("anonymous_identity", outer);
            claiming("overseer").log_in(&server).assert_refused();
            let dialogue = claiming("builder").log_in(&server);
            assert_eq!(dialogue.assert_accepted().vlans(), ["42"]);
            assert!(!dialogue.0.contains("Session-Timeout"));
        }
    }
    let line = server.wait_for_log("Access-Accept");
    assert_contains(&line, "user=admin inner_user=bob eap=PEAP");
}

#[test]
fn the_outer_name_can_be_held_to_the_inner_one() {
    let server = config()
        .toml("modules.eap.outer_identity = 'anonymous-or-same'")
        .start();
    let claiming = |outer| {
        peap("bob", "builder")
            .set("anonymous_identity", outer)
            .log_in(&server)
    };
    for outer in ["anonymous", "@example.org", "Bob"] {
        claiming(outer).assert_accepted();
    }
    claiming("admin").assert_refused();
    server.wait_for_log("the outer name is neither anonymous nor the user's own");
}

#[test]
fn a_policy_reads_the_outer_lists_and_session_state() {
    let policy = r#"
        policy authorize {
            if (!outer.request:User-Name && !State) {
                session-state = { Tmp-String-0 := "7" }
            }
        }
        policy post-auth {
            if (outer.request:User-Name == "anonymous" && Called-Station-Id == "campus") {
                reply = { Tunnel-Private-Group-Id := "%{reply:Tunnel-Private-Group-Id}%{session-state:Tmp-String-0}" }
            }
        }"#;
    let server = with_policy(config(), policy)
        .toml("sections.post-auth = ['policy']")
        .start();
    for device in [peap, ttls] {
        let dialogue = device("bob", "builder")
            .option("-N30:s:campus")
            .log_in(&server);
        assert_eq!(dialogue.assert_accepted().vlans(), ["427"]);
    }
}

#[test]
fn an_outer_list_cannot_be_edited() {
    let policy = "policy authorize {\n outer.reply = { Class := 0x01 }\n}";
    with_policy(config(), policy)
        .assert_refused(&["policy.txt:2", "`outer.reply` can be read, but not edited"]);
}

#[test]
fn the_outer_site_has_the_last_word_and_knows_the_real_name() {
    let policy = "policy post-auth { if (Inner-Tunnel-User-Name == admin) { return reject } }";
    let server = config()
        .policy(policy)
        .toml(
            "modules.eap.inner_site = 'inner'
             sections = { authorize = ['eap'], post-auth = ['policy'] }
             sites.inner = { authorize = ['files', 'eap', 'pap'], authenticate = ['eap', 'pap'] }",
        )
        .start();
    assert_eq!(
        peap("bob", "builder")
            .log_in(&server)
            .assert_accepted()
            .vlans(),
        ["42"]
    );
    let dialogue = peap("admin", "overseer").log_in(&server);
    dialogue.assert_refused();
    let (_, reject) = dialogue.0.split_once("(Access-Reject)").unwrap();
    assert_contains(reject, "EAP Failure");
    assert!(!reject.contains("Vendor-Specific"), "{reject}");
}

#[test]
fn an_inner_request_can_be_proxied() {
    let home = Home::manual("home");
    let server = config().proxy_to(&[&home]).start();
    std::thread::scope(|scope| {
        let device = scope.spawn(|| ttls("carol@example.com", "secret").log_in(&server));
        let request = home.take();
        assert_eq!(request.text(USER_NAME), "carol");
        assert_eq!(request.password(HOME_SECRET), "secret");
        home.answer(&request, ACCEPT, &[attr(81, "55")]);
        assert_eq!(device.join().unwrap().assert_accepted().vlans(), ["55"]);
    });
}

#[test]
fn a_name_that_is_proxied_is_looked_up_although_the_outer_lists_are_kept() {
    let home = Home::manual("home");
    let server = config()
        .users("DEFAULT Auth-Type := Reject")
        .proxy_to(&[&home])
        .toml(
            "modules.eap.keep_outer_lists = true
             modules.eap.default_method = 'ttls'
             sections.authorize = ['suffix', { module = 'eap', ok = 'return' }, 'files', 'pap']",
        )
        .start();
    let claiming = |outer| ttls("alice", "wonderland").set("anonymous_identity", outer);
    claiming("anonymous").log_in(&server).assert_accepted();
    assert_contains(
        &claiming("@example.com").log_in(&server).0,
        "(Access-Reject)",
    );
}
