use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::run;

/// For a service that radgate connects to: `ca`, `server` (for 127.0.0.1) and `client` under it, and
/// the unrelated `other-ca`. Each is a `.pem` and a `.key`.
pub(crate) struct ServiceCertificates(TempDir);

impl ServiceCertificates {
    pub(crate) fn new() -> Self {
        let certificates = Self(TempDir::new().unwrap());
        let leaf = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
        certificates.make("ca", "");
        certificates.make("other-ca", "");
        certificates.make(
            "server",
            &format!("{leaf} -addext subjectAltName=IP:127.0.0.1"),
        );
        certificates.make("client", leaf);
        certificates
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn make(&self, name: &str, more: &str) {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
             -subj /CN={name} -out {name}.pem -keyout {name}.key {more}"
        );
        let mut command = Command::new("openssl");
        command
            .args(arguments.split_whitespace())
            .current_dir(self.0.path());
        let finished = run(&mut command, "");
        assert_eq!(finished.code, Some(0), "{}", finished.output);
    }
}
