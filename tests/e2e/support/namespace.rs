use std::process::Command;

use super::{assert_contains, run};

const INSIDE: &str = "RADGATE_TEST_IN_NAMESPACE";

/// Runs `body` as root of its own network and mount namespaces, where loopback is the only
/// interface. It starts the calling test again under `unshare`, so it must be all that the test does.
pub(crate) fn in_own_namespace(body: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        must_run("ip", &["link", "set", "lo", "up"]);
        return body();
    }
    let test = std::thread::current();
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--net", "--mount"]);
    command.arg(std::env::current_exe().unwrap());
    command
        .args(["--exact", test.name().unwrap()])
        .env(INSIDE, "1");
    let finished = command.output().expect("cannot run unshare");
    let output = [finished.stdout, finished.stderr].concat();
    assert_contains(&String::from_utf8_lossy(&output), "ok. 1 passed");
}

/// Runs a system tool, which must succeed.
#[track_caller]
pub(crate) fn must_run(program: &str, arguments: &[&str]) {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let finished = run(Command::new(program).args(arguments).env("PATH", path), "");
    assert_eq!(finished.code, Some(0), "{program}: {}", finished.output);
}
