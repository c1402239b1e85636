//! A database with tables, of any of the kinds.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

pub(super) type Scenario = fn(&Store);

const TABLES: [&str; 9] = [
    "radcheck",
    "radreply",
    "radusergroup",
    "radgroupcheck",
    "radgroupreply",
    "radacct",
    "radpostauth",
    "nas",
    "nasreload",
];

pub(crate) enum Store {
    Sqlite(TempDir),
    Postgres(Postgres),
    MariaDb(MariaDb),
}

impl Store {
    /// With the tables that radgate makes.
    pub(crate) fn own_sqlite() -> Self {
        let store = Self::Sqlite(TempDir::new().unwrap());
        let server = store.config().start();
        let nas = server.nas();
        nas.expect(&nas.alice(&[]), REJECT);
        store
    }

    pub(crate) fn sqlite() -> Self {
        Self::Sqlite(TempDir::new().unwrap()).with_schema("sqlite")
    }

    pub(crate) fn postgres() -> Self {
        Self::Postgres(Postgres::start()).with_schema("postgresql")
    }

    pub(crate) fn mariadb() -> Self {
        Self::MariaDb(MariaDb::start()).with_schema("mysql")
    }

    fn with_schema(self, dialect: &str) -> Self {
        self.query(&stock_file(&format!(
            "mods-config/sql/main/{dialect}/schema.sql"
        )));
        self
    }

    pub(crate) fn url(&self) -> String {
        match self {
            Self::Sqlite(directory) => format!("sqlite:{}/radius.db", directory.path().display()),
            Self::Postgres(postgres) => postgres.url(),
            Self::MariaDb(mariadb) => mariadb.url(),
        }
    }

    /// A configuration with `sql` in every section that takes it.
    pub(crate) fn config(&self) -> Config {
        Config::new().toml(format!(
            "modules.sql = {{ url = '{}', timeout = '25s' }}
             sections.authorize = ['sql', 'pap']
             sections.post-auth = ['sql']
             sections.post-auth-reject = ['sql']
             sections.accounting = ['sql']",
            self.url()
        ))
    }

    #[track_caller]
    pub(crate) fn query(&self, sql: &str) -> String {
        match self {
            Self::Sqlite(directory) => sqlite(&directory.path().join("radius.db"), sql),
            Self::Postgres(postgres) => postgres.query(sql),
            Self::MariaDb(mariadb) => mariadb.query(sql),
        }
    }

    pub(crate) fn empty(&self) {
        self.query(&TABLES.map(|table| format!("DELETE FROM {table};")).concat());
    }

    /// A row is a name, an attribute, an operator and a value; or a user, a group and a priority.
    #[track_caller]
    pub(crate) fn insert<const N: usize>(&self, table: &str, rows: &[[&str; N]]) {
        let columns = match table {
            "radusergroup" => "username, groupname, priority",
            "radcheck" | "radreply" => "username, attribute, op, value",
            "nas" => "nasname, shortname, secret",
            _ => "groupname, attribute, op, value",
        };
        let quoted = |row: &[&str; N]| row.map(|text| text.replace('\'', "''")).join("', '");
        let rows: Vec<_> = rows.iter().map(quoted).collect();
        let rows = rows.join("'), ('");
        self.query(&format!(
            "INSERT INTO {table} ({columns}) VALUES ('{rows}')"
        ));
    }

    /// As FreeRADIUS calls it.
    pub(crate) fn dialect(&self) -> &'static str {
        match self {
            Self::Sqlite(_) => "sqlite",
            Self::Postgres(_) => "postgresql",
            Self::MariaDb(_) => "mysql",
        }
    }

    /// Makes FreeRADIUS's `radippool` with these pools and addresses, which are leased in this order.
    pub(crate) fn make_pool(&self, addresses: &[(&str, &str)]) {
        let schema = format!("mods-config/sql/ippool/{}/schema.sql", self.dialect());
        let row = |(id, (pool, address)): (usize, &(&str, &str))| {
            format!(
                "({id}, '{pool}', '{address}', '{}-01-01 00:00:00')",
                1950 + id
            )
        };
        self.query(&format!(
            "DROP TABLE IF EXISTS radippool; {}
             INSERT INTO radippool (id, pool_name, framedipaddress, expiry_time) VALUES {}",
            stock_file(&schema),
            Vec::from_iter((1..).zip(addresses).map(row)).join(", ")
        ));
    }

    /// Adds a session that has ended.
    pub(crate) fn add_session(&self, name: &str, start: u32, seconds: u32) {
        let (began, ended) = (self.time(start), self.time(start + seconds));
        self.query(&format!(
            "INSERT INTO radacct (acctsessionid, acctuniqueid, username, nasipaddress,
                 acctstarttime, acctstoptime, acctsessiontime)
             VALUES ('past', '{name}', '{name}', '192.0.2.1', {began}, {ended}, {seconds})"
        ));
    }

    /// SQL for a time that is given as seconds since 1970.
    pub(crate) fn time(&self, seconds: u32) -> String {
        match self {
            Self::Sqlite(_) => seconds.to_string(),
            Self::Postgres(_) => format!("to_timestamp({seconds})"),
            Self::MariaDb(_) => format!("FROM_UNIXTIME({seconds})"),
        }
    }

    /// SQL for a time column as seconds since 1970.
    pub(crate) fn seconds(&self, column: &str) -> String {
        match self {
            Self::Sqlite(_) => column.into(),
            Self::Postgres(_) => format!("extract(epoch FROM {column})::bigint"),
            Self::MariaDb(_) => format!("UNIX_TIMESTAMP({column})"),
        }
    }
}

#[track_caller]
pub(crate) fn sqlite(path: &Path, sql: &str) -> String {
    let mut command = Command::new("sqlite3");
    command.args([
        "-bail",
        "-cmd",
        ".timeout 20000",
        "-cmd",
        "PRAGMA synchronous = OFF",
    ]);
    let Finished { code, output } = run(command.arg(path), &format!("{sql};"));
    assert_eq!(code, Some(0), "{sql}\n{output}");
    output.trim_end_matches('\n').to_owned()
}
