use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Finished, Identity, Port, Process, Signal, eventually, is_root, run};

/// PostgreSQL refuses to run as root, so root runs it as `nobody`.
const NOBODY: u32 = 65_534;

/// A throwaway PostgreSQL on loopback, with one empty database.
pub(crate) struct Postgres {
    process: Option<Process>,
    directory: TempDir,
    port: Port,
}

impl Postgres {
    /// The password in [`Self::url`], which no log may show.
    pub(crate) const PASSWORD: &str = "password-of-the-test-database";

    fn without_data() -> Self {
        let directory = TempDir::with_prefix("radgate-test-postgres-").unwrap();
        let password = directory.path().join("password");
        fs::write(&password, Self::PASSWORD).unwrap();
        if is_root() {
            for path in [directory.path(), &password] {
                chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
        Self {
            process: None,
            directory,
            port: Port::reserve(),
        }
    }

    #[track_caller]
    pub(crate) fn start() -> Self {
        let mut postgres = Self::without_data();
        let mut initdb = postgres.command("initdb");
        initdb.args(["--pgdata=data", "--username=radius", "--pwfile=password"]);
        initdb.args(["--auth=md5", "--encoding=UTF8", "--no-locale", "--no-sync"]);
        run(&mut initdb, "").succeeds();
        postgres.restart();
        postgres
    }

    /// A read-only replica that streams from this one.
    #[track_caller]
    pub(crate) fn start_standby(&self) -> Self {
        let mut standby = Self::without_data();
        let mut backup = standby.command("pg_basebackup");
        backup.args([
            "--pgdata=data",
            "--write-recovery-conf",
            "--no-sync",
            "--checkpoint=fast",
        ]);
        run(backup.args(["--dbname", &self.url()]), "").succeeds();
        standby.restart();
        standby
    }

    /// Offers TLS from now on, and logins by SCRAM, which can be bound to it.
    #[track_caller]
    pub(crate) fn serve_tls(&mut self, identity: &Identity) {
        for (source, name) in [
            (&identity.certificate, "data/server.crt"),
            (&identity.key, "data/server.key"),
            (&identity.ca, "data/root.crt"),
        ] {
            fs::copy(source, self.path(name)).unwrap();
            fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o600)).unwrap();
            if is_root() {
                chown(self.path(name), Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
        self.query(&format!(
            "ALTER SYSTEM SET ssl = on; ALTER SYSTEM SET ssl_ca_file = 'root.crt';
             SET password_encryption = 'scram-sha-256'; ALTER USER radius PASSWORD '{}'",
            Self::PASSWORD
        ));
        self.restart();
    }

    /// Makes this the only line of `pg_hba.conf`.
    #[track_caller]
    pub(crate) fn admit(&mut self, line: &str) {
        fs::write(self.path("data/pg_hba.conf"), line).unwrap();
        self.restart();
    }

    /// What `psql` prints with this URL, errors included.
    #[track_caller]
    pub(crate) fn psql(url: &str, sql: &str) -> String {
        let (home, mut psql) = (TempDir::new().unwrap(), Command::new(installed("psql")));
        psql.env("HOME", home.path()).env("LC_ALL", "C");
        run(psql.args(["-AtqX", url]), sql).output
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(crate) fn url(&self) -> String {
        let (password, address) = (Self::PASSWORD, self.port.address());
        format!("postgres://radius:{password}@{address}/postgres")
    }

    /// Runs statements, and returns a line for each row, with `|` between the columns and no final
    /// line end.
    #[track_caller]
    pub(crate) fn query(&self, sql: &str) -> String {
        let mut psql = self.command("psql");
        psql.args(["-AtqX", "--set=ON_ERROR_STOP=1", &self.url()]);
        let Finished { code, output } = run(&mut psql, sql);
        assert_eq!(code, Some(0), "{sql}\n{output}");
        output.trim_end_matches('\n').to_owned()
    }

    /// Closes every connection and exits. The data stays.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(Signal::SIGINT);
            process.wait();
        }
    }

    /// Stops the server if it runs, and starts it on the same port and data.
    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.stop();
        let mut command = self.command("postgres");
        command.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-F"]);
        command.args(["-p", &self.port.to_string()]);
        let process = self.process.insert(Process::spawn(&mut command));
        process.wait_until_ready("database system is ready to accept");
    }

    pub(super) fn command(&self, program: &str) -> Command {
        let mut command = Command::new(installed(program));
        command.current_dir(self.directory.path());
        command.env("LC_ALL", "C").env("PGCLIENTENCODING", "UTF8");
        command.env("HOME", self.directory.path());
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Postgres {
    /// SIGKILL alone would leave its shared memory behind.
    fn drop(&mut self) {
        if let Some(process) = &mut self.process
            && process.is_running()
        {
            process.signal(Signal::SIGQUIT);
            eventually(|| !process.is_running());
        }
    }
}

/// Debian keeps the server's programs off the PATH, in a directory for each version.
fn installed(program: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    versions
        .map(|version| version.unwrap().path().join("bin").join(program))
        .filter(|path| path.exists())
        .max()
        .unwrap_or_else(|| program.into())
}
