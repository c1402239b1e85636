//! Splitting user names, and routing by realm.

use crate::support::*;

/// Accepts anybody, and says how the name was split.
fn splitter(modules: &str, settings: &str) -> Server {
    Config::new()
        .file(
            "users",
            "DEFAULT Auth-Type := Accept\n\tReply-Message = \"%{Stripped-User-Name}|%{Realm}\"\n",
        )
        .toml(format!(
            "sections.authorize = [{modules}, 'files']\n{settings}"
        ))
        .start()
}

#[track_caller]
fn assert_splits(server: &Server, cases: &[(&str, &str)]) {
    let nas = server.nas();
    for (name, parts) in cases {
        assert_eq!(
            nas.expect(&nas.login(name, &[]), ACCEPT)
                .text(REPLY_MESSAGE),
            *parts,
            "{name}"
        );
    }
}

#[test]
fn suffix_prefix_and_ntdomain() {
    let server = splitter(
        "'suffix', 'prefix', 'ntdomain'",
        "realms.corp.strip = true\nrealms.whole.strip = false",
    );
    assert_splits(
        &server,
        &[
            ("bob@corp", "bob|corp"),
            ("bob@CORP", "bob|corp"),
            ("bob@inner@corp", "bob@inner|corp"),
            ("corp/bob", "bob|corp"),
            ("corp\\bob", "bob|corp"),
            ("bob@whole", "|whole"),
            ("whole/bob@corp", "whole/bob|corp"),
            ("bob@notcorp", "|"),
            ("bob", "|"),
        ],
    );
}

#[test]
fn null_default_and_patterns() {
    let realms = "[realms]
        NULL.strip = true
        DEFAULT.strip = true
        '~[.]example[.]net$'.strip = true
        'west.example.net'.strip = false";
    assert_splits(
        &splitter("'suffix'", realms),
        &[
            ("bob", "bob|NULL"),
            ("bob@elsewhere", "bob|DEFAULT"),
            ("bob@east.example.net", "bob|east.example.net"),
            ("bob@west.example.net", "|west.example.net"),
        ],
    );
    let choosy =
        format!("modules.suffix = {{ ignore_null = true, ignore_default = true }}\n{realms}");
    assert_splits(
        &splitter("'suffix'", &choosy),
        &[("bob", "|"), ("bob@elsewhere", "|")],
    );
}

#[test]
fn a_delimiter_of_ones_own() {
    let settings =
        "modules.percent = { type = 'realm', delimiter = '%' }\nrealms.corp.strip = true";
    assert_splits(
        &splitter("'percent'", settings),
        &[("bob%corp", "bob|corp"), ("bob@corp", "|")],
    );
}

#[test]
fn each_realm_goes_to_its_pool_or_stays_here() {
    let (one, two) = (Home::accepting("one"), Home::accepting("two"));
    let server = Config::new()
        .proxy_to(&[&one])
        .toml(two.table())
        .toml(
            "pools.other.servers = ['two']
             realms.'~[.]example[.]net$' = { pool = 'other', strip = false }
             realms.'local.example'.strip = true",
        )
        .start();
    let nas = server.nas();
    for name in ["bob@example.com", "eve@EXAMPLE.Com", "bob@east.example.net"] {
        nas.expect(&nas.pap(name, "pw", &[]), ACCEPT);
    }
    nas.expect(&nas.pap("alice@local.example", "wonderland", &[]), ACCEPT);
    nas.expect(&nas.pap("bob@notexample.com", "pw", &[]), REJECT);
    nas.expect(
        &nas.request(
            STATUS_SERVER,
            &[signature(), attr(USER_NAME, "bob@example.com")],
        ),
        ACCEPT,
    );

    let names = |home: &Home| {
        home.requests()
            .iter()
            .map(|seen| seen.text(USER_NAME))
            .collect::<Vec<_>>()
    };
    assert_eq!(names(&one), ["bob", "eve"]);
    assert_eq!(names(&two), ["bob@east.example.net"]);
    assert!(one.probes().is_empty(), "Status-Server is never forwarded");
}
