//! Feeds a plan into the state a window of moves at a time, and then its splits.

use std::sync::Arc;
use std::time::Duration;

use super::plan::Plan;
use crate::cluster::state::{Change, ClusterState, Goal};
use crate::placement::Bucket;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// How often a plan that defers work is made again, since the nodes' free memory changes.
pub const DEFERRAL_REVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// A sixteenth of the buckets may move at once, or this many if that is more.
const MIN_WINDOW: usize = 32;

/// The state that a plan was made from, and when.
#[derive(Clone, Copy)]
struct PlanOrigin {
    epoch: u64,
    version: u64,
    made: Moment,
}

/// A plan, and how much of it has been committed. The default has no plan, and is always outdated.
#[derive(Clone, Default)]
pub struct Rollout {
    plan: Arc<Plan>,
    origin: Option<PlanOrigin>,
    started_goals: usize,
    has_started_splits: bool,
}

impl Rollout {
    pub fn new(plan: Plan, state: &ClusterState) -> Self {
        Self {
            plan: Arc::new(plan),
            origin: Some(PlanOrigin {
                epoch: state.epoch,
                version: state.version,
                made: clock::now(),
            }),
            started_goals: 0,
            has_started_splits: false,
        }
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// Whether the planner has found nothing to do in this very state, apart from what it defers.
    pub fn is_idle(&self, state: &ClusterState) -> bool {
        self.plan.is_empty()
            && self
                .origin
                .is_some_and(|origin| origin.version == state.version)
    }

    /// The goals that have not been committed yet.
    pub fn waiting_goals(&self) -> &[(Bucket, Goal)] {
        &self.plan.goals()[self.started_goals..]
    }

    fn has_waiting_splits(&self) -> bool {
        !self.has_started_splits && !self.plan.splits().is_empty()
    }

    /// Whether it is time for a new plan: this one is invalid, or is finished and may leave more to
    /// do.
    pub fn is_outdated(&self, state: &ClusterState) -> bool {
        let Some(origin) = self.origin else {
            return true;
        };
        let is_finished = self.waiting_goals().is_empty()
            && !self.has_waiting_splits()
            && state.counts().moving == 0;
        let needs_review = self.plan.defers() && origin.made.elapsed() >= DEFERRAL_REVIEW_INTERVAL;
        origin.epoch != state.epoch || (is_finished && (needs_review || !self.is_idle(state)))
    }

    /// Whether there is a change to commit now. More moves start once half of the window is free.
    /// Splits wait for all moves, since a move may be a repair.
    pub fn can_advance(&self, state: &ClusterState) -> bool {
        let moving = state.counts().moving;
        if self.waiting_goals().is_empty() {
            moving == 0 && self.has_waiting_splits()
        } else {
            moving <= window(state) / 2
        }
    }

    /// Takes the next change to commit. Requires [`Self::can_advance`].
    pub fn advance(&mut self, state: &ClusterState) -> Change {
        debug_assert!(self.can_advance(state));
        if self.waiting_goals().is_empty() {
            self.has_started_splits = true;
            return Change::Split(self.plan.splits().to_vec());
        }
        let free = window(state) - state.counts().moving;
        let goals: Vec<_> = self.waiting_goals().iter().take(free).cloned().collect();
        self.started_goals += goals.len();
        Change::Plan {
            epoch: state.epoch,
            goals,
        }
    }
}

/// How many buckets may move at once.
fn window(state: &ClusterState) -> usize {
    MIN_WINDOW.max(state.buckets.len() / 16)
}
