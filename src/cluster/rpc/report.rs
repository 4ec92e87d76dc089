//! A node's figures about itself, and collecting them from every member. The status, the warnings
//! and the leader's plans are made from these reports.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::call::Call;
use super::client::ControlClient;
use crate::cluster::absence::AbsenceReport;
use crate::cluster::planner::Load;
use crate::cluster::state::{Assignment, BootId, ClusterState};
use crate::net::peer::features::Feature;
use crate::net::peer::handshake::Hello;
use crate::placement::{Bucket, NodeId};

const REPORT_TIMEOUT: Duration = Duration::from_millis(500);

pub type BucketLoads = BTreeMap<Bucket, Load>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeReport {
    pub boot: BootId,
    /// The map version that the node acts on.
    pub version: u64,
    pub leased: bool,
    /// Including the items of its backups.
    pub items: u64,
    pub primary_items: u64,
    pub bytes: u64,
    pub memory: u64,
    /// Fills, handovers and splits that the node is still working on.
    #[serde(rename = "chores")]
    pub background_tasks: usize,
    /// The warning that two clusters share addresses.
    pub warning: Option<String>,
    /// Release 0.1.0 sends none of the fields from here to `absences`.
    pub warnings: Vec<String>,
    pub max_item: Option<u64>,
    /// In microseconds.
    pub system_time: Option<u64>,
    pub release: Option<String>,
    pub features: Vec<String>,
    /// Items evicted from the node's primaries since it started.
    pub evictions: u64,
    /// Requests served since the node started.
    pub requests: Option<u64>,
    /// The stopped members that the node has timed.
    pub absences: Vec<AbsenceReport>,
    /// The node's primaries, if the caller asked for them.
    pub buckets: Vec<BucketReport>,
}

impl NodeReport {
    pub fn has_feature(&self, feature: Feature) -> bool {
        feature.is_in(&self.features)
    }
}

/// A primary's figures for one bucket.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BucketReport {
    pub bucket: Bucket,
    pub items: u64,
    pub load: Load,
    /// Bytes sent so far to a new backup.
    pub copied: u64,
}

/// Why a feature that every member needs cannot be used yet.
#[derive(Debug, thiserror::Error)]
pub enum MissingFeature {
    #[error("{} needs a later release on every member; upgrade {} first", .0.purpose(), .1.join(", "))]
    NeedsUpgrade(Feature, Vec<String>),
    #[error(
        "{} needs to hear from every member, and {} did not answer; start it, or take it out with \
         `hashmask cluster forget`",
        .0.purpose(),
        .1.join(", ")
    )]
    Silent(Feature, Vec<String>),
}

/// The reports of the members that answered.
#[derive(Default)]
pub struct NodeReports(BTreeMap<NodeId, NodeReport>);

impl NodeReports {
    /// Asks every member that is up. Members that do not answer in time are left out.
    pub async fn collect(client: &ControlClient, state: &ClusterState, with_buckets: bool) -> Self {
        let call = &Call::Report { with_buckets };
        let mut calls = Vec::new();
        for (id, member) in state.up_members() {
            let hello = Hello::to(Some(state.cluster), Some(id));
            let addr = &member.profile.addr;
            calls.push(async move {
                let report = client.call(addr, hello, call, REPORT_TIMEOUT).await.ok()?;
                Some((id, report))
            });
        }
        Self(join_all(calls).await.into_iter().flatten().collect())
    }

    /// Checks that the latest process of every member has reported, and lists `feature`.
    pub fn require_feature(
        &self,
        state: &ClusterState,
        feature: Feature,
    ) -> Result<(), MissingFeature> {
        let mut silent = Vec::new();
        let mut older = Vec::new();
        for (id, member) in &state.members {
            let addr = member.profile.addr.clone();
            match self.get(*id).filter(|report| report.boot == member.boot) {
                None => silent.push(addr),
                Some(report) if !report.has_feature(feature) => older.push(addr),
                Some(_) => {}
            }
        }
        if !older.is_empty() {
            Err(MissingFeature::NeedsUpgrade(feature, older))
        } else if !silent.is_empty() {
            Err(MissingFeature::Silent(feature, silent))
        } else {
            Ok(())
        }
    }

    pub fn get(&self, node: NodeId) -> Option<&NodeReport> {
        self.0.get(&node)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, &NodeReport)> {
        self.0.iter().map(|(id, report)| (*id, report))
    }

    pub fn values(&self) -> impl Iterator<Item = &NodeReport> {
        self.0.values()
    }

    fn buckets(&self) -> impl Iterator<Item = &BucketReport> {
        self.values().flat_map(|report| &report.buckets)
    }

    pub fn by_bucket(&self) -> BTreeMap<Bucket, &BucketReport> {
        self.buckets()
            .map(|report| (report.bucket, report))
            .collect()
    }

    /// Each bucket's load, or `None` unless every bucket of `state` was reported.
    pub fn loads(&self, state: &ClusterState) -> Option<BucketLoads> {
        let loads: BucketLoads = self
            .buckets()
            .map(|report| (report.bucket, report.load))
            .collect();
        let mut buckets = state.buckets.keys();
        let is_complete = buckets.all(|bucket| loads.contains_key(bucket));
        is_complete.then_some(loads)
    }

    /// A bucket's size, on the assumption that its primary's bytes are spread evenly over the key
    /// space that the primary holds. `None` if the primary did not report.
    pub fn estimate_bytes(
        &self,
        state: &ClusterState,
        bucket: Bucket,
        assignment: &Assignment,
    ) -> Option<f64> {
        let primary = assignment.primary?;
        let bytes = self.get(primary)?.bytes as f64;
        Some(bytes * bucket.share() / state.counts().of(primary).share)
    }
}
