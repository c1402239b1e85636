use std::process::Command;

use super::{STOCK_RADDB, assert_contains, is_root, must_run, stock_raddb};

const INSIDE: &str = "RADGATE_TEST_IN_NAMESPACE";

/// Runs `body` as root of its own network and mount namespaces, where loopback is the only
/// interface. It starts the calling test again under `unshare`, so it must be all that the test does.
pub(crate) fn in_own_namespace(body: impl FnOnce()) {
    unshared(&["unshare", "--map-root-user"], body);
}

/// The same, with a copy of Debian's FreeRADIUS directory in its usual place, for `body` to change.
pub(crate) fn in_own_namespace_with_stock_raddb(body: impl FnOnce()) {
    const COPY: &str = "RADGATE_TEST_RADDB";
    let Ok(copy) = std::env::var(COPY) else {
        // The root of a user namespace may not read the original.
        let copy = stock_raddb();
        let variable = format!("{COPY}={}", copy.directory().display());
        return unshared(&["env", &variable, "unshare", "--map-root-user"], body);
    };
    in_own_namespace(|| {
        must_run("mount", &["-t", "tmpfs", "tmpfs", "/etc/freeradius"]);
        must_run("cp", &["-a", &copy, STOCK_RADDB]);
        body();
    });
}

/// The same, where what is written to /etc, /usr, /var and /run is lost afterwards. Making users
/// and giving files to them takes the real root, so anyone else needs `sudo` without a password.
pub(crate) fn on_throwaway_system(body: impl FnOnce()) {
    let unshare: &[&str] = if is_root() {
        &["unshare"]
    } else {
        &["sudo", "--non-interactive", "unshare"]
    };
    unshared(unshare, || {
        // This also hides the machine's systemd from a package's scripts.
        must_run("mount", &["-t", "tmpfs", "-o", "mode=755", "tmpfs", "/run"]);
        for directory in ["/etc", "/usr", "/var"] {
            let upper = format!("/run/upper{directory}");
            let work = format!("/run/work{directory}");
            must_run("install", &["-d", &upper, &work]);
            let layers = format!("lowerdir={directory},upperdir={upper},workdir={work}");
            must_run(
                "mount",
                &["-t", "overlay", "-o", &layers, "overlay", directory],
            );
        }
        body();
    });
}

fn unshared(unshare: &[&str], body: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        must_run("ip", &["link", "set", "lo", "up"]);
        return body();
    }
    let test = std::thread::current();
    let mut command = Command::new(unshare[0]);
    command.args(&unshare[1..]);
    command.args(["--net", "--mount", "env", &format!("{INSIDE}=1")]);
    command.arg(std::env::current_exe().unwrap());
    command.args(["--exact", test.name().unwrap()]);
    let finished = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {}: {error}", unshare[0]));
    let output = [finished.stdout, finished.stderr].concat();
    assert_contains(&String::from_utf8_lossy(&output), "ok. 1 passed");
}
