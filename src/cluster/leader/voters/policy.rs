//! Chooses the voters, and the next change to Raft's membership. These functions are pure.

use std::collections::{BTreeMap, BTreeSet};

use crate::cluster::consensus::{RaftMembership, is_majority};
use crate::cluster::state::{ClusterState, Intent, Member};
use crate::placement::NodeId;

/// The numbers of voters that a cluster can have, the best first.
const VOTER_COUNTS: [usize; 3] = [5, 3, 1];

#[derive(Debug, PartialEq)]
pub enum MembershipStep {
    /// Adds learners, or corrects addresses.
    SetAddrs(BTreeMap<NodeId, String>),
    SetVoters(BTreeSet<NodeId>),
    RemoveLearners(BTreeSet<NodeId>),
    TransferLeadership(NodeId),
    /// Removes a draining member from the state, once it has no bucket and no vote.
    RemoveDrained(NodeId),
}

/// `None` if the membership is as it should be.
pub fn next_step(
    state: &ClusterState,
    membership: &RaftMembership,
    leader: NodeId,
) -> Option<MembershipStep> {
    let new_addrs = addrs_to_set(state, membership);
    if !new_addrs.is_empty() {
        return Some(MembershipStep::SetAddrs(new_addrs));
    }
    if let Some(next_voters) = &membership.next_voters {
        // Finishing a change needs only the new voters, and the old voters may have gone.
        return Some(MembershipStep::SetVoters(next_voters.clone()));
    }
    let voters = best_voters(state, membership, leader);
    // A stopping leader reduces the voters before it transfers its leadership, since the successor
    // may be of a release that never reduces them.
    if voters.len() < membership.voters.len() && is_stopping(state, leader) {
        return Some(MembershipStep::SetVoters(voters));
    }
    let is_leaving = member_is(state, leader, |member| member.intent != Intent::Stay);
    if (is_leaving || !membership.is_voter(leader))
        && let Some(successor) = successor(state, membership, leader)
    {
        return Some(MembershipStep::TransferLeadership(successor));
    }
    if voters != membership.voters {
        return Some(MembershipStep::SetVoters(voters));
    }
    let is_removable = |node: &NodeId| *node != leader && !membership.is_voter(*node);
    let learners = membership.addrs.keys().copied().filter(is_removable);
    let former_members: BTreeSet<NodeId> = learners
        .filter(|node| !state.members.contains_key(node))
        .collect();
    if !former_members.is_empty() {
        return Some(MembershipStep::RemoveLearners(former_members));
    }
    let mut removable = state.members.keys().copied().filter(is_removable);
    removable
        .find(|node| is_draining(state, *node) && state.counts().of(*node).holds_nothing())
        .map(MembershipStep::RemoveDrained)
}

/// A voter that is fit to lead next.
pub fn successor(
    state: &ClusterState,
    membership: &RaftMembership,
    leader: NodeId,
) -> Option<NodeId> {
    membership.voters.iter().copied().find(|voter| {
        *voter != leader && is_healthy(state, *voter) && membership.caught_up.contains(voter)
    })
}

/// Whether the voters keep their quorum when `node` exits. The state shows a crash only once a
/// lease has run out, so `is_alive` gives fresher news of the voters that the state shows as up.
pub fn can_spare(
    state: &ClusterState,
    membership: &RaftMembership,
    node: NodeId,
    is_alive: impl Fn(NodeId) -> bool,
) -> bool {
    let remains = |voter: NodeId| voter != node && is_healthy(state, voter) && is_alive(voter);
    membership.next_voters.is_none()
        && (!membership.is_voter(node) || is_majority(&membership.voters, remains))
}

pub fn is_stopping(state: &ClusterState, node: NodeId) -> bool {
    #[cfg(test)]
    if crate::simulation::has_fault(crate::simulation::PlantedFault::KeepVote) {
        return false;
    }
    member_is(state, node, Member::is_stopping)
}

fn is_healthy(state: &ClusterState, node: NodeId) -> bool {
    member_is(state, node, Member::is_healthy)
}

fn is_draining(state: &ClusterState, node: NodeId) -> bool {
    member_is(state, node, |member| member.intent == Intent::Drain)
}

/// False if `node` is not a member.
fn member_is(state: &ClusterState, node: NodeId, test: impl FnOnce(&Member) -> bool) -> bool {
    state.members.get(&node).is_some_and(test)
}

/// The members that Raft does not know of, or has another address for.
fn addrs_to_set(state: &ClusterState, membership: &RaftMembership) -> BTreeMap<NodeId, String> {
    state
        .members
        .iter()
        .filter(|(id, member)| membership.addrs.get(id) != Some(&member.profile.addr))
        .map(|(id, member)| (*id, member.profile.addr.clone()))
        .collect()
}

/// How good a choice a node is for the next vote. The lowest rank is the best, and earlier fields
/// matter more.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct VoterRank {
    is_unhealthy: bool,
    is_down: bool,
    /// How many of the voters chosen so far are in the node's zone.
    voters_in_zone: usize,
    is_follower: bool,
    is_learner: bool,
}

/// The voters stay as they are unless most of the new voters would be up.
fn best_voters(
    state: &ClusterState,
    membership: &RaftMembership,
    leader: NodeId,
) -> BTreeSet<NodeId> {
    let mut candidates = voter_candidates(state, membership);
    let count = voter_count(state, membership, &candidates);
    let mut chosen = BTreeSet::new();
    while chosen.len() < count
        && let Some(&best) = candidates.iter().min_by_key(|&&node| VoterRank {
            is_unhealthy: !is_healthy(state, node),
            is_down: !state.is_up(node),
            voters_in_zone: count_in_same_zone(state, node, &chosen),
            is_follower: node != leader,
            is_learner: !membership.is_voter(node),
        })
    {
        candidates.remove(&best);
        chosen.insert(best);
    }
    if is_majority(&chosen, |node| state.is_up(node)) {
        chosen
    } else {
        membership.voters.clone()
    }
}

/// A voter that is down remains a candidate, since it may come back. It loses its vote only to a
/// live node.
fn voter_candidates(state: &ClusterState, membership: &RaftMembership) -> BTreeSet<NodeId> {
    let is_candidate = |node: &NodeId| {
        if membership.is_voter(*node) {
            !is_draining(state, *node)
        } else {
            is_healthy(state, *node) && membership.caught_up.contains(node)
        }
    };
    let nodes = membership.addrs.keys().copied();
    nodes.filter(is_candidate).collect()
}

fn voter_count(
    state: &ClusterState,
    membership: &RaftMembership,
    candidates: &BTreeSet<NodeId>,
) -> usize {
    let members = state.members.values();
    let staying = members.filter(|member| member.intent != Intent::Drain);
    let mut max_voters = staying.count().min(candidates.len());
    // While a stopping voter can still help to commit the change, the voters are made so few that
    // the healthy ones are a majority.
    let healthy = candidates.iter().filter(|node| is_healthy(state, **node));
    let healthy = healthy.count();
    let mut voters = membership.voters.iter();
    if healthy > 0 && voters.any(|voter| is_stopping(state, *voter)) {
        max_voters = max_voters.min(2 * healthy - 1);
    }
    let mut counts = VOTER_COUNTS.into_iter();
    counts.find(|count| *count <= max_voters).unwrap_or(0)
}

/// A node without a zone shares it with no other.
fn count_in_same_zone(state: &ClusterState, node: NodeId, others: &BTreeSet<NodeId>) -> usize {
    let zone_of = |node: NodeId| state.members.get(&node)?.profile.zone.as_deref();
    let Some(zone) = zone_of(node) else {
        return 0;
    };
    let others = others.iter();
    others
        .filter(|other| zone_of(**other) == Some(zone))
        .count()
}
