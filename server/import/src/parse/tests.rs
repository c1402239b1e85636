use std::fs;

use super::*;
use crate::tree::Item;

/// The tree on one line, or the first error.
fn outline(files: &[(&str, &str)]) -> String {
    let directory = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    match read(&Loader::new(directory.path()), &Findings::default()) {
        Ok(parsed) => items_of(&parsed.root),
        Err(errors) => errors[0].to_string(),
    }
}

fn items_of(block: &Block) -> String {
    let shown = block.items.iter().map(|item| match item {
        Item::Setting(it) => format!("{}{}{}", it.name, it.operator, it.text()),
        Item::Block(it) if it.argument.is_none() => format!("{}<{}>", it.name, items_of(it)),
        Item::Block(it) => format!("{} {}<{}>", it.name, it.label(), items_of(it)),
    });
    shown.collect::<Vec<_>>().join("|")
}

#[track_caller]
fn assert_reads(text: &str, expected: &str) {
    assert_eq!(outline(&[(MAIN_FILE, text)]), expected);
}

#[test]
fn values_end_where_freeradius_ends_them() {
    assert_reads(
        "a = x#y\nb = x{y} # z\nc =\nd='#', e:=\"\\\"\"",
        "a=x#y|b=x{y}|c=|d=#|e:=\"",
    );
    assert_reads(
        "# comment \\\na = \"x\\\n  y\"\nb = \"\\\n  x \\\n  y\"",
        "a=x  y|b=x y",
    );
    assert_reads(
        "u {&reply: += &control:\n-sql }",
        "u<&reply:+=&control:|-sql>",
    );
    assert_reads(
        "realm ~^a{2}$ {\n}\nclient ::1{}",
        "realm ~^a{2}$<>|client ::1<>",
    );
}

#[test]
fn conditions_may_hold_braces_and_hashes() {
    assert_reads(
        "if(A =~ /^#{2}\\/['(]$/i && \"%{B} #\" == '{') { # c\nok\n} else if (C || # d\nD) {}",
        "if (A =~ /^#{2}\\/['(]$/i && \"%{B} #\" == '{')<ok>|elsif (C || D)<>",
    );
}

#[test]
fn references_are_relative_and_may_come_early() {
    assert_reads(
        "v = 1\ns i.j {\nv = ${v}${late}\nt {\nw = ${..v}-${..:name}-${..:instance}\n}\n}\n\
         late = 2\nx = \"${s[i.j].t.w}\"\ny = '${v}'\nz = ${s.t}",
        "v=1|s i.j<v=12|t<w=12-s-i.j>>|late=2|x=12-s-i.j|y=${v}|z<w=12-s-i.j>",
    );
    assert_reads("a = 'x\\n\"'\nb = \"${a}\"", "a=x\\n\"|b=x\\n\"");
}

#[test]
fn a_template_fills_in_what_a_block_lacks() {
    assert_reads(
        "templates {\nt {\na = 1\nb = 2\n}\n}\nh {\n$template t\nb = 3\n}",
        "templates<t<a=1|b=2>>|h<b=3|a=1>",
    );
}

#[test]
fn includes_stay_in_a_copy_and_follow_the_rules_on_names() {
    let main = "raddbdir = /old\nm {\n$INCLUDE ${raddbdir}/d/\n}\n$-INCLUDE none";
    let files = [
        (MAIN_FILE, main),
        ("d/b.bak", "b"),
        ("d/a", "$INCLUDE sub/c"),
        ("d/a~", "no"),
        ("d/.a", "no"),
        ("d/sub/c", "c"),
    ];
    assert_eq!(outline(&files), "raddbdir=/old|m<c|b>");
}

#[test]
fn mistakes_and_limits_name_their_line() {
    let doubling: String = (1..40)
        .map(|n| format!("v{n} = ${{v{0}}}${{v{0}}}\n", n - 1))
        .collect();
    for (text, line, cause) in [
        ("\na {\nb = 1", 2, "never closed"),
        ("a\n}", 2, "closes nothing"),
        ("a = \\\n\"x", 2, "not closed"),
        ("a = x y", 1, "needs quotes"),
        ("a b\n{\n}", 1, "expected `{`"),
        ("if (a {\n}", 1, "brackets"),
        ("\na = ${b}", 2, "names no setting"),
        ("a = ${b}\nb = ${a}", 1, "cycle"),
        ("a {\nb = ${a}\n}", 2, "nest deeper"),
        ("templates {\nt {\n$template t\n}\n}", 3, "nest deeper"),
        ("$INCLUDE none", 1, "no such file"),
        ("$INCLUDE radiusd.conf", 1, "cycle"),
        (&"a {\n".repeat(100), 65, "limit of 64"),
        (&format!("v0 = x\n{doubling}"), 27, "limit of 64 MiB"),
    ] {
        let error = outline(&[(MAIN_FILE, text)]);
        let is_placed = error.starts_with(&format!("radiusd.conf:{line}: "));
        assert!(is_placed && error.contains(cause), "{text}: {error}");
    }
}
