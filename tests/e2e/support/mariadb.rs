use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Finished, Port, Process, Signal, is_root, run};

const PASSWORD: &str = "password-of-the-test-database";

/// A throwaway MariaDB on loopback, with one empty database.
pub(crate) struct MariaDb {
    process: Option<Process>,
    options: Vec<String>,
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
            "CREATE DATABASE IF NOT EXISTS radius CHARACTER SET utf8mb3;\n\
             GRANT ALL ON radius.* TO radius@'127.0.0.1' IDENTIFIED BY '{PASSWORD}';\n"
        );
        std::fs::write(directory.path().join("setup.sql"), setup).unwrap();
        let port = Port::reserve();
        common.extend_from_slice(options);
        common.extend([
            "--bind-address=127.0.0.1".to_owned(),
            format!("--port={port}"),
            format!("--socket={root}/socket"),
            format!("--init-file={root}/setup.sql"),
        ]);
        let mut mariadb = Self {
            process: None,
            options: common,
            directory,
            port,
        };
        mariadb.restart();
        mariadb
    }

    /// Cleanly, as commits are not flushed at once.
    pub(crate) fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(Signal::SIGTERM);
            process.wait();
        }
    }

    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.stop();
        let mut process = Process::spawn(Command::new("/usr/sbin/mariadbd").args(&self.options));
        process.wait_until_ready("ready for connections");
        self.process = Some(process);
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.directory.path().join("socket")
    }

    /// The lines of FreeRADIUS's `sql` module that lead here.
    pub(crate) fn freeradius_account(&self) -> String {
        let port = &self.port;
        format!("server = 127.0.0.1\nport = {port}\nlogin = radius\npassword = {PASSWORD}")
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
        run(client.arg(self.socket()), sql).succeeds();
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
