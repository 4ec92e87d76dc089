//! One worker's routing: from a listener and a key to a pool, and from a pool and a hash to a link.
//!
//! A reload retires the pools that it changes, and the requests that are already in them finish
//! there. A client starts no new request until those have, so no reload can reorder a key.

use std::sync::Arc;

use slab::Slab;

use super::ids::{LinkId, ListenerId, PoolId};
use super::pool::{Links, NewerMap, Pool, PoolHandle, SharedPool};
use super::request::Request;
use super::topology::{Publisher, Topology};
use crate::config::ListenerConfig;

/// Changes with each reload. The default is older than any router's.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ConfigEpoch(u64);

/// Changes whenever a request could go somewhere that it could not go before.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct RouteGeneration(u64);

/// Which pool each key of one listener goes to.
#[derive(Default)]
pub struct ListenerRoutes {
    /// Set if the listener routes by prefix, with an id for each of the config's pools.
    by_prefix: Option<(ListenerConfig, Vec<PoolId>)>,
    default_pool: PoolId,
}

impl ListenerRoutes {
    fn new(listener: &ListenerConfig, pools: &[PoolId]) -> Self {
        let has_prefixes = !listener.routes.is_empty();
        Self {
            by_prefix: has_prefixes.then(|| (listener.clone(), pools.to_vec())),
            default_pool: pools[listener.pool],
        }
    }

    #[inline]
    pub fn pool_for(&self, key: &[u8]) -> PoolId {
        match &self.by_prefix {
            Some((listener, pools)) => pools[listener.pool_for(key)],
            None => self.default_pool,
        }
    }
}

pub struct Router {
    publisher: Arc<Publisher>,
    /// How many of the publisher's changes this router has taken up.
    changes_seen: u64,
    topology: Arc<Topology>,
    /// The topology's pools, and the retired ones that requests may still be in.
    pools: Slab<PoolHandle>,
    /// The ids of the topology's pools, in its order.
    current_pools: Vec<PoolId>,
    listeners: Vec<(ListenerId, Arc<ListenerRoutes>)>,
    links: Links,
    epoch: ConfigEpoch,
    generation: RouteGeneration,
    /// Whether something in this turn suggests that a cluster's map is out of date.
    is_map_suspect: bool,
}

impl Router {
    pub fn new(publisher: Arc<Publisher>, links: Links) -> Self {
        let changes_seen = publisher.changes();
        let mut router = Self {
            topology: publisher.topology(),
            publisher,
            changes_seen,
            pools: Slab::new(),
            current_pools: Vec::new(),
            listeners: Vec::new(),
            links,
            epoch: ConfigEpoch::default(),
            generation: RouteGeneration::default(),
            is_map_suspect: false,
        };
        router.open_pools();
        router.refresh_pools();
        router
    }

    #[inline]
    pub fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    #[inline]
    pub fn max_item_size(&self) -> usize {
        self.topology.config().max_item_size
    }

    #[inline]
    pub fn epoch(&self) -> ConfigEpoch {
        self.epoch
    }

    #[inline]
    pub fn generation(&self) -> RouteGeneration {
        self.generation
    }

    /// `None` if a reload has removed the listener.
    pub fn listener_routes(&self, id: ListenerId) -> Option<&Arc<ListenerRoutes>> {
        let (_, routes) = self.listeners.iter().find(|(other, _)| *other == id)?;
        Some(routes)
    }

    /// A pool stays open for as long as it is in the current epoch's routes, or a request is in it.
    #[inline]
    pub fn pool(&self, id: PoolId) -> &PoolHandle {
        &self.pools[id.index()]
    }

    /// The link that a request would be sent on now. `None` while no backend is known to have its
    /// key.
    #[inline]
    pub fn link_for(&self, request: &Request) -> Option<LinkId> {
        self.pool(request.pool).link_for(request.hash)
    }

    #[inline]
    pub fn links(&self) -> &Links {
        &self.links
    }

    #[inline]
    pub fn links_mut(&mut self) -> &mut Links {
        &mut self.links
    }

    pub fn note_link_connected(&mut self) {
        self.generation.0 += 1;
    }

    /// Acts on the "not mine" that `request` drew. See `pool/cluster/redirect.rs`.
    pub fn follow_redirect(&mut self, request: &Request, redirect: &[u8]) {
        let pool = &mut self.pools[request.pool.index()];
        if pool.follow_redirect(request.hash, redirect, &mut self.links) {
            self.generation.0 += 1;
        }
    }

    /// Has a map of this version fetched from the node at the other end of `link`, which has it.
    pub fn fetch_map_from(&self, link: LinkId, version: u64) {
        let Some(node) = self.links.get(link) else {
            return;
        };
        for (_, pool) in &self.pools {
            if let Some(map) = pool.shared().cluster_map()
                && pool.links().contains(&link)
            {
                let node = node.address();
                map.request_refresh(Some(NewerMap { version, node }));
            }
        }
    }

    /// Has every cluster's map fetched again, once however often this is called in a turn.
    pub fn suspect_map(&mut self) {
        self.is_map_suspect = true;
    }

    /// Ends a turn, by passing on what [`Router::suspect_map`] has noted.
    #[inline]
    pub fn refresh_maps_if_suspect(&mut self) {
        if !self.is_map_suspect {
            return;
        }
        self.is_map_suspect = false;
        for (_, pool) in &self.pools {
            if let Some(map) = pool.shared().cluster_map() {
                map.request_refresh(None);
            }
        }
    }

    /// Takes up what has been published since the last call. Returns whether that includes a
    /// reload.
    #[inline]
    pub fn refresh(&mut self) -> bool {
        let changes = self.publisher.changes();
        if changes == self.changes_seen {
            return false;
        }
        self.changes_seen = changes;
        let topology = self.publisher.topology();
        let is_reload = !Arc::ptr_eq(&topology, &self.topology);
        if is_reload {
            self.topology = topology;
            self.open_pools();
        }
        self.refresh_pools();
        is_reload
    }

    /// Closes the retired pools that no request is in.
    pub fn close_retired_pools(&mut self, is_in_use: impl Fn(PoolId) -> bool) {
        if self.pools.len() == self.current_pools.len() {
            return;
        }
        self.pools.retain(|index, _| {
            let id = PoolId::new(index);
            self.current_pools.contains(&id) || is_in_use(id)
        });
        self.retire_unused_links();
    }

    fn open_pools(&mut self) {
        let topology = self.topology.clone();
        let pools = topology.pools().iter();
        self.current_pools = pools.map(|pool| self.open_pool(pool)).collect();
        self.listeners.clear();
        for (id, listener) in topology.listeners() {
            let routes = ListenerRoutes::new(listener, &self.current_pools);
            self.listeners.push((id, Arc::new(routes)));
        }
        self.epoch.0 += 1;
    }

    fn open_pool(&mut self, shared: &Arc<SharedPool>) -> PoolId {
        let mut open = self.pools.iter();
        if let Some((index, _)) = open.find(|(_, pool)| Arc::ptr_eq(pool.shared(), shared)) {
            return PoolId::new(index);
        }
        let pool = PoolHandle::open(shared.clone(), &mut self.links);
        PoolId::new(self.pools.insert(pool))
    }

    fn refresh_pools(&mut self) {
        for (index, pool) in &mut self.pools {
            // The publisher updates only the routes of the current pools.
            if !self.current_pools.contains(&PoolId::new(index)) {
                pool.shared().update_routes();
            }
            pool.refresh(&mut self.links);
        }
        self.retire_unused_links();
        self.generation.0 += 1;
    }

    fn retire_unused_links(&mut self) {
        let used = self.pools.iter().flat_map(|(_, pool)| pool.links());
        self.links.retire_all_but(used);
    }
}
