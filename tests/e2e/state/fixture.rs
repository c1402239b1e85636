use std::net::Ipv4Addr;

use tempfile::TempDir;

use crate::sql::store::sqlite;
use crate::support::*;

pub(super) enum Engine {
    Sqlite(TempDir),
    Postgres(Postgres),
    MariaDb(MariaDb),
    Redis(Redis),
}

impl Engine {
    pub(super) fn sqlite() -> Self {
        Self::Sqlite(TempDir::with_prefix("radgate-test-").unwrap())
    }

    pub(super) fn postgres() -> Self {
        Self::Postgres(Postgres::start())
    }

    /// With defaults that the state must not depend on. Its collation ignores letter case too.
    pub(super) fn mariadb() -> Self {
        let options = [
            "--sql-mode=EMPTY_STRING_IS_NULL",
            "--default-storage-engine=MyISAM",
            "--transaction-isolation=SERIALIZABLE",
        ];
        Self::MariaDb(MariaDb::start_with(&options.map(String::from)))
    }

    pub(super) fn redis() -> Self {
        Self::Redis(Redis::start())
    }

    pub(super) fn cluster() -> Self {
        Self::Redis(Redis::start_cluster())
    }

    /// A server's configuration with its state here, and a deadline that a busy machine can meet.
    pub(super) fn config(&self) -> Config {
        let url = match self {
            Self::Sqlite(directory) => format!("sqlite:{}/in/state.db", directory.path().display()),
            Self::Postgres(postgres) => postgres.url(),
            Self::MariaDb(mariadb) => mariadb.url(),
            Self::Redis(redis) => redis.url(),
        };
        Config::new().toml(format!(
            "server = {{ state = '{url}', state_timeout = '25s' }}"
        ))
    }

    /// For SQLite, a file takes the place of the database's directory, which must not exist yet.
    pub(super) fn stop(&mut self) {
        match self {
            Self::Sqlite(directory) => std::fs::write(directory.path().join("in"), "").unwrap(),
            Self::Postgres(postgres) => postgres.stop(),
            Self::MariaDb(mariadb) => mariadb.stop(),
            Self::Redis(redis) => redis.stop(),
        }
    }

    pub(super) fn restart(&mut self) {
        match self {
            Self::Sqlite(directory) => std::fs::remove_file(directory.path().join("in")).unwrap(),
            Self::Postgres(postgres) => postgres.restart(),
            Self::MariaDb(mariadb) => mariadb.restart(),
            Self::Redis(redis) => redis.restart(),
        }
    }

    pub(super) fn remove_notes(&self) {
        if let Self::Redis(redis) = self {
            return redis.delete("radgate:note:*");
        }
        self.query("DELETE FROM radgate_records WHERE name LIKE 'note:%'", "");
    }

    /// Runs `sql` on a database, or `command` on Redis.
    #[track_caller]
    pub(super) fn query(&self, sql: &str, command: &str) -> String {
        match self {
            Self::Sqlite(directory) => sqlite(&directory.path().join("in/state.db"), sql),
            Self::Postgres(postgres) => postgres.query(sql),
            Self::MariaDb(mariadb) => mariadb.query(sql),
            Self::Redis(redis) => redis.command(command),
        }
    }
}

/// Settings for a pool of these ranges.
pub(super) fn pool(ranges: &str) -> String {
    format!(
        "sections.post-auth = ['ippool']
         sections.accounting = ['ippool']
         modules.ippool.ranges = [{ranges}]"
    )
}

pub(super) fn device(name: &str) -> Attribute {
    attr(CALLING_STATION_ID, name)
}

pub(super) fn address_in(reply: &Packet) -> Ipv4Addr {
    reply.integer(FRAMED_IP_ADDRESS).into()
}

#[track_caller]
pub(super) fn lease(server: &Server, name: &str) -> Ipv4Addr {
    let nas = server.nas();
    address_in(&nas.expect(&nas.alice(&[device(name)]), ACCEPT))
}

/// Sends a record, and waits until it is acknowledged.
#[track_caller]
pub(super) fn account(server: &Server, status: u32, attributes: &[Attribute]) {
    let nas = server.acct_nas();
    let attributes = [&[integer(ACCT_STATUS_TYPE, status)], attributes].concat();
    nas.expect(&nas.request(ACCT_REQUEST, &attributes), ACCT_RESPONSE);
}

/// What the records of one of alice's sessions have in common.
pub(super) fn session(id: &str, device_name: &str, more: &[Attribute]) -> Vec<Attribute> {
    let first = [
        attr(USER_NAME, "alice"),
        attr(ACCT_SESSION_ID, id),
        device(device_name),
    ];
    [&first, more].concat()
}

/// With this much drift, a code stays good however slowly a test runs.
pub(super) const TOTP: &str = "
    sections.authorize = ['suffix', 'files', 'totp', 'chap', 'pap']
    modules.totp.drift = 10";

pub(super) const LOCKOUT: &str = "
    sections.authorize = ['suffix', 'files', 'lockout', 'pap']
    sections.post-auth = ['lockout']
    sections.post-auth-reject = ['lockout']
    modules.lockout.max_failures = 3";

/// A login with a wrong password.
#[track_caller]
pub(super) fn guess(server: &Server, name: &str, more: &[Attribute]) {
    let nas = server.nas();
    nas.expect(&nas.pap(name, "wrong", more), REJECT);
}
