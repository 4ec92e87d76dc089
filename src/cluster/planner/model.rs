//! The planner's input and output.

use serde::{Deserialize, Serialize};

use crate::placement::Bucket;

/// A position in the list of nodes that the planner is given.
pub type NodeIndex = usize;
/// A position in the list of holdings that the planner is given.
pub type BucketIndex = usize;

/// A live node.
#[derive(Clone, Debug, PartialEq)]
pub struct PlannerNode {
    /// A node of weight 0 (a witness, or a draining node) ends up holding nothing.
    pub weight: f64,
    /// A node without a zone is a zone of its own.
    pub zone: Option<String>,
    /// A cordoned node keeps what it holds, and is given no new copy and no primary role.
    pub cordoned: bool,
}

/// A bucket and its holders: the nodes that have a copy of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Holding {
    pub bucket: Bucket,
    pub primary: NodeIndex,
    pub backups: Vec<NodeIndex>,
    /// The primary stays, unless its node has no weight.
    pub pinned: bool,
    /// A step is in progress. The holders show where that step will end, and the bucket gets no new
    /// step.
    pub busy: bool,
    /// When no bucket has a load, buckets count by their share of the key space.
    pub load: Option<Load>,
}

/// A bucket's measured load. The fields' names are on the wire and on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Load {
    /// Counts on every holder.
    pub bytes: u64,
    /// Requests a second. Counts on the primary.
    pub traffic: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PlanStep {
    /// A bucket's final holders. Each new holder costs a copy; a swap of roles is free.
    Place {
        bucket: Bucket,
        primary: NodeIndex,
        backups: Vec<NodeIndex>,
    },
    Split(Bucket),
}
