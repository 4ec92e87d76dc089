//! What the admin port needs from the proxy or the node that it reports on.

use std::sync::Arc;

use super::scrape::Scrape;
use crate::hot::HotKey;
use crate::placement::{Incarnation, Primaries};

/// Whether a proxy or a node can serve.
pub enum Readiness {
    /// With the reason.
    Unready(&'static str),
    Ready,
    /// A node with a lease, whose buckets may still be on their way to it.
    Member {
        incarnation: Incarnation,
    },
}

/// A proxy or a node, as its admin port sees it.
pub trait Measured: Send + Sync {
    fn measure(&self, scrape: &mut Scrape);

    fn readiness(&self) -> Readiness;

    /// The addresses through which to reach the process's cluster, or none if it has no cluster.
    fn cluster_nodes(&self) -> Vec<String>;

    fn hot_keys(&self) -> Vec<HotKey>;

    /// The map that the process acts on, if it has exactly one. This copies nothing.
    fn primaries(&self) -> Option<Arc<dyn Primaries>>;
}
