use std::net::SocketAddr;

use crate::config::{ClientId, Config, Listen};
use crate::net::stream::Proof;

/// Who is at the other end of a connection.
pub(super) struct Caller {
    pub(super) peer: SocketAddr,
    /// Over TLS.
    pub(super) proof: Option<Proof>,
}

impl Caller {
    /// Which client this is after a reload, or why it would no longer be let in.
    pub(super) async fn identify_again(
        &self,
        old: &Listen,
        new: &Listen,
        config: &Config,
    ) -> Result<ClientId, String> {
        let refused = |cause| format!("the new configuration refuses it: {cause}");
        if let (Some(new), Some(old), Some(proof)) = (&new.acceptor, &old.acceptor, &self.proof) {
            new.check_again(old, proof).await.map_err(refused)?;
        }
        config
            .clients
            .identify(self.peer.ip(), self.proof.as_ref())
            .map_err(refused)
    }
}
