//! The shipped configuration, `init` and `check`.

use std::fs;
use std::process::Command;

use crate::support::*;

/// A copy of `raddb/` in the directory `into`, as it is but for the ports.
fn shipped(into: &str) -> Config {
    let config = Config::empty();
    for entry in fs::read_dir(repository("raddb")).unwrap() {
        let path = entry.unwrap().path();
        if path.is_file() {
            let name = format!("{into}/{}", path.file_name().unwrap().display());
            config.write(&name, fs::read(path).unwrap());
        }
    }
    move_ports(&config, &format!("{into}/radiusd.toml"));
    config
}

fn move_ports(config: &Config, name: &str) {
    let mut settings = config.read(name);
    for (usual, ours) in [
        ("127.0.0.1:1812", &config.auth),
        ("127.0.0.1:1813", &config.acct),
    ] {
        assert_contains(&settings, usual);
        settings = settings.replace(usual, &ours.address().to_string());
    }
    config.write(name, settings);
}

#[test]
fn the_readme_logs_in_against_the_shipped_directory() {
    let config = shipped("raddb");
    let mut bare = radgate(&[]);
    bare.current_dir(config.directory());
    let mut server = Server::start(config, bare);

    let readme = fs::read_to_string(repository("README.md")).unwrap();
    let line = readme.lines().find(|line| line.contains(" client -x "));
    let arguments = line.unwrap().strip_prefix("./start ").unwrap();
    let arguments = arguments.replace("127.0.0.1", &server.config.auth.address().to_string());
    let mut ours = radgate(&arguments.split(' ').collect::<Vec<_>>());
    ours.current_dir(server.config.directory());

    let line = readme
        .split('`')
        .find(|code| code.starts_with("radtest demo"))
        .unwrap();
    let line = line.replace("127.0.0.1", &server.config.auth.address().to_string());
    let mut radtest = Command::new("radtest");
    // `-d` spares it /etc/freeradius, and the last two arguments a look-up of this machine's name.
    radtest.arg("-d").arg(server.config.directory());
    radtest
        .args(line.split(' ').skip(1))
        .args(["0", "127.0.0.1"]);
    for mut client in [ours, radtest] {
        Printed::parse(&run(&mut client, "").output).assert_is(
            "Access-Accept",
            &[
                "Idle-Timeout = 1800",
                r#"Tunnel-Private-Group-Id:0 = "10""#,
                "Tunnel-Type:0 = VLAN",
                "Tunnel-Medium-Type:0 = IEEE-802",
                r#"Reply-Message = "Welcome to VLAN 10, demo""#,
            ],
        );
    }
    assert!(!server.stop().contains(" warn "));
}

#[test]
fn the_shipped_directory_trims_rejects_and_stores_accounting() {
    let server = shipped(".").toml("server.reject_delay = '0s'").start();
    let client = server.config.radclient("testing123");
    client
        .auth("User-Name = demo, User-Password = wrong")
        .assert_is("Access-Reject", &[]);
    let hint = r#"Reply-Message = "Check the spelling of your user name""#;
    client
        .auth("User-Name = 'demo@', User-Password = x")
        .assert_is("Access-Reject", &[hint]);

    client
        .acct("Acct-Status-Type = Start, Acct-Session-Id = s1")
        .assert_is("Accounting-Response", &[]);
    let mut stored = fs::read_dir(server.config.path("state/radacct")).unwrap();
    let file = stored.next().unwrap().unwrap().path();
    assert_eq!(server.config.sessions(file.to_str().unwrap()), ["s1"]);
}

/// With the secret and the password that `init` chose.
fn initialised() -> (Config, String, String) {
    let config = Config::initialised();
    let quoted_after = |name, start| {
        let text = config.read(name);
        let line = text.lines().find(|line| line.starts_with(start)).unwrap();
        line.split('"').nth(1).unwrap().to_owned()
    };
    let secret = quoted_after("radiusd.toml", "secret");
    let password = quoted_after("users", "demo");
    (config, secret, password)
}

#[test]
fn init_writes_a_directory_that_serves_with_fresh_private_secrets() {
    let (config, secret, password) = initialised();
    let (_, other_secret, other_password) = initialised();
    assert!(secret != other_secret && password != other_password);
    for name in ["radiusd.toml", "users", "demo.request"] {
        assert_eq!(config.mode(name) & 0o077, 0, "others may read {name}");
    }
    assert_contains(&config.check().output, "is fine");

    move_ports(&config, "radiusd.toml");
    let server = config.start();
    let reply = server
        .config
        .radclient(&secret)
        .auth(&format!("User-Name = demo, User-Password = '{password}'"));
    assert_eq!(reply.code, "Access-Accept");
}

#[test]
fn init_prints_steps_that_run_as_they_are_and_hold_no_secret() {
    let (config, name) = (Config::empty(), "-it's $mine");
    let printed = run(
        radgate(&["init", "--", name]).current_dir(config.directory()),
        "",
    )
    .output;
    for file in ["radiusd.toml", "demo.request"] {
        let text = config.read(&format!("{name}/{file}"));
        let is_secret =
            |line: &&str| line.starts_with("secret") || line.starts_with("User-Password");
        let secret = text.lines().find(is_secret).unwrap().split('"').nth(1);
        assert!(!printed.contains(secret.unwrap()), "{printed}");
    }
    move_ports(&config, &format!("{name}/radiusd.toml"));
    let printed = printed.replace("127.0.0.1:1812", &config.auth.address().to_string());
    let mut steps = printed.lines().filter_map(|line| {
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!(
            "exec \"$0\" {}",
            line.strip_prefix("    radgate ")?
        ));
        shell
            .arg(env!("CARGO_BIN_EXE_radgate"))
            .current_dir(config.directory());
        Some(shell)
    });
    let mut server = Process::spawn(&mut steps.next().unwrap());
    server.wait_until_ready("Ready to process requests");
    assert_contains(
        &run(&mut steps.next().unwrap(), "").output,
        "Received Access-Accept",
    );
}

#[test]
fn init_overwrites_nothing() {
    let config = Config::empty().file("users", "mine");
    let output = run(radgate(&["init"]).arg(config.directory()), "").exits_with(1);
    assert_contains(&output, "is not empty");
    assert_eq!(config.read("users"), "mine");
}

#[test]
fn check_and_serve_report_the_mistakes_of_every_file_at_once() {
    let config = Config::new()
        .toml("server.reject_dealy = '1s'")
        .users("bob Cleartext-Password := pw\n\tSession-Timeout = soon")
        .policy("policy authorize {\n  if (User-Nmae == bob) { }\n  missing()\n}\n");
    let parts = [
        "radiusd.toml:3",
        "`reject_delay`",
        "users:3",
        "policy.txt:2",
        "did you mean `User-Name`?",
        "^^^^^^^^^",
        "policy.txt:3",
    ];
    config.assert_refused(&parts);
    let served = run(&mut config.command("serve"), "");
    assert_eq!(served.code, Some(1));
    assert_eq!(served.output, config.check().output);
}

#[test]
fn check_names_a_missing_main_file() {
    Config::empty().assert_refused(&["radiusd.toml"]);
}

#[test]
fn check_refuses_an_empty_secret_and_warns_of_a_short_one() {
    Config::new()
        .toml("clients.nas.secret = ''")
        .assert_refused(&["radiusd.toml:", "empty"]);
    let output = Config::new()
        .toml("clients.nas.secret = 'twelve-octet'")
        .check()
        .succeeds();
    assert_contains(&output, "weak");
    assert_lacks(&output, &["twelve-octet"]);
}
