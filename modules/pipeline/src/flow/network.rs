use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use radgate_radius::{PacketCode, PairList};

use crate::{BoxFuture, PoolId, Request};

/// Whatever carries RADIUS packets away from the pipeline. Errors are causes in plain words.
pub trait Network: Sync {
    /// Sends the proxy-request list to a server of the pool.
    fn forward<'a>(
        &'a self,
        pool: PoolId,
        request: &'a Request,
    ) -> BoxFuture<'a, Result<HomeReply, String>>;

    /// Sends a CoA or Disconnect request to one of our clients. The future may outlive the request
    /// that caused it.
    fn send_to_nas(&self, request: NasRequest) -> BoxFuture<'static, Result<HomeReply, String>>;
}

/// A verified answer, without the Proxy-State that we added.
pub struct HomeReply {
    /// The name of the home server or the client that gave it.
    pub home: Arc<str>,
    pub code: PacketCode,
    pub attributes: PairList,
}

pub struct NasRequest {
    pub target: NasTarget,
    pub code: PacketCode,
    pub attributes: PairList,
    /// The address that the NAS is known to reach us at.
    pub known_as: Option<IpAddr>,
}

pub enum NasTarget {
    /// Whoever sent the request at hand.
    Sender {
        client: String,
        source: SocketAddr,
    },
    Address(IpAddr),
    /// The name of a client that is one device.
    Name(Vec<u8>),
}
