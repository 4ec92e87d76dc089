//! The topology, which is the running config, and how the control thread publishes it to the
//! workers.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;

use super::ids::ListenerId;
use super::pool::{PoolObserver, PrebuiltRings, SharedPool};
use super::replay::PendingDeletes;
use crate::config::{Config, ListenerConfig};
use crate::net::auth::Credentials;

/// A config with its running pools. A reload replaces it whole.
pub struct Topology {
    config: Config,
    /// One for each of the config's pools.
    pools: Vec<Arc<SharedPool>>,
    /// One for each of the config's listeners.
    listener_ids: Vec<ListenerId>,
}

impl Topology {
    /// Starts the config's pools, and takes over what it can from the `old` pools of the same
    /// names.
    pub fn start(
        config: Config,
        listener_ids: Vec<ListenerId>,
        old: &[Arc<SharedPool>],
        rings: &PrebuiltRings,
        observer: &Arc<dyn PoolObserver>,
        credentials: &Credentials,
    ) -> Self {
        debug_assert_eq!(listener_ids.len(), config.listeners.len());
        let mut pools = Vec::new();
        for pool in &config.pools {
            let old = old.iter().find(|old| old.settings().name == pool.name);
            pools.push(SharedPool::start(pool, old, rings, observer, credentials));
        }
        Self {
            config,
            pools,
            listener_ids,
        }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// In the order of the config.
    pub fn pools(&self) -> &[Arc<SharedPool>] {
        &self.pools
    }

    pub fn listeners(&self) -> impl Iterator<Item = (ListenerId, &ListenerConfig)> {
        let ids = self.listener_ids.iter().copied();
        ids.zip(&self.config.listeners)
    }

    /// `None` if a reload has removed the listener.
    pub fn listener(&self, id: ListenerId) -> Option<&ListenerConfig> {
        let (_, listener) = self.listeners().find(|(other, _)| *other == id)?;
        Some(listener)
    }

    /// The pools that a listener's clients can reach, each once.
    pub fn pools_behind(&self, id: ListenerId) -> Vec<Arc<SharedPool>> {
        let Some(listener) = self.listener(id) else {
            return Vec::new();
        };
        let mut indexes: Vec<_> = listener.routes.iter().map(|route| route.pool).collect();
        indexes.push(listener.pool);
        indexes.sort_unstable();
        indexes.dedup();
        let pools = indexes.into_iter().map(|index| self.pools[index].clone());
        pools.collect()
    }
}

/// Holds the current topology, and lets a worker find out with one load whether anything that
/// routing depends on has changed: the topology, a cluster's routing table, or a stock pool's ring.
pub struct Publisher {
    topology: ArcSwap<Topology>,
    /// Rises after each change has been stored.
    changes: AtomicU64,
    /// It outlasts reloads.
    pending_deletes: Arc<PendingDeletes>,
}

impl Publisher {
    /// `start` makes the first topology, whose pools report to the observer that it is given.
    pub fn new(start: impl FnOnce(&Arc<dyn PoolObserver>) -> Topology) -> Arc<Self> {
        let publisher = Arc::new_cyclic(|publisher| {
            let observer: Arc<dyn PoolObserver> = Arc::new(Weak::clone(publisher));
            Self {
                topology: ArcSwap::from_pointee(start(&observer)),
                changes: AtomicU64::new(0),
                pending_deletes: Arc::default(),
            }
        });
        // A change that was reported before the publisher existed has been lost.
        publisher.announce();
        publisher
    }

    /// The reference is weak, because the publisher owns the pools that hold it.
    pub fn observer(self: &Arc<Self>) -> Arc<dyn PoolObserver> {
        Arc::new(Arc::downgrade(self))
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.topology.load_full()
    }

    pub fn pending_deletes(&self) -> &Arc<PendingDeletes> {
        &self.pending_deletes
    }

    pub fn install(&self, topology: Topology) {
        self.topology.store(Arc::new(topology));
        self.announce();
    }

    /// A worker reads this first, and the topology and the pools' routes after it. It then has
    /// every change that is counted here.
    #[inline]
    pub fn changes(&self) -> u64 {
        self.changes.load(Acquire)
    }

    fn announce(&self) {
        for pool in self.topology().pools() {
            pool.update_routes();
        }
        self.changes.fetch_add(1, Release);
    }
}

impl PoolObserver for Weak<Publisher> {
    fn routes_changed(&self) {
        if let Some(publisher) = self.upgrade() {
            publisher.announce();
        }
    }

    fn max_item_size(&self) -> Option<usize> {
        Some(self.upgrade()?.topology().config.max_item_size)
    }
}
