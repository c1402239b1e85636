//! Sharing the database, losing it, and keeping it bounded.

use super::*;

#[test]
fn two_servers_share_accounts_rules_and_revocations() {
    let mut postgres = Postgres::start();
    let url = postgres.url();
    let (one, root) = start(&format!("server.state = '{url}'\n{STORED}"));
    let settings = format!("admin.database = '{url}'\n{STORED}");
    let mut other = Config::new().with_admin().toml(settings).start();
    assert!(!one.config.path("state/admin.db").exists());

    let dana = other.api_with(&person(&one, &root, "dana", &["desk"]).token);
    assert_eq!(status(&dana, "GET", "/v1/audit"), 403);
    allow(&root, "desk", &["audit:read"]);
    assert_eq!(events(&dana, "policy_deny")[0]["actor"], "dana");
    root.ok(
        "PATCH",
        "/v1/accounts/dana",
        Some(json!({ "enabled": false })),
    );
    assert!(!is_signed_in(&dana));

    let nas = other.nas();
    nas.expect(&nas.pap("mal\0lory", "x", &[]), REJECT);
    wait_until("its denial is audited", || {
        events(&root, "policy_deny").len() == 2
    });
    add_rule(
        &root,
        json!({ "effect": "allow", "actions": ["network:access"] }),
    );
    wait_until("the other server applies the rule", || {
        alice_gets(&other, &[]) == ACCEPT
    });

    postgres.stop();
    one.wait_for_log("The admin database in PostgreSQL is unavailable");
    assert_eq!(status(&root, "GET", "/v1/status"), 503);
    assert_eq!(status(&one.api_with("junk"), "GET", "/v1/status"), 401);
    assert_eq!(alice_gets(&one, &[]), ACCEPT);
    other.restart();
    assert_eq!(alice_gets(&other, &[]), REJECT);
    assert_contains(
        &other.http_get("/readyz").1,
        "the stored rules are not loaded",
    );
    assert_contains(&other.http_get("/metrics").1, "\nradgate_ready 0\n");

    postgres.restart();
    wait_until("the rules load", || alice_gets(&other, &[]) == ACCEPT);
    wait_until("the API is back", || {
        status(&root, "GET", "/v1/status") == 200
    });

    postgres.query("INSERT INTO radgate_admin_version VALUES (99)");
    assert_eq!(status(&root, "GET", "/v1/status"), 503);
    other.wait_for_log("it is from a newer radgate");
    assert!(!(one.log() + &other.log()).contains(Postgres::PASSWORD));
}

#[test]
fn the_audit_log_is_bounded_and_a_flood_of_denials_keeps_the_changes() {
    let (server, root) = start("admin.max_audit_events = 10");
    let robot = system(&server, &root, "robot", &[]);
    for _ in 0..25 {
        assert_eq!(status(&robot, "GET", "/v1/audit"), 403);
    }
    assert_eq!(events(&root, "policy_deny").len(), 10);
    assert_eq!(events(&root, "account_created").len(), 2);

    let all = root.all("/v1/audit?limit=4");
    let ids: Vec<_> = all
        .iter()
        .map(|event| event["id"].as_i64().unwrap())
        .collect();
    assert_eq!(ids.len(), 15);
    assert!(ids.is_sorted_by(|newer, older| newer > older));
    assert_eq!(root.ok("GET", "/v1/audit?q=%25", None)["items"], json!([]));
}
