//! RADIUS over TCP (RFC 6613) and TLS (RFC 6614, RFC 9813).

mod client;
mod homes;
mod listeners;
mod peers;
mod protocol_error;
mod tls;
mod wire;

use crate::support::*;

/// The shared secret inside TLS.
const RADSEC: &str = "radsec";
const PSK: &str = "a-key-of-thirty-two-random-bytes";

/// Adds a listener with these keys, on the TCP port of the same number as the UDP auth listener.
fn listen_with(config: &Config, keys: &str) {
    let (auth, acct) = (config.auth.address(), config.acct.address());
    config.merge(format!(
        "listen = [{{ address = '{auth}' }}, {{ type = 'acct', address = '{acct}' }},
                   {{ address = '{auth}', {keys} }}]"
    ));
}

fn listening(keys: &str) -> Config {
    let config = Config::new();
    listen_with(&config, keys);
    config
}

/// Sends the realm example.com, stripped, to the home server `far`, which has these keys.
fn proxying(address: impl std::fmt::Display, keys: &str) -> Config {
    let config = Config::new().toml(format!(
        "home_servers.far = {{ address = '{address}', response_window = '25s' }}
         pools.main.servers = ['far']
         realms.'example.com'.pool = 'main'"
    ));
    config.toml(format!("[home_servers.far]\n{keys}"))
}

fn wait_for_lines(server: &Server, text: &str, count: usize) {
    wait_until(text, || server.log_lines(text).len() >= count);
}
