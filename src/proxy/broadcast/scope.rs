//! Where a broadcast goes.

use std::sync::Arc;

use crate::cluster::ControlClient;
use crate::proxy::ids::ListenerId;
use crate::proxy::pool::SharedPool;
use crate::proxy::topology::Topology;

/// One listener's pools, as they were when the broadcast was read. A later reload does not change
/// them.
pub struct BroadcastScope {
    pub topology: Arc<Topology>,
    pub listener: ListenerId,
    pub pools: Vec<Arc<SharedPool>>,
    /// For calls to nodes.
    pub control: Arc<ControlClient>,
}
