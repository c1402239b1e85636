//! Walking the records of one kind, node by node.

use std::collections::BTreeMap;

use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::{FromRedisValue, RedisError, RedisResult, Value};

use super::{KEY_PREFIX, Redis};
use crate::store::engine::Scanned;
use crate::store::{BATCH, Engine, Result, Scan};

impl Redis {
    /// A position is a slot of the node whose turn it is, and that node's own cursor.
    pub(super) async fn scan_records(&self, scan: &Scan) -> Result<Scanned> {
        let (slot, cursor) = scan.from.split_once(' ').unwrap_or(("0", "0"));
        let slot: u16 = slot.parse().unwrap_or(0);
        let mut command = redis::cmd("SCAN");
        let pattern = format!("{KEY_PREFIX}{}:*", scan.kind);
        command.arg(cursor).arg("MATCH").arg(pattern);
        command.arg("COUNT").arg(BATCH);
        let (cursor, keys): (u64, Vec<String>) = match self {
            Self::Single(_) => self.send(&command).await?,
            Self::Cluster(connection) => {
                let node = SingleNodeRoutingInfo::SpecificNode(Route::new(slot, SlotAddr::Master));
                let mut connection = connection.clone();
                let answer = connection.route_command(command, RoutingInfo::SingleNode(node));
                convert(answer.await?)?
            }
        };
        let next = match (cursor, self) {
            (0, Self::Single(_)) => None,
            (0, Self::Cluster(connection)) => {
                let later = first_slots(connection).await?.filter(|first| *first > slot);
                later.min().map(|slot| format!("{slot} 0"))
            }
            _ => Some(format!("{slot} {cursor}")),
        };
        let keys: Vec<String> = keys
            .iter()
            .filter_map(|key| Some(key.strip_prefix(KEY_PREFIX)?.into()))
            .collect();
        let mut records = Vec::new();
        if !keys.is_empty() {
            let values = self.read_all(&keys).await?;
            let pairs = keys.into_iter().zip(values);
            records.extend(pairs.filter_map(|(key, value)| Some((key, value?))));
        }
        Ok(Scanned { records, next })
    }
}

/// The lowest slot of each primary.
async fn first_slots(connection: &ClusterConnection) -> Result<impl Iterator<Item = u16>> {
    let mut command = redis::cmd("CLUSTER");
    command.arg("SLOTS");
    let any_node = RoutingInfo::SingleNode(SingleNodeRoutingInfo::Random);
    let answer = connection.clone().route_command(command, any_node).await?;
    let mut by_node = BTreeMap::<String, u16>::new();
    for range in convert::<Vec<Value>>(answer)? {
        // The first slot, the last, and the primary as its host, port and id.
        if let Some([first, _, primary, ..]) = range.as_sequence()
            && let Some([_, _, id, ..]) = primary.as_sequence()
        {
            let first: u16 = convert(first.clone())?;
            let lowest = by_node.entry(convert(id.clone())?).or_insert(first);
            *lowest = first.min(*lowest);
        }
    }
    Ok(by_node.into_values())
}

fn convert<T: FromRedisValue>(value: Value) -> RedisResult<T> {
    T::from_redis_value(value.extract_error()?).map_err(RedisError::from)
}
