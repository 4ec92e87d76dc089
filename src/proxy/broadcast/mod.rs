//! Broadcasts: requests for every node and server behind a listener, which are `flush_all`,
//! `stats` and listings of keys. They are rare, so they are ordinary futures with connections of
//! their own, and their client's worker polls them.

mod discovery;
mod flush;
mod listing;
mod scope;
mod stats;
mod survey;

pub use stats::ProxyStats;

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;

use super::ids::ListenerId;
use super::topology::Topology;
use crate::cluster::ControlClient;
use crate::net::auth::Credentials;
use crate::protocol::auto_discovery::ClusterConfig;
use crate::protocol::listing::ListingRequest;
use crate::protocol::reply::ErrorLine;
use crate::protocol::stats::Group;
use listing::{Listing, MAX_LISTINGS};
use scope::BroadcastScope;

/// Nothing is sent until a broadcast is first polled.
pub enum Broadcast {
    /// Yields the client's whole reply.
    Whole(BoxFuture<'static, Vec<u8>>),
    Listing(Box<Listing>),
}

/// Makes one worker's broadcasts.
pub struct Broadcaster {
    stats: Arc<ProxyStats>,
    control: Arc<ControlClient>,
    listing_permits: Arc<Semaphore>,
}

impl Broadcaster {
    pub fn new(stats: Arc<ProxyStats>, credentials: Credentials) -> Self {
        Self {
            stats,
            control: Arc::new(ControlClient::new(credentials)),
            listing_permits: Arc::new(Semaphore::new(MAX_LISTINGS)),
        }
    }

    pub fn flush_all(
        &self,
        topology: &Arc<Topology>,
        listener: ListenerId,
        delay: i32,
        silent: bool,
    ) -> Broadcast {
        let scope = self.scope(topology, listener);
        let flush = async move {
            let reply = flush::flush_all(&scope, delay).await;
            if silent { Vec::new() } else { reply.to_vec() }
        };
        Broadcast::Whole(flush.boxed())
    }

    /// `group` is what follows the word `stats`.
    pub fn stats(&self, topology: &Arc<Topology>, listener: ListenerId, group: &[u8]) -> Broadcast {
        let scope = self.scope(topology, listener);
        let stats = self.stats.clone();
        let group = Group::parse(group);
        Broadcast::Whole(async move { stats.report(&scope, group).await }.boxed())
    }

    pub fn list_keys(
        &self,
        topology: &Arc<Topology>,
        listener: ListenerId,
        request: ListingRequest,
    ) -> Result<Broadcast, ErrorLine> {
        if topology.config().disable_dump {
            return Err(request.format.refusal());
        }
        let scope = self.scope(topology, listener);
        let permits = self.listing_permits.clone();
        let listing = Listing::new(scope, request.format, request.selection?, permits);
        Ok(Broadcast::Listing(Box::new(listing)))
    }

    /// The answer to ElastiCache's auto discovery, if the proxy is set to give one.
    pub fn cluster_config(&self) -> Option<ClusterConfig> {
        self.stats.cluster_config()
    }

    fn scope(&self, topology: &Arc<Topology>, listener: ListenerId) -> BroadcastScope {
        BroadcastScope {
            pools: topology.pools_behind(listener),
            topology: topology.clone(),
            listener,
            control: self.control.clone(),
        }
    }
}
