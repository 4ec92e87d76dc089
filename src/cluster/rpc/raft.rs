//! Raft's messages, and the types that they and the journal are made of. Only `consensus` looks
//! inside them.

use std::sync::Arc;

use openraft::raft::{AppendEntriesRequest, VoteRequest};
use openraft::{BasicNode, EntryPayload, LeaderId, LogId, Snapshot, SnapshotMeta, Vote};
use serde::{Deserialize, Serialize};

use super::raft_runtime::RaftRuntime;
use crate::cluster::state::{ClusterState, Proposal, Verdict};
use crate::placement::NodeId;

openraft::declare_raft_types!(
    pub RaftTypes:
        D = Arc<Proposal>,
        R = Verdict,
        NodeId = NodeId,
        Node = BasicNode,
        Entry = RaftEntry,
        SnapshotData = Arc<ClusterState>,
        AsyncRuntime = RaftRuntime,
);

pub type RaftEntry = openraft::Entry<RaftTypes>;

/// Whether encoding or freeing these entries is too much work for the control thread.
pub fn are_large<'a>(entries: impl IntoIterator<Item = &'a RaftEntry>) -> bool {
    let buckets_named = entries.into_iter().map(|entry| match &entry.payload {
        EntryPayload::Normal(proposal) => proposal.change.buckets_named(),
        _ => 0,
    });
    buckets_named.sum::<usize>() > ClusterState::LARGE
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RaftMessage {
    Append(AppendEntriesRequest<RaftTypes>),
    Vote(VoteRequest<NodeId>),
    Snapshot(Vote<NodeId>, StateSnapshot),
    /// Asks whether the callee would vote for a node whose log ends here. Answer: `bool`.
    #[serde(rename = "canvass")]
    PreVote(Option<LogId<NodeId>>),
    /// The leader wants the callee to start an election, and so take its place.
    Campaign,
}

impl RaftMessage {
    /// Whether encoding the message is too much work for the control thread.
    pub fn is_large(&self) -> bool {
        match self {
            Self::Append(request) => are_large(&request.entries),
            Self::Snapshot(_, snapshot) => snapshot.state.is_large(),
            Self::Vote(_) | Self::PreVote(_) | Self::Campaign => false,
        }
    }
}

/// The cluster's state, and the last log entry that went into it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StateSnapshot {
    pub meta: SnapshotMeta<NodeId, BasicNode>,
    pub state: Arc<ClusterState>,
}

impl From<StateSnapshot> for Snapshot<RaftTypes> {
    fn from(snapshot: StateSnapshot) -> Self {
        Self {
            meta: snapshot.meta,
            snapshot: Box::new(snapshot.state),
        }
    }
}

/// How far a node's journal has come. Positions are ordered by vote, and then by the end of the
/// log.
///
/// A log can shrink, but only after the vote has risen, and never below what the node has
/// acknowledged under that vote. So a journal is never behind a position that a peer has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JournalPosition {
    vote: LeaderId<NodeId>,
    log: Option<LogId<NodeId>>,
}

impl JournalPosition {
    pub fn new(vote: Vote<NodeId>, log: Option<LogId<NodeId>>) -> Self {
        Self {
            vote: vote.leader_id,
            log,
        }
    }

    /// What the sender of `request` has on disk, as does any node that accepts the request.
    pub fn after(request: &AppendEntriesRequest<RaftTypes>) -> Self {
        let last_entry = request.entries.last().map(|entry| entry.log_id);
        Self::new(request.vote, last_entry.or(request.prev_log_id))
    }

    /// The leader or candidate that the vote is for.
    pub fn voted_for(self) -> NodeId {
        self.vote.node_id
    }

    pub fn has_later_vote_than(self, other: Self) -> bool {
        self.vote > other.vote
    }
}
