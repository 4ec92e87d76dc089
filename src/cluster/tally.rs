//! Counts over a state's buckets. They are made once, where the state is made, so that the thread that renews
//! leases can ask about a large map without going through it.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use super::state::ClusterState;
use crate::placement::NodeId;

#[derive(Debug, Default)]
pub struct Tally {
    /// Buckets with a goal.
    pub moving: usize,
    /// Buckets with fewer backups than the cluster was founded to keep.
    pub unprotected: usize,
    nodes: BTreeMap<NodeId, NodeTally>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct NodeTally {
    pub primaries: usize,
    pub backups: usize,
    /// Its primaries that have a goal.
    pub moving: usize,
    /// Its primaries that have no backup.
    pub only_copies: usize,
    /// The part of the key space that it holds.
    pub share: f64,
}

impl NodeTally {
    pub fn holds_nothing(self) -> bool {
        self.primaries + self.backups == 0
    }
}

impl Tally {
    fn new(state: &ClusterState) -> Self {
        let mut tally = Self::default();
        for (bucket, placement) in &state.buckets {
            tally.moving += usize::from(placement.goal.is_some());
            tally.unprotected += usize::from(placement.backups.len() < state.backups);
            if let Some(primary) = placement.primary {
                let node = tally.nodes.entry(primary).or_default();
                node.primaries += 1;
                node.moving += usize::from(placement.goal.is_some());
                node.only_copies += usize::from(placement.backups.is_empty());
                node.share += bucket.share();
            }
            for backup in &placement.backups {
                let node = tally.nodes.entry(backup.node).or_default();
                node.backups += 1;
                node.share += bucket.share();
            }
        }
        tally
    }

    pub fn of(&self, node: NodeId) -> NodeTally {
        self.nodes.get(&node).copied().unwrap_or_default()
    }
}

/// A state's tally, once it has been asked for. It is no part of the state's value, and a clone starts without.
#[derive(Debug, Default)]
pub(super) struct TallyCache(OnceLock<Tally>);

impl TallyCache {
    pub fn get(&self, state: &ClusterState) -> &Tally {
        self.0.get_or_init(|| Tally::new(state))
    }
}

impl Clone for TallyCache {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl PartialEq for TallyCache {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
