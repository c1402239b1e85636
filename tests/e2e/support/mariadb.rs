use std::process::Command;

use tempfile::TempDir;

use super::{Finished, Port, Process, is_root, run};

const PASSWORD: &str = "password-of-the-test-database";

/// A throwaway MariaDB on loopback, with one empty database.
pub(crate) struct MariaDb {
    _process: Process,
    directory: TempDir,
    port: Port,
}

impl MariaDb {
    #[track_caller]
    pub(crate) fn start() -> Self {
        Self::start_with(&[])
    }

    #[track_caller]
    pub(crate) fn start_with(options: &[String]) -> Self {
        let directory = TempDir::with_prefix("radgate-test-mariadb-").unwrap();
        let root = directory.path().display();
        let mut common = vec![
            "--no-defaults".to_owned(),
            format!("--datadir={root}/data"),
            format!("--tmpdir={root}"),
            "--innodb-log-file-size=8M".to_owned(),
            "--innodb-flush-log-at-trx-commit=0".to_owned(),
            "--skip-name-resolve".to_owned(),
        ];
        if is_root() {
            common.push("--user=root".to_owned());
        }
        let mut install = Command::new("mariadb-install-db");
        install.args(&common);
        install.args(["--skip-test-db", "--auth-root-authentication-method=normal"]);
        run(&mut install, "").succeeds();

        let setup = format!(
            "CREATE DATABASE radius CHARACTER SET utf8mb3;\n\
             GRANT ALL ON radius.* TO radius@'127.0.0.1' IDENTIFIED BY '{PASSWORD}';\n"
        );
        std::fs::write(directory.path().join("setup.sql"), setup).unwrap();
        let port = Port::reserve();
        let mut server = Command::new("/usr/sbin/mariadbd");
        server.args(&common).args(options).args([
            "--bind-address=127.0.0.1".to_owned(),
            format!("--port={port}"),
            format!("--socket={root}/socket"),
            format!("--init-file={root}/setup.sql"),
        ]);
        let mut process = Process::spawn(&mut server);
        process.wait_until_ready("ready for connections");
        Self {
            _process: process,
            directory,
            port,
        }
    }

    pub(crate) fn url(&self) -> String {
        format!("mysql://radius:{PASSWORD}@{}/radius", self.port.address())
    }

    /// Runs statements, in which a backslash is an ordinary character. Returns a line for each row,
    /// with `|` between the columns, nothing for NULL and no final line end.
    #[track_caller]
    pub(crate) fn query(&self, sql: &str) -> String {
        let script = format!("SET sql_mode = 'NO_BACKSLASH_ESCAPES';\n{sql}");
        let Finished { code, output } = self.client(&[], &script);
        assert_eq!(code, Some(0), "{sql}\n{output}");
        let rows = output.trim_end_matches('\n');
        rows.replace('\t', "|").replace("NULL", "")
    }

    /// Runs statements with every privilege.
    #[track_caller]
    pub(crate) fn as_root(&self, sql: &str) {
        let mut client = Command::new("mariadb");
        client.args(["--no-defaults", "--user=root", "--socket"]);
        run(client.arg(self.directory.path().join("socket")), sql).succeeds();
    }

    /// Runs statements in the `mariadb` client with more options.
    #[track_caller]
    pub(crate) fn client(&self, options: &[String], sql: &str) -> Finished {
        let mut client = Command::new("mariadb");
        client.args(["--no-defaults", "--batch", "--raw", "--skip-column-names"]);
        client.args([
            "--default-character-set=utf8mb4",
            "--host=127.0.0.1",
            "--user=radius",
        ]);
        client.arg(format!("--port={}", self.port)).arg("radius");
        client
            .env("MYSQL_PWD", PASSWORD)
            .current_dir(&self.directory);
        run(client.args(options), sql)
    }
}
