//! Keeps Raft's roster in line with the members, a step at a time: one voter until there are three nodes,
//! then three, then five, on the healthiest nodes; the rest learn.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Leader;
use crate::cluster::agent::RETRY;
use crate::cluster::change::Change;
use crate::cluster::consensus::Roster;
use crate::cluster::state::{Intent, NodeId, State};

const ELECTION: Duration = Duration::from_millis(500);

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    SetAddrs(BTreeMap<NodeId, String>),
    SetVoters(BTreeSet<NodeId>),
    RemoveLearners(BTreeSet<NodeId>),
    Abdicate(NodeId),
    RemoveDrained(NodeId),
}

fn is_healthy(state: &State, node: NodeId) -> bool {
    state.members.get(&node).is_some_and(|member| member.up && member.intent == Intent::Stay)
}

fn best_voters(state: &State, roster: &Roster, leader: NodeId) -> BTreeSet<NodeId> {
    let zone = |node: &NodeId| state.members.get(node).and_then(|member| member.profile.zone.as_deref());
    let staying = state.members.values().filter(|member| member.intent != Intent::Drain).count();
    let is_draining =
        |node: &NodeId| state.members.get(node).is_some_and(|member| member.intent == Intent::Drain);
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
    let count = [5, 3, 1].into_iter().find(|count| *count <= staying.min(pool.len())).unwrap_or(0);
    let mut chosen = BTreeSet::new();
    for _ in 0..count {
        let rank = |node: &NodeId| {
            let crowding =
                zone(node).map_or(0, |own| chosen.iter().filter(|other| zone(other) == Some(own)).count());
            (!is_healthy(state, *node), crowding, *node != leader, !roster.voters.contains(node))
        };
        let best = (0..pool.len()).min_by_key(|index| rank(&pool[*index]));
        chosen.extend(best.map(|index| pool.remove(index)));
    }
    let has_live_majority =
        2 * chosen.iter().filter(|node| state.tenure(**node).is_some()).count() > chosen.len();
    if has_live_majority { chosen } else { roster.voters.clone() }
}

/// A voter that is fit to lead next.
pub(super) fn heir(state: &State, roster: &Roster, leader: NodeId) -> Option<NodeId> {
    let is_fit =
        |node: &NodeId| *node != leader && is_healthy(state, *node) && roster.caught_up.contains(node);
    roster.voters.iter().copied().find(is_fit)
}

pub(super) fn next_step(state: &State, roster: &Roster, leader: NodeId) -> Option<Step> {
    let addrs = state.members.iter().map(|(id, member)| (*id, member.profile.addr.clone()));
    let misplaced: BTreeMap<_, _> = addrs.filter(|(id, addr)| roster.addrs.get(id) != Some(addr)).collect();
    let voters = best_voters(state, roster, leader);
    let is_gone =
        |node: &NodeId| !state.members.contains_key(node) && !roster.voters.contains(node) && *node != leader;
    let gone: BTreeSet<NodeId> = roster.addrs.keys().copied().filter(is_gone).collect();
    let is_leaving = state.members.get(&leader).is_some_and(|member| member.intent != Intent::Stay);
    if !misplaced.is_empty() {
        Some(Step::SetAddrs(misplaced))
    } else if let Some(heir) = heir(state, roster, leader)
        .filter(|_| !roster.is_joint && (is_leaving || !roster.voters.contains(&leader)))
    {
        Some(Step::Abdicate(heir))
    } else if roster.is_joint || voters != roster.voters {
        Some(Step::SetVoters(voters))
    } else if !gone.is_empty() {
        Some(Step::RemoveLearners(gone))
    } else {
        let is_empty = |node: NodeId| !state.buckets.values().any(|placement| placement.is_held_by(node));
        let mut draining =
            state.members.iter().filter(|(_, member)| member.intent == Intent::Drain).map(|(id, _)| *id);
        draining
            .find(|node| *node != leader && !roster.voters.contains(node) && is_empty(*node))
            .map(Step::RemoveDrained)
    }
}

impl Leader {
    pub(super) async fn tend_voters(&self) -> Infallible {
        let mut states = self.consensus.states();
        loop {
            let state = states.borrow_and_update().clone();
            let Some(step) = next_step(&state, &self.consensus.roster(), self.id) else {
                let _ = timeout(2 * RETRY, states.changed()).await;
                continue;
            };
            tracing::debug!(?step, "changing the roster");
            let done = match step {
                Step::SetAddrs(addrs) => self.consensus.set_addrs(addrs).await,
                Step::SetVoters(voters) => self.consensus.set_voters(voters).await,
                Step::RemoveLearners(learners) => self.consensus.remove_learners(learners).await,
                Step::RemoveDrained(node) => self.consensus.commit(Change::Remove(node)).await.map(drop),
                Step::Abdicate(heir) => {
                    self.consensus.abdicate_to(heir, state.addr(heir)).await;
                    sleep(ELECTION).await;
                    Ok(())
                }
            };
            // The roster is published just after the commit that changes it.
            sleep(if done.is_ok() { Duration::from_millis(1) } else { RETRY }).await;
        }
    }
}
