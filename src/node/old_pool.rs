//! A node's connections to the stock servers that are being imported, and what is to be done with
//! each key's requests.
//!
//! There is one connection to each server, for all workers. So the server runs this node's
//! requests in the order sent, and `import/` depends on that.

use std::sync::Arc;

use futures_util::future::join_all;

use crate::cluster::{Import, ImportPhase};
use crate::config::value::ValueError;
use crate::runtime::Workers;
use crate::stock::{OpenPool, PipelineHealth, ServerPipeline};

/// Whether a bucket's requests involve an old pool.
#[derive(Clone, Default)]
pub enum ImportMode {
    #[default]
    Off,
    /// Requests are refused: the bucket is between two modes, or this release cannot place the old
    /// pool's keys.
    Suspended,
    On(Arc<OldPool>),
}

/// The old pool in one phase. It never changes, but is replaced.
pub struct OldPool {
    pool: Arc<OpenPool>,
    is_relay: bool,
    /// `None` for a server that is abandoned.
    servers: Vec<Option<Arc<OldServer>>>,
}

/// Lasts from one phase to the next.
pub struct OldServer {
    pipeline: ServerPipeline,
    /// Each relayed request, and each delete of an old copy, holds a clone until it has ended.
    in_flight: Arc<()>,
}

/// What a key's requests need.
pub enum KeyRoute<'a> {
    /// The cluster alone has the key.
    Local,
    Relay(&'a OldServer),
    Copy(&'a Arc<OldServer>),
    Refuse,
}

impl ImportMode {
    /// The mode for a new map version. It keeps what it can of this one, and is this very mode if
    /// nothing that matters to requests has changed.
    pub fn following(&self, import: Option<&Import>, workers: &Workers) -> Self {
        let Some(import) = import else {
            return Self::Off;
        };
        let earlier = self.old_pool();
        let earlier = earlier.filter(|earlier| *earlier.pool.source() == import.source);
        match earlier {
            Some(earlier) if earlier.suits(import) => self.clone(),
            _ => match OldPool::new(import, earlier, workers) {
                Ok(old_pool) => Self::On(Arc::new(old_pool)),
                Err(error) => {
                    let error = error.to_string();
                    tracing::error!(error, "this release cannot place the old pool's keys");
                    Self::Suspended
                }
            },
        }
    }

    #[inline]
    pub fn is_off(&self) -> bool {
        matches!(self, Self::Off)
    }

    /// Whether an item that the cluster has can be read with no more ado.
    #[inline]
    pub fn serves_hits(&self) -> bool {
        matches!(self, Self::On(old_pool) if !old_pool.is_relay)
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::On(one), Self::On(other)) => Arc::ptr_eq(one, other),
            (Self::Off, Self::Off) | (Self::Suspended, Self::Suspended) => true,
            _ => false,
        }
    }

    pub fn old_pool(&self) -> Option<&OldPool> {
        match self {
            Self::On(old_pool) => Some(old_pool),
            Self::Off | Self::Suspended => None,
        }
    }

    pub fn route(&self, key: &[u8]) -> KeyRoute<'_> {
        let old_pool = match self {
            Self::Off => return KeyRoute::Local,
            Self::Suspended => return KeyRoute::Refuse,
            Self::On(old_pool) => old_pool,
        };
        match &old_pool.servers[old_pool.server_of(key)] {
            None => KeyRoute::Local,
            Some(server) if old_pool.is_relay => KeyRoute::Relay(server),
            Some(server) => KeyRoute::Copy(server),
        }
    }

    /// Whether a request that needs the key's old server would be refused just now.
    pub fn refuses(&self, key: &[u8]) -> bool {
        match self.route(key) {
            KeyRoute::Local => false,
            KeyRoute::Relay(server) => server.pipeline.is_refusing(),
            KeyRoute::Copy(server) => server.pipeline.is_refusing(),
            KeyRoute::Refuse => true,
        }
    }

    /// Waits until the requests that this node has relayed so far, and its deletes, have ended. Until
    /// then, no other node may pull their keys, and no other client may write them.
    pub async fn drain_requests(&self) {
        let servers = self.old_pool().into_iter().flat_map(OldPool::servers);
        let mut drains = Vec::new();
        for server in servers {
            if Arc::strong_count(&server.in_flight) > 1 {
                drains.push(server.pipeline.drain());
            }
        }
        join_all(drains).await;
    }
}

impl OldPool {
    /// `earlier` is of the same source.
    fn new(import: &Import, earlier: Option<&Self>, workers: &Workers) -> Result<Self, ValueError> {
        let pool = match earlier {
            Some(earlier) => earlier.pool.clone(),
            None => Arc::new(OpenPool::new(import.source.clone())?),
        };
        let server = |index: usize| {
            if import.is_abandoned(index) {
                return None;
            }
            let kept = earlier.and_then(|earlier| earlier.servers[index].clone());
            Some(kept.unwrap_or_else(|| {
                Arc::new(OldServer {
                    pipeline: ServerPipeline::open(pool.clone(), index, workers),
                    in_flight: Arc::default(),
                })
            }))
        };
        Ok(Self {
            servers: (0..import.servers.len()).map(server).collect(),
            is_relay: import.phase == ImportPhase::Relay,
            pool,
        })
    }

    fn suits(&self, import: &Import) -> bool {
        let mut servers = self.servers.iter().enumerate();
        self.is_relay == (import.phase == ImportPhase::Relay)
            && servers.all(|(index, server)| server.is_none() == import.is_abandoned(index))
    }

    /// An index into the pool's list.
    pub fn server_of(&self, key: &[u8]) -> usize {
        self.pool.ring().server(key)
    }

    /// Those that are not abandoned.
    pub fn servers(&self) -> impl Iterator<Item = &OldServer> {
        self.servers.iter().flatten().map(Arc::as_ref)
    }

    /// Of every server, in the order of the pool's list.
    pub fn health(&self) -> Vec<PipelineHealth> {
        let health = |server: &Option<Arc<OldServer>>| match server {
            Some(server) => server.pipeline.health(),
            None => PipelineHealth::default(),
        };
        self.servers.iter().map(health).collect()
    }
}

impl OldServer {
    pub fn pipeline(&self) -> &ServerPipeline {
        &self.pipeline
    }

    /// [`ImportMode::drain_requests`] waits for the request that this is kept with.
    pub fn request_guard(&self) -> Arc<()> {
        self.in_flight.clone()
    }
}
