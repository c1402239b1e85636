//! Joins the clients that modules read from their stores to those of `radiusd.toml`.

use std::sync::Arc;

use radgate_pipeline::{ClientFeed, StoredClient};
use radgate_radius::SharedSecret;
use radgate_radius::text::escaped;

use super::address::parse_network;
use super::homes::DEFAULT_COA_PORT;
use super::{Client, Config};

impl Config {
    pub(crate) fn client_feeds(&self) -> impl Iterator<Item = ClientFeed> {
        let instances = self.pipeline.instances().iter();
        instances.filter_map(|instance| instance.capabilities().clients?.stored_clients())
    }

    /// This configuration with the stored clients as they are now. They keep what `running` has
    /// learned about them.
    pub(crate) fn with_stored_clients(self: &Arc<Self>, running: &Self) -> Arc<Self> {
        let lists: Vec<_> = self
            .client_feeds()
            .filter_map(|feed| feed.borrow().clone())
            .collect();
        if lists.is_empty() {
            return self.clone();
        }
        let (mut joined, mut count) = (Self::clone(self), 0);
        for stored in lists.iter().flat_map(|list| list.iter()) {
            let client = self.client_from(stored);
            match client.and_then(|client| joined.clients.add_if_new(client)) {
                Ok(()) => count += 1,
                Err(cause) => {
                    let name = escaped(stored.name.as_bytes());
                    log::warn!("the stored client `{name}` is left out: {cause}");
                }
            }
        }
        joined.clients.inherit(&running.clients);
        log::info!("Stored clients: {count}");
        Arc::new(joined)
    }

    fn client_from(&self, stored: &StoredClient) -> Result<Client, &'static str> {
        let network =
            parse_network(&stored.address).ok_or("it has neither an IP address nor a network")?;
        if stored.secret.is_empty() {
            return Err("it has no secret");
        }
        Ok(Client {
            name: stored.name.as_str().into(),
            network: Some(network),
            secret: SharedSecret::new(&stored.secret),
            has_own_secret: true,
            credential: None,
            require_message_authenticator: self.settings.require_message_authenticator,
            limit_proxy_state: self.settings.limit_proxy_state,
            coa_port: DEFAULT_COA_PORT,
            coa_source: None,
            coa_over_connection: false,
            learned: Arc::default(),
            labels: None,
        })
    }
}
