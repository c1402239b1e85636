//! The `cache` module, in front of a script that counts its runs, and of a directory.

use crate::exec::running;
use crate::support::*;

/// Accepts the password `NAME-pw`, and tells in Filter-Id whom it saw and which run this is.
const SCRIPT: &str = r#"
echo >> "$DIR/runs"
[ "$2" = "$1-pw" ] || exit 1
echo "Filter-Id := \"$1/$3/$(wc -l < "$DIR/runs")\""
"#;

fn cached(settings: &str) -> Config {
    running(
        SCRIPT,
        &["%{User-Name}", "%{User-Password}", "%{Calling-Station-Id}"],
    )
    .users("DEFAULT Auth-Type := Accept")
    .toml("modules.exec.output = 'reply'\nsections.authorize = ['cache', 'files']")
    .toml("modules.cache = { module = 'exec', ttl = '1h' }")
    .toml(format!("[modules.cache]\n{settings}"))
}

#[track_caller]
fn seen(server: &Server, name: &str, station: &str) -> String {
    let nas = server.nas();
    let request = nas.pap(
        name,
        format!("{name}-pw"),
        &[attr(CALLING_STATION_ID, station)],
    );
    nas.expect(&request, ACCEPT).text(FILTER_ID)
}

#[test]
fn a_result_serves_only_the_same_name_and_password() {
    let server = cached("").start();
    assert_eq!(seen(&server, "bob", "a"), "bob//1");
    assert_eq!(seen(&server, "eve", "a"), "eve//2");
    assert_eq!(seen(&server, "bob", "b"), "bob//1");
    let nas = server.nas();
    for (name, password) in [
        ("bob", "wrong"),
        ("bob", "wrong"),
        ("eve", "bob-pw"),
        ("bobb", "ob-pw"),
    ] {
        nas.expect(&nas.pap(name, password, &[]), REJECT);
    }
    nas.expect(
        &nas.login("bob", &[chap_password("wrong", &[1; 16])]),
        REJECT,
    );
    // Each refusal was a run, and a reload forgets the rest.
    server.reload();
    assert_eq!(seen(&server, "bob", "a"), "bob//8");
}

#[test]
fn the_module_sees_what_is_in_the_key() {
    let server = cached("key = ['Calling-Station-Id']").start();
    for (station, expected) in [("a", "bob/a/1"), ("b", "bob/b/2"), ("a", "bob/a/1")] {
        assert_eq!(seen(&server, "bob", station), expected);
    }
}

#[test]
fn entries_expire_and_make_room() {
    let server = cached("ttl = '50ms'").start();
    assert_eq!(seen(&server, "bob", "a"), "bob//1");
    wait_until("the entry expires", || {
        seen(&server, "bob", "a") != "bob//1"
    });

    let server = cached("max_entries = 2").start();
    let results = ["a", "b", "c", "b", "a"].map(|name| seen(&server, name, "x"));
    assert_eq!(results, ["a//1", "b//2", "c//3", "b//2", "a//4"]);
}

#[test]
fn a_cached_directory_keeps_groups_and_never_overrides_an_earlier_rule() {
    let mut slapd =
        Slapd::start(&(ldap_person("bob", "builder", "") + &ldap_group("staff", &["bob"])));
    let server = Config::new()
        .toml(slapd.module())
        .toml("modules.cache = { module = 'ldap', ttl = '1h' }")
        .toml("sections = { authorize = ['policy', 'cache', 'files'], authenticate = ['cache'] }")
        .policy("policy authorize { if (Calling-Station-Id == \"stolen\") { control = { Auth-Type := Reject } } }
                 policy post-auth { reply = { Reply-Message = \"%{Calling-Station-Id}\" } }")
        .toml("sections.post-auth = ['policy']")
        .users("DEFAULT LDAP-Group == staff\n\tFilter-Id = staff")
        .start();
    let nas = server.nas();
    let login = |password: &str, station: &str, code| {
        nas.expect(
            &nas.pap("bob", password, &[attr(CALLING_STATION_ID, station)]),
            code,
        )
    };
    assert_eq!(login("builder", "desk", ACCEPT).text(FILTER_ID), "staff");
    login("wrecker", "desk", REJECT);
    login("builder", "stolen", REJECT);
    slapd.stop();
    let reply = login("builder", "lab", ACCEPT);
    assert_eq!(reply.text(FILTER_ID), "staff");
    assert_eq!(reply.text(REPLY_MESSAGE), "lab");
    login("wrecker", "desk", REJECT);
}

#[test]
fn unsafe_keys_and_cycles_are_refused() {
    cached("key = ['CHAP-Password']").assert_refused(&["good for one login only"]);
    cached("key = ['Packet-Src-Port']").assert_refused(&["only attributes of the request list"]);
    cached("module = 'cache'").assert_refused(&["form a cycle"]);
}

#[test]
fn sql_is_not_cached() {
    let config = Config::new().toml("modules = { sql = {}, cache.module = 'sql' }");
    config.assert_refused(&["radiusd.toml:", "sql cannot be cached"]);
}

fn remembering(update: &str) -> Config {
    Config::new()
        .toml("sections.authorize = ['cache', 'cache', 'files', 'pap']")
        .toml(format!(
            "modules.cache = {{ key = '%{{User-Name}}', add_stats = true, update = [{update}] }}"
        ))
        .replying("hits %{Cache-Entry-Hits}")
}

#[test]
fn a_dry_run_finds_the_entry_that_it_would_have_made() {
    let config = remembering("{ attribute = 'reply:Filter-Id', value = 'kept' }");
    let story = config.explain("User-Name = alice, User-Password = wonderland");
    assert_contains(&story, "hits 1");
}

#[test]
fn an_entry_of_attributes_expires() {
    let config = remembering("{ attribute = 'reply:Filter-Id', copy = 'Filter-Id' }");
    let server = config.toml("modules.cache.ttl = '300ms'").start();
    let nas = server.nas();
    let filter = |sent: &str| {
        let request = nas.alice(&[attr(FILTER_ID, sent)]);
        nas.expect(&request, ACCEPT).text(FILTER_ID)
    };
    assert_eq!(filter("first"), "first");
    wait_until("the entry has expired", || filter("second") == "second");
}

#[test]
fn a_wrong_item_of_update_is_refused() {
    for (item, message) in [
        ("{ attribute = 'Class' }", "with `value` or `copy`"),
        (
            "{ attribute = 'proxy-reply:Class', value = 'a' }",
            "sets only",
        ),
        (
            "{ attribute = 'Session-Timeout', value = 'a' }",
            "does not fit",
        ),
        ("{ list = 'reply', copy = 'Class' }", "unknown copy"),
    ] {
        remembering(item).assert_refused(&[message]);
    }
}

#[test]
fn an_entry_for_an_unknown_name_does_not_make_it_a_user() {
    let rule = r#"[{"name": "p", "scope": "authentication", "action": {"passOnNoToken": true}}]"#;
    let server = Config::new()
        .file("rules.json", rule)
        .toml(
            "sections.authorize = ['files', 'cache', 'rules', 'pap']
             modules.rules = { dialect = 'scoped', path = 'rules.json' }
             modules.cache.key = '%{User-Name}'
             modules.cache.update = [{ attribute = 'reply:Class', copy = 'reply:Class' }]",
        )
        .start();
    for _ in 0..2 {
        login(&server, "nobody", "wrong", REJECT);
    }
}
