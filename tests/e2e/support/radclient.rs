use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use super::{Port, TIMEOUT, run};

/// FreeRADIUS's client. It verifies each reply and decrypts its values.
pub(crate) struct Radclient {
    auth: SocketAddr,
    acct: SocketAddr,
    secret: String,
    timeout: Duration,
    transport: &'static str,
    /// Takes the place of /etc/freeradius, which only root may read.
    directory: TempDir,
}

/// A reply as radclient prints it.
#[derive(Debug, PartialEq)]
pub(crate) struct Printed {
    /// Such as `Access-Accept`, or `none`.
    pub(crate) code: String,
    /// Such as `Reply-Message = "hello"`, in order and without Message-Authenticator.
    pub(crate) attributes: Vec<String>,
}

impl Radclient {
    pub(crate) fn new(auth: &Port, acct: &Port, secret: &str) -> Self {
        Self {
            auth: auth.address(),
            acct: acct.address(),
            secret: secret.into(),
            timeout: TIMEOUT / 2,
            transport: "udp",
            directory: TempDir::new().unwrap(),
        }
    }

    pub(crate) fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub(crate) fn over_tcp(self) -> Self {
        let transport = "tcp";
        Self { transport, ..self }
    }

    /// Definitions on top of FreeRADIUS's own.
    pub(crate) fn dictionary(self, text: &str) -> Self {
        std::fs::write(self.directory.path().join("dictionary"), text).unwrap();
        self
    }

    /// Sends a signed Access-Request, given as `User-Name = "bob", User-Password = "pw"`.
    #[track_caller]
    pub(crate) fn auth(&self, attributes: &str) -> Printed {
        let signed = format!("{attributes}, Message-Authenticator = 0x00");
        self.send(self.auth, "auth", &signed)
    }

    #[track_caller]
    pub(crate) fn acct(&self, attributes: &str) -> Printed {
        self.send(self.acct, "acct", attributes)
    }

    /// Sends one packet, once. `kind` is one of radclient's commands, such as `coa`.
    #[track_caller]
    pub(crate) fn send(&self, to: SocketAddr, kind: &str, attributes: &str) -> Printed {
        let mut command = Command::new("radclient");
        command.args([
            "-x",
            "-r",
            "1",
            "-t",
            &self.timeout.as_secs_f32().to_string(),
        ]);
        command.args(["-P", self.transport]);
        command.arg("-d").arg(self.directory.path());
        command.args([&to.to_string(), kind, &self.secret]);
        Printed::parse(&run(&mut command, &format!("{attributes}\n")).output)
    }
}

impl Printed {
    #[track_caller]
    pub(crate) fn parse(output: &str) -> Self {
        assert!(output.contains("Sent "), "radclient sent nothing: {output}");
        assert!(!output.contains("verification failed"), "{output}");
        let mut lines = output
            .lines()
            .skip_while(|line| !line.starts_with("Received "));
        let code = lines.next().and_then(|line| line.split(' ').nth(1));
        Self {
            code: code.unwrap_or("none").into(),
            attributes: lines
                .filter_map(|line| line.strip_prefix('\t'))
                .filter(|line| !line.starts_with("Message-Authenticator "))
                .map(String::from)
                .collect(),
        }
    }

    /// The reply must have this code and just these attributes.
    #[track_caller]
    pub(crate) fn assert_is(&self, code: &str, attributes: &[&str]) {
        let got: Vec<_> = self.attributes.iter().map(String::as_str).collect();
        assert_eq!((self.code.as_str(), &got[..]), (code, attributes));
    }
}
