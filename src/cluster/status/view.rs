//! The cluster's status, as nodes send it and as `--json` prints it. The field names are fixed.

use serde::{Deserialize, Serialize};

use super::import::ImportStatus;
use crate::cluster::state::Totals;
use crate::cluster::timing::DEFAULT_LEASE;
use crate::placement::Bucket;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClusterStatus {
    /// Nothing is moving, planned or put off, and every member that is up serves the current map.
    pub settled: bool,
    /// The cluster is settled, or waits only for a stopped node. A command has then had all the
    /// effect that it can have.
    #[serde(default)]
    pub idle: bool,
    pub quorum: bool,
    pub cluster: String,
    pub version: u64,
    pub buckets: usize,
    /// How many backups each bucket should have.
    pub backups: usize,
    /// The length of a lease, in milliseconds.
    #[serde(default = "default_lease_millis")]
    pub lease_ms: u64,
    /// Buckets with fewer backups than they should have.
    pub unprotected: usize,
    #[serde(default)]
    pub deferred: Option<DeferredBackups>,
    pub moving: Moving,
    pub totals: Totals,
    /// Each item is counted once. Release 0.1.0 sends neither this field nor the next two.
    #[serde(default)]
    pub items: u64,
    /// The sum of the nodes' evictions.
    #[serde(default)]
    pub evictions: u64,
    /// The memory of the nodes that hold buckets, divided by the number of copies of each item.
    #[serde(default)]
    pub usable_memory: u64,
    #[serde(default)]
    pub import: Option<ImportStatus>,
    pub nodes: Vec<NodeStatus>,
    pub warnings: Vec<String>,
}

fn default_lease_millis() -> u64 {
    DEFAULT_LEASE.as_millis() as u64
}

impl ClusterStatus {
    /// Works out the totals that a node of release 0.1.0 leaves out, as far as its rows allow.
    pub fn fill_in_totals(&mut self) {
        if self.nodes.iter().any(|node| node.serving.is_some()) {
            return;
        }
        let holders = || self.nodes.iter().filter(|node| node.holds_buckets());
        let copies = holders().count().clamp(1, 1 + self.backups);
        self.usable_memory = holders().map(|node| node.memory).sum::<u64>() / copies as u64;
        self.items = self.nodes.iter().map(|node| node.primary_items).sum();
    }
}

/// Backups that wait for stopped nodes to come back, since the other nodes might have to evict to
/// hold them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeferredBackups {
    pub buckets: usize,
    /// The stopped nodes' addresses.
    pub nodes: Vec<String>,
    /// The time until the first of those nodes' grace periods ends.
    pub seconds: u64,
}

/// The moves that are under way or planned.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Moving {
    pub buckets: usize,
    /// Bytes still to be copied.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Up,
    Down,
    /// Draining or stopping.
    Draining,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub addr: String,
    pub state: NodeState,
    pub primaries: usize,
    pub backups: usize,
    /// Including the items of its backups.
    pub items: u64,
    pub primary_items: u64,
    pub bytes: u64,
    pub memory: u64,
    pub weight: f64,
    pub zone: Option<String>,
    pub voter: bool,
    pub leader: bool,
    /// The node's release. `None` if the node did not report, or if it or the node that made the
    /// status is of release 0.1.0.
    #[serde(default)]
    pub version: Option<String>,
    #[serde(default)]
    pub features: Vec<String>,
    /// Whether the node reported, and has a lease. `None` in a status made by release 0.1.0.
    #[serde(default)]
    pub serving: Option<bool>,
    /// Items evicted from the node's primaries since it started.
    #[serde(default)]
    pub evictions: u64,
    /// Requests served since the node started, counting each key of a get. `None` whenever
    /// `version` is.
    #[serde(default)]
    pub requests: Option<u64>,
}

impl NodeStatus {
    /// Whether the node reported its figures. Every node has some memory, so 0 means no report.
    pub fn has_answered(&self) -> bool {
        self.memory > 0
    }

    pub fn holds_buckets(&self) -> bool {
        self.primaries + self.backups > 0
    }
}

/// One step of what a split or a rebalance will do.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum PlannedStep {
    Place {
        bucket: Bucket,
        primary: String,
        backups: Vec<String>,
        /// How many of those nodes must be sent a copy.
        copies: usize,
    },
    Split {
        bucket: Bucket,
    },
}
