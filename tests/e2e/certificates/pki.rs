use std::path::PathBuf;
use std::process::Command;

use openssl::x509::X509;
use radgate_source::{Loader, Source, Table, read_toml};

use crate::support::{Config, Finished, openssl_in, radgate, run};

/// A directory from `init`. File names start at its `certs`, and arguments are split at spaces.
pub(super) struct Pki {
    pub(super) config: Config,
}

impl Pki {
    pub(super) fn new() -> Self {
        let config = Config::empty();
        let mut init = radgate(&["init", "--server-name", "wifi.example.net"]);
        run(init.arg(config.directory()), "").succeeds();
        Self { config }
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.config.path("certs").join(name)
    }

    pub(super) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub(super) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub(super) fn x509(&self, name: &str) -> X509 {
        X509::from_pem(self.read(name).as_bytes()).unwrap()
    }

    pub(super) fn serial(&self, name: &str) -> String {
        let line = self.openssl(&format!("x509 -in {name} -noout -serial"));
        line.trim().replace("serial=", "")
    }

    pub(super) fn command(&self, arguments: &str) -> Command {
        let mut command = radgate(&["cert"]);
        command
            .args(arguments.split(' '))
            .arg("-d")
            .arg(self.config.directory());
        command
    }

    pub(super) fn cert(&self, arguments: &str) -> String {
        run(&mut self.command(arguments), "").succeeds()
    }

    pub(super) fn refused(&self, arguments: &str) -> String {
        run(&mut self.command(arguments), "").exits_with(1)
    }

    pub(super) fn openssl_command(&self, arguments: &str) -> Command {
        openssl_in(&self.path(""), arguments)
    }

    pub(super) fn try_openssl(&self, arguments: &str) -> Finished {
        run(&mut self.openssl_command(arguments), "")
    }

    pub(super) fn openssl(&self, arguments: &str) -> String {
        self.try_openssl(arguments).succeeds()
    }

    /// Has `openssl` make NAME.pem and NAME.key, signed by ISSUER.pem.
    pub(super) fn sign(&self, name: &str, issuer: &str, days: i32, extensions: &str) {
        let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        self.openssl(&format!(
            "req -new {key} -keyout {name}.key -subj /CN={name} -out request"
        ));
        self.write("extensions", extensions);
        self.openssl(&format!(
            "x509 -req -in request -CA {issuer}.pem -CAkey {issuer}.key -days {days} \
             -extfile extensions -out {name}.pem"
        ));
    }

    /// Reads `toml` as a `tls` table, and gives the diagnostics too, one on each line.
    pub(super) fn load<T>(&self, toml: &str, read: fn(&Table) -> Option<T>) -> (Option<T>, String) {
        let loader = Loader::new(&self.path(""));
        let source = Source::new("tls", self.path("tls"), toml.into());
        let loaded = read_toml(&loader, &source, read).flatten();
        let mut lines = String::new();
        for found in loader.take_diagnostics() {
            lines += &format!("{found} [{}]\n", found.lint.unwrap_or("error"));
        }
        (loaded, lines)
    }
}
