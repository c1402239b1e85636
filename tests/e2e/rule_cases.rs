//! `radgate decide`, on the files in `tests/cases/rules`, each saved in every ordinary way.

use std::fs;

use serde_json::Value;

use crate::support::*;

const SAVINGS: [fn(&str) -> Vec<u8>; 4] = [
    |text| text.into(),
    |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
    |text| utf16(text, u16::to_le_bytes),
    |text| utf16(text, u16::to_be_bytes),
];

fn decide(directory: &Config, dialect: &str, rules: &str, input: &str) -> Finished {
    let mut command = radgate(&["decide", "--dialect", dialect, "--rules", rules]);
    run(command.current_dir(directory.directory()), input)
}

fn check_case(name: &str, case: &Value, save: fn(&str) -> Vec<u8>) {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let directory = Config::empty();
    for (file, content) in case["files"].as_object().unwrap() {
        directory.write(file, save(&text(content)));
    }
    let queries = case["queries"].as_array().cloned().unwrap_or_default();
    let input: String = queries
        .iter()
        .map(|query| format!("{}\n\n", query["ask"]))
        .collect();
    let Finished { code, output } = decide(
        &directory,
        &text(&case["dialect"]),
        &text(&case["rules"]),
        &input,
    );
    if let Some(parts) = case["load_error"].as_array() {
        assert_eq!(code, Some(1), "{name}: {output}");
        for part in parts {
            assert_contains(&output, &text(part));
        }
        return;
    }
    assert!(!queries.is_empty(), "{name} asks nothing");
    let answers: Vec<_> = output
        .lines()
        .filter(|line| line.starts_with('{'))
        .collect();
    assert_eq!(
        (code, answers.len()),
        (Some(0), queries.len()),
        "{name}: {output}"
    );
    for (query, answer) in queries.iter().zip(answers) {
        let answer: Value = serde_json::from_str(answer).unwrap();
        for (key, expected) in query["expect"].as_object().unwrap() {
            assert_eq!(&answer[key], expected, "{name}: {}", query["ask"]);
        }
    }
}

#[test]
fn every_case_holds() {
    let entries: Vec<_> = fs::read_dir(repository("tests/cases/rules"))
        .unwrap()
        .collect();
    assert!(!entries.is_empty());
    for entry in entries {
        let path = entry.unwrap().path();
        let case = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        for save in SAVINGS {
            check_case(&path.display().to_string(), &case, save);
        }
    }
}

#[test]
fn a_bad_query_is_denied_and_the_run_goes_on() {
    let directory = Config::empty().file("rules", r#"{"rules": [], "default_allow": true}"#);
    let bad = [
        "[]",
        "{",
        r#"{"user": 1}"#,
        r#"{"time": "2030-01-01T09:00"}"#,
        r#"{"client": "x"}"#,
        r#"{"groups": "a"}"#,
    ];
    let input = bad.join("\n") + "\n{\"other\": 1, \"user\": null}";
    let output = decide(&directory, "commands", "rules", &input).output;
    assert_eq!(output.matches("bad-query").count(), bad.len());
    assert_contains(output.lines().last().unwrap(), "default-allow");
    decide(&directory, "other", "rules", "").exits_with(2);
    assert_contains(
        &decide(&directory, "abac", "missing", "").output,
        "cannot read `missing`",
    );
}

#[test]
fn the_examples_load() {
    for (dialect, file) in [
        ("commands", "commands.json"),
        ("abac", "abac.json"),
        ("scoped", "scoped.json"),
        ("aclpolicy", "."),
    ] {
        let path = repository("raddb/rules").join(file);
        let loaded = decide(&Config::empty(), dialect, path.to_str().unwrap(), "");
        assert_eq!((loaded.code, loaded.output.as_str()), (Some(0), ""));
    }
}
