//! Clients that a module reads from a store, and that the server adds to those of its own file.

use std::sync::Arc;

use tokio::sync::{Notify, watch};

#[derive(PartialEq, Eq)]
pub struct StoredClient {
    pub name: String,
    /// As the store has it, so perhaps no address at all.
    pub address: String,
    pub secret: Vec<u8>,
}

/// A module's latest list. It is `None` until the first attempt to read one has ended.
pub type ClientFeed = watch::Receiver<Option<Arc<[StoredClient]>>>;

/// The service by which a module tells the server that its list has changed.
#[derive(Default)]
pub struct ClientsChanged(pub Notify);
