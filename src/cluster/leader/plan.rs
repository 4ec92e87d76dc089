//! Turns a state into the planner's inputs, and the planner's steps into goals.

use std::collections::BTreeMap;

use super::room::Room;
use crate::cluster::absence::Absence;
use crate::cluster::planner::{self, Holding, Load, Step};
use crate::cluster::state::{ClusterState, Goal, Intent, Member};
use crate::cluster::status::Reports;
use crate::placement::{Bucket, NodeId};
use crate::runtime::offload;

pub(super) type Loads = BTreeMap<Bucket, Load>;

#[derive(Default)]
pub(super) struct Plan {
    /// The most urgent first.
    pub goals: Vec<(Bucket, Goal)>,
    pub splits: Vec<Bucket>,
    pub deferral: Option<Deferral>,
}

/// Copies were left out of a plan, since stopped nodes are expected back and the others lack room.
#[derive(Clone)]
pub(super) struct Deferral {
    pub absences: Vec<Absence>,
    /// Those that lack a backup for that reason.
    pub buckets: usize,
}

/// The state as the planner takes it. A bucket that is moving counts as having arrived.
pub(super) struct Inputs {
    ids: Vec<NodeId>,
    pub nodes: Vec<planner::Node>,
    pub holdings: Vec<Holding>,
    /// Pinned buckets whose node is back.
    returns: Vec<(Bucket, Goal)>,
    /// The nodes on probation that hold backups where no other node can, the steadiest first.
    fallbacks: Vec<usize>,
    /// Buckets that count an absent node among their holders.
    deferred: usize,
}

impl Inputs {
    /// `loads` takes the place of the measurements frozen in the state. Each of `absences` counts as a node that
    /// still has its copies, and is given no more.
    pub fn new(state: &ClusterState, loads: Option<&Loads>, absences: &[Absence]) -> Self {
        let is_absent = |node: NodeId| absences.iter().any(|absence| absence.node == node);
        let members: Vec<(NodeId, &Member)> = (state.members.iter())
            .filter(|(id, member)| member.up || is_absent(**id))
            .map(|(id, member)| (*id, member))
            .collect();
        let ids: Vec<NodeId> = members.iter().map(|(id, _)| *id).collect();
        let index = |node: &NodeId| ids.binary_search(node).ok();

        // Probation sends buckets to steadier nodes, so it means nothing when there are none.
        let heeds_probation = state
            .members
            .values()
            .any(|member| member.is_eligible() && !member.on_probation);
        #[cfg(test)]
        let is_strict =
            crate::simulation::has_fault(crate::simulation::PlantedFault::StrictProbation);
        #[cfg(test)]
        let heeds_probation = heeds_probation || is_strict;
        let is_barred = |member: &Member| member.on_probation && heeds_probation;
        let nodes = members.iter().map(|(_, member)| planner::Node {
            weight: if member.intent == Intent::Drain {
                0.0
            } else {
                member.weight
            },
            zone: member.profile.zone.clone(),
            resting: !member.up || member.intent == Intent::Stop || is_barred(member),
        });
        let mut fallbacks: Vec<usize> = (0..members.len())
            .filter(|index| members[*index].1.is_eligible() && is_barred(members[*index].1))
            .collect();
        fallbacks.sort_by_key(|index| members[*index].1.falls);
        #[cfg(test)]
        fallbacks.retain(|_| !is_strict);

        // Not knowing what an absent node held must not delay the backups that a crash took.
        let none_crashed = state
            .members
            .iter()
            .all(|(id, member)| member.up || is_absent(*id));
        let away: Vec<&Absence> = absences
            .iter()
            .filter(|absence| state.incarnation(absence.node).is_none())
            .collect();
        let (mut holdings, mut returns, mut deferred) = (Vec::new(), Vec::new(), 0);
        for (&bucket, placement) in &state.buckets {
            let Some(primary) = placement.primary else {
                continue;
            };
            let can_return = |node: &NodeId| {
                state
                    .members
                    .get(node)
                    .is_some_and(|member| member.is_eligible() && !member.on_probation)
            };
            let home = placement
                .pinned
                .filter(|node| *node != primary && placement.goal.is_none())
                .filter(can_return);
            let homeward = home.map(|node| placement.goal_with_primary(node, state.backups));
            returns.extend(homeward.clone().map(|goal| (bucket, goal)));
            let goal = placement.goal.clone().or(homeward);
            let busy = goal.is_some();
            let mut goal = goal.unwrap_or_else(|| placement.goal_with_primary(primary, usize::MAX));
            let present = goal.backups.len();
            let owners = away
                .iter()
                .filter(|absence| absence.held(bucket).unwrap_or(none_crashed));
            goal.backups.extend(
                owners
                    .take(state.backups.saturating_sub(present))
                    .map(|absence| absence.node),
            );
            deferred += usize::from(goal.backups.len() > present);
            holdings.extend(index(&goal.primary).map(|primary| Holding {
                bucket,
                primary,
                backups: goal.backups.iter().filter_map(index).collect(),
                pinned: placement.pinned == Some(goal.primary),
                busy,
                load: loads.map_or(placement.load, |loads| {
                    Some(loads.get(&bucket).copied().unwrap_or_default())
                }),
            }));
        }
        Self {
            nodes: nodes.collect(),
            ids,
            holdings,
            returns,
            fallbacks,
            deferred,
        }
    }

    fn plan(self, state: &ClusterState) -> Plan {
        let Self {
            ids,
            nodes,
            holdings,
            returns,
            fallbacks,
            ..
        } = self;
        let mut steps = planner::plan(&nodes, &holdings, state.backups);
        planner::add_fallback_backups(&mut steps, &nodes, &holdings, state.backups, &fallbacks);
        let (mut goals, mut splits) = (returns, Vec::new());
        for step in steps {
            match step {
                Step::Split(bucket) => splits.push(bucket),
                Step::Place {
                    bucket,
                    primary,
                    backups,
                } => {
                    let present = backups
                        .iter()
                        .map(|index| ids[*index])
                        .filter(|id| state.incarnation(*id).is_some());
                    goals.push((
                        bucket,
                        Goal {
                            primary: ids[primary],
                            backups: present.collect(),
                        },
                    ));
                }
            }
        }
        Plan {
            goals,
            splits,
            deferral: None,
        }
    }
}

impl Plan {
    pub fn new(state: &ClusterState, loads: Option<&Loads>) -> Self {
        Inputs::new(state, loads, &[]).plan(state)
    }

    /// The plan while stopped nodes are expected back. Unless the others plainly have room for everything, those
    /// nodes' backups wait for them, and so does balancing. Repairs after a crash, and drains, go ahead.
    pub fn during_absences(
        state: &ClusterState,
        absences: Vec<Absence>,
        reports: &Reports,
    ) -> Self {
        let (whole, room) = (Self::new(state, None), Room::new(state, reports));
        if room.suffices_for(&whole.goals) {
            return whole;
        }
        let inputs = Inputs::new(state, None, &absences);
        let buckets = inputs.deferred;
        let mut plan = inputs.plan(state);
        if !room.suffices_for(&plan.goals) {
            plan.goals
                .retain(|(bucket, goal)| is_needed(state, *bucket, goal));
        }
        plan.deferral = Some(Deferral { absences, buckets });
        plan
    }

    pub fn is_empty(&self) -> bool {
        self.goals.is_empty() && self.splits.is_empty()
    }
}

impl Drop for Plan {
    fn drop(&mut self) {
        if self.goals.len() > ClusterState::LARGE {
            offload::discard(std::mem::take(&mut self.goals));
        }
    }
}

/// Whether a goal adds a missing copy, empties a node or follows a pin, as against only evening things out.
fn is_needed(state: &ClusterState, bucket: Bucket, goal: &Goal) -> bool {
    let placement = &state.buckets[&bucket];
    let must_leave = |node: NodeId| {
        let member = &state.members[&node];
        member.intent == Intent::Drain || member.weight == 0.0
    };
    goal.backups.len() > placement.backups.len()
        || placement.holders().any(must_leave)
        || (placement.pinned == Some(goal.primary) && placement.primary != placement.pinned)
}
