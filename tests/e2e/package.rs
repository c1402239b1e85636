//! The Debian package and what it is made of.

use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

const AS_RADGATE: &str = "setpriv --reuid radgate --regid radgate --init-groups --no-new-privs";
const DPKG: &str = "dpkg --no-triggers";
const UNIT: &str = "/usr/lib/systemd/system/radgate.service";

#[test]
fn the_package_installs_serves_upgrades_and_purges() {
    on_throwaway_system(|| {
        let mut build = Command::new(repository("packaging/build-deb"));
        build.args([env!("CARGO_BIN_EXE_radgate"), "/run/packages"]);
        run(build.env("DPKG_DEB_COMPRESSOR_TYPE", "none"), "").succeeds();
        let install = format!("{DPKG} --install /run/packages/radgate_*.deb");
        // The machine may have a radgate of its own.
        shell(&format!("{DPKG} --purge radgate && rm -rf /etc/radgate"));

        let other_server = ["0.0.0.0:1812", "0.0.0.0:1813"].map(|at| UdpSocket::bind(at).unwrap());
        assert_contains(&shell(&install), "systemctl enable --now radgate");
        drop(other_server);
        check_rights();
        check_system_files();
        serve_as_the_unit_does();

        shell("echo '# edited' >>/etc/radgate/users");
        let contents = "find /etc/radgate /var/lib/radgate -type f -exec md5sum {} + | sort";
        let before = shell(contents);
        shell(&install);
        assert_eq!(shell(contents), before, "after an upgrade");
        shell(&format!("{DPKG} --remove radgate"));
        assert_eq!(shell(contents), before, "after a removal");

        let first_login = shell("cat /etc/radgate/demo.request");
        shell(&format!("{DPKG} --purge radgate"));
        for directory in ["/etc", "/etc/logrotate.d", "/var/lib", "/var/log"] {
            let left = Path::new(directory).join("radgate");
            assert!(!left.exists(), "{} is left", left.display());
        }
        shell(&install);
        assert_ne!(shell("cat /etc/radgate/demo.request"), first_login);

        shell("radgate init /run/own && radgate test -d /run/own");
        shell("! grep -r docs/ /run/own --exclude-dir certs");
    });
}

fn check_rights() {
    let rights = |path: &str| shell(&format!("stat -L -c '%U:%G %a' {path}"));
    assert_eq!(rights("/etc/radgate"), "root:radgate 2750\n");
    assert_eq!(rights("/etc/radgate/radiusd.toml"), "root:radgate 640\n");
    assert_eq!(rights("/etc/radgate/certs/ca.key"), "root:radgate 600\n");
    assert_eq!(rights("/etc/radgate/state"), "radgate:radgate 750\n");
    shell("! grep -r -e testing123 -e demo-password /etc/radgate");
    let checked = shell(&format!("{AS_RADGATE} radgate check --deny-warnings"));
    assert_eq!(checked, "/etc/radgate is fine\n");
}

fn check_system_files() {
    assert_contains(&shell("dpkg-query -W -f '${Depends}' radgate"), "libssl");
    let verified = shell(&format!("systemd-analyze verify --man=no {UNIT}"));
    assert_lacks(&verified, &["radgate"]);
    shell(&format!(
        "systemd-analyze security --offline=true --threshold=20 {UNIT}"
    ));

    shell(&format!(
        "{AS_RADGATE} sh -c 'echo line >/var/log/radgate/auth.log'"
    ));
    shell("logrotate --force /etc/logrotate.d/radgate");
    assert_eq!(shell("cat /var/log/radgate/auth.log.1"), "line\n");

    let files = shell("dpkg --listfiles radgate");
    for file in ["/radgate.1.gz", "/radgate-modules.5.gz", "/_radgate"] {
        assert_contains(&files, file);
    }
    let complete = ". /usr/share/bash-completion/completions/radgate; \
                    COMP_WORDS=(radgate expl) COMP_CWORD=1; \
                    _radgate radgate expl radgate; echo $COMPREPLY";
    assert_eq!(shell(&format!("bash -c '{complete}'")), "explain\n");
}

fn serve_as_the_unit_does() {
    let unit = fs::read_to_string(UNIT).unwrap();
    let commands = |key| unit.lines().filter_map(move |line| line.strip_prefix(key));
    let start = commands("ExecStart=").next().unwrap();
    let mut server = Process::spawn(&mut sh(&format!(
        "echo $$ >/run/main.pid; exec {AS_RADGATE} {start}"
    )));
    server.wait_until_ready("Ready to process requests");

    let client = "radgate client -x -d /etc/radgate --client localhost";
    let login = format!("{client} -f /etc/radgate/demo.request 127.0.0.1 auth");
    assert_contains(&shell(&login), "Access-Accept");
    let record = "User-Name = demo, Acct-Status-Type = Start, Acct-Session-Id = s1";
    shell(&format!("echo '{record}' | {client} 127.0.0.1 acct"));
    assert_contains(&shell("cat /var/lib/radgate/radacct/detail-*"), "s1");

    let steps: Vec<_> = commands("ExecReload=").collect();
    let reload = format!(
        "MAINPID=$(cat /run/main.pid) {AS_RADGATE} sh -c '{}'",
        steps.join(" && ")
    );
    shell("echo nonsense >>/etc/radgate/policy.txt");
    assert_contains(&shell(&format!("! {reload}")), "policy.txt:");
    shell("sed -i '$d' /etc/radgate/policy.txt");
    shell(&reload);
    assert_contains(&server.wait_for_log("Reload"), "Reloaded the configuration");

    server.signal(Signal::SIGTERM);
    assert_eq!(server.wait().code(), Some(0));
}

#[test]
fn man_pages_render_without_warnings_and_keep_code_as_it_is() {
    let pages = TempDir::new().unwrap();
    let mut command = radgate(&["man-pages"]);
    run(command.arg(repository("docs")).arg(pages.path()), "").succeeds();
    let groff = format!("cd '{}' && groff -k -man -Tutf8", pages.path().display());
    assert_eq!(shell(&format!("{groff} -ww -z man5/*")), "");
    let render = |page: &str| shell(&format!("{groff} -P-cbou -rLL=2000n {page}"));

    assert_contains(&render("man1/radgate.1"), "radgate-serve(1)");
    assert_contains(&render("man1/radgate-cert-issue.1"), "--days");
    for name in ["configuration", "modules", "policy-language", "values"] {
        let page = render(&format!("man5/radgate-{name}.5"));
        let manual = fs::read_to_string(repository(&format!("docs/reference/{name}.md"))).unwrap();
        for span in code_in(&manual) {
            // roff widens tabs, and the space after a sentence.
            for word in span.split_whitespace() {
                assert!(page.contains(word), "{name} has lost {word:?}");
            }
        }
    }
}

#[test]
fn completions_know_the_subcommands_and_their_options() {
    for name in ["bash", "zsh", "fish"] {
        let output = run(&mut radgate(&["completions", name]), "").succeeds();
        assert_contains(&output, "renew-server");
        assert_contains(&output, "deny-warnings");
    }
}

/// A shell outside the checkout, which finds only what is installed.
fn sh(line: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", line]).current_dir("/").env_clear();
    command.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    command
}

/// The output of a line that must succeed.
#[track_caller]
fn shell(line: &str) -> String {
    let Finished { code, output } = run(&mut sh(line), "");
    assert_eq!(code, Some(0), "$ {line}\n{output}");
    output
}
