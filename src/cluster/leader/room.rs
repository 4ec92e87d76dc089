//! Estimates whether nodes can take new copies without evicting.

use std::collections::BTreeMap;

use crate::cluster::state::{ClusterState, Goal};
use crate::cluster::status::{Reports, estimate_bytes};
use crate::placement::{Bucket, NodeId};

/// A node plainly has room if it ends up no fuller than this. The rest is for buckets that are larger than their
/// share of the key space suggests, and for what is written meanwhile.
const MAX_FULLNESS: f64 = 0.8;

pub(super) struct Room<'a> {
    state: &'a ClusterState,
    reports: &'a Reports,
}

impl<'a> Room<'a> {
    pub fn new(state: &'a ClusterState, reports: &'a Reports) -> Self {
        Self { state, reports }
    }

    /// Whether every node can take what `goals` and the moves under way would copy to it. That is not known of a
    /// node that has not reported, or whose source has not. Copies that a node would drop are not counted, since
    /// they may go last.
    pub fn suffices_for(&self, goals: &[(Bucket, Goal)]) -> bool {
        let started = self
            .state
            .buckets
            .iter()
            .filter_map(|(bucket, placement)| Some((bucket, placement.goal.as_ref()?)));
        let mut arriving: BTreeMap<NodeId, f64> = BTreeMap::new();
        for (bucket, goal) in started.chain(goals.iter().map(|(bucket, goal)| (bucket, goal))) {
            let placement = &self.state.buckets[bucket];
            for node in goal.nodes().filter(|node| !placement.is_held_by(*node)) {
                let Some(bytes) = estimate_bytes(self.state, self.reports, *bucket, placement)
                else {
                    return false;
                };
                *arriving.entry(node).or_default() += bytes;
            }
        }
        arriving.iter().all(|(node, bytes)| {
            let report = self.reports.get(node);
            report.is_some_and(|report| {
                report.bytes as f64 + bytes <= MAX_FULLNESS * report.memory as f64
            })
        })
    }
}
