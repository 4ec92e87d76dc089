//! Broadcasts: requests for every node and server behind a listener, which are `flush_all` and
//! `stats`. They are rare, so they are ordinary futures with connections of their own, and their
//! client's worker polls them.

mod flush;
mod scope;
mod stats;
mod survey;

pub use stats::ProxyStats;

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::ids::ListenerId;
use super::topology::Topology;
use crate::cluster::ControlClient;
use crate::net::auth::Credentials;
use crate::protocol::stats::Group;
use scope::BroadcastScope;

/// Yields the client's reply. Nothing is sent until it is first polled.
pub type Broadcast = BoxFuture<'static, Vec<u8>>;

/// Makes one worker's broadcasts.
pub struct Broadcaster {
    stats: Arc<ProxyStats>,
    control: Arc<ControlClient>,
}

impl Broadcaster {
    pub fn new(stats: Arc<ProxyStats>, credentials: Credentials) -> Self {
        Self {
            stats,
            control: Arc::new(ControlClient::new(credentials)),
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
        async move {
            let reply = flush::flush_all(&scope, delay).await;
            if silent { Vec::new() } else { reply.to_vec() }
        }
        .boxed()
    }

    /// `group` is what follows the word `stats`.
    pub fn stats(&self, topology: &Arc<Topology>, listener: ListenerId, group: &[u8]) -> Broadcast {
        let scope = self.scope(topology, listener);
        let stats = self.stats.clone();
        let group = Group::parse(group);
        async move { stats.report(&scope, group).await }.boxed()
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
