use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use toml::{Table, Value};

use super::{Finished, Port, Radclient, Server, assert_contains, must_run, radgate, run};

/// The secret of the client `nas`, which is 127.0.0.1.
pub(crate) const SECRET: &str = "secret-of-the-test-nas";
/// The user whom every configuration knows, unless a test writes the `users` file itself.
pub(crate) const ALICE: &str = "alice Cleartext-Password := \"wonderland\"\n";
/// Settings under which the client `nas` need not sign anything.
pub(crate) const LENIENT: &str =
    "clients.nas = { require_message_authenticator = false, limit_proxy_state = false }";

/// A scratch configuration directory. It starts with an auth and an acct listener, one client, no
/// reject delay, and PAP and CHAP against the `users` file.
pub(crate) struct Config {
    directory: TempDir,
    pub(crate) auth: Port,
    pub(crate) acct: Port,
    pub(crate) admin: Option<Port>,
}

impl Config {
    pub(crate) fn new() -> Self {
        let config = Self::empty();
        let (auth, acct) = (config.auth.address(), config.acct.address());
        let settings = format!(
            r#"
            server.reject_delay = "0s"
            listen = [{{ type = "auth", address = "{auth}" }}, {{ type = "acct", address = "{acct}" }}]
            clients.nas = {{ address = "127.0.0.1/32", secret = "{SECRET}" }}
            sections.authorize = ["suffix", "files", "chap", "pap"]
            sections.authenticate = ["pap", "chap"]
            sections.preacct = ["suffix"]
            modules.files.filename = "users"
            "#
        );
        config.file("radiusd.toml", settings).users("")
    }

    /// Two ports and a directory with nothing in it.
    pub(crate) fn empty() -> Self {
        Self {
            directory: TempDir::with_prefix("radgate-test-").unwrap(),
            auth: Port::reserve(),
            acct: Port::reserve(),
            admin: None,
        }
    }

    /// What `radgate init` writes, with the usual ports in it.
    #[track_caller]
    pub(crate) fn initialised() -> Self {
        let config = Self::empty();
        run(radgate(&["init"]).arg(config.directory()), "").succeeds();
        config
    }

    /// The builder's form of [`Self::merge`].
    #[track_caller]
    pub(crate) fn toml(self, settings: impl AsRef<str>) -> Self {
        self.merge(settings);
        self
    }

    /// The builder's form of [`Self::write`].
    pub(crate) fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    /// Writes a `users` file of alice and then these entries.
    pub(crate) fn users(self, entries: impl AsRef<str>) -> Self {
        self.file("users", format!("{ALICE}{}\n", entries.as_ref()))
    }

    /// Writes `policy.txt` and defines the module `policy`. The test lists it in its sections.
    pub(crate) fn policy(self, text: impl AsRef<[u8]>) -> Self {
        self.file("policy.txt", text)
            .toml("modules.policy.filename = 'policy.txt'")
    }

    /// Every accept gets this expansion as its Reply-Message.
    pub(crate) fn replying(self, expansion: &str) -> Self {
        let edit = format!("reply = {{ Reply-Message = \"{expansion}\" }}");
        self.policy(format!("policy post-auth {{ {edit} }}"))
            .toml("sections.post-auth = ['policy']")
    }

    /// Lays settings over `radiusd.toml`: tables are merged, and all else is replaced.
    #[track_caller]
    pub(crate) fn merge(&self, settings: impl AsRef<str>) {
        let mut merged: Table = self.read("radiusd.toml").parse().unwrap();
        merge_tables(&mut merged, settings.as_ref().parse().unwrap());
        self.write("radiusd.toml", merged.to_string());
    }

    /// Replaces a file in one step, so that a reload never sees half of it.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let (draft, path) = (self.path(".draft"), self.path(name));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&draft, content).unwrap();
        fs::rename(draft, path).unwrap();
    }

    #[track_caller]
    pub(crate) fn read(&self, name: &str) -> String {
        match fs::read(self.path(name)) {
            Ok(content) => String::from_utf8_lossy(&content).into_owned(),
            Err(error) => panic!("cannot read {name}: {error}"),
        }
    }

    pub(crate) fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.directory().join(name)
    }

    /// The permission bits of a file.
    #[track_caller]
    pub(crate) fn mode(&self, name: &str) -> u32 {
        self.path(name).metadata().unwrap().permissions().mode() & 0o777
    }

    pub(crate) fn set_mode(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }

    /// Makes `state` a disk of this size, and gives its path. It needs [`super::in_own_namespace`].
    pub(crate) fn mount_state(&self, kibibytes: u32) -> PathBuf {
        let (path, size) = (self.path("state"), format!("size={kibibytes}k"));
        fs::create_dir(&path).unwrap();
        let target = path.to_str().unwrap();
        must_run("mount", &["-t", "tmpfs", "-o", &size, "tmpfs", target]);
        path
    }

    pub(crate) fn radclient(&self, secret: &str) -> Radclient {
        Radclient::new(&self.auth, &self.acct, secret)
    }

    /// `radgate SUBCOMMAND -d DIR`, for [`run`] or [`Self::start_with`].
    pub(crate) fn command(&self, subcommand: &str) -> Command {
        let mut command = radgate(&[subcommand, "-d"]);
        command.arg(self.directory());
        command
    }

    pub(crate) fn check(&self) -> Finished {
        run(&mut self.command("check"), "")
    }

    /// The story that `radgate explain` tells of a request.
    #[track_caller]
    pub(crate) fn explain(&self, request: &str) -> String {
        run(&mut self.command("explain"), request).succeeds()
    }

    /// `check` must exit with 1 and print all of `parts`.
    #[track_caller]
    pub(crate) fn assert_refused(&self, parts: &[&str]) {
        let output = self.check().exits_with(1);
        for part in parts {
            assert_contains(&output, part);
        }
    }

    /// Serves this directory, and returns when the server is ready.
    #[track_caller]
    pub(crate) fn start(self) -> Server {
        self.start_with(|_| {})
    }

    /// The same with `-X`, so that the log has every step.
    #[track_caller]
    pub(crate) fn start_traced(self) -> Server {
        self.start_with(|serve| {
            serve.arg("-X");
        })
    }

    /// `adjust` may add arguments or environment variables.
    #[track_caller]
    pub(crate) fn start_with(self, adjust: impl FnOnce(&mut Command)) -> Server {
        let mut command = self.command("serve");
        adjust(&mut command);
        Server::start(self, command)
    }
}

fn merge_tables(base: &mut Table, overlay: Table) {
    for (key, value) in overlay {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(old)), Value::Table(new)) => merge_tables(old, new),
            (_, value) => {
                base.insert(key, value);
            }
        }
    }
}
