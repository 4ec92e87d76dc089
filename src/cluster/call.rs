//! What can be asked on a control connection, and the answers. Each call's answer is named beside it.

use serde::{Deserialize, Serialize};

use super::absence::AbsenceReport;
use super::addresses::Sockets;
use super::change::Change;
use super::consensus::Message;
use super::planner::Load;
use super::state::NodeProfile;
use crate::net::peer::message::Encoded;
use crate::placement::{Bucket, ClusterId, Map, NodeId};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Call {
    /// [`NodeInfo`]
    Introduce,
    Raft(Message),
    /// From a member that is starting, about itself: a `Recollection`, or null from a node that is not in Raft yet.
    Recall {
        node: NodeId,
    },
    /// To the leader: [`Grant`].
    Lease(LeaseRequest),
    /// To the leader, from a member about itself: a `Verdict`.
    Propose(Change),
    /// [`NodeReport`]
    Report {
        with_buckets: bool,
    },
    /// [`MapReply`]. With `wait`, the answer is held for up to a second or until there is news.
    #[serde(rename = "chart")]
    FetchMap {
        have: Option<(ClusterId, u64)>,
        wait: bool,
        /// The caller's limit on an item, for the callee to warn if its own differs.
        #[serde(default)]
        max_item: Option<u64>,
    },
    /// The buckets that were flushed: those within `buckets` that the callee serves. It does nothing once
    /// its clock is past `not_after`, so that a flush that was given up on cannot land among later writes.
    Flush {
        buckets: Vec<Bucket>,
        delay: i32,
        not_after: u64,
    },
    /// memcached's statistics, as pairs of name and number.
    Stats,
    /// The callee's hottest keys, as a list of `HotKey`.
    Hot,
    /// An operator's request, which any node passes to the leader.
    #[serde(rename = "order")]
    Admin {
        order: AdminCommand,
        forwarded: bool,
    },
    /// A long `Raft` message, which was encoded on another thread.
    #[serde(rename(serialize = "raft"), skip_deserializing)]
    EncodedRaft(Encoded),
}

impl Call {
    /// Whether it costs work that grows with the map, and serves only its caller.
    pub(super) fn is_query(&self) -> bool {
        matches!(
            self,
            Self::Report { .. }
                | Self::Stats
                | Self::Admin {
                    order: AdminCommand::Status | AdminCommand::Map,
                    ..
                }
        )
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum CallFailure {
    /// Carries the leader's address, if known.
    #[error("the cluster has no leader just now")]
    NotLeader(Option<String>),
    #[error("{0}")]
    Refused(String),
}

impl From<String> for CallFailure {
    fn from(reason: String) -> Self {
        Self::Refused(reason)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeInfo {
    pub node: NodeId,
    pub addr: String,
    pub cluster: Option<ClusterId>,
    /// Its clock, in microseconds.
    pub clock: u64,
    /// Where the members are, as far as it knows.
    #[serde(default)]
    pub sockets: Sockets,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaseRequest {
    pub node: NodeId,
    pub boot: u64,
    /// The start before this one, by its state directory. Release 0.1.0 does not send it.
    #[serde(default)]
    pub last_boot: Option<u64>,
    pub profile: NodeProfile,
    /// The newest map version that it acts on.
    pub applied: u64,
    /// It has never been a member, so the leader's not knowing it does not mean that it was removed.
    pub is_new: bool,
    /// No leader has lately been able to connect to it, so proxies and primaries are unlikely to.
    pub is_unreached: bool,
    /// It has committed entries that it is still applying, so its lag is not for want of the log.
    #[serde(default)]
    pub is_applying: bool,
    pub take: Vec<Bucket>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grant {
    /// Good from when it was asked for, once the node is in this incarnation, which it is by this map version.
    Lease {
        #[serde(rename = "tenure")]
        incarnation: u64,
        version: u64,
        /// To a node that is stopping: the other voters have yet to show that they are a quorum without it.
        #[serde(default)]
        is_needed: bool,
    },
    /// Ask again once this map version is applied.
    CatchUp(u64),
    /// Ask again later.
    NotYet(String),
    /// It cannot join as it asks to.
    Never(String),
    Removed,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeReport {
    pub boot: u64,
    pub version: u64,
    pub leased: bool,
    /// With backups.
    pub items: u64,
    pub primary_items: u64,
    pub bytes: u64,
    pub memory: u64,
    /// Copies, handovers and splits that it is still working on.
    #[serde(rename = "chores")]
    pub background_tasks: usize,
    pub warning: Option<String>,
    /// Release 0.1.0 sends none of the fields from here to `absences`.
    pub warnings: Vec<String>,
    pub max_item: Option<u64>,
    /// In microseconds.
    pub system_time: Option<u64>,
    pub release: Option<String>,
    pub features: Vec<String>,
    /// From its primaries, since it started.
    pub evictions: u64,
    /// Those that it has served since it started.
    pub requests: Option<u64>,
    /// The stopped nodes that it has timed.
    pub absences: Vec<AbsenceReport>,
    pub buckets: Vec<BucketReport>,
}

/// From a bucket's primary.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BucketReport {
    pub bucket: Bucket,
    pub items: u64,
    pub load: Load,
    /// Bytes sent so far to a new backup.
    pub copied: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapReply {
    pub cluster: ClusterId,
    /// Whether the callee has a lease, and so a quorum behind it.
    pub leased: bool,
    #[serde(default)]
    pub max_item: Option<u64>,
    /// Left out unless it is news to the caller.
    pub map: Option<Map>,
}

/// Nodes are named by address. The answer is a list of `PlannedStep` unless another is named.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AdminCommand {
    /// `Status`
    Status,
    /// `MapView`
    Map,
    Move {
        bucket: Bucket,
        node: String,
    },
    Split(Bucket),
    SplitNode(String),
    /// One bucket, or all.
    Unpin(Option<Bucket>),
    Weight {
        node: String,
        weight: f64,
    },
    Rebalance {
        dry_run: bool,
    },
    Drain(String),
    Forget(String),
    Recover,
}
