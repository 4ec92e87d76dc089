//! The entries of the Raft log: each asks for one change to the cluster's state.

use serde::{Deserialize, Serialize};

use super::assignment::{Goal, Replica};
use super::cluster_state::ClusterState;
use super::import::ImportChange;
use super::member::{BootId, NodeProfile};
use crate::cluster::planner::Load;
use crate::net::peer::features::Features;
use crate::placement::{Bucket, Incarnation, NodeId};

/// A change as the leader appends it to the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Proposal {
    /// The leader's Unix time, in microseconds. The state machine has no other clock.
    pub stamp: u64,
    pub change: Change,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// Changes nothing. Once a barrier is applied, so is everything that earlier leaders committed.
    #[serde(rename = "mark")]
    Barrier,
    /// The first state of a new cluster.
    Found(Box<ClusterState>),
    /// Adds a member, or records a new process of a member, whose copies are therefore gone.
    #[serde(rename = "enrol")]
    Register {
        node: NodeId,
        boot: BootId,
        profile: NodeProfile,
        /// The node was a member before this start. If it has been removed since it asked to
        /// register, it must stay out.
        #[serde(default)]
        returning: bool,
        /// What the process knows. Release 0.1.0 drops this field.
        #[serde(default, skip_serializing_if = "Features::is_empty")]
        features: Features,
    },
    /// A member that is down, and has caught up with the log, starts an incarnation.
    Up {
        node: NodeId,
        /// The map version at which the member went down or registered.
        since: u64,
        /// Buckets to move to the member and pin there (`--take`).
        take: Vec<Bucket>,
    },
    /// A member's lease ran out, or the member gave it up.
    Down {
        node: NodeId,
        #[serde(rename = "tenure")]
        incarnation: Incarnation,
    },
    /// A member's process is about to exit, so its primaries must be handed over.
    Stop {
        node: NodeId,
        #[serde(rename = "tenure")]
        incarnation: Incarnation,
    },
    EndProbation {
        node: NodeId,
        #[serde(rename = "tenure")]
        incarnation: Incarnation,
    },
    Progress {
        node: NodeId,
        #[serde(rename = "tenure")]
        incarnation: Incarnation,
        events: Vec<Progress>,
    },
    /// Starts moves that the planner worked out from the state of this epoch.
    Plan {
        epoch: u64,
        goals: Vec<(Bucket, Goal)>,
    },
    Split(Vec<Bucket>),
    /// Records the measurements that the planner balances by.
    #[serde(rename = "weigh")]
    SetLoads(Vec<(Bucket, Load)>),
    /// Makes `node` the bucket's primary, and pins the bucket there.
    Move {
        bucket: Bucket,
        node: NodeId,
    },
    /// Unpins one bucket, or all.
    Unpin(Option<Bucket>),
    #[serde(rename = "weight")]
    SetWeight {
        node: NodeId,
        weight: f64,
    },
    Drain(NodeId),
    Remove(NodeId),
    /// Only for a cluster whose members all list the feature.
    Import(ImportChange),
    /// Only for a cluster whose members all list the feature.
    SetLease {
        millis: u64,
        /// The processes that were found to list it.
        members: Vec<(NodeId, BootId)>,
    },
    /// Every lease from before the setting of this map version has run out.
    EndEarlierLeases {
        since: u64,
    },
}

impl Change {
    /// Roughly how many buckets the change names, which is what its size grows with.
    pub fn buckets_named(&self) -> usize {
        match self {
            Self::Found(state) => state.buckets.len(),
            Self::Progress { events, .. } => events.len(),
            Self::Plan { goals, .. } => goals.len(),
            Self::Up { take: buckets, .. } | Self::Split(buckets) => buckets.len(),
            Self::SetLoads(loads) => loads.len(),
            _ => 1,
        }
    }

    /// Whether release 0.1.0 cannot apply the change.
    pub fn uses_feature(&self) -> bool {
        match self {
            Self::Found(state) => !state.features.is_empty(),
            change => matches!(
                change,
                Self::Import(_) | Self::SetLease { .. } | Self::EndEarlierLeases { .. }
            ),
        }
    }

    /// Whether the leader must plan again after the change. Only the plan's own steps, their
    /// completion, and an import leave a plan valid.
    pub(super) fn invalidates_plan(&self) -> bool {
        match self {
            Self::Plan { .. } | Self::Import(_) => false,
            Self::Progress { events, .. } => events
                .iter()
                .any(|event| matches!(event, Progress::Unreachable(_))),
            _ => true,
        }
    }
}

/// What a primary reports about its buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    /// The incoming replica now has the whole bucket.
    Filled { bucket: Bucket, replica: Replica },
    /// The primary has stopped serving the bucket for a handover, and every backup has caught up.
    #[serde(rename = "yielded")]
    ReadyForHandover { bucket: Bucket, handover: u64 },
    /// The primary's stream to this node is stuck, so the node cannot remain one of its backups.
    Unreachable(NodeId),
}
