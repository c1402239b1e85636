use std::io;

use super::Server;
use super::duplicates::Duplicates;
use super::outbox::Reply;
use crate::net::stream::Transport;

/// Where requests come in and their replies go out: a UDP socket, or one connection.
pub(super) trait ReplySink: Send + Sync + 'static {
    fn server(&self) -> &Server;

    fn transport(&self) -> Transport;

    fn duplicates(&self) -> &Duplicates;

    /// Never waits.
    fn send(&self, replies: &[Reply], failed: impl FnMut(&Reply, io::Error));
}
