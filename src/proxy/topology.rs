//! All that routing depends on, published to the workers in one swap: listeners, prefix routes, pools,
//! and each pool's table or ring.

use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::pool::{Pool, View};
use crate::config::{Config, ListenerConfig};

/// A config with its running parts. A reload replaces it.
pub struct Setup {
    pub config: Config,
    /// One for each of the config's pools.
    pub pools: Vec<Arc<Pool>>,
    /// One for each of the config's listeners, which keeps it from one reload to the next.
    pub listener_ids: Vec<u64>,
}

impl Setup {
    pub fn listener(&self, id: u64) -> Option<&ListenerConfig> {
        Some(&self.config.listeners[self.listener_ids.iter().position(|other| *other == id)?])
    }

    /// The pools that a listener's clients can reach, each once.
    pub fn pools_behind(&self, id: u64) -> Vec<Arc<Pool>> {
        let Some(listener) = self.listener(id) else {
            return Vec::new();
        };
        let mut indexes: Vec<_> = listener
            .routes
            .iter()
            .map(|route| route.pool)
            .chain([listener.pool])
            .collect();
        indexes.sort_unstable();
        indexes.dedup();
        indexes
            .into_iter()
            .map(|index| self.pools[index].clone())
            .collect()
    }
}

pub struct Topology {
    pub setup: Arc<Setup>,
    /// One for each pool.
    pub views: Vec<View>,
}

impl Topology {
    fn of(setup: Arc<Setup>) -> Arc<Self> {
        Arc::new(Self {
            views: setup.pools.iter().map(|pool| pool.view()).collect(),
            setup,
        })
    }
}

pub struct Board {
    pub current: ArcSwap<Topology>,
    /// Held while publishing, so that an older topology never replaces a newer one.
    publishing: Mutex<()>,
}

/// How a pool says that its view has changed.
#[derive(Clone, Default)]
pub struct Herald(Weak<Board>);

impl Board {
    pub fn new(make: impl FnOnce(&Herald) -> Setup) -> Arc<Self> {
        let board = Arc::new_cyclic(|board| Self {
            current: Topology::of(Arc::new(make(&Herald(board.clone())))).into(),
            publishing: Mutex::default(),
        });
        // Nothing announced while the board was being made has been heard.
        board.herald().announce();
        board
    }

    pub fn herald(self: &Arc<Self>) -> Herald {
        Herald(Arc::downgrade(self))
    }

    pub fn setup(&self) -> Arc<Setup> {
        self.current.load().setup.clone()
    }

    pub fn install(&self, setup: Setup) {
        let _publishing = self.publishing.lock();
        self.current.store(Topology::of(Arc::new(setup)));
    }
}

impl Herald {
    /// The configured limit on an item, while the proxy runs.
    pub fn max_item(&self) -> Option<usize> {
        Some(self.0.upgrade()?.setup().config.max_item_size)
    }

    pub fn announce(&self) {
        if let Some(board) = self.0.upgrade() {
            let _publishing = board.publishing.lock();
            board.current.store(Topology::of(board.setup()));
        }
    }
}
