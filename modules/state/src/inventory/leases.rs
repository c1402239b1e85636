use super::{Inventory, InventoryError, Listing, MAX_BATCHES, Result, foreign_cursor};
use crate::ippool::Allocator;
use crate::notes::{self, note_key};
use crate::store::{BATCH, Bookmark, Leased, Millis, now};

pub struct Lease {
    pub pool: String,
    pub address: String,
    /// Empty if there is no note, as is the station.
    pub user: Vec<u8>,
    pub station: Vec<u8>,
    /// In milliseconds since 1970.
    pub expires: i64,
}

impl Inventory {
    /// Pool by pool, in the order in which they run out. A renewal only moves a lease further back,
    /// so paging misses none.
    pub async fn leases(
        &self,
        cursor: Option<&str>,
        limit: usize,
        is_wanted: impl Fn(&Lease) -> bool,
    ) -> Result<Listing<Lease>> {
        let resumed = cursor.map(|text| parse_cursor(text).ok_or_else(foreign_cursor));
        let resumed = resumed.transpose()?;
        let pools = self.pools.lock().clone();
        let mut items = Vec::new();
        let mut batches = 0;
        for allocator in pools {
            let first_held = now() + 1;
            let mut bookmark = match &resumed {
                Some(resumed) if allocator.pool < resumed.pool => continue,
                Some(resumed)
                    if allocator.pool == resumed.pool && resumed.expires >= first_held =>
                {
                    resumed.clone()
                }
                _ => Bookmark {
                    pool: allocator.pool.clone(),
                    expires: first_held,
                    address: String::new(),
                },
            };
            loop {
                let batch = read_batch(&allocator, &bookmark).await?;
                let is_last = batch.len() < BATCH as usize;
                for (leased, [user, station]) in batch {
                    let lease = Lease {
                        pool: allocator.name.clone(),
                        address: allocator.address_text(&leased.address),
                        user,
                        station,
                        expires: leased.expires,
                    };
                    if is_wanted(&lease) {
                        if items.len() == limit {
                            let next = Some(print_cursor(&bookmark));
                            return Ok(Listing { items, next });
                        }
                        items.push(lease);
                    }
                    (bookmark.expires, bookmark.address) = (leased.expires, leased.address);
                }
                if is_last {
                    break;
                }
                batches += 1;
                if batches == MAX_BATCHES {
                    let next = Some(print_cursor(&bookmark));
                    return Ok(Listing { items, next });
                }
            }
        }
        Ok(Listing { items, next: None })
    }

    pub async fn release(&self, pool: &str, address: &str) -> Result<()> {
        let mut pools = self.pools.lock().clone();
        pools.retain(|allocator| allocator.name == pool);
        if pools.is_empty() {
            return Err(InventoryError::NotFound(format!(
                "no pool is named {pool:?}"
            )));
        }
        let mut is_understood = false;
        for allocator in pools {
            let Some(stored) = allocator.stored_address(address) else {
                continue;
            };
            is_understood = true;
            let (store, target) = (&allocator.store, (allocator.pool.clone(), stored));
            let call = store.call(&target, |engine, (pool, address)| {
                engine.revoke(pool, address, now())
            });
            if store.in_time(call).await? {
                return Ok(());
            }
        }
        Err(if is_understood {
            InventoryError::NotFound(format!("{address} is not leased from the pool {pool:?}"))
        } else {
            InventoryError::Invalid(format!(
                "{address:?} is not the kind of address that the pool {pool:?} leases"
            ))
        })
    }
}

/// The next leases, each with its user and station.
async fn read_batch(
    allocator: &Allocator,
    bookmark: &Bookmark,
) -> Result<Vec<(Leased, [Vec<u8>; 2])>> {
    let store = &allocator.store;
    let call = store.call(bookmark, |engine, bookmark| engine.leases_after(bookmark));
    let batch = store.in_time(call).await?;
    let keys: Vec<_> = batch.iter().map(|leased| note_key(&leased.owner)).collect();
    let names = notes::read(store, &keys).await?;
    Ok(batch.into_iter().zip(names).collect())
}

fn print_cursor(bookmark: &Bookmark) -> String {
    let pool = data_encoding::HEXLOWER.encode(bookmark.pool.as_bytes());
    format!("{pool}.{}.{}", bookmark.expires, bookmark.address)
}

fn parse_cursor(text: &str) -> Option<Bookmark> {
    let (pool, rest) = text.split_once('.')?;
    let (expires, address) = rest.split_once('.')?;
    // It is empty if the page ended with the pool before.
    if !address.bytes().all(|octet| octet.is_ascii_hexdigit()) {
        return None;
    }
    Some(Bookmark {
        pool: String::from_utf8(data_encoding::HEXLOWER.decode(pool.as_bytes()).ok()?).ok()?,
        expires: expires.parse::<Millis>().ok()?,
        address: address.into(),
    })
}
