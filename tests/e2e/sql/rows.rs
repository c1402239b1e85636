//! Rows as people and billing systems write them.

use super::logins::BOB;
use super::store::Store;
use crate::support::*;

/// Gives the user `name` a password.
fn add_user(store: &Store, name: &str) {
    store.insert("radcheck", &[[name, BOB[1], BOB[2], BOB[3]]]);
}

#[test]
fn operators_in_a_reply() {
    // The user's own Session-Timeout is 60, and the group has the row.
    let cases: [(&str, &str, &[u32]); 13] = [
        ("==", "60", &[60]),
        ("==", "30", &[]),
        ("", "30", &[]),
        ("!=", "30", &[60]),
        ("=~", "^3", &[60]),
        ("<=", "30", &[30]),
        ("<=", "90", &[60]),
        (">=", "90", &[90]),
        ("!*", "ANY", &[]),
        ("^=", "30", &[30, 60]),
        (":=", " 30\r\n", &[30]),
        (":=", "+30", &[30]),
        (":=", "\t30", &[30]),
    ];
    let store = Store::sqlite();
    let server = store.config().start();
    for (index, (operator, value, wanted)) in cases.into_iter().enumerate() {
        let name = &format!("user{index}");
        add_user(&store, name);
        store.insert("radreply", &[[name, "Session-Timeout", "=", "60"]]);
        store.insert("radusergroup", &[[name, name, "1"]]);
        store.insert(
            "radgroupreply",
            &[[name, "Session-Timeout", operator, value]],
        );
        let wanted: Vec<_> = wanted.iter().map(|seconds| seconds.to_be_bytes()).collect();
        let reply = login(&server, name, "builder", ACCEPT);
        assert_eq!(reply.all(SESSION_TIMEOUT), wanted, "{operator} {value}");
    }
    server.wait_for_log("user=user12 ");
    assert_eq!(server.log_lines("as `==` compares").len(), 1);
    server.wait_for_log("of the group `user3` adds no Session-Timeout to the reply");
}

#[test]
fn backslashes_in_a_reply() {
    let cases = [
        (REPLY_MESSAGE, "Reply-Message", r"one\ntwo", "one\ntwo"),
        (REPLY_MESSAGE, "Reply-Message", r"'it\'s'", "it's"),
        (FILTER_ID, "Filter-Id", r"a\\b\c ", r"a\b\c "),
        (USER_NAME, "User-Name", r"CORP\tom", r"CORP\tom"),
        (CLASS, "Class", "0x41 ", "A"),
        (CLASS, "Class", r"a\\b", r"a\\b"),
    ];
    let store = Store::sqlite();
    let server = store.config().start();
    for (index, (kind, attribute, value, wanted)) in cases.into_iter().enumerate() {
        let name = &format!("user{index}");
        add_user(&store, name);
        store.insert("radreply", &[[name, attribute, "=", value]]);
        assert_eq!(login(&server, name, "builder", ACCEPT).text(kind), wanted);
    }
}

#[test]
fn check_rows_hold_or_block() {
    let cases = [
        (["NAS-Port", "", "7"], ACCEPT),
        (["NAS-Port", "", "8"], REJECT),
        (["NAS-Port", "==", " 7 "], ACCEPT),
        (["NAS-Port", "==", ""], REJECT),
        (["NAS-Port", "<>", "8"], REJECT),
        (["NAS-Identifier", "==", r"a.b\t"], ACCEPT),
        (["NAS-Identifier", "==", r"a.b\\t"], ACCEPT),
        (["NAS-Identifier", "==", r"a.b\t "], REJECT),
        (["NAS-Identifier", "=~", r#""^a\.b""#], ACCEPT),
        (["NAS-Identifier", "=~", r"'^a\\.b'"], ACCEPT),
        (["NAS-Identifier", "=~", r"b\\\\t"], ACCEPT),
        (["NAS-Identifier", "=~", r"b\\"], ACCEPT),
        (["NAS-Identifier", "=~", ""], REJECT),
        (["NAS-Identifier", "!~", r#""^a""#], REJECT),
        (["NAS-Identifier", "!~", "`^a`"], REJECT),
        (["Auth-Type", "==", "Local"], ACCEPT),
        (["Auth-Type", "==", "Accept"], REJECT),
    ];
    let store = Store::sqlite();
    let server = store.config().start();
    let nas = server.nas();
    let place = [integer(NAS_PORT, 7), attr(NAS_IDENTIFIER, r"a.b\t")];
    for (index, ([attribute, operator, value], code)) in cases.into_iter().enumerate() {
        let name = &format!("user{index}");
        add_user(&store, name);
        store.insert("radcheck", &[[name, attribute, operator, value]]);
        let reply = nas.exchange(&nas.pap(name, "builder", &place));
        assert_eq!(reply.code(), code, "{attribute} {operator} {value}");
    }
}

#[test]
fn a_slip_in_a_group_does_not_lift_its_ban() {
    let rows = [
        ["Auth-Type", "==", "Reject"],
        ["Auth-Type", "", "Reject"],
        ["Simultaneous-Use", "", "1"],
        ["Auth-Type", "=:", "Reject"],
    ];
    let store = Store::sqlite();
    let server = store.config().start();
    for (index, [attribute, operator, value]) in rows.into_iter().enumerate() {
        let name = &format!("user{index}");
        add_user(&store, name);
        store.insert("radusergroup", &[[name, name, "1"]]);
        store.insert("radgroupcheck", &[[name, attribute, operator, value]]);
        login(&server, name, "builder", REJECT);
    }
}

#[test]
fn backslashes_in_a_password() {
    let cases = [
        (r"up\hill", r"up\hill"),
        (r"up\\hill", r"up\hill"),
        (r"up\north\101\", r"up\north\101\"),
        (r#"say\"a"#, r#"say"a"#),
    ];
    let store = Store::sqlite();
    let server = store.config().start();
    for (index, (stored, typed)) in cases.into_iter().enumerate() {
        let name = &format!("user{index}");
        store.insert("radcheck", &[[name, BOB[1], BOB[2], stored]]);
        login(&server, name, typed, ACCEPT);
    }
}
