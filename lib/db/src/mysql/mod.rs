//! A connection to MySQL or MariaDB.

mod column;
mod relay;
mod settings;

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, MySqlConnection, Row};

pub(crate) use self::settings::Settings;
use crate::connection::Done;
use crate::hosts::{Address, Connector, Host, Role};
use crate::{Error, Options, Value};

/// The last two are MariaDB's and MySQL's names for one variable.
const READ_ONLY_VARIABLES: &str = "SHOW VARIABLES WHERE Value <> 'OFF' AND Variable_name IN \
                                   ('read_only', 'innodb_read_only', 'tx_read_only', \
                                   'transaction_read_only')";

impl Connector for Settings {
    type Connection = MySqlConnection;

    async fn connect(
        &self,
        host: &Host,
        address: &Address,
    ) -> Result<(MySqlConnection, Role), Error> {
        let server_name = self.server_name.as_ref().unwrap_or(&host.name);
        let driver = self.driver.clone();
        let mut connection = if self.needs_relay() {
            relay::connect(driver, address.connect().await?, &self.tls, server_name).await?
        } else {
            let driver = match address {
                Address::Tcp(address) => {
                    driver.host(&address.ip().to_string()).port(address.port())
                }
                Address::Unix(path) => driver.socket(path),
            };
            driver.tls_sni_servername(server_name).connect().await?
        };
        if self.hosts.takes_any_role() {
            return Ok((connection, Role::default()));
        }
        let role = role(&mut connection).await?;
        Ok((connection, role))
    }
}

pub(crate) async fn open(
    settings: &Settings,
    options: &Options,
    may_write: bool,
) -> Result<MySqlConnection, Error> {
    let mut connection = settings.hosts.connect(settings, options.timeout).await?;
    connection.execute("SET autocommit = 1").await?;
    if !may_write {
        connection
            .execute("SET SESSION TRANSACTION READ ONLY")
            .await?;
    }
    Ok(connection)
}

/// Any server can have a source to replicate from, so a standby is one that is read-only.
pub(crate) async fn role(connection: &mut MySqlConnection) -> Result<Role, Error> {
    let is_read_only = !connection.fetch_all(READ_ONLY_VARIABLES).await?.is_empty();
    Ok(Role {
        is_standby: is_read_only,
        is_read_only,
    })
}

pub(crate) async fn run(
    connection: &mut MySqlConnection,
    text: std::sync::Arc<str>,
    values: &[Value],
    limit: usize,
) -> Result<Done, Error> {
    let mut query = sqlx::query(AssertSqlSafe(text));
    for value in values {
        // A user's numeral stays text, because to MySQL most names equal the number 0.
        query = match value {
            Value::Number(number) => query.bind(*number),
            Value::Octets(octets) => query.bind(octets.as_slice()),
            other => query.bind(other.to_text()),
        };
    }
    let mut done = Done::default();
    if limit == 0 {
        done.changed = connection.execute(query).await?.rows_affected();
        return Ok(done);
    }
    let mut found = connection.fetch(query);
    while let Some(row) = found.try_next().await? {
        if done.rows.len() < limit {
            let columns = (0..row.len()).map(|index| column::column(&row, index));
            done.rows.push(columns.collect::<Result<_, _>>()?);
        }
    }
    Ok(done)
}
