//! One worker's routing: from a listener and a key to a pool, and from a pool and a hash to a link.
//!
//! A reload retires the pools that it changes, and the requests that are already in them finish
//! there. A client starts no new request until those have, so no reload can reorder a key.

use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use super::ids::{LinkId, ListenerId, PoolId};
use super::pool::{Link, Links, NewerMap, Pool, PoolHandle, SharedPool};
use super::replay::{PendingDeletes, item_key, replaces_value};
use super::request::{CopyRole, Request, RequestFailure};
use super::topology::{Publisher, Topology};
use crate::config::ListenerConfig;
use crate::protocol::{Effect, MAX_KEY};
use crate::runtime::clock::Moment;

/// Changes with each reload. The default is older than any router's.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ConfigEpoch(u64);

/// Changes whenever a request could go somewhere that it could not go before.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct RouteGeneration(u64);

/// Where a request is to be sent.
#[derive(Clone, Copy)]
pub struct Route {
    pub link: LinkId,
    pub role: CopyRole,
}

/// How silent nodes are dealt with.
#[derive(Clone, Copy)]
pub struct Hedging {
    pub after: Duration,
    /// A link that is silent for this long is taken for broken.
    pub link_timeout: Duration,
}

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
    hedging: Option<Hedging>,
    pending_deletes: Arc<PendingDeletes>,
}

impl Router {
    pub fn new(publisher: Arc<Publisher>, links: Links) -> Self {
        let changes_seen = publisher.changes();
        let mut router = Self {
            topology: publisher.topology(),
            pending_deletes: publisher.pending_deletes().clone(),
            hedging: None,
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

    /// As [`Self::link_for`], unless the request may need another route or none, which only
    /// `client/recovery.rs` can give it in its key's order.
    #[inline]
    pub fn direct_link_for(&self, request: &Request) -> Option<LinkId> {
        let pool = self.pool(request.pool);
        if (request.effect == Effect::Read && pool.is_backup_nearer(request.hash))
            || self.awaits_delete(request)
        {
            return None;
        }
        pool.link_for(request.hash)
    }

    /// The best route for a request that has none of its key's requests in flight before it. A
    /// plain read goes to a backup if that is nearer, or if the primary has refused it or does not
    /// respond.
    pub fn route(&self, request: &Request) -> Option<Route> {
        let pool = self.pool(request.pool);
        let primary = pool.link_for(request.hash);
        let link = |id| self.links.get(id);
        let prefers_backup = request.effect == Effect::Read
            && match request.retry.refused_by {
                _ if !primary.and_then(link).is_some_and(Link::is_responsive) => true,
                Some(role) => role == CopyRole::Primary,
                None => pool.is_backup_nearer(request.hash),
            };
        let is_usable = |id| Some(id) != primary && link(id).is_some_and(Link::takes_backup_reads);
        let turn = request.retry.declines.into();
        if prefers_backup && let Some(link) = pool.backup_link_for(request.hash, turn, is_usable) {
            let role = CopyRole::Backup;
            return Some(Route { link, role });
        }
        let role = CopyRole::Primary;
        primary.map(|link| Route { link, role })
    }

    /// `None` if hedging is off, or no pool is a cluster.
    #[inline]
    pub fn hedging(&self) -> Option<Hedging> {
        self.hedging
    }

    pub fn pool_named(&self, name: &str) -> Option<&PoolHandle> {
        let mut pools = self.current_pools.iter().map(|id| self.pool(*id));
        pools.find(|pool| pool.shared().settings().name == name)
    }

    #[inline]
    pub fn pending_deletes(&self) -> &Arc<PendingDeletes> {
        &self.pending_deletes
    }

    /// Whether the request would meet a value that `--replay-deletes` has yet to delete.
    #[inline]
    pub fn awaits_delete(&self, request: &Request) -> bool {
        !self.pending_deletes.is_empty() && self.is_listed_for_deletion(request)
    }

    #[cold]
    fn is_listed_for_deletion(&self, request: &Request) -> bool {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::IgnorePendingDelete) {
            return false;
        }
        let pool = self.pool(request.pool);
        let name = &pool.shared().settings().name;
        self.pending_deletes
            .contains(name, item_key(request, &mut [0; MAX_KEY]))
            && pool.link_for(request.hash) == pool.home_link_for(request.hash)
    }

    /// For a request that ends with no answer from its backend.
    pub fn list_for_deletion_if_needed(
        &self,
        request: &Request,
        failure: RequestFailure,
        now: Moment,
    ) {
        let time = self.topology.config().replay_deletes;
        if !time.is_zero() && replaces_value(request) {
            let name = &self.pool(request.pool).shared().settings().name;
            let buffer = &mut [0; MAX_KEY];
            let (list, key) = (&self.pending_deletes, item_key(request, buffer));
            match failure {
                RequestFailure::NotSent | RequestFailure::Refused => {
                    list.add_or_extend(name, key, time, now)
                }
                RequestFailure::OutcomeUnknown => list.add(name, key, time, now),
            }
        }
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
        let after = topology.config().hedge_after;
        let clusters = topology
            .pools()
            .iter()
            .filter(|pool| pool.cluster_map().is_some());
        let link_timeout = clusters.map(|pool| pool.settings().timeout).max();
        let link_timeout = link_timeout.filter(|_| !after.is_zero());
        self.hedging = link_timeout.map(|link_timeout| Hedging {
            after,
            link_timeout,
        });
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
            pool.set_zone(self.topology.config().zone.as_deref());
        }
        self.retire_unused_links();
        self.generation.0 += 1;
    }

    fn retire_unused_links(&mut self) {
        let used = self.pools.iter().flat_map(|(_, pool)| pool.links());
        self.links.retire_all_but(used);
    }
}
