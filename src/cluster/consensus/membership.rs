//! Raft's own list of voters and learners. The leader keeps it in line with the members in the
//! cluster's state.

use std::collections::{BTreeMap, BTreeSet};

use openraft::{BasicNode, LogId, RaftMetrics};

use crate::placement::NodeId;

/// A node counts as caught up while it lacks at most this many of the leader's entries.
const MAX_ENTRIES_BEHIND: u64 = 8;

/// The membership as this node knew it at one moment.
#[derive(Clone, Debug, Default)]
pub struct RaftMembership {
    pub leader: Option<NodeId>,
    /// The voters and the learners.
    pub addrs: BTreeMap<NodeId, String>,
    /// While a change of voters is half done, this has both the old and the new voters.
    pub voters: BTreeSet<NodeId>,
    /// While a change of voters is half done: the new voters.
    pub next_voters: Option<BTreeSet<NodeId>>,
    /// The nodes that have nearly all of the leader's log. Only the leader knows this.
    pub caught_up: BTreeSet<NodeId>,
}

impl RaftMembership {
    pub(super) fn new(metrics: &RaftMetrics<NodeId, BasicNode>) -> Self {
        let membership = metrics.membership_config.membership();
        let is_caught_up = |matched: &Option<LogId<NodeId>>| {
            matched.is_some_and(|id| Some(id.index + MAX_ENTRIES_BEHIND) >= metrics.last_log_index)
        };
        Self {
            leader: metrics.current_leader,
            addrs: membership
                .nodes()
                .map(|(id, node)| (*id, node.addr.clone()))
                .collect(),
            voters: membership.voter_ids().collect(),
            next_voters: membership.get_joint_config().get(1).cloned(),
            caught_up: metrics
                .replication
                .iter()
                .flatten()
                .filter(|(_, matched)| is_caught_up(matched))
                .map(|(id, _)| *id)
                .collect(),
        }
    }

    pub fn is_voter(&self, node: NodeId) -> bool {
        self.voters.contains(&node)
    }

    pub fn voter_addrs(&self) -> BTreeMap<NodeId, String> {
        let voters = self.addrs.iter().filter(|(id, _)| self.is_voter(**id));
        voters.map(|(id, addr)| (*id, addr.clone())).collect()
    }

    /// Whether losing `node` would cost an election or the quorum.
    pub fn depends_on(&self, node: NodeId) -> bool {
        self.leader.is_none_or(|leader| leader == node)
            || self.next_voters.is_some()
            || (self.is_voter(node) && self.voters.len() < 3)
    }
}

/// Whether `holds` is true of more than half of `voters`.
pub fn is_majority(voters: &BTreeSet<NodeId>, holds: impl Fn(NodeId) -> bool) -> bool {
    2 * voters.iter().filter(|voter| holds(**voter)).count() > voters.len()
}
