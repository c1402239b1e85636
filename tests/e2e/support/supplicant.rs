use std::process::Command;

use super::{Config, Port, SECRET, Server, assert_contains, run};

/// A device, played by `eapol_test`. It trusts the CA in the server's `certs`.
#[derive(Clone)]
pub(crate) struct Supplicant {
    settings: Vec<(&'static str, String)>,
    options: Vec<String>,
}

/// All that `eapol_test` printed.
pub(crate) struct Dialogue(pub(crate) String);

impl Config {
    /// Adds a CA, a server certificate and the `eap` module, and logs logins.
    pub(crate) fn with_eap(self) -> Self {
        self.cert(&["new-ca"]);
        self.toml(
            r#"
            server.log_auth = true
            sections.authorize = ["suffix", "files", "eap", "chap", "mschap", "pap"]
            sections.authenticate = ["eap", "pap", "chap", "mschap"]
            [modules.eap.tls]
            certificate = "certs/server.pem"
            key = "certs/server.key"
            ca = "certs/ca.pem"
            crl = "certs/crl.pem"
            "#,
        )
    }

    /// `radgate cert`, which must succeed.
    #[track_caller]
    pub(crate) fn cert(&self, arguments: &[&str]) {
        let finished = run(self.command("cert").args(arguments), "");
        assert_eq!(finished.code, Some(0), "{}", finished.output);
    }
}

impl Supplicant {
    /// `inner` is as wpa_supplicant's `phase2`, such as `auth=MSCHAPV2`, or empty without a tunnel.
    pub(crate) fn new(method: &str, inner: &str, name: &str, password: &str) -> Self {
        let device = Self {
            settings: vec![("key_mgmt", "IEEE8021X".into()), ("eap", method.into())],
            options: Vec::new(),
        };
        let device = device
            .set("identity", name)
            .set("password", password)
            .set("ca_cert", "certs/ca.pem")
            .set("domain_match", "radius.example.org");
        if inner.is_empty() {
            return device;
        }
        device
            .set("phase2", inner)
            .set("anonymous_identity", "anonymous")
    }

    /// EAP-TLS with what `radgate cert issue NAME` made.
    pub(crate) fn certified(name: &str) -> Self {
        Self::new("TLS", "", name, "unused")
            .set("client_cert", &format!("certs/issued/{name}.pem"))
            .set("private_key", &format!("certs/issued/{name}.key"))
    }

    /// A setting whose value is text. A later one replaces an earlier one.
    pub(crate) fn set(self, key: &'static str, text: &str) -> Self {
        self.set_bare(key, &format!("\"{text}\""))
    }

    pub(crate) fn set_bare(mut self, key: &'static str, value: &str) -> Self {
        self.settings.push((key, value.into()));
        self
    }

    /// Offers this version of TLS, such as `1.3`, and no other.
    pub(crate) fn tls(self, version: &str) -> Self {
        let switch = |minor| {
            let is_off = u8::from(version != format!("1.{minor}"));
            format!("tls_disable_tlsv1_{minor}={is_off}")
        };
        self.set("phase1", &[0, 1, 2, 3].map(switch).join(" "))
    }

    /// An argument of `eapol_test`.
    pub(crate) fn option(mut self, option: &str) -> Self {
        self.options.push(option.into());
        self
    }

    pub(crate) fn log_in(&self, server: &Server) -> Dialogue {
        self.log_in_at(&server.config.auth, &server.config)
    }

    /// The device's files are those of `files`, whoever listens on `port`.
    pub(crate) fn log_in_at(&self, port: &Port, files: &Config) -> Dialogue {
        Dialogue(run(&mut self.command(files, port.number), "").output)
    }

    /// The files are those of `config`, whoever listens on `port`.
    pub(crate) fn command(&self, config: &Config, port: u16) -> Command {
        let line = |(key, value): &(&str, String)| format!("{key}={value}\n");
        let settings: String = self.settings.iter().map(line).collect();
        config.write("supplicant.conf", format!("network={{\n{settings}}}\n"));
        let mut command = Command::new("eapol_test");
        command.current_dir(config.directory());
        command.args([
            "-c",
            "supplicant.conf",
            "-a",
            "127.0.0.1",
            "-A",
            "127.0.0.1",
            "-t",
            "25",
        ]);
        command
            .args(["-s", SECRET, "-p", &port.to_string()])
            .args(&self.options);
        command
    }
}

impl Dialogue {
    /// `eapol_test` succeeds only if the accept's keys are those that it derived itself.
    #[track_caller]
    pub(crate) fn assert_accepted(&self) -> &Self {
        assert!(self.0.trim_end().ends_with("SUCCESS"), "{}", self.end());
        self
    }

    #[track_caller]
    pub(crate) fn assert_refused(&self) {
        assert!(self.0.trim_end().ends_with("FAILURE"), "{}", self.end());
        assert!(!self.0.contains("(Access-Accept)"), "{}", self.end());
        assert_contains(&self.0, "(Access-Challenge)");
    }

    /// For each accept, its Tunnel-Private-Group-Id, or nothing.
    pub(crate) fn vlans(&self) -> Vec<String> {
        let vlan = |accept: &str| {
            let mut lines = accept
                .lines()
                .skip(1)
                .take_while(|line| line.starts_with(' '));
            lines.find(|line| line.contains("Attribute 81 "))?;
            let hex = lines.next()?.trim().strip_prefix("Value: ")?;
            // The digits of a VLAN are 30 to 39 in hex.
            Some(hex.chars().skip(1).step_by(2).collect())
        };
        let accepts = self.0.split("(Access-Accept)").skip(1);
        accepts
            .map(|accept| vlan(accept).unwrap_or_default())
            .collect()
    }

    /// The attributes of the last packet, sorted, without those that differ in every login.
    pub(crate) fn final_attributes(&self) -> Vec<String> {
        let packet = self.0.rsplit("RADIUS message: ").next().unwrap();
        let lines = packet
            .lines()
            .skip(1)
            .take_while(|line| line.starts_with(' '));
        let text = lines.map(str::trim).collect::<Vec<_>>().join(" ");
        let varying = ["Vendor-Specific", "EAP-Message", "Message-Authenticator"];
        let mut attributes: Vec<_> = text
            .split("Attribute ")
            .skip(1)
            .filter(|attribute| !varying.iter().any(|name| attribute.contains(name)))
            .map(|attribute| attribute.trim().to_owned())
            .collect();
        attributes.sort();
        attributes
    }

    /// The length of each EAP request that the device received.
    pub(crate) fn request_lengths(&self) -> Vec<usize> {
        let length = |line: &str| {
            let (_, rest) = line
                .strip_prefix("decapsulated EAP packet (code=1")?
                .split_once("len=")?;
            rest.split_once(')')?.0.parse().ok()
        };
        self.0.lines().filter_map(length).collect()
    }

    fn end(&self) -> String {
        let lines: Vec<_> = self.0.lines().collect();
        lines[lines.len().saturating_sub(40)..].join("\n")
    }
}
