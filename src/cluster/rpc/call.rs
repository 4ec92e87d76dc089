//! What can be asked on a control connection. Each call's comment names the type of its answer.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::import::{ImportCall, ImportCommand};
use super::lease::LeaseRequest;
use super::listing::PageRequest;
use super::raft::{JournalPosition, RaftMessage};
use crate::cluster::absence::AbsenceReport;
use crate::cluster::state::{BootId, Change, Sockets};
use crate::net::peer::message::Encoded;
use crate::placement::{Bucket, ClusterId, Map, NodeId};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Call {
    /// Asks who the callee is. Answer: [`NodeInfo`].
    Introduce,
    Raft(RaftMessage),
    /// A starting member asks what the callee has seen of it. Answer: [`PeerHistory`], or null if
    /// the callee has not started Raft.
    #[serde(rename = "recall")]
    History {
        node: NodeId,
    },
    /// To the leader. Answer: `Grant`.
    Lease(LeaseRequest),
    /// To the leader, from a member about itself. Answer: `Verdict`.
    Propose(Change),
    /// Answer: `NodeReport`.
    Report {
        with_buckets: bool,
    },
    /// Answer: [`MapReply`].
    #[serde(rename = "chart")]
    FetchMap {
        /// The cluster and version of the caller's map.
        have: Option<(ClusterId, u64)>,
        /// Hold the answer for up to a second, or until there is a newer map.
        wait: bool,
        /// The caller's limit on an item's size. The callee warns if its own limit differs.
        #[serde(default)]
        max_item: Option<u64>,
    },
    /// Answer: the buckets that were flushed, which are those within `buckets` that the callee
    /// serves.
    Flush {
        buckets: Vec<Bucket>,
        delay: i32,
        /// The callee does nothing once its clock is past this time, so that a flush that the
        /// caller gave up on cannot take effect among later writes.
        not_after: u64,
    },
    /// Answer: memcached's statistics, as pairs of name and number.
    Stats,
    /// Answer: the callee's hottest keys, as a list of `HotKey`.
    Hot,
    /// An operator's command. Any node takes it, and forwards it to the leader.
    #[serde(rename = "order")]
    Admin {
        order: AdminCommand,
        forwarded: bool,
    },
    Import(ImportCall),
    /// Needs `Feature::Listing`. Answer: `PageAnswer`.
    ListKeys(PageRequest),
    /// A long [`Self::Raft`] message that was encoded on another thread. It is only ever sent: the
    /// callee reads it as `Raft`.
    #[serde(rename(serialize = "raft"), skip_deserializing)]
    EncodedRaft(Encoded),
}

impl Call {
    /// Whether the call can take long, and does no harm if it is left unfinished. Such work is
    /// cancelled if the caller disconnects.
    pub fn is_query(&self) -> bool {
        match self {
            Self::Report { .. } | Self::Stats | Self::Import(_) | Self::ListKeys(_) => true,
            Self::Admin { order, .. } => order.is_read_only(),
            _ => false,
        }
    }
}

/// What an operator can ask for. Nodes are named by address. The answer is a list of `PlannedStep`
/// unless the comment names another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AdminCommand {
    /// Answer: `ClusterStatus`.
    Status,
    /// Answer: `MapView`.
    Map,
    Move {
        bucket: Bucket,
        node: String,
    },
    Split(Bucket),
    /// Splits every bucket whose primary is this node.
    SplitNode(String),
    /// Unpins one bucket, or all.
    Unpin(Option<Bucket>),
    Weight {
        node: String,
        weight: f64,
    },
    Rebalance {
        dry_run: bool,
    },
    Drain(String),
    /// Removes a member that is down.
    Forget(String),
    /// Makes the callee the only member of a new cluster, after the quorum was lost for good.
    Recover,
    /// Answer: a list of warnings.
    Import(ImportCommand),
    SetLease {
        millis: u64,
    },
}

impl AdminCommand {
    /// Whether the command changes nothing, and so is safe to send again.
    pub fn is_read_only(&self) -> bool {
        matches!(self, Self::Status | Self::Map)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeInfo {
    pub node: NodeId,
    pub addr: String,
    pub cluster: Option<ClusterId>,
    /// While the callee has no cluster, the node that it agrees to have found one.
    #[serde(default)]
    pub founder: Option<NodeId>,
    /// The callee's clock, in microseconds.
    pub clock: u64,
    /// Where the members are, as far as the callee knows.
    #[serde(default)]
    pub sockets: Sockets,
}

/// What the callee has seen of a starting member. The member compares this with its own journal,
/// to find out whether its state directory is an old copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerHistory {
    /// The callee.
    pub node: NodeId,
    /// The callee's process.
    pub boot: BootId,
    /// The caller's latest process that reached the callee's log.
    pub known_boot: BootId,
    /// How far the callee has seen the caller's journal come.
    pub position: JournalPosition,
    pub voters: BTreeMap<NodeId, String>,
    /// Passed on so that the timing of an absence survives a rolling restart of all other nodes.
    pub absences: Vec<AbsenceReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapReply {
    pub cluster: ClusterId,
    /// Whether the callee has a lease, and so a quorum behind it.
    pub leased: bool,
    #[serde(default)]
    pub max_item: Option<u64>,
    /// `None` if the caller's map is up to date.
    pub map: Option<Map>,
}
