use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;

use super::ClientId;

/// Clients by their networks. The longest matching prefix wins.
#[derive(Clone, Default)]
pub(super) struct Networks {
    by_network: HashMap<IpNet, ClientId>,
    /// The prefix lengths in use, longest first, for IPv4 and for IPv6.
    prefix_lengths: [Vec<u8>; 2],
}

impl Networks {
    /// Gives the client that had this network until now.
    pub(super) fn insert(&mut self, network: IpNet, client: ClientId) -> Option<ClientId> {
        let lengths = &mut self.prefix_lengths[usize::from(network.addr().is_ipv6())];
        let length = network.prefix_len();
        if let Err(position) = lengths.binary_search_by(|other| length.cmp(other)) {
            lengths.insert(position, length);
        }
        self.by_network.insert(network, client)
    }

    pub(super) fn exactly(&self, network: &IpNet) -> Option<ClientId> {
        self.by_network.get(network).copied()
    }

    /// `address` must not be an IPv4-mapped one.
    #[inline]
    pub(super) fn find(&self, address: IpAddr) -> Option<ClientId> {
        let mut lengths = self.prefix_lengths[usize::from(address.is_ipv6())].iter();
        lengths.find_map(|&length| self.exactly(&IpNet::new(address, length).ok()?.trunc()))
    }
}
