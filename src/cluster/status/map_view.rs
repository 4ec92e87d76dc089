//! The map with each bucket's figures, as nodes send it and as `--json` prints it.

use serde::{Deserialize, Serialize};

use crate::cluster::rpc::NodeReports;
use crate::cluster::state::{ClusterState, Goal};
use crate::placement::{Bucket, NodeId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapView {
    pub version: u64,
    pub buckets: Vec<BucketView>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BucketView {
    pub bucket: Bucket,
    pub primary: Option<String>,
    pub backups: Vec<String>,
    /// The primary and backups that the bucket is moving to.
    pub moving_to: Vec<String>,
    pub pinned: bool,
    pub items: u64,
    pub bytes: u64,
    /// Requests a second.
    pub traffic: u64,
}

impl MapView {
    /// A bucket that is not in `reports` shows zeros.
    pub(in crate::cluster) fn new(state: &ClusterState, reports: &NodeReports) -> Self {
        let measured = reports.by_bucket();
        let addr = |node: NodeId| state.addr(node).to_owned();
        let buckets = state.buckets.iter().map(|(bucket, assignment)| {
            let report = measured.get(bucket);
            let load = report.map(|report| report.load).unwrap_or_default();
            let backups = assignment.backups.iter().map(|backup| backup.node);
            let moving_to = assignment.goal.iter().flat_map(Goal::nodes);
            BucketView {
                bucket: *bucket,
                primary: assignment.primary.map(addr),
                backups: backups.map(addr).collect(),
                moving_to: moving_to.map(addr).collect(),
                pinned: assignment.pinned.is_some(),
                items: report.map_or(0, |report| report.items),
                bytes: load.bytes,
                traffic: load.traffic,
            }
        });
        Self {
            version: state.version,
            buckets: buckets.collect(),
        }
    }
}
