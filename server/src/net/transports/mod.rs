//! The registry of transports.

mod tcp;
mod tls;
mod udp;

use radgate_source::Table;

use super::transport::{Side, Transport};

/// Where several would do, the first is the default.
pub(crate) const TRANSPORTS: &[&dyn Transport] = &[&udp::Udp, &tcp::Tcp, &tls::Tls];

pub(crate) fn named(name: &str) -> Option<&'static dyn Transport> {
    let mut all = TRANSPORTS.iter().copied();
    all.find(|transport| transport.name() == name)
}

/// Reads `transport`. Another transport's keys are errors: they would give a false sense of safety.
pub(crate) fn load(table: &Table, side: Side, needs_stream: bool) -> &'static dyn Transport {
    let fitting = TRANSPORTS
        .iter()
        .filter(|each| each.is_stream() || !needs_stream);
    let choices: Vec<_> = fitting.map(|each| (each.name(), *each)).collect();
    let chosen = table.choice("transport", &choices);
    let mut seen = chosen.own_keys(side).to_vec();
    for other in TRANSPORTS {
        for key in other.own_keys(side) {
            if !seen.contains(key) {
                seen.push(key);
                refuse_key(table, key, other.name());
            }
        }
    }
    chosen
}

pub(crate) fn refuse_key(table: &Table, key: &'static str, transport: &str) {
    if let Some(setting) = table.get(key) {
        let message = format!(r#"`{key}` needs transport = "{transport}""#);
        table.loader().error(&setting.key_location(), message);
    }
}
