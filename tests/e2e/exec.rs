//! The `exec` module, with small shell scripts as its programs.

use std::fs;

use crate::support::*;

/// Runs `script` in `authorize`. It gets `arguments`, and its own directory as `$DIR`. The shell
/// reads it, because a file that was just written may still be open in another test's child.
pub(crate) fn running(script: &str, arguments: &[&str]) -> Config {
    let config = Config::new().file("script", script);
    let (path, directory) = (config.path("script"), config.directory().to_owned());
    let arguments = [&[path.to_str().unwrap()], arguments].concat();
    config.toml(format!(
        "sections.authorize = ['exec', 'files', 'pap']\n[modules.exec]\nprogram = '/bin/sh'\n\
         arguments = {arguments:?}\nenvironment.DIR = {directory:?}\ntimeout = '20s'"
    ))
}

#[track_caller]
fn call_from(server: &Server, station: &str, code: u8) -> Packet {
    let nas = server.nas();
    nas.expect(&nas.alice(&[attr(CALLING_STATION_ID, station)]), code)
}

const RECORD: &str = r#"printf '[%s]' "$@" > "$DIR/seen""#;

#[test]
fn a_policy_can_use_what_a_program_prints() {
    let script = r#"[ "$1" = known ] || exit 3; printf 'two\nlines\n'"#;
    let server = running(script, &["%{Calling-Station-Id}"])
        .toml("sections.authorize = ['policy', 'files', 'pap']\n[modules.policy]")
        .file(
            "policy.txt",
            r#"policy authorize { if ("%{exec:}" != "two lines") { return reject } }"#,
        )
        .start();
    call_from(&server, "known", ACCEPT);
    call_from(&server, "other", REJECT);
    server.wait_for_log("exit status 3");
}

#[test]
fn a_value_is_one_argument_whatever_it_holds() {
    let server = running(
        RECORD,
        &["%{Calling-Station-Id}", "%{NAS-Identifier}", "last"],
    )
    .start();
    for value in [
        "two words",
        "$(echo x); `echo y` | * 'a\" \\",
        "line\nbreak",
        "%{User-Password}",
    ] {
        call_from(&server, value, ACCEPT);
        assert_eq!(server.config.read("seen"), format!("[{value}][][last]"));
    }
    call_from(&server, "a\0b", REJECT);
    server.wait_for_log("holds a NUL");
}

#[test]
fn a_value_cannot_become_an_option() {
    let server = running(RECORD, &["%{NAS-Identifier}%{Calling-Station-Id}"]).start();
    call_from(&server, "--help", REJECT);
    server.wait_for_log("would be taken for an option");
    assert!(!server.config.path("seen").exists());

    let server = running(
        RECORD,
        &[
            "--from=%{Calling-Station-Id}",
            "--",
            "%{Calling-Station-Id}",
        ],
    )
    .start();
    call_from(&server, "-x", ACCEPT);
    assert_eq!(server.config.read("seen"), "[--from=-x][--][-x]");
}

#[test]
fn it_checks_a_password_from_an_environment_that_has_nothing_of_ours() {
    let server = running(r#"[ "$PASSWORD" != wrong ] && [ -z "$OURS" ]"#, &[])
        .users("DEFAULT Auth-Type := exec")
        .toml("sections = { authorize = ['files'], authenticate = ['exec'] }")
        .toml("modules.exec.environment.PASSWORD = '%{User-Password}'")
        .start_with(|command| {
            command.env("OURS", "secret");
        });
    let nas = server.nas();
    for (password, code) in [("right", ACCEPT), ("wrong", REJECT), ("\0", REJECT)] {
        nas.expect(&nas.pap("bob", password, &[]), code);
    }
    nas.expect(&nas.login("bob", &[]), REJECT);
    server.reload_with("modules.exec.needs_password = false");
    nas.expect(&nas.login("bob", &[]), ACCEPT);
}

#[test]
fn the_exit_status_is_the_code() {
    let server = running("exit $1", &["%{Calling-Station-Id}"]).start();
    for (status, code) in [("0", ACCEPT), ("1", REJECT), ("3", REJECT), ("9", REJECT)] {
        call_from(&server, status, code);
    }
    server.reload_with("modules.exec.exit_codes = 'freeradius'");
    for (status, code) in [("2", REJECT), ("3", ACCEPT), ("9", ACCEPT), ("10", REJECT)] {
        call_from(&server, status, code);
    }
}

#[test]
fn output_becomes_attributes_or_fails() {
    let server = running(r#"printf '%s\n' "$1""#, &["%{Calling-Station-Id}"])
        .toml("modules.exec.output = 'reply'")
        .start();
    let reply = call_from(
        &server,
        "Filter-Id := \"%{User-Password}\"\nSession-Timeout = 60",
        ACCEPT,
    );
    assert_eq!(reply.text(FILTER_ID), "%{User-Password}");
    assert_eq!(reply.integer(SESSION_TIMEOUT), 60);
    call_from(&server, "Session-Timeout = soon", REJECT);
    server.wait_for_log("its output is not attributes");
}

#[test]
fn endless_output_ends_the_program_and_its_children() {
    let server = running("sleep 100 & echo $! > \"$DIR/child\"; yes", &[]).start();
    call_from(&server, "x", REJECT);
    server.wait_for_log("printed more than 65536 octets");
    let status = format!("/proc/{}/stat", server.config.read("child").trim());
    wait_until("the child is dead", || {
        fs::read_to_string(&status)
            .ok()
            .is_none_or(|text| text.contains(") Z"))
    });
}

#[test]
fn a_program_that_hangs_meets_the_deadline() {
    let server = running("sleep 100", &[])
        .toml("modules.exec.timeout = '200ms'")
        .start();
    call_from(&server, "x", REJECT);
    server.wait_for_log("did not finish within 200ms");
}

#[test]
fn no_more_than_max_processes_run_at_once() {
    let script = r#"mkdir "$DIR/lock" && sleep 0.05 && rmdir "$DIR/lock""#;
    let server = running(script, &[])
        .toml("modules.exec.max_processes = 1")
        .start();
    std::thread::scope(|threads| {
        for _ in 0..6 {
            threads.spawn(|| call_from(&server, "x", ACCEPT));
        }
    });
}

#[test]
fn explain_runs_only_a_read_only_program() {
    let config = running(RECORD, &["ran"]);
    let explain = || config.explain("User-Name = alice");
    assert_contains(&explain(), "would run /bin/sh");
    assert!(!config.path("seen").exists());
    config.merge("modules.exec.read_only = true");
    explain();
    assert_eq!(config.read("seen"), "[ran]");
}

#[test]
fn a_missing_program_is_warned_of_and_fails() {
    let config = running("", &[]).toml("modules.exec.program = 'true --quiet'");
    assert_contains(&config.check().output, "there is no such program");
    call_from(&config.start(), "x", REJECT);
    let config = running("", &[]).toml("modules.exec.program = '/bin/%{User-Name}'");
    config.assert_refused(&["expansions go in `arguments`"]);
}

#[test]
fn a_program_that_nothing_waits_for_cannot_check_a_password() {
    running("", &[])
        .toml("sections.authenticate = ['exec']\nmodules.exec.wait = false")
        .assert_refused(&["whatever the password is"]);
}

#[test]
fn a_users_text_cannot_make_an_item_pick_another_command() {
    let commands = "[modules.exec_items.exec_program_wait]
                    '/bin/check %{User-Name}'.program = '/bin/false'
                    '/bin/check admin'.program = '/bin/true'";
    Config::new()
        .file("dictionary", "ATTRIBUTE Exec-Program-Wait 503 string\n")
        .toml(commands)
        .assert_refused(&["cannot be told from an earlier command"]);
}
