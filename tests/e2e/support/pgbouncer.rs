use std::fs;

use super::{Port, Postgres, Process};

/// PgBouncer in front of a throwaway PostgreSQL. In transaction mode all clients take turns on one
/// session, so each sees what the last one left behind.
pub(crate) struct PgBouncer {
    _process: Process,
    url: String,
    _port: Port,
}

impl PgBouncer {
    #[track_caller]
    pub(crate) fn start(postgres: &Postgres, mode: &str) -> Self {
        let (port, behind) = (Port::reserve(), postgres.address());
        let size = if mode == "transaction" { 1 } else { 60 };
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = md5\nauth_file = pgbouncer-users\n\
             pool_mode = {mode}\ndefault_pool_size = {size}\n",
            behind.port()
        );
        fs::write(postgres.path("pgbouncer.ini"), settings).unwrap();
        let users = format!("\"radius\" \"{}\"\n", Postgres::PASSWORD);
        fs::write(postgres.path("pgbouncer-users"), users).unwrap();
        let mut process =
            Process::spawn(postgres.command("/usr/sbin/pgbouncer").arg("pgbouncer.ini"));
        process.wait_until_ready("process up");
        Self {
            _process: process,
            url: postgres
                .url()
                .replace(&behind.to_string(), &port.address().to_string()),
            _port: port,
        }
    }

    pub(crate) fn url(&self) -> String {
        self.url.clone()
    }
}
