//! Reads which listeners a client may use.

use radgate_source::{Setting, Table};

use super::clients::Access;
use super::listen::{DEFAULT_CLIENT_LIST, Listen};
use crate::net::transports::TRANSPORTS;

/// Reads `client_lists` and `transports`.
pub(super) fn load(table: &Table, listeners: &[Listen]) -> Access {
    let mut access = Access::default();
    if let Some(given) = table.get("client_lists") {
        let mut known = vec![DEFAULT_CLIENT_LIST];
        known.extend(listeners.iter().filter_map(|it| it.client_list.as_deref()));
        known.sort_unstable();
        known.dedup();
        access.is_on_default_list = false;
        for item in items_of(given) {
            match item.string() {
                Some(DEFAULT_CLIENT_LIST) => access.is_on_default_list = true,
                Some(name) if known.contains(&name) => access.lists.push(name.into()),
                Some(_) => item.unknown("client list", known.iter().copied()),
                None => {}
            }
        }
    }
    if let Some(given) = table.get("transports") {
        let names = TRANSPORTS.iter().map(|each| (each.name(), each.name()));
        let choices: Vec<_> = names.collect();
        let items = items_of(given).into_iter();
        access.transports = items.filter_map(|item| item.choice(&choices)).collect();
    }
    access
}

fn items_of(setting: Setting<'_>) -> Vec<Setting<'_>> {
    let items = setting.one_or_list();
    if items.is_empty() {
        setting.error(format!("`{}` needs at least one name", setting.key()));
    }
    items
}
