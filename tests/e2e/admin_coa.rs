//! The admin API's sessions: what accounting does to them, and Disconnect and CoA.

use serde_json::{Value, json};

use crate::support::*;

fn start(nas: &Home) -> (Server, Api) {
    let config = Config::new().toml("sections.accounting = ['policy']");
    let policy =
        "policy accounting { if (User-Name == unstored) { return fail } else { return ok } }";
    let server = config.policy(policy).with_coa_nas(nas).with_admin().start();
    let api = server.api();
    (server, api)
}

fn record(nas: &Nas, status: u32, user: &str, more: &[Attribute]) -> Packet {
    let first = [
        integer(ACCT_STATUS_TYPE, status),
        attr(USER_NAME, user),
        attr(ACCT_SESSION_ID, "s1"),
    ];
    nas.request(ACCT_REQUEST, &[&first, more].concat())
}

#[track_caller]
fn account(server: &Server, status: u32, user: &str, more: &[Attribute]) {
    let nas = server.coa_client_nas();
    nas.expect(&record(&nas, status, user, more), ACCT_RESPONSE);
}

#[track_caller]
fn users(api: &Api, query: &str) -> Vec<String> {
    let sessions = api.all(&format!("/v1/sessions?{query}"));
    let user = |session: &Value| session["user"].as_str().unwrap().to_owned();
    sessions.iter().map(user).collect()
}

#[track_caller]
fn only_session(api: &Api) -> Value {
    let [session] = api.all("/v1/sessions?").try_into().unwrap();
    session
}

fn path_of(session: &Value, action: &str) -> String {
    format!("/v1/sessions/{}/{action}", session["id"].as_str().unwrap())
}

#[test]
fn late_and_repeated_records_change_nothing() {
    let (server, api) = start(&mock_nas());
    let counted = |seconds, octets| {
        vec![
            integer(ACCT_SESSION_TIME, seconds),
            integer(ACCT_INPUT_OCTETS, octets),
            integer(ACCT_INPUT_GIGAWORDS, 1),
        ]
    };
    account(&server, INTERIM, "ann", &counted(600, 20));
    let first = only_session(&api);
    assert_eq!(first["input_octets"], (1_u64 << 32) + 20);
    let second = |key: &str| {
        let time: jiff::Timestamp = first[key].as_str().unwrap().parse().unwrap();
        time.as_second()
    };
    assert_eq!(second("last_seen_at") - second("started_at"), 600);

    account(&server, START, "ann", &[]);
    account(&server, INTERIM, "ann", &counted(300, 10));
    assert_eq!(only_session(&api), first);
    account(&server, INTERIM, "ann", &[integer(ACCT_SESSION_TIME, 900)]);
    assert_eq!(only_session(&api)["input_octets"], first["input_octets"]);

    account(&server, STOP, "ann", &[]);
    account(&server, INTERIM, "ann", &counted(900, 30));
    let nas = server.coa_client_nas();
    nas.send(&record(&nas, START, "unstored", &[]));
    server.wait_for_log("Discarded");
    assert_eq!(users(&api, ""), [""; 0]);
    assert_eq!(
        api.call("POST", &path_of(&first, "disconnect"), None).0,
        404
    );
}

#[test]
fn a_nas_that_restarts_loses_its_own_earlier_sessions() {
    let (server, api) = start(&mock_nas());
    let at = |name, delay| [attr(NAS_IDENTIFIER, name), integer(ACCT_DELAY_TIME, delay)];
    account(&server, START, "earlier", &at("one", 2000));
    account(&server, START, "elsewhere", &at("two", 2000));
    account(&server, START, "later", &at("one", 0));
    account(&server, ACCOUNTING_ON, "none", &at("one", 1000));
    account(&server, INTERIM, "late", &at("one", 1500));
    assert_eq!(users(&api, ""), ["later", "elsewhere"]);
    account(&server, START, "earlier", &at("one", 500));
    assert_eq!(users(&api, ""), ["later", "earlier", "elsewhere"]);
}

#[test]
fn sessions_are_paged_and_searched_and_outlive_a_reload() {
    let (server, api) = start(&mock_nas());
    for number in 0..7_u8 {
        let more = [
            attr(CALLING_STATION_ID, format!("02-AA-BB-CC-DD-0{number}")),
            attr(FRAMED_IP_ADDRESS, [198, 51, 100, number]),
            integer(ACCT_SESSION_TIME, 1000 * u32::from(number)),
        ];
        account(&server, INTERIM, &format!("User{number}"), &more);
    }
    server.reload();
    let all: Vec<_> = (0..7).map(|number| format!("User{number}")).collect();
    assert_eq!(users(&api, "limit=2"), all);
    for query in ["q=uSER3", "q=100.3", "q=cc:dd:03", "q=bbcc.dd03"] {
        assert_eq!(users(&api, query), ["User3"], "{query}");
    }
    assert_eq!(api.call("GET", "/v1/sessions?cursor=x", None).0, 400);
}

#[test]
fn the_nas_is_told_which_session_and_its_answer_is_passed_on() {
    let nas = Home::scripted("nas", |request| match request.code() {
        DISCONNECT_REQUEST => Some((DISCONNECT_NAK, vec![integer(ERROR_CAUSE, 503)])),
        code => Some((code + 1, Vec::new())),
    });
    let (server, api) = start(&nas);
    let identity = [
        attr(CALLING_STATION_ID, "02-AA-BB-CC-DD-01"),
        attr(FRAMED_IP_ADDRESS, [198, 51, 100, 7]),
        attr(NAS_IP_ADDRESS, [127, 0, 0, 1]),
    ];
    account(&server, START, "ann", &identity);
    let session = only_session(&api);
    let change = |text: &str| {
        let body = json!({ "attributes": text });
        api.call("POST", &path_of(&session, "coa"), Some(body))
    };

    let too_much = format!("Filter-Id = {}\n", "x".repeat(250)).repeat(20);
    for (text, cause) in [
        ("", "name what is to change"),
        ("Flter-Id = slow", "Flter-Id"),
        ("Session-Timeout = soon", "does not fit Session-Timeout"),
        ("User-Name = boss", "User-Name identifies the session"),
        ("Cleartext-Password = x", "only inside the server"),
        (&too_much, "4096"),
    ] {
        let (status, body) = change(text);
        assert_eq!(status, 400, "{body}");
        assert_contains(body["error"].as_str().unwrap(), cause);
    }
    assert!(nas.requests().is_empty());

    let acknowledged = json!({ "acknowledged": true, "code": "CoA-ACK", "attributes": [] });
    assert_eq!(change("Filter-Id = slow"), (200, acknowledged));
    let refused = json!({
        "acknowledged": false,
        "code": "Disconnect-NAK",
        "attributes": ["Error-Cause = Session-Context-Not-Found"],
    });
    assert_eq!(
        api.ok("POST", &path_of(&session, "disconnect"), None),
        refused
    );
    let audit = api.ok("GET", "/v1/audit?q=session_disconnect", None);
    let details = &audit["items"][0]["details"];
    assert_eq!(details["user"], "ann");
    assert_eq!(details["outcome"], "Disconnect-NAK");
    assert_eq!(details["nas"], "127.0.0.1");
    assert_eq!(details["acct_session_id"], "s1");
    let audit = api.ok("GET", "/v1/audit?q=session_change", None);
    let attributes = |row: usize| &audit["items"][row]["details"]["attributes"];
    assert_eq!(attributes(0), &json!(["Filter-Id = \"slow\""]));
    assert_eq!(attributes(2), &json!(["Cleartext-Password = <hidden>"]));
    let (coa, disconnect) = (nas.take(), nas.take());
    assert_eq!(coa.code(), COA_REQUEST);
    assert_eq!(coa.text(FILTER_ID), "slow");
    for request in [coa, disconnect] {
        assert_eq!(request.text(USER_NAME), "ann");
        assert_eq!(request.text(ACCT_SESSION_ID), "s1");
        assert!(
            identity
                .iter()
                .all(|part| request.attributes().contains(part))
        );
        assert!(request.integer(EVENT_TIMESTAMP) > 0);
    }

    nas.set_silent(true);
    let (status, body) = change("Filter-Id = fast");
    assert_eq!(status, 503);
    assert_contains(body["error"].as_str().unwrap(), "client nas did not answer");
}
