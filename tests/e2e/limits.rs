//! Real use fits within each limit, and beyond it there is a message, not a crash.

use std::fs::File;

use crate::support::*;

fn with_policy(body: String) -> Config {
    Config::new()
        .policy(format!("policy authorize {{\n{body}\n}}\n"))
        .toml("sections.authorize = ['files', 'policy', 'pap']")
}

fn nested(open: &str, middle: &str, close: &str, depth: usize) -> String {
    [&open.repeat(depth), middle, &close.repeat(depth)].concat()
}

/// Three ways to nest, each of which replies with `deep`.
fn nestings(depth: usize) -> [String; 3] {
    let edit = "reply = { Reply-Message = deep }";
    [
        nested("if (User-Name) { ", edit, " }", depth),
        format!("if {} {{ {edit} }}", nested("(", "User-Name", ")", depth)),
        format!(
            "reply = {{ Reply-Message = \"{}\" }}",
            nested("%{tolower:", "DEEP", "}", depth)
        ),
    ]
}

#[test]
fn a_hundred_levels_of_nesting_run() {
    for body in nestings(100) {
        let server = with_policy(body).start();
        let nas = server.nas();
        assert_eq!(
            nas.expect(&nas.alice(&[]), ACCEPT).text(REPLY_MESSAGE),
            "deep"
        );
    }
}

#[test]
fn deeper_nesting_is_refused() {
    for body in nestings(50_000) {
        with_policy(body).assert_refused(&["policy.txt:2", "limit of 256"]);
    }
}

#[test]
fn deep_nesting_in_the_main_file_is_refused() {
    let settings = format!("sections.authorize = {}", nested("[", "", "]", 50_000));
    Config::empty()
        .file("radiusd.toml", settings)
        .assert_refused(&["radiusd.toml:1"]);
}

#[test]
fn includes_nest_up_to_a_limit() {
    for (first, directive) in [
        ("users", "$INCLUDE NEXT"),
        ("dictionary", "$INCLUDE NEXT"),
        ("policy.txt", "include \"NEXT\""),
    ] {
        let chain = |depth: usize| {
            let include = |level: usize| directive.replace("NEXT", &format!("level{level}")) + "\n";
            let config = Config::new().policy("").file(first, include(0));
            for level in 0..depth {
                config.write(&format!("level{level}"), include(level + 1));
            }
            config.file(&format!("level{depth}"), "")
        };
        assert_eq!(chain(50).check().code, Some(0), "{first}");
        chain(100).assert_refused(&["level6", "limit of 64"]);
    }
}

#[test]
fn a_huge_file_is_refused_unread() {
    for name in ["radiusd.toml", "users", "policy.txt", "dictionary"] {
        let config = Config::new().policy("");
        File::create(config.path(name))
            .unwrap()
            .set_len(64 << 30)
            .unwrap();
        config.assert_refused(&[name, "limit of 1024 MiB"]);
    }
}

#[test]
fn an_accept_that_outgrows_a_packet_becomes_a_reject() {
    let item = format!("Reply-Message = {} ", "x".repeat(250));
    let server = with_policy(format!("reply .= {{ {} }}", item.repeat(17))).start();
    let nas = server.nas();
    assert!(nas.expect(&nas.alice(&[]), REJECT).attributes().is_empty());
    server.wait_for_log("4096");
}
