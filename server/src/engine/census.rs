use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

/// How many of something each address has.
#[derive(Default)]
pub(crate) struct CountsByAddress(Mutex<(usize, HashMap<IpAddr, usize>)>);

/// Counts in a [`CountsByAddress`] until it is dropped.
pub(crate) struct Ticket(Arc<CountsByAddress>, IpAddr);

impl CountsByAddress {
    pub(crate) fn enter(
        self: &Arc<Self>,
        address: IpAddr,
        in_all: usize,
        each: usize,
    ) -> Option<Ticket> {
        let (total, by_address) = &mut *self.0.lock();
        if *total >= in_all || by_address.get(&address).is_some_and(|&count| count >= each) {
            return None;
        }
        *total += 1;
        *by_address.entry(address).or_default() += 1;
        Some(Ticket(self.clone(), address))
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let Self(census, address) = self;
        let (total, by_address) = &mut *census.0.lock();
        *total -= 1;
        match by_address.get_mut(address) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(by_address.remove(address)),
        }
    }
}
