//! The process that an admin port reports on.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use crate::cluster::AdminClient;
use crate::metrics::Measured;
use crate::net::auth::Credentials;
use crate::placement::Primaries;

/// The subcommand that the process runs.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ProcessRole {
    Proxy,
    Node,
    Local,
}

pub struct ObservedProcess {
    pub role: ProcessRole,
    /// The process's proxy, or its node if it has no proxy.
    pub service: Arc<dyn Measured>,
    /// The nodes that `hashmask local` runs beside its proxy.
    pub local_nodes: Vec<Arc<dyn Measured>>,
    /// Set once the process has begun to shut down.
    pub stopping: Arc<AtomicBool>,
    /// For calls to the process's cluster.
    pub credentials: Credentials,
}

impl ObservedProcess {
    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// The newest map of the nodes that run in this process.
    pub(super) fn node_map(&self) -> Option<Arc<dyn Primaries>> {
        let own = (self.role == ProcessRole::Node).then_some(&self.service);
        let nodes = self.local_nodes.iter().chain(own);
        let maps = nodes.filter_map(|node| node.primaries());
        maps.max_by_key(|map| map.version().1)
    }

    /// `None` unless the process has exactly one cluster.
    pub(super) fn cluster_client(&self) -> Option<AdminClient> {
        let nodes = self.service.cluster_nodes();
        if nodes.is_empty() {
            return None;
        }
        Some(AdminClient::new(nodes, self.credentials.clone()))
    }
}
