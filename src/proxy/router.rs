//! One worker's routing: the published topology, turned into its own links.
//!
//! Each pool is a lane. A reload retires the lanes of the pools that it changes, and requests already in
//! them finish there. A client starts no new request until those have, so no reload can reorder a key.

use std::sync::Arc;
use std::time::Duration;

use super::link::Links;
use super::node_router::NodeRouter;
use super::pool::{Pool, Roster, View};
use super::topology::{Board, Setup, Topology};
use crate::config::{ListenerConfig, OnReadError};
use crate::net::Slab;
use crate::placement::KeyHash;

struct Lane {
    pool: Arc<Pool>,
    way: Way,
}

enum Way {
    Nodes(NodeRouter),
    /// With a link for each server.
    Servers(Arc<Roster>, Vec<u32>),
}

/// What intake needs to know of a key's pool.
#[derive(Clone, Copy, Default)]
pub struct Target {
    pub lane: u32,
    pub timeout: Duration,
    pub is_stock: bool,
}

/// A listener's routes, as lanes.
#[derive(Default)]
pub struct Entrance {
    /// If it has routes, with a target for each of the config's pools.
    routed: Option<(ListenerConfig, Arc<[Target]>)>,
    otherwise: Target,
}

impl Entrance {
    #[inline]
    pub fn target(&self, key: &[u8]) -> Target {
        self.routed
            .as_ref()
            .map_or(self.otherwise, |(listener, targets)| {
                targets[listener.pool_for(key)]
            })
    }
}

pub struct Router {
    topology: Arc<Topology>,
    lanes: Slab<Lane>,
    /// For each of the setup's pools.
    current: Vec<u32>,
    /// For each of the setup's listeners.
    entrances: Vec<Arc<Entrance>>,
    /// Rises with each reload.
    pub epoch: u64,
    /// Rises whenever a request could go somewhere that it could not before.
    pub generation: u64,
}

impl Router {
    pub fn new(board: &Board, links: &mut Links) -> Self {
        let mut router = Self {
            topology: board.current.load_full(),
            lanes: Slab::default(),
            current: Vec::new(),
            entrances: Vec::new(),
            epoch: 0,
            generation: 0,
        };
        router.open_lanes();
        router.follow_views(links);
        router
    }

    #[inline]
    pub fn link(&self, lane: u32, hash: KeyHash) -> Option<u32> {
        match &self.lanes.get(lane)?.way {
            Way::Nodes(nodes) => nodes.link(hash),
            Way::Servers(roster, links) => Some(links[roster.ring.server_of(hash.0 as u32)]),
        }
    }

    /// A key's hash in its pool. Keys that share a hash tag share it, and so keep their order too.
    #[inline]
    pub fn hash(&self, lane: u32, key: &[u8]) -> KeyHash {
        match self.lanes.get(lane).map(|lane| &lane.way) {
            Some(Way::Servers(roster, _)) => KeyHash(roster.ring.hash(key).into()),
            _ => KeyHash::of(key),
        }
    }

    pub fn setup(&self) -> &Arc<Setup> {
        &self.topology.setup
    }

    pub fn entrance(&self, listener: u64) -> Option<&Arc<Entrance>> {
        self.entrances.get(
            self.setup()
                .listener_ids
                .iter()
                .position(|id| *id == listener)?,
        )
    }

    pub fn timeout(&self, lane: u32) -> Duration {
        self.lanes
            .get(lane)
            .map_or(Duration::ZERO, |lane| lane.pool.settings.timeout)
    }

    pub fn hides_read_errors(&self, lane: u32) -> bool {
        self.lanes
            .get(lane)
            .is_some_and(|lane| lane.pool.settings.on_read_error == OnReadError::Miss)
    }

    pub fn is_cluster(&self, lane: u32) -> bool {
        self.lanes
            .get(lane)
            .is_some_and(|lane| matches!(lane.way, Way::Nodes(_)))
    }

    pub fn doubt_maps(&self) {
        self.lanes
            .iter()
            .filter_map(|(_, lane)| lane.pool.atlas())
            .for_each(|atlas| atlas.doubt(None));
    }

    pub fn redirect(&mut self, lane: u32, hash: KeyHash, payload: &[u8], links: &mut Links) {
        if let Some(Lane {
            pool,
            way: Way::Nodes(nodes),
        }) = self.lanes.get_mut(lane)
            && let Some(atlas) = pool.atlas()
            && nodes.redirect(hash, payload, atlas, links).is_some()
        {
            self.generation += 1;
        }
    }

    /// Takes up a newer topology, if there is one. Returns whether that came from a reload.
    #[inline]
    pub fn refresh(&mut self, board: &Board, links: &mut Links) -> bool {
        let topology = board.current.load();
        if Arc::ptr_eq(&topology, &self.topology) {
            return false;
        }
        let is_reload = !Arc::ptr_eq(&topology.setup, &self.topology.setup);
        self.topology = Arc::clone(&topology);
        if is_reload {
            self.open_lanes();
        }
        self.follow_views(links);
        is_reload
    }

    /// Closes the retired lanes that no request is in.
    pub fn close_lanes(&mut self, is_in_use: impl Fn(u32) -> bool, links: &mut Links) {
        let lanes = self.lanes.iter().map(|(index, _)| index);
        if lanes.clone().count() > self.current.len() {
            let spent: Vec<_> = lanes
                .filter(|lane| !self.current.contains(lane) && !is_in_use(*lane))
                .collect();
            spent
                .into_iter()
                .for_each(|lane| drop(self.lanes.remove(lane)));
            self.keep_links(links);
        }
    }

    fn open_lanes(&mut self) {
        let setup = self.topology.setup.clone();
        let mut open = |pool: &Arc<Pool>| {
            let known = self
                .lanes
                .iter()
                .find(|(_, lane)| Arc::ptr_eq(&lane.pool, pool))
                .map(|lane| lane.0);
            // `follow_views` gives a new lane its way.
            let lane = |_| Lane {
                pool: pool.clone(),
                way: Way::Nodes(NodeRouter::default()),
            };
            known.unwrap_or_else(|| self.lanes.insert_with(lane))
        };
        self.current = setup.pools.iter().map(&mut open).collect();
        let targets: Arc<[Target]> = (setup.pools.iter().zip(&self.current))
            .map(|(pool, &lane)| Target {
                lane,
                timeout: pool.settings.timeout,
                is_stock: pool.stock().is_some(),
            })
            .collect();
        let entrance = |listener: &ListenerConfig| Entrance {
            routed: (!listener.routes.is_empty()).then(|| (listener.clone(), targets.clone())),
            otherwise: targets[listener.pool],
        };
        self.entrances = setup
            .config
            .listeners
            .iter()
            .map(entrance)
            .map(Arc::new)
            .collect();
        self.epoch += 1;
    }

    fn follow_views(&mut self, links: &mut Links) {
        let indexes: Vec<u32> = self.lanes.iter().map(|(index, _)| index).collect();
        for index in indexes {
            let Some(lane) = self.lanes.get_mut(index) else {
                continue;
            };
            let published = self.current.iter().position(|lane| *lane == index);
            let view =
                published.map_or_else(|| lane.pool.view(), |at| self.topology.views[at].clone());
            match (view, &mut lane.way) {
                (View::Cluster(routes), Way::Nodes(nodes)) => nodes.follow(routes, links),
                (View::Servers(roster), Way::Servers(known, _)) if Arc::ptr_eq(&roster, known) => {}
                (View::Servers(roster), way) => {
                    let own = roster
                        .servers
                        .iter()
                        .map(|(server, health)| links.for_server(server, *health));
                    *way = Way::Servers(roster.clone(), own.collect());
                }
                (View::Cluster(_), Way::Servers(..)) => {}
            }
        }
        self.keep_links(links);
        self.generation += 1;
    }

    fn keep_links(&self, links: &mut Links) {
        links.keep_only(self.lanes.iter().flat_map(|(_, lane)| match &lane.way {
            Way::Nodes(nodes) => nodes.links().collect(),
            Way::Servers(_, links) => links.clone(),
        }));
    }
}
