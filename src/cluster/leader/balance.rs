//! Runs the planner, feeds its steps into the state a window at a time, and watches for lopsided load.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Leader;
use super::plan::{Inputs, Loads, Plan};
use crate::cluster::agent::RETRY;
use crate::cluster::change::Change;
use crate::cluster::planner;
use crate::cluster::state::{ClusterState, Goal};
use crate::cluster::status::{Reports, survey};
use crate::placement::Bucket;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// At least this many buckets move at once, and at most a sixteenth of them.
const MIN_WINDOW: usize = 32;
const SURVEY_INTERVAL: Duration = Duration::from_secs(10);
/// How often deferred backups are weighed against the nodes' room again.
const DEFERRAL_REVIEW: Duration = Duration::from_secs(2);
const LOPSIDED_FOR: Duration = Duration::from_secs(60);

/// A plan, and how much of it has been committed.
#[derive(Clone, Default)]
pub(super) struct Rollout {
    pub plan: Arc<Plan>,
    /// Those of the state that it was made from.
    epoch: Option<u64>,
    version: u64,
    made: Moment,
    started_goals: usize,
    started_splits: bool,
}

impl Rollout {
    fn new(plan: Plan, state: &ClusterState) -> Self {
        let (epoch, version) = (Some(state.epoch), state.version);
        Self {
            plan: Arc::new(plan),
            epoch,
            version,
            made: clock::now(),
            ..Self::default()
        }
    }

    /// Whether the planner has nothing to do in this state, or nothing that it does not defer.
    pub fn is_idle(&self, state: &ClusterState) -> bool {
        self.epoch.is_some() && self.version == state.version && self.plan.is_empty()
    }

    pub fn waiting_goals(&self) -> &[(Bucket, Goal)] {
        &self.plan.goals[self.started_goals..]
    }

    fn has_waiting_splits(&self) -> bool {
        !self.started_splits && !self.plan.splits.is_empty()
    }

    fn is_outdated(&self, state: &ClusterState) -> bool {
        let is_spent = self.waiting_goals().is_empty()
            && !self.has_waiting_splits()
            && state.tally().moving == 0;
        let needs_review = self.plan.deferral.is_some() && self.made.elapsed() >= DEFERRAL_REVIEW;
        self.epoch != Some(state.epoch) || (is_spent && (needs_review || !self.is_idle(state)))
    }

    fn window(state: &ClusterState) -> usize {
        MIN_WINDOW.max(state.buckets.len() / 16)
    }

    /// Whether there are steps, and room for them. Copies go first, since they may be repairs.
    fn can_advance(&self, state: &ClusterState) -> bool {
        let moving = state.tally().moving;
        if self.waiting_goals().is_empty() {
            moving == 0 && self.has_waiting_splits()
        } else {
            moving <= Self::window(state) / 2
        }
    }

    fn advance(&mut self, state: &ClusterState) -> Change {
        let count = self
            .waiting_goals()
            .len()
            .min(Self::window(state) - state.tally().moving);
        if count == 0 {
            self.started_splits = true;
            return Change::Split(self.plan.splits.clone());
        }
        let goals = self.waiting_goals()[..count].to_vec();
        self.started_goals += count;
        Change::Plan {
            epoch: state.epoch,
            goals,
        }
    }
}

/// Each bucket's load, or `None` unless every primary has reported.
pub(super) fn loads(state: &ClusterState, reports: &Reports) -> Option<Loads> {
    let loads: Loads = reports
        .values()
        .flat_map(|report| &report.buckets)
        .map(|report| (report.bucket, report.load))
        .collect();
    state
        .buckets
        .keys()
        .all(|bucket| loads.contains_key(bucket))
        .then_some(loads)
}

/// What the measured loads call for.
enum Finding {
    Even,
    Oversized(Vec<Bucket>),
    Lopsided(Change),
}

fn assess(state: &ClusterState, reports: &Reports) -> Option<Finding> {
    let loads = loads(state, reports)?;
    let inputs = Inputs::new(state, Some(&loads), &[]);
    let oversized = planner::oversized(&inputs.holdings);
    Some(if !oversized.is_empty() {
        Finding::Oversized(oversized)
    } else if planner::lopsided(&inputs.nodes, &inputs.holdings) {
        Finding::Lopsided(Change::Weigh(loads.into_iter().collect()))
    } else {
        Finding::Even
    })
}

impl Leader {
    pub(super) async fn balance(&self) -> Infallible {
        let mut states = self.consensus.states();
        loop {
            let state = states.borrow_and_update().clone();
            if self.rollout.lock().is_outdated(&state) {
                let plan = self.make_plan(&state).await;
                tracing::debug!(
                    goals = plan.goals.len(),
                    defers = plan.deferral.is_some(),
                    "planned"
                );
                *self.rollout.lock() = Rollout::new(plan, &state);
            }
            let mut rollout = self.rollout.lock().clone();
            if !rollout.can_advance(&state) {
                let pause = if rollout.plan.deferral.is_some() {
                    DEFERRAL_REVIEW
                } else {
                    SURVEY_INTERVAL
                };
                let _ = timeout(pause, states.changed()).await;
                continue;
            }
            let (change, rollout) = state
                .compute(move |state| (rollout.advance(state), rollout))
                .await;
            *self.rollout.lock() = rollout;
            if !matches!(self.consensus.commit(change).await, Ok(Ok(()))) {
                *self.rollout.lock() = Rollout::default();
                sleep(RETRY).await;
            }
        }
    }

    async fn make_plan(&self, state: &Arc<ClusterState>) -> Plan {
        self.absences.lock().observe(state);
        let has_absences = !self.absences.lock().current().is_empty();
        #[cfg(test)]
        let has_absences = has_absences
            && !crate::simulation::has_fault(crate::simulation::PlantedFault::RebuildAtOnce);
        if !has_absences {
            return state.compute(|state| Plan::new(state, None)).await;
        }
        let reports = survey(&self.peers, state, false).await;
        let mut absences = {
            let mut absences = self.absences.lock();
            reports
                .values()
                .for_each(|report| absences.merge(report.absences.iter().cloned()));
            absences.current()
        };
        absences.retain(|absence| {
            state
                .members
                .get(&absence.node)
                .is_some_and(|member| member.weight > 0.0)
        });
        // One may have come back during the survey, which outdates this plan before any of it is committed.
        if absences.is_empty() {
            return state.compute(|state| Plan::new(state, None)).await;
        }
        state
            .compute(move |state| Plan::during_absences(state, absences, &reports))
            .await
    }

    /// Splits a bucket that is far larger than the rest, and packs by load once that has been lopsided
    /// for a minute. Each packing that does not help doubles the wait for the next.
    pub(super) async fn watch_load(&self) -> Infallible {
        let (mut even_at, mut patience) = (clock::now(), LOPSIDED_FOR);
        loop {
            sleep(SURVEY_INTERVAL).await;
            let (state, rollout) = (self.consensus.state(), self.rollout.lock().clone());
            let mut finding = None;
            if rollout.is_idle(&state)
                && rollout.plan.deferral.is_none()
                && state.tally().moving == 0
            {
                let reports = survey(&self.peers, &state, true).await;
                finding = state.compute(move |state| assess(state, &reports)).await;
            }
            match finding {
                None => even_at = clock::now(),
                Some(Finding::Even) => (even_at, patience) = (clock::now(), LOPSIDED_FOR),
                Some(Finding::Oversized(oversized)) => {
                    tracing::info!(
                        ?oversized,
                        "splitting buckets that are far larger than the rest"
                    );
                    let _ = self.consensus.commit(Change::Split(oversized)).await;
                }
                Some(Finding::Lopsided(weigh)) if even_at.elapsed() >= patience => {
                    tracing::info!("bytes or traffic have stayed lopsided; packing by them");
                    let _ = self.consensus.commit(weigh).await;
                    (even_at, patience) = (clock::now(), patience.saturating_mul(2));
                }
                Some(Finding::Lopsided(_)) => {}
            }
        }
    }
}
