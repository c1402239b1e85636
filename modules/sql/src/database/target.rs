//! Where a database is.

use std::path::{Path, PathBuf};

use sqlx::mysql::MySqlConnectOptions;
use sqlx::postgres::PgConnectOptions;

use crate::statement::Dialect;

#[derive(Clone)]
pub(crate) enum Target {
    Sqlite(PathBuf),
    Postgres(Box<PgConnectOptions>),
    MySql(Box<MySqlConnectOptions>),
}

impl Target {
    /// The error never quotes the URL, which may hold a password.
    pub(crate) fn parse(url: &str, root: &Path) -> Result<Self, &'static str> {
        const MALFORMED: &str = "`url` is malformed; characters such as `/`, `#` and `@` in a password are written `%2F`, `%23` and `%40`";
        match url.split_once(':') {
            Some(("sqlite", path)) => match path.strip_prefix("//").unwrap_or(path) {
                "" | ":memory:" => {
                    Err("`url` must name a file, such as \"sqlite:state/radgate.db\"")
                }
                path => Ok(Self::Sqlite(root.join(path))),
            },
            Some(("postgres" | "postgresql", _)) => {
                let mut options: PgConnectOptions = url.parse().map_err(|_| MALFORMED)?;
                if options.get_application_name().is_none() {
                    options = options.application_name("radgate");
                }
                // PgBouncer refuses a connection that sets it.
                Ok(Self::Postgres(options.extra_float_digits(None).into()))
            }
            Some(("mysql" | "mariadb", _)) => {
                let mut options: MySqlConnectOptions = url.parse().map_err(|_| MALFORMED)?;
                // The rows that are there already have their times in the server's zone.
                if !url.contains("timezone=") && !url.contains("time-zone=") {
                    options = options.timezone(None);
                }
                Ok(Self::MySql(options.pipes_as_concat(false).into()))
            }
            _ => Err("`url` must start with `sqlite:`, `postgres://` or `mysql://`"),
        }
    }

    pub(crate) fn dialect(&self) -> Dialect {
        match self {
            Self::Sqlite(_) => Dialect::Sqlite,
            Self::Postgres(_) => Dialect::Postgres,
            Self::MySql(_) => Dialect::MySql,
        }
    }

    /// For the log.
    pub(crate) fn name(&self) -> String {
        let (scheme, host, port, database) = match self {
            Self::Sqlite(path) => return path.display().to_string(),
            Self::Postgres(at) => ("postgres", at.get_host(), at.get_port(), at.get_database()),
            Self::MySql(at) => ("mysql", at.get_host(), at.get_port(), at.get_database()),
        };
        format!("{scheme}://{host}:{port}/{}", database.unwrap_or_default())
    }
}
