//! Reaching a database as sites really have it: over TLS, behind a pooler, on several hosts, in
//! another time zone, or read-only.

mod hosts;
mod poolers;
mod read_only;
mod tls;
mod zones;

use super::logins::BOB;
use super::store::Store;
use crate::support::*;

const LOCKOUT: &str = "
    sections.authorize = ['files', 'lockout', 'pap']
    sections.post-auth = ['lockout']
    sections.post-auth-reject = ['lockout']
    modules.lockout.max_failures = 3";

/// Alice's reply has the answer to `query`.
fn asking(url: &str, query: &str) -> Config {
    Config::new()
        .replying(&format!("answer=%{{sql:{query}}}"))
        .toml(format!(
            "modules.sql = {{ url = '{url}', timeout = '25s' }}"
        ))
}

/// What `explain` tells of alice's login, with these variables set.
fn explain_with(config: &Config, variables: &[(&str, &str)]) -> String {
    let mut explain = config.command("explain");
    explain
        .env("HOME", config.directory())
        .envs(variables.iter().copied());
    run(
        &mut explain,
        "User-Name = alice, User-Password = wonderland",
    )
    .output
}

fn with_lockout(state: &str) -> Config {
    let server = format!("server = {{ state = '{state}', state_timeout = '25s' }}");
    Config::new().toml(LOCKOUT).toml(server)
}

#[track_caller]
fn assert_lockout_works(server: &Server) {
    login(server, "alice", "wonderland", ACCEPT);
    for _ in 0..3 {
        login(server, "alice", "guess", REJECT);
    }
    login(server, "alice", "wonderland", REJECT);
    server.wait_for_log("locked out after 3 failed logins");
}

fn postgres_of(store: &Store) -> &Postgres {
    let Store::Postgres(postgres) = store else {
        panic!("the store is not PostgreSQL");
    };
    postgres
}

fn at(store: &Store, url: &str) -> Config {
    store.config().toml(format!("modules.sql.url = '{url}'"))
}
