//! Keeps Raft's roster in line with the members, a step at a time: one voter until there are three nodes,
//! then three, then five, on the healthiest nodes; the rest learn. There are fewer while a voter's stop would
//! otherwise cost the quorum.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Leader;
use crate::cluster::agent::RETRY;
use crate::cluster::change::Change;
use crate::cluster::consensus::Roster;
use crate::cluster::state::{ClusterState, Intent};
use crate::placement::NodeId;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

const ELECTION: Duration = Duration::from_millis(500);

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    SetAddrs(BTreeMap<NodeId, String>),
    SetVoters(BTreeSet<NodeId>),
    RemoveLearners(BTreeSet<NodeId>),
    Abdicate(NodeId),
    RemoveDrained(NodeId),
}

fn is_healthy(state: &ClusterState, node: NodeId) -> bool {
    state
        .members
        .get(&node)
        .is_some_and(|member| member.up && member.intent == Intent::Stay)
}

fn is_stopping(state: &ClusterState, node: NodeId) -> bool {
    #[cfg(test)]
    if crate::simulation::has_fault(crate::simulation::PlantedFault::KeepVote) {
        return false;
    }
    state
        .members
        .get(&node)
        .is_some_and(|member| member.up && member.intent == Intent::Stop)
}

fn has_majority(voters: &BTreeSet<NodeId>, counts: impl Fn(NodeId) -> bool) -> bool {
    2 * voters.iter().filter(|voter| counts(**voter)).count() > voters.len()
}

/// Whether the voters keep their quorum when `node` exits. `is_alive` is for those that the state shows as up, since
/// it shows a crash only when a lease has run out.
pub(super) fn can_spare(
    state: &ClusterState,
    roster: &Roster,
    node: NodeId,
    is_alive: impl Fn(NodeId) -> bool,
) -> bool {
    let remains = |voter: NodeId| voter != node && is_healthy(state, voter) && is_alive(voter);
    roster.next_voters.is_none()
        && (!roster.voters.contains(&node) || has_majority(&roster.voters, remains))
}

fn best_voters(state: &ClusterState, roster: &Roster, leader: NodeId) -> BTreeSet<NodeId> {
    let zone = |node: &NodeId| {
        state
            .members
            .get(node)
            .and_then(|member| member.profile.zone.as_deref())
    };
    let staying = state
        .members
        .values()
        .filter(|member| member.intent != Intent::Drain)
        .count();
    let is_draining = |node: &NodeId| {
        state
            .members
            .get(node)
            .is_some_and(|member| member.intent == Intent::Drain)
    };
    // A voter that is down stays until a live node can take its place, since it may come back.
    let mut pool: Vec<NodeId> = (roster.addrs.keys().copied())
        .filter(|node| {
            if roster.voters.contains(node) {
                !is_draining(node)
            } else {
                is_healthy(state, *node) && roster.caught_up.contains(node)
            }
        })
        .collect();
    let mut most = staying.min(pool.len());
    // A stopping voter can still help to commit a smaller roster, of which the healthy nodes are a majority.
    let healthy = pool.iter().filter(|node| is_healthy(state, **node)).count();
    if healthy > 0 && roster.voters.iter().any(|voter| is_stopping(state, *voter)) {
        most = most.min(2 * healthy - 1);
    }
    let count = [5, 3, 1]
        .into_iter()
        .find(|count| *count <= most)
        .unwrap_or(0);
    let mut chosen = BTreeSet::new();
    for _ in 0..count {
        let rank = |node: &NodeId| {
            let crowding = zone(node).map_or(0, |own| {
                chosen
                    .iter()
                    .filter(|other| zone(other) == Some(own))
                    .count()
            });
            (
                !is_healthy(state, *node),
                state.incarnation(*node).is_none(),
                crowding,
                *node != leader,
                !roster.voters.contains(node),
            )
        };
        let best = (0..pool.len()).min_by_key(|index| rank(&pool[*index]));
        chosen.extend(best.map(|index| pool.remove(index)));
    }
    if has_majority(&chosen, |node| state.incarnation(node).is_some()) {
        chosen
    } else {
        roster.voters.clone()
    }
}

/// A voter that is fit to lead next.
pub(super) fn heir(state: &ClusterState, roster: &Roster, leader: NodeId) -> Option<NodeId> {
    let is_fit = |node: &NodeId| {
        *node != leader && is_healthy(state, *node) && roster.caught_up.contains(node)
    };
    roster.voters.iter().copied().find(is_fit)
}

pub(super) fn next_step(state: &ClusterState, roster: &Roster, leader: NodeId) -> Option<Step> {
    let addrs = state
        .members
        .iter()
        .map(|(id, member)| (*id, member.profile.addr.clone()));
    let misplaced: BTreeMap<_, _> = addrs
        .filter(|(id, addr)| roster.addrs.get(id) != Some(addr))
        .collect();
    let voters = best_voters(state, roster, leader);
    let is_gone = |node: &NodeId| {
        !state.members.contains_key(node) && !roster.voters.contains(node) && *node != leader
    };
    let gone: BTreeSet<NodeId> = roster.addrs.keys().copied().filter(is_gone).collect();
    let is_leaving = state
        .members
        .get(&leader)
        .is_some_and(|member| member.intent != Intent::Stay);
    if !misplaced.is_empty() {
        Some(Step::SetAddrs(misplaced))
    } else if let Some(next) = &roster.next_voters {
        // Finishing a change needs only the new voters, and the old ones may have gone.
        Some(Step::SetVoters(next.clone()))
    } else if voters.len() < roster.voters.len() && is_stopping(state, leader) {
        // This comes before passing on the lead, since the heir may be of a release that never makes the voters fewer.
        Some(Step::SetVoters(voters))
    } else if let Some(heir) =
        heir(state, roster, leader).filter(|_| is_leaving || !roster.voters.contains(&leader))
    {
        Some(Step::Abdicate(heir))
    } else if voters != roster.voters {
        Some(Step::SetVoters(voters))
    } else if !gone.is_empty() {
        Some(Step::RemoveLearners(gone))
    } else {
        let is_empty = |node: NodeId| state.tally().of(node).holds_nothing();
        let mut draining = state
            .members
            .iter()
            .filter(|(_, member)| member.intent == Intent::Drain)
            .map(|(id, _)| *id);
        draining
            .find(|node| *node != leader && !roster.voters.contains(node) && is_empty(*node))
            .map(Step::RemoveDrained)
    }
}

impl Leader {
    /// The state shows a crash only once a lease has run out, and new voters count as soon as they are proposed. So
    /// voters that take over from a stopping one must have been heard from since its stop.
    fn is_safe(&self, step: &Step, roster: &Roster, last_stop: Option<Moment>) -> bool {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::ShrinkOntoTheDead) {
            return true;
        }
        match step {
            Step::SetVoters(voters) if last_stop.is_some() && roster.next_voters.is_none() => {
                has_majority(voters, |voter| self.has_asked_since(voter, last_stop))
            }
            _ => true,
        }
    }

    pub(super) async fn tend_voters(&self) -> Infallible {
        let (mut states, mut stopping, mut last_stop) = (self.consensus.states(), Vec::new(), None);
        loop {
            let (state, roster) = (states.borrow_and_update().clone(), self.consensus.roster());
            let stops: Vec<NodeId> = roster
                .voters
                .iter()
                .copied()
                .filter(|id| is_stopping(&state, *id))
                .collect();
            if stops != stopping {
                (last_stop, stopping) = ((!stops.is_empty()).then(clock::now), stops);
            }
            let step = next_step(&state, &roster, self.id);
            let Some(step) = step.filter(|step| self.is_safe(step, &roster, last_stop)) else {
                let _ = timeout(2 * RETRY, states.changed()).await;
                continue;
            };
            tracing::debug!(?step, "changing the roster");
            let done = match step {
                Step::SetAddrs(addrs) => self.consensus.set_addrs(addrs).await,
                Step::SetVoters(voters) => self.consensus.set_voters(voters).await,
                Step::RemoveLearners(learners) => self.consensus.remove_learners(learners).await,
                Step::RemoveDrained(node) => {
                    self.consensus.commit(Change::Remove(node)).await.map(drop)
                }
                Step::Abdicate(heir) => {
                    self.consensus.abdicate_to(heir, state.addr(heir)).await;
                    sleep(ELECTION).await;
                    Ok(())
                }
            };
            // The roster is published just after the commit that changes it.
            sleep(if done.is_ok() {
                Duration::from_millis(1)
            } else {
                RETRY
            })
            .await;
        }
    }
}
