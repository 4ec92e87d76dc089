//! The moves and splits that one state calls for, less those that wait for stopped nodes.

use super::capacity::has_memory_for;
use super::input::PlannerInput;
use crate::cluster::absence::{Absence, GRACE_PERIOD};
use crate::cluster::rpc::{BucketLoads, NodeReports};
use crate::cluster::state::{ClusterState, Goal, Intent};
use crate::cluster::status::{DeferredBackups, PlannedStep};
use crate::placement::{Bucket, NodeId};
use crate::runtime::{clock, offload};

#[derive(Default)]
pub struct Plan {
    /// The most urgent first.
    goals: Vec<(Bucket, Goal)>,
    splits: Vec<Bucket>,
    deferral: Option<Deferral>,
}

/// Copies were left out of a plan, since stopped nodes are expected back and the other nodes may
/// lack the memory for them.
struct Deferral {
    absences: Vec<Absence>,
    /// How many buckets lack a backup for that reason.
    buckets: usize,
}

impl Plan {
    /// `loads` takes the place of the measurements in the state.
    pub fn new(state: &ClusterState, loads: Option<&BucketLoads>) -> Self {
        Self::from_input(PlannerInput::new(state, loads, &[]))
    }

    /// The plan while stopped nodes are expected back. Unless the other nodes certainly have memory
    /// for everything, the stopped nodes' backups wait for them, and so does balancing. Repairs
    /// after a crash, and drains, go ahead.
    pub fn during_absences(
        state: &ClusterState,
        absences: Vec<Absence>,
        reports: &NodeReports,
    ) -> Self {
        let complete = Self::new(state, None);
        if has_memory_for(state, reports, &complete.goals) {
            return complete;
        }
        let input = PlannerInput::new(state, None, &absences);
        let buckets = input.deferred_buckets();
        let mut plan = Self::from_input(input);
        if !has_memory_for(state, reports, &plan.goals) {
            plan.goals
                .retain(|(bucket, goal)| is_essential(state, *bucket, goal));
        }
        plan.deferral = Some(Deferral { absences, buckets });
        plan
    }

    fn from_input(input: PlannerInput) -> Self {
        let (goals, splits) = input.solve();
        Self {
            goals,
            splits,
            deferral: None,
        }
    }

    pub fn goals(&self) -> &[(Bucket, Goal)] {
        &self.goals
    }

    pub fn splits(&self) -> &[Bucket] {
        &self.splits
    }

    pub fn is_empty(&self) -> bool {
        self.goals.is_empty() && self.splits.is_empty()
    }

    /// Whether some of the work waits for stopped nodes.
    pub fn defers(&self) -> bool {
        self.deferral.is_some()
    }

    /// What waits for stopped nodes, as the status shows it.
    pub fn describe_deferral(&self) -> Option<DeferredBackups> {
        let Deferral { absences, buckets } = self.deferral.as_ref()?;
        let first_end = absences.iter().map(Absence::grace_ends).min();
        let time_left = GRACE_PERIOD.min(first_end.unwrap_or_default() - clock::now());
        Some(DeferredBackups {
            buckets: *buckets,
            nodes: absences
                .iter()
                .map(|absence| absence.addr().to_owned())
                .collect(),
            seconds: time_left.as_secs_f64().ceil() as u64,
        })
    }

    /// The plan as an operator is shown it. `state` is the state that it was made from.
    pub fn describe_steps(&self, state: &ClusterState) -> Vec<PlannedStep> {
        let addr = |node: &NodeId| state.addr(*node).to_owned();
        let moves = self.goals.iter().map(|(bucket, goal)| PlannedStep::Place {
            bucket: *bucket,
            primary: addr(&goal.primary),
            backups: goal.backups.iter().map(addr).collect(),
            copies: state.buckets[bucket].missing_copies(goal).count(),
        });
        let splits = self.splits.iter();
        let splits = splits.map(|&bucket| PlannedStep::Split { bucket });
        moves.chain(splits).collect()
    }
}

impl Drop for Plan {
    /// Freeing a large plan takes too long for the control thread.
    fn drop(&mut self) {
        if self.goals.len() > ClusterState::LARGE {
            offload::discard(std::mem::take(&mut self.goals));
        }
    }
}

/// Whether a goal adds a missing copy, empties a node or follows a pin, and does not merely even
/// things out.
fn is_essential(state: &ClusterState, bucket: Bucket, goal: &Goal) -> bool {
    let assignment = &state.buckets[&bucket];
    let must_be_emptied = |node: NodeId| {
        let member = &state.members[&node];
        member.intent == Intent::Drain || member.weight == 0.0
    };
    goal.backups.len() > assignment.backups.len()
        || assignment.holders().any(must_be_emptied)
        || (assignment.pinned == Some(goal.primary) && assignment.primary != assignment.pinned)
}
