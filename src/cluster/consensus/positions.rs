//! How far each peer's journal has been seen to come. Raft is safe only if a node never forgets a vote or an entry,
//! so a journal that is behind what a peer saw of it is an old copy.

use std::collections::BTreeMap;

use openraft::raft::AppendEntriesRequest;
use openraft::{LeaderId, LogId, Vote};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Types;
use crate::placement::NodeId;

/// A journal's vote, and then the end of its log. The log can shrink, but only after the vote has risen, and never
/// below what the node has acknowledged under that vote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    vote: LeaderId<NodeId>,
    log: Option<LogId<NodeId>>,
}

impl Position {
    pub(super) fn new(vote: Vote<NodeId>, log: Option<LogId<NodeId>>) -> Self {
        Self {
            vote: vote.leader_id,
            log,
        }
    }

    /// What the sender of a request has on disk, as has a node that accepts it.
    pub(super) fn after(request: &AppendEntriesRequest<Types>) -> Self {
        Self::new(
            request.vote,
            request
                .entries
                .last()
                .map(|entry| entry.log_id)
                .or(request.prev_log_id),
        )
    }

    /// The leader or candidate that was voted for.
    pub(super) fn leader(self) -> NodeId {
        self.vote.node_id
    }

    pub(super) fn has_later_vote_than(self, other: Self) -> bool {
        self.vote > other.vote
    }
}

#[derive(Default)]
pub struct Positions(Mutex<BTreeMap<NodeId, Position>>);

impl Positions {
    pub fn note(&self, node: NodeId, position: Position) {
        let mut positions = self.0.lock();
        let known = positions.entry(node).or_default();
        *known = position.max(*known);
    }

    pub fn of(&self, node: NodeId) -> Position {
        self.0.lock().get(&node).copied().unwrap_or_default()
    }
}
