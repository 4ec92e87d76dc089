//! The loop that makes a plan whenever the last is outdated, and commits it step by step.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::plan::Plan;
use super::rollout::{DEFERRAL_REVIEW_INTERVAL, Rollout};
use crate::cluster::absence::{Absence, Absences};
use crate::cluster::consensus::Consensus;
use crate::cluster::rpc::{ControlClient, NodeReports};
use crate::cluster::state::ClusterState;
use crate::cluster::timing::RETRY_INTERVAL;

/// The longest wait for a new state.
const RECHECK_INTERVAL: Duration = Duration::from_secs(10);

pub struct Balancer {
    consensus: Arc<Consensus>,
    client: Arc<ControlClient>,
    absences: Arc<Mutex<Absences>>,
    rollout: Mutex<Rollout>,
}

impl Balancer {
    pub fn new(
        consensus: Arc<Consensus>,
        client: Arc<ControlClient>,
        absences: Arc<Mutex<Absences>>,
    ) -> Self {
        Self {
            consensus,
            client,
            absences,
            rollout: Mutex::default(),
        }
    }

    /// The current plan and its progress. The copy shares the plan, and so is cheap.
    pub fn rollout(&self) -> Rollout {
        self.rollout.lock().clone()
    }

    pub async fn run(&self) -> Infallible {
        let mut states = self.consensus.states();
        loop {
            let state = states.borrow_and_update().clone();
            if self.rollout.lock().is_outdated(&state) {
                let plan = self.make_plan(&state).await;
                tracing::debug!(
                    goals = plan.goals().len(),
                    defers = plan.defers(),
                    "planned"
                );
                *self.rollout.lock() = Rollout::new(plan, &state);
            }
            let rollout = self.rollout();
            if rollout.can_advance(&state) {
                self.advance(rollout, &state).await;
            } else if rollout.plan().defers() {
                let _ = timeout(DEFERRAL_REVIEW_INTERVAL, states.changed()).await;
            } else {
                let _ = timeout(RECHECK_INTERVAL, states.changed()).await;
            }
        }
    }

    /// Commits the rollout's next change. If that fails, the plan is dropped and made again.
    async fn advance(&self, mut rollout: Rollout, state: &Arc<ClusterState>) {
        let (change, advanced) = state
            .compute(move |state| (rollout.advance(state), rollout))
            .await;
        *self.rollout.lock() = advanced;
        if !matches!(self.consensus.commit(change).await, Ok(Ok(()))) {
            *self.rollout.lock() = Rollout::default();
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn make_plan(&self, state: &Arc<ClusterState>) -> Plan {
        self.absences.lock().observe(state);
        let has_absences = !self.absences.lock().current().is_empty();
        #[cfg(test)]
        let has_absences = has_absences
            && !crate::simulation::has_fault(crate::simulation::PlantedFault::RebuildAtOnce);
        if has_absences {
            let reports = NodeReports::collect(&self.client, state, false).await;
            // A node may have come back meanwhile. That outdates this plan before any of it is
            // committed, so it does no harm to plan without the node.
            let absences = self.absences_to_wait_for(state, &reports);
            if !absences.is_empty() {
                let plan = move |state: &_| Plan::during_absences(state, absences, &reports);
                return state.compute(plan).await;
            }
        }
        state.compute(|state| Plan::new(state, None)).await
    }

    /// The absent members that can hold buckets, and whose grace period no node has seen end.
    fn absences_to_wait_for(&self, state: &ClusterState, reports: &NodeReports) -> Vec<Absence> {
        let mut absences = self.absences.lock();
        for report in reports.values() {
            absences.merge(report.absences.iter().cloned());
        }
        let mut current = absences.current();
        current.retain(|absence| {
            let member = state.members.get(&absence.node());
            member.is_some_and(|member| member.weight > 0.0)
        });
        current
    }
}
