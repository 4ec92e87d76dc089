//! Estimates whether nodes can take new copies without evicting.

use std::collections::BTreeMap;

use crate::cluster::rpc::NodeReports;
use crate::cluster::state::{ClusterState, Goal};
use crate::placement::{Bucket, NodeId};

/// The fraction of its memory that a node may end up using. The rest is a margin for buckets that
/// are larger than their share of the key space suggests, and for what is written meanwhile.
const MAX_FULLNESS: f64 = 0.8;

/// Whether every node certainly has memory for what `goals` and the moves under way would copy to
/// it. That is not certain if the node or the copy's source has not reported. Copies that a node
/// would drop are not subtracted, since they may be dropped last.
pub fn has_memory_for(
    state: &ClusterState,
    reports: &NodeReports,
    goals: &[(Bucket, Goal)],
) -> bool {
    let planned = goals.iter().map(|(bucket, goal)| (bucket, goal));
    let mut incoming_bytes: BTreeMap<NodeId, f64> = BTreeMap::new();
    for (bucket, goal) in state.goals().chain(planned) {
        let assignment = &state.buckets[bucket];
        for node in assignment.missing_copies(goal) {
            let Some(bytes) = reports.estimate_bytes(state, *bucket, assignment) else {
                return false;
            };
            *incoming_bytes.entry(node).or_default() += bytes;
        }
    }
    incoming_bytes.into_iter().all(|(node, bytes)| {
        reports.get(node).is_some_and(|report| {
            report.bytes as f64 + bytes <= MAX_FULLNESS * report.memory as f64
        })
    })
}
