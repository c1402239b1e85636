use super::accounting::account;
use super::store::{Scenario, Store};
use crate::support::*;

pub(super) const BOB: [&str; 4] = ["bob", "Cleartext-Password", ":=", "builder"];

pub(super) const SCENARIOS: &[Scenario] = &[
    check_and_reply_items,
    groups_and_profiles,
    a_bad_row_fails_and_is_named,
    a_suffix_is_a_condition_with_either_operator,
    hostile_names_are_only_names,
    encoded_names_match_with_safe_characters,
    quotas_limit_and_then_refuse,
];

fn check_and_reply_items(store: &Store) {
    let conditions = [
        ["bob", "NAS-Identifier", "=~", "^lob+y$"],
        ["bob", "NAS-Port", "<", "10"],
    ];
    store.insert("radcheck", &[BOB, conditions[0], conditions[1]]);
    store.insert(
        "radreply",
        &[
            ["bob", "Reply-Message", "+=", "100%{User-Name}"],
            ["bob", "Reply-Message", "+=", "\"quoted\""],
            ["bob", "Tunnel-Type:1", "=", "VLAN"],
            ["bob", "Session-Timeout", "=", "60"],
            ["bob", "Session-Timeout", "=", "90"],
        ],
    );
    let server = store.config().start();
    let nas = server.nas();
    let at = |place, port| [attr(NAS_IDENTIFIER, place), integer(NAS_PORT, port)];
    let reply = nas.expect(&nas.pap("bob", "builder", &at("lobby", 9)), ACCEPT);
    assert_eq!(
        reply.all(REPLY_MESSAGE),
        [&b"100%{User-Name}"[..], b"quoted"]
    );
    assert_eq!(reply.one(64), [1, 0, 0, 13]);
    assert_eq!(reply.integer(SESSION_TIMEOUT), 60);
    nas.expect(&nas.pap("bob", "wrecker", &at("lobby", 9)), REJECT);
    nas.expect(&nas.pap("bob", "builder", &at("attic", 9)), REJECT);
    nas.expect(&nas.pap("bob", "builder", &at("lobby", 10)), REJECT);
    assert_eq!(
        store.query("SELECT username, pass, reply FROM radpostauth ORDER BY id LIMIT 2"),
        "bob||Access-Accept\nbob||Access-Reject"
    );
}

fn groups_and_profiles(store: &Store) {
    store.insert("radcheck", &[BOB]);
    store.insert(
        "radusergroup",
        &[
            ["bob", "never", "10"],
            ["bob", "staff", "9"],
            ["bob", "first", "2"],
            ["bob", "first", "2"],
            ["bob", "visiting", "1"],
            ["everyone", "basic", "1"],
        ],
    );
    store.insert(
        "radgroupcheck",
        &[["visiting", "NAS-Identifier", "==", "lobby"]],
    );
    let named = ["never", "staff", "first", "visiting", "basic"];
    store.insert(
        "radgroupreply",
        &named.map(|name| [name, "Filter-Id", "+=", name]),
    );
    store.insert("radgroupreply", &[["first", "Fall-Through", "=", "Yes"]]);
    let policy = r#"policy post-auth {
        if (SQL-Group == "visiting") {
            reply .= {
                Reply-Message = "%{SQL-Group[#]} %{control:Group-Name[3]}"
            }
        }
    }"#;
    let settings = "modules.sql.default_profile = 'everyone'\nsections.post-auth = ['policy']";
    // A replaced query takes another way to the same rows.
    let replaced = r#"modules.sql.queries.group_reply = """
        SELECT id, groupname, attribute, value, op FROM radgroupreply
        WHERE groupname = '%{SQL-Group}' ORDER BY id""""#;
    for more in ["", replaced] {
        let server = store
            .config()
            .policy(policy)
            .toml(settings)
            .toml(more)
            .start();
        let nas = server.nas();
        let reply = nas.expect(&nas.pap("bob", "builder", &[]), ACCEPT);
        assert_eq!(reply.all(FILTER_ID), [b"first", b"staff", b"basic"]);
        assert_eq!(reply.text(REPLY_MESSAGE), "4 never");
    }
}

fn a_bad_row_fails_and_is_named(store: &Store) {
    store.insert("radcheck", &[BOB, ["bob", "NAS-Identifer", "==", "lobby"]]);
    let server = store.config().start();
    let nas = server.nas();
    nas.expect(&nas.pap("bob", "builder", &[]), REJECT);
    server.wait_for_log("of the user `bob`: unknown attribute `NAS-Identifer`");
}

fn a_suffix_is_a_condition_with_either_operator(store: &Store) {
    store.insert("radcheck", &[BOB]);
    store.insert(
        "radusergroup",
        &[
            ["bob", "ppp", "1"],
            ["bob", "slip", "2"],
            ["bob", "rest", "3"],
        ],
    );
    store.insert(
        "radgroupcheck",
        &[
            ["ppp", "Suffix", "=", ".ppp"],
            ["slip", "Suffix", "==", ".slip"],
        ],
    );
    store.insert(
        "radgroupreply",
        &["ppp", "slip", "rest"].map(|name| [name, "Filter-Id", "=", name]),
    );
    let server = store.config().start();
    let nas = server.nas();
    let reply = nas.expect(&nas.pap("bob", "builder", &[]), ACCEPT);
    assert_eq!(reply.text(FILTER_ID), "rest");
}

fn hostile_names_are_only_names(store: &Store) {
    let odd = [
        "o'neil",
        "$enab15$",
        "CORP\\bob\\",
        "a\"b",
        "zoë",
        "$1 ? %{User-Name}",
    ];
    store.insert("radcheck", &[BOB]);
    store.insert("radcheck", &odd.map(|name| [name, BOB[1], BOB[2], BOB[3]]));
    let replaced = r#"[modules.sql.queries]
        check = "SELECT id, username, attribute, value, op FROM radcheck WHERE username = '%{SQL-User-Name}'"
        reply = "SELECT id, username, attribute, value, op FROM radreply WHERE username = %{User-Name}""#;
    for more in ["", replaced] {
        let server = store.config().toml(more).start();
        let nas = server.nas();
        let hostile: [&[u8]; 9] = [
            b"bob' OR '1'='1",
            b"bob'--",
            b"\\' OR 1=1 -- ",
            b"'; DELETE FROM radcheck; --",
            b"b_b",
            b"0",
            b"bob\0",
            b"bob\xff",
            &[b'x'; 253],
        ];
        for name in hostile {
            nas.expect(&nas.pap(name, "builder", &[]), REJECT);
        }
        for name in odd {
            nas.expect(&nas.pap(name, "builder", &[]), ACCEPT);
        }
        nas.expect(&nas.pap("bob", "builder", &[]), ACCEPT);
        server.wait_for_log("user=bob ");
        assert_eq!(server.log_lines("unknown user").len(), hostile.len());
    }
    let logged = store.query("SELECT username FROM radpostauth ORDER BY id LIMIT 15");
    assert_contains(&logged, "\nbob=00\nbob=FF\nxxxx");
    assert!(logged.ends_with(&odd.join("\n")), "{logged}");
}

fn encoded_names_match_with_safe_characters(store: &Store) {
    store.insert("radcheck", &[["o=27neil", BOB[1], BOB[2], BOB[3]]]);
    let server = store
        .config()
        .toml("modules.sql.safe_characters = 'eilno'")
        .start();
    let nas = server.nas();
    nas.expect(&nas.pap("o'neil", "builder", &[]), ACCEPT);
}

fn quotas_limit_and_then_refuse(store: &Store) {
    store.insert("radcheck", &[BOB, ["bob", "Max-All-Session", ":=", "1000"]]);
    store.insert("radusergroup", &[["bob", "prepaid", "1"]]);
    store.insert("radgroupcheck", &[["prepaid", "Max-Upload", ":=", "5000"]]);
    let quota = "modules.sql.quotas.Max-Upload = { counts = 'input-octets', reply = 'Framed-MTU' }";
    let server = store.config().toml(quota).start();
    let nas = server.nas();
    let left = || {
        let reply = nas.expect(&nas.pap("bob", "builder", &[]), ACCEPT);
        (reply.integer(SESSION_TIMEOUT), reply.integer(12))
    };
    assert_eq!(left(), (1000, 5000));
    account(&server, STOP, "a", now(), Some((300, 1500)));
    account(&server, INTERIM, "b", now(), Some((100, 500)));
    assert_eq!(left(), (600, 3000));
    account(&server, INTERIM, "b", now(), Some((101, 3500)));
    nas.expect(&nas.pap("bob", "builder", &[]), REJECT);
    server.wait_for_log("Max-Upload is used up: 5000 of 5000");

    // Of a session from 23:00 to 03:00, three quarters belong to the new day.
    store.empty();
    store.insert(
        "radcheck",
        &[BOB, ["bob", "Max-Daily-Session", ":=", "20000"]],
    );
    store.insert("radcheck", &[["bob", "Max-Daily-Octets", ":=", "3001"]]);
    let quota = "modules.sql.quotas.Max-Daily-Octets = { counts = 'octets', reset = 'daily', reply = 'Framed-MTU' }";
    let midnight = now() - now() % 86_400 - 86_400;
    for (session, end) in [("night", midnight + 3 * 3600), ("earlier", midnight - 60)] {
        account(&server, STOP, session, end, Some((4 * 3600, 4000)));
    }
    let noon = jiff::Timestamp::from_second(i64::from(midnight) + 12 * 3600).unwrap();
    let config = store.config().toml(quota);
    let mut explain = config.command("explain");
    explain.env("TZ", "UTC").arg(format!("--at={noon}"));
    let output = run(&mut explain, "User-Name = bob, User-Password = builder").output;
    assert_contains(&output, "Session-Timeout = 9200\n");
    assert_contains(&output, "Framed-MTU = 1\n");
    assert_eq!(store.query("SELECT count(*) FROM radpostauth"), "0");
}
