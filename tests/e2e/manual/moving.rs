//! The move from FreeRADIUS and back. The test is the site: its NAS, and its service manager.

use std::os::unix::fs::symlink;
use std::process::Command;

use super::{Reader, read_page};
use crate::support::*;

const NAS_SECRET: &str = "secret-of-the-site";
const ROWS: &str = "
    INSERT INTO nas (nasname, shortname, secret) VALUES ('127.0.0.1', 'this-machine', 'secret-of-the-site');
    INSERT INTO radcheck (username, attribute, op, value) VALUES
        ('bob', 'Cleartext-Password', ':=', 'builder'), ('ann', 'Cleartext-Password', ':=', 'annual');
    INSERT INTO radreply (username, attribute, op, value) VALUES
        ('bob', 'Session-Timeout', '=', '3600'), ('ann', 'Session-Timeout', '=', '-1');";

#[test]
fn a_site_moves_from_freeradius_and_goes_back() {
    in_own_namespace_with_stock_raddb(|| {
        let mariadb = MariaDb::start();
        make_site(&mariadb);
        let page = read_page("how-to/move-from-freeradius.md");
        let (mut rest, mut reader) = (page.as_str(), Reader::new());
        let mut follow_until = |reader: &mut Reader, words: &str| {
            let (part, after) = rest.split_at(rest.find(words).expect(words));
            reader.follow(part);
            rest = after;
        };

        let freeradius = start_freeradius();
        follow_until(&mut reader, "Let it run");
        let logins = "User-Name = bob, User-Password = builder\n\n\
                      User-Name = ann, User-Password = annual\n";
        let mut nas = radgate(&["client", "127.0.0.1", "auth", NAS_SECRET]);
        run(&mut nas, logins).succeeds();
        wait_until_captured(&reader.place.path("old.pcap"));
        follow_until(&mut reader, "`systemctl stop freeradius`");
        drop(freeradius);
        follow_until(&mut reader, "`systemctl start freeradius`");
        let _freeradius = start_freeradius();
        follow_until(&mut reader, "## What is unresolved");
        assert_contains(reader.commands.last().unwrap(), "FROM radacct");
    });
}

fn start_freeradius() -> Process {
    let mut command = Command::new("/usr/sbin/freeradius");
    let mut process = Process::spawn(command.args(["-fxx", "-l", "stdout"]));
    process.wait_until_ready("Ready to process requests");
    process
}

/// Debian's configuration with its users and clients in MariaDB, which `mariadb` finds by itself.
fn make_site(mariadb: &MariaDb) {
    let path = |name: &str| format!("{STOCK_RADDB}/{name}");
    let read = |name: &str| std::fs::read_to_string(path(name)).unwrap();
    mariadb.query(&read("mods-config/sql/main/mysql/schema.sql"));
    mariadb.query(ROWS);
    for directory in ["/run", "/var/log"] {
        must_run("mount", &["-t", "tmpfs", "tmpfs", directory]);
    }
    must_run(
        "mkdir",
        &["/run/mysqld", "/run/freeradius", "/var/log/freeradius"],
    );
    symlink(mariadb.socket(), "/run/mysqld/mysqld.sock").unwrap();
    let certificates = Config::initialised();
    for name in ["certs/server.pem", "certs/server.key", "certs/ca.pem"] {
        std::fs::write(path(name), certificates.read(name)).unwrap();
    }
    symlink("../mods-available/sql", path("mods-enabled/sql")).unwrap();
    std::fs::write(path("clients.conf"), "").unwrap();
    let account = format!(
        "radius_db = radius\n{}\nread_clients = yes",
        mariadb.freeradius_account()
    );
    // Any setting of TLS turns it on, and these are only examples.
    let module = read("mods-available/sql");
    let tls = &module[module.find("\t\ttls {").unwrap()..];
    let tls = &tls[..tls.find("\n\t\t}").unwrap() + 4];
    let edit = |name: &str, changes: &[(&str, &str)]| {
        let mut text = read(name);
        for (old, new) in changes {
            assert_contains(&text, old);
            text = text.replace(old, new);
        }
        std::fs::write(path(name), text).unwrap();
    };
    edit(
        "radiusd.conf",
        &[("user = freerad", ""), ("group = freerad", "")],
    );
    edit("proxy.conf", &[("testing123", NAS_SECRET)]);
    edit(
        "mods-available/eap",
        &[
            (
                "/etc/ssl/private/ssl-cert-snakeoil.key",
                "${certdir}/server.key",
            ),
            (
                "/etc/ssl/certs/ssl-cert-snakeoil.pem",
                "${certdir}/server.pem",
            ),
            ("/etc/ssl/certs/ca-certificates.crt", "${certdir}/ca.pem"),
        ],
    );
    edit(
        "mods-available/sql",
        &[
            ("dialect = \"sqlite\"", "dialect = mysql"),
            ("\"rlm_sql_null\"", "rlm_sql_mysql"),
            ("\tradius_db = \"radius\"", &account),
            (tls, ""),
        ],
    );
}
