use radgate_radius::SharedSecret;
use radgate_source::{DEMO_SECRET, Diagnostic, Setting, Table};

use crate::net::stream::TLS_SECRET;

/// One captured packet is enough to search for a secret this short offline.
const WEAK_LENGTH: usize = 12;

pub(super) fn is_that_of_tls(secret: Setting) -> bool {
    secret.as_str().map(str::as_bytes) == Some(TLS_SECRET)
}

/// Reads `secret`. `exposed` says that packets signed with it can cross a network.
pub(super) fn load(table: &Table, exposed: bool) -> Option<SharedSecret> {
    let setting = table.require("secret")?;
    let secret = setting.secret()?;
    let warn = |lint, message: &str| {
        table.loader().warn(|| {
            let warning = Diagnostic::warning(&setting.key_location(), message).lint(lint);
            warning
                .help("use 24 or more random characters, such as `openssl rand -base64 24` prints")
        });
    };
    if secret == DEMO_SECRET.as_bytes() {
        if exposed {
            warn(
                "demo-secret",
                "the demo secret is used, and this peer or a listener is not on loopback",
            );
        }
    } else if secret.len() <= WEAK_LENGTH {
        warn(
            "weak-secret",
            "this secret is weak: it has 12 octets or fewer",
        );
    }
    Some(SharedSecret::new(&secret))
}
