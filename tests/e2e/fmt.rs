//! `radgate fmt`. `policy_cases` runs the language's cases on formatted files too.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use crate::support::*;

const UNTIDY: &str = "policy a{print \"é\" # note\n}";
const TIDY: &str = "policy a {\n    print \"é\" # note\n}\n";

fn fmt(config: &Config, arguments: &[&str]) -> Finished {
    let mut command = radgate(&["fmt"]);
    run(command.args(arguments).current_dir(config.directory()), "")
}

#[test]
fn the_shipped_policy_is_formatted() {
    let checked = run(
        radgate(&["fmt", "--check", "-d"]).arg(repository("raddb")),
        "",
    );
    assert_eq!((checked.code, &*checked.output), (Some(0), ""));
}

#[test]
fn standard_input_goes_to_standard_output() {
    let formatted = run(&mut radgate(&["fmt", "-"]), UNTIDY);
    assert_eq!((formatted.code, &*formatted.output), (Some(0), TIDY));
    for (input, code) in [(UNTIDY, 1), (TIDY, 0)] {
        run(&mut radgate(&["fmt", "--check", "-"]), input).exits_with(code);
    }
}

#[test]
fn a_directory_is_followed_through_its_instances_and_includes() {
    let config = Config::new()
        .policy("include   \"policy.d/\"")
        .toml("modules.other = { type = 'policy', filename = 'other' }")
        .toml("clients.nas.secret = { file = 'not-here' }")
        .file("policy.d/a", UNTIDY)
        .file("other", UNTIDY)
        .file("stray", UNTIDY);
    let output = fmt(&config, &["--check", "-d", "."]).exits_with(1);
    assert_contains(&output, "policy.d/a is not formatted");
    assert_eq!(config.read("other"), UNTIDY);

    fmt(&config, &["-d", "."]).succeeds();
    assert_eq!(
        ["policy.txt", "policy.d/a", "other", "stray"].map(|name| config.read(name)),
        ["include \"policy.d/\"\n", TIDY, TIDY, UNTIDY]
    );
    fmt(&config, &["--check", "-d", "."]).succeeds();

    config.write("policy.txt", "include \"gone\"\n");
    let output = fmt(&config, &["-d", "."]).exits_with(1);
    assert_contains(&output, "cannot read `gone`");
}

#[test]
fn a_file_keeps_its_encoding_and_line_ends() {
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| text.chars().map(|letter| letter as u8).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| utf16(&text.replace('\n', "\r\n"), u16::to_le_bytes),
    ];
    for encode in encodings {
        let config = Config::empty().file("file", encode(UNTIDY));
        fmt(&config, &["file"]).succeeds();
        assert_eq!(fs::read(config.path("file")).unwrap(), encode(TIDY));
    }
}

#[test]
fn a_file_is_replaced_whole_behind_its_link_and_keeps_its_mode() {
    let config = Config::empty().file("file", UNTIDY);
    let path = config.path("file");
    config.set_mode("file", 0o640);
    symlink("file", config.path("link")).unwrap();
    let opened_before = fs::File::open(&path).unwrap();

    fmt(&config, &["link"]).succeeds();
    assert_eq!(config.read("file"), TIDY);
    assert_eq!(std::io::read_to_string(opened_before).unwrap(), UNTIDY);
    assert!(config.path("link").is_symlink());
    assert_eq!(fs::read_dir(config.directory()).unwrap().count(), 2);
    let written = fs::metadata(&path).unwrap();
    assert_eq!(config.mode("file"), 0o640);

    assert_eq!(fmt(&config, &["file"]).output, "");
    assert_eq!(fs::metadata(&path).unwrap().ino(), written.ino());
}

#[test]
fn a_syntax_error_leaves_that_file_alone() {
    let broken = "policy a{\nif User-Name {} }";
    let config = Config::empty().file("broken", broken).file("good", UNTIDY);
    let output = fmt(&config, &["broken", "missing", "good"]).exits_with(1);
    assert_contains(&output, "broken:2");
    assert_contains(&output, "cannot read `missing`");
    assert_eq!([config.read("broken"), config.read("good")], [broken, TIDY]);
}
