//! Captures, detail files and radclient's text, through all of `replay`.

use std::sync::OnceLock;

use radgate::{Comparison, ReplayOptions};

use crate::Scratch;

const SETTINGS: &str = r#"
listen = [{ type = "auth+acct", address = "127.0.0.1:1812" }]
clients.all = { address = "0.0.0.0/0", secret = "secret-of-the-fuzzer" }
home_servers.home = { address = "127.0.0.1:11812", secret = "secret-of-the-fuzzer" }
pools.homes.servers = ["home"]
realms."example.com".pool = "homes"
sections = { authorize = ["suffix", "files", "pap"], preacct = ["suffix"] }
modules.files.filename = "users"
"#;

pub(crate) fn fuzz(input: &[u8], scratch: &Scratch) {
    static COMPARISON: OnceLock<Comparison> = OnceLock::new();
    let comparison = COMPARISON.get_or_init(|| {
        let directory = |name: &str, users: &str| {
            let path = scratch.loader().root().join(name);
            let side = Scratch::new(&path);
            side.store("radiusd.toml", SETTINGS.as_bytes());
            side.store("users", users.as_bytes());
            path
        };
        let old = directory("old", "bob Cleartext-Password := pw\n");
        let new = directory(
            "new",
            "DEFAULT Auth-Type := Accept\n\tReply-Message = \"%{User-Name} %{NAS-Identifier}\"\n",
        );
        Comparison::load(&old, &new)
            .unwrap_or_else(|(path, _)| panic!("{} does not load", path.display()))
    });
    let printed = match comparison.replay(input, &ReplayOptions::default()) {
        Ok(report) => report.to_string(),
        Err(error) => error.to_string(),
    };
    assert!(!printed.contains("inside radgate itself"));
    assert!(
        !printed.contains(|letter: char| letter.is_control() && letter != '\n'),
        "{printed:?}"
    );
}
