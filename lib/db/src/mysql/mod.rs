//! A connection to MySQL or MariaDB.

mod relay;
mod settings;

use futures_util::TryStreamExt;
use sqlx::mysql::MySqlRow;
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, MySqlConnection, Row, TypeInfo, ValueRef};

pub(crate) use self::settings::Settings;
use crate::hosts::{Address, Connector, Host, Role};
use crate::statement::Output;
use crate::{Error, Options, Value};

/// The last two are MariaDB's and MySQL's names for one variable.
const READ_ONLY_VARIABLES: &str = "SHOW VARIABLES WHERE Value <> 'OFF' AND Variable_name IN \
                                   ('read_only', 'innodb_read_only', 'tx_read_only', \
                                   'transaction_read_only')";

/// Whatever the server's own mode is, no value is cut to fit, and `||` joins as it does elsewhere.
const MODE_FOR_OWN_TABLES: &str =
    "SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION,PIPES_AS_CONCAT'";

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
    if options.schema.is_some() {
        connection.execute(MODE_FOR_OWN_TABLES).await?;
    }
    if options.is_read_committed {
        connection
            .execute("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED")
            .await?;
    }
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
) -> Result<Output, Error> {
    let mut query = sqlx::query(AssertSqlSafe(text));
    for value in values {
        // A user's numeral stays text, because to MySQL most names equal the number 0.
        query = match value {
            Value::Number(number) => query.bind(*number),
            Value::Octets(octets) => query.bind(octets.as_slice()),
            other => query.bind(other.to_text()),
        };
    }
    let mut output = Output::default();
    if limit == 0 {
        output.changed = connection.execute(query).await?.rows_affected();
        return Ok(output);
    }
    let mut found = connection.fetch(query);
    while let Some(row) = found.try_next().await? {
        if output.rows.len() < limit {
            let columns = (0..row.len()).map(|index| column(&row, index));
            output.rows.push(columns.collect::<Result<_, _>>()?);
        }
    }
    Ok(output)
}

/// A column of a binary result, as text.
fn column(row: &MySqlRow, index: usize) -> Result<Vec<u8>, Error> {
    let value = row.try_get_raw(index)?;
    if value.is_null() {
        return Ok(Vec::new());
    }
    let text = match value.type_info().name() {
        name if name.ends_with("INT UNSIGNED") || name == "YEAR" => {
            row.try_get_unchecked::<u64, _>(index)?.to_string()
        }
        name if name.ends_with("INT") || name == "BOOLEAN" => {
            row.try_get_unchecked::<i64, _>(index)?.to_string()
        }
        "FLOAT" => row.try_get_unchecked::<f32, _>(index)?.to_string(),
        "DOUBLE" => row.try_get_unchecked::<f64, _>(index)?.to_string(),
        "DATE" => date_and_time(row.try_get_unchecked(index)?).0,
        "DATETIME" | "TIMESTAMP" => {
            let (date, time) = date_and_time(row.try_get_unchecked(index)?);
            format!("{date} {time}")
        }
        name @ ("TIME" | "GEOMETRY" | "VECTOR") => {
            return Err(Error::refused(format!(
                "a column has the type {name}; cast it to CHAR"
            )));
        }
        _ => return Ok(row.try_get_unchecked(index)?),
    };
    Ok(text.into())
}

/// A length, the year in two octets, and one octet for each other field. Final zeros are left out.
fn date_and_time(octets: &[u8]) -> (String, String) {
    let [low, high, month, day, hour, minute, second] =
        std::array::from_fn(|index| octets.get(index + 1).copied().unwrap_or(0));
    let year = u16::from_le_bytes([low, high]);
    (
        format!("{year:04}-{month:02}-{day:02}"),
        format!("{hour:02}:{minute:02}:{second:02}"),
    )
}
