//! RADIUS over TCP (RFC 6613).

use std::io;
use std::sync::Arc;

use crate::net::stream_listener::StreamListener;
use crate::net::transport::{Binding, Handler, Listener, Socket, Transport};

pub(super) struct Tcp;

impl Transport for Tcp {
    fn name(&self) -> &'static str {
        "tcp"
    }

    fn is_stream(&self) -> bool {
        true
    }

    fn bind(
        &self,
        binding: Binding,
        displaced: &[Arc<Socket>],
        handler: Arc<dyn Handler>,
    ) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(StreamListener::bind(binding, displaced, handler)?))
    }
}
