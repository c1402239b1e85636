//! `dead-branch` against the real interpreter: no request may take a branch that it reports.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRunner;

use crate::support::{Loaded, load_as, seeded};

fn lint(body: &str) -> Loaded {
    let config = "[modules.policy]\n[sections]\nauthorize = ['policy']";
    let text =
        format!("policy authorize {{\n{body}\n}}\npolicy set {{ request = {{ NAS-Port := 2 }} }}");
    let files = [("policy.txt", text.as_bytes())];
    load_as(&[radgate_module_policy::TYPE], config, &files, true)
}

fn dead_branches(loaded: &Loaded) -> impl Iterator<Item = (u32, &str)> {
    let dead = loaded
        .diagnostics
        .iter()
        .filter(|found| found.lint == Some("dead-branch"));
    dead.filter_map(|found| Some((found.place.as_ref()?.line, &*found.message)))
}

fn condition() -> impl Strategy<Value = String> {
    let comparison = select(&["==", "!=", "<", "<=", ">", ">=", "=~", "!~", "=*", "!*"]);
    let test = (select(&["NAS-Port", "Idle-Timeout"]), comparison, 1..3)
        .prop_map(|(name, comparison, value)| format!("{name} {comparison} {value}"));
    let leaf = prop_oneof![20 => test, 1 => Just("set() == updated".to_owned())];
    leaf.prop_recursive(2, 4, 2, |inner| {
        let sign = select(&["", "!"]);
        (sign, inner.clone(), select(&["&&", "||"]), inner).prop_map(
            |(sign, left, connective, right)| format!("{sign}({left} {connective} {right})"),
        )
    })
}

/// Each arm starts a line, and has an `@` where it records that it was taken.
fn statements() -> impl Strategy<Value = String> {
    let simple = select(&[
        "print a",
        "set()",
        "request = { NAS-Port := 1 }",
        "request = { Idle-Timeout -= \"\" }",
        "request := { Idle-Timeout = 2 }",
        "request = { NAS-Port >= 2, Idle-Timeout !* ANY }",
        "request := control",
        "ok { ok = return }",
        "redundant { fail set() }",
    ]);
    simple
        .prop_map(String::from)
        .prop_recursive(3, 16, 3, |inner| {
            let arm = (
                condition(),
                inner.clone(),
                select(&["", "", "", "return ok", "return"]),
            )
                .prop_map(|(test, body, end)| format!("\nif ({test}) {{ @ {body} {end} }}"));
            let chain = vec(arm, 1..4).prop_map(|arms| arms.join(" else "));
            (
                chain,
                proptest::option::of(inner.clone()),
                inner,
                any::<bool>(),
            )
                .prop_map(|(chain, otherwise, after, in_group)| {
                    let otherwise = otherwise.map(|body| format!("else {{ {body} }}"));
                    let chain = format!("{chain} {}", otherwise.unwrap_or_default());
                    if in_group {
                        format!("group {{ {chain} {after} }}")
                    } else {
                        format!("{chain} {after}")
                    }
                })
        })
}

#[test]
fn no_request_takes_a_dead_branch() {
    let reported = Cell::new(0);
    let outcome = TestRunner::new(seeded(256)).run(&statements(), |body| {
        let recording = |(line, number): (&str, u32)| {
            line.replace('@', &format!("reply .= {{ Session-Timeout = {number} }}")) + "\n"
        };
        let loaded = lint(&body.lines().zip(2..).map(recording).collect::<String>());
        let dead: Vec<_> = dead_branches(&loaded)
            .filter(|(_, message)| !message.contains("`else`"))
            .map(|(line, _)| format!("Session-Timeout = {line}"))
            .collect();
        reported.set(reported.get() + dead.len());
        let values = ["", "0", "1", "2", "12"];
        for (port, idle) in values
            .iter()
            .flat_map(|port| values.map(|idle| (*port, idle)))
        {
            let mut request = vec![("NAS-Port", port), ("Idle-Timeout", idle)];
            request.retain(|(_, value)| !value.is_empty());
            let taken = loaded.reply_to(&request);
            prop_assert!(!taken.iter().any(|arm| dead.contains(arm)), "{request:?}");
        }
        Ok(())
    });
    assert_eq!(outcome, Ok(()));
    assert!(
        reported.get() > 100,
        "only {} dead branches",
        reported.get()
    );
}

#[test]
fn a_repeat_is_found_at_the_end_of_a_long_chain() {
    let arms = (0..5000).chain([7]);
    let arms: Vec<_> = arms
        .map(|port| format!("if (NAS-Port == {port}) {{ set() }}"))
        .collect();
    let loaded = lint(&arms.join("\nelse "));
    let lines: Vec<_> = dead_branches(&loaded).map(|(line, _)| line).collect();
    assert_eq!(lines, [5002]);
}
