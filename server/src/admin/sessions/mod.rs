//! The sessions that accounting has opened at this server.

mod coa;
mod entry;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use radgate_admin::Problem;
use radgate_admin::model::{Page, Search, Session, page_size};
use radgate_radius::known;
use radgate_radius::text::escaped;
use tokio::runtime::Handle;

pub(super) use self::coa::{change_session, disconnect};
use self::entry::{Entry, Micros};
use self::table::SHARDS;
pub(crate) use self::table::SessionTable;
use super::search::{SearchText, cursor, ended_early, time_text};
use crate::engine::dry_run::written::ip_address;

/// A session's start and id, by which the list is ordered.
type Rank = (Micros, u64);

/// The latest to start come first. Each shard is copied on `workers`: a thread of low priority
/// could lose the processor while it holds a lock that accounting needs.
pub(super) async fn list(
    table: &Arc<SessionTable>,
    workers: &Handle,
    search: Search,
) -> Result<Page<Session>, Problem> {
    let (wanted, limit) = (SearchText::of(&search), page_size(search.limit));
    let before = cursor(&search).map_or(Some((Micros::MAX, 0)), parse_cursor);
    let before = before.ok_or_else(|| {
        Problem::Invalid("`cursor` is not the `next` of a page of this list".into())
    })?;
    let now = Timestamp::now().as_microsecond();
    let mut latest = BTreeMap::<Rank, Entry>::new();
    // The latest of those that did not fit on the page.
    let mut left_out = None;
    for shard in 0..SHARDS {
        let is_candidate = move |rank| rank < before && Some(rank) > left_out;
        let table = table.clone();
        let copy = workers.spawn(async move { table.open_in(shard, now, is_candidate) });
        for (id, entry) in copy.await.map_err(ended_early)? {
            if matches(&entry, &wanted) {
                latest.insert((entry.started, id), entry);
            }
            if latest.len() > limit {
                left_out = left_out.max(latest.pop_first().map(|(rank, _)| rank));
            }
        }
    }
    let last = latest.keys().next().filter(|_| left_out.is_some());
    Ok(Page {
        next: last.map(|(started, id)| format!("{started}.{id:x}")),
        items: latest
            .iter()
            .rev()
            .map(|((_, id), entry)| describe(*id, entry))
            .collect(),
    })
}

pub(super) fn show(table: &SessionTable, id: &str) -> Result<Session, Problem> {
    table.named(id).map(|(id, entry)| describe(id, &entry))
}

fn parse_cursor(text: &str) -> Option<Rank> {
    let (started, id) = text.split_once('.')?;
    Some((started.parse().ok()?, u64::from_str_radix(id, 16).ok()?))
}

fn matches(entry: &Entry, wanted: &SearchText) -> bool {
    let names = &*entry.names;
    wanted.is_in(&names.user)
        || wanted.is_in_station(&names.station)
        || wanted.is_in(&names.session_id)
        || wanted.is_in(&*names.client)
        || wanted.is_in(address_text(entry))
        || wanted.is_in(nas_text(entry))
}

fn describe(id: u64, entry: &Entry) -> Session {
    let names = &*entry.names;
    Session {
        id: format!("{id:016x}"),
        user: escaped(&names.user),
        station: escaped(&names.station),
        address: address_text(entry),
        client: names.client.to_string(),
        nas: nas_text(entry),
        acct_session_id: escaped(&names.session_id),
        started_at: time_text(entry.started / 1000),
        last_seen_at: time_text(entry.seen / 1000),
        input_octets: entry.input_octets,
        output_octets: entry.output_octets,
    }
}

fn address_text(entry: &Entry) -> String {
    entry
        .address
        .map(|address| address.to_string())
        .unwrap_or_default()
}

fn nas_text(entry: &Entry) -> String {
    match &entry.names.nas {
        Some(name) if name.id == known::NAS_IDENTIFIER => escaped(&name.value),
        name => {
            let address = name.as_ref().and_then(ip_address);
            address.unwrap_or(entry.source.ip()).to_string()
        }
    }
}
