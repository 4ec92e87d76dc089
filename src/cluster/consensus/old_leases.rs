//! Tells a new leader how long ago its predecessors can last have granted a lease.
//!
//! A leader grants a lease only after a quorum has answered it, later than the request. One node of
//! that quorum is among the voters that elect the next leader. So every old lease was asked for
//! before one of those voters last heard from a leader, and each says with its vote when that was.

use std::time::Duration;

use openraft::raft::VoteResponse;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::placement::NodeId;
use crate::runtime::clock::{self, Moment};

/// The answer to a request for a vote.
#[derive(Serialize, Deserialize)]
pub struct Ballot {
    #[serde(flatten)]
    pub response: VoteResponse<NodeId>,
    /// How long ago the voter was last part of a leader's quorum. Release 0.1.0 does not say, which
    /// counts as just now.
    #[serde(default)]
    silent_micros: u64,
}

/// The leader before this one.
#[derive(Clone, Copy)]
pub struct Predecessor {
    pub node: NodeId,
    /// No earlier leader's lease was asked for after this.
    pub asked_by: Moment,
}

pub struct OldLeases {
    /// When this node may last have been part of a leader's quorum.
    own_contact: Mutex<Moment>,
    /// The latest such time of any node that has voted for this one.
    voters_contact: Mutex<Moment>,
    /// The leader that this node last heard from, unless it has led since.
    last_leader: Mutex<Option<NodeId>>,
}

impl OldLeases {
    /// An earlier process of this node may have answered a leader until just now.
    pub fn new() -> Self {
        Self {
            own_contact: Mutex::new(clock::now()),
            voters_contact: Mutex::default(),
            last_leader: Mutex::default(),
        }
    }

    /// Must come before this node answers a `leader`, or with `None` checks its own quorum.
    pub fn note_quorum_check(&self, leader: Option<NodeId>) {
        *self.last_leader.lock() = leader;
        *self.own_contact.lock() = clock::now();
    }

    /// Must come after the vote, from when this node answers no earlier leader.
    pub fn ballot(&self, response: VoteResponse<NodeId>) -> Ballot {
        Ballot {
            response,
            silent_micros: self.own_contact.lock().elapsed().as_micros() as u64,
        }
    }

    /// For a vote that this node has just been granted.
    pub fn count_vote(&self, ballot: &Ballot) {
        let silence = Duration::from_micros(ballot.silent_micros);
        // The voter's clock may run faster than this one.
        let silence = (silence - silence / 30).as_micros() as u64;
        let contact = Moment(clock::now().0.saturating_sub(silence));
        let mut latest = self.voters_contact.lock();
        *latest = contact.max(*latest);
    }

    /// For a node that has just been elected. `None` if it has heard from no other leader.
    pub fn predecessor(&self) -> Option<Predecessor> {
        let node = (*self.last_leader.lock())?;
        let asked_by = (*self.own_contact.lock()).max(*self.voters_contact.lock());
        #[cfg(test)]
        let asked_by =
            if crate::simulation::has_fault(crate::simulation::PlantedFault::ForgetOldLeases) {
                Moment::default()
            } else {
                asked_by
            };
        Some(Predecessor { node, asked_by })
    }
}

#[cfg(test)]
mod tests {
    use openraft::Vote;

    use super::*;

    #[test]
    fn a_vote_passes_between_releases_in_both_directions() {
        let response = VoteResponse::new(Vote::new(3, NodeId(7)), None, true);
        let old = serde_json::to_string(&response).unwrap();
        let ballot: Ballot = serde_json::from_str(&old).unwrap();
        assert_eq!((&ballot.response, ballot.silent_micros), (&response, 0));
        let new = serde_json::to_string(&ballot).unwrap();
        let read: VoteResponse<NodeId> = serde_json::from_str(&new).unwrap();
        assert_eq!(read, response);
    }
}
