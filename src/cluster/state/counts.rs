//! Sums over a state's buckets. They are computed once, on the thread that made the state, so that
//! the control thread can ask about a large map without walking it.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use super::assignment::Assignment;
use crate::placement::{Bucket, NodeId};

#[derive(Debug, Default)]
pub struct BucketCounts {
    /// Buckets with a goal.
    pub moving: usize,
    /// Buckets with fewer backups than the cluster was founded to keep.
    pub under_replicated: usize,
    nodes: BTreeMap<NodeId, NodeBucketCounts>,
}

/// The buckets that one node holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct NodeBucketCounts {
    pub primaries: usize,
    pub backups: usize,
    /// The node's primaries that have a goal.
    pub moving: usize,
    /// The node's primaries that have no backup.
    pub only_copies: usize,
    /// The fraction of the key space that the node holds, as primary or as backup.
    pub share: f64,
}

impl NodeBucketCounts {
    pub fn holds_nothing(self) -> bool {
        self.primaries + self.backups == 0
    }
}

impl BucketCounts {
    pub(super) fn new(buckets: &BTreeMap<Bucket, Assignment>, wanted_backups: usize) -> Self {
        let mut counts = Self::default();
        for (bucket, assignment) in buckets {
            counts.moving += usize::from(assignment.goal.is_some());
            counts.under_replicated += usize::from(assignment.backups.len() < wanted_backups);
            if let Some(primary) = assignment.primary {
                let node = counts.nodes.entry(primary).or_default();
                node.primaries += 1;
                node.moving += usize::from(assignment.goal.is_some());
                node.only_copies += usize::from(assignment.backups.is_empty());
                node.share += bucket.share();
            }
            for backup in &assignment.backups {
                let node = counts.nodes.entry(backup.node).or_default();
                node.backups += 1;
                node.share += bucket.share();
            }
        }
        counts
    }

    pub fn of(&self, node: NodeId) -> NodeBucketCounts {
        self.nodes.get(&node).copied().unwrap_or_default()
    }
}

/// A state's counts, once they have been asked for. The cache is no part of the state's value: all
/// caches are equal, and a clone starts empty.
#[derive(Debug, Default)]
pub(super) struct CountsCache(OnceLock<BucketCounts>);

impl CountsCache {
    pub fn get_or_init(&self, count: impl FnOnce() -> BucketCounts) -> &BucketCounts {
        self.0.get_or_init(count)
    }
}

impl Clone for CountsCache {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl PartialEq for CountsCache {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
