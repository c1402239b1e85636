use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use radgate_radius::{PacketCode, PairList};

use crate::{BoxFuture, PoolId, Request};

/// Whatever carries RADIUS packets away from the pipeline.
pub trait Network: Sync {
    /// Sends the proxy-request list to a server of the pool.
    fn forward<'a>(
        &'a self,
        pool: PoolId,
        request: &'a Request,
    ) -> BoxFuture<'a, Result<HomeReply, NetworkError>>;

    /// Whether the pool has a server for this request that is not dead.
    fn has_home_server(&self, _pool: PoolId, _request: &Request) -> bool {
        true
    }

    /// Sends a CoA or Disconnect request to one of our clients. The future may outlive the request
    /// that caused it.
    fn send_to_nas(
        &self,
        request: NasRequest,
    ) -> BoxFuture<'static, Result<HomeReply, NetworkError>>;
}

/// Why no answer came, with the cause in plain words.
#[derive(Debug, thiserror::Error)]
pub enum NetworkError {
    #[error("{0}")]
    NoAnswer(String),
    /// We or the other end lack the capacity, so the request that needed the answer is to be shed.
    #[error("{cause}")]
    Overload { cause: String, was_sent: bool },
}

impl NetworkError {
    /// Sheds the request if this is an overload.
    pub fn shed_if_overload(&self, request: &mut Request) {
        if let Self::Overload { cause, was_sent } = self {
            if *was_sent {
                request.note_unrepeatable();
            }
            request.shed(cause.clone());
        }
    }
}

impl From<String> for NetworkError {
    fn from(cause: String) -> Self {
        Self::NoAnswer(cause)
    }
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
