//! Watches the buckets' measured bytes and traffic while nothing else is going on. It splits a
//! bucket that is far larger than the rest, and has the planner balance by load once the nodes'
//! loads have stayed uneven for a while.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::sleep;

use super::balancer::Balancer;
use super::input::PlannerInput;
use crate::cluster::consensus::Consensus;
use crate::cluster::rpc::{ControlClient, NodeReports};
use crate::cluster::state::{Change, ClusterState};
use crate::placement::Bucket;
use crate::runtime::clock;

const MEASURE_INTERVAL: Duration = Duration::from_secs(10);
/// How long the load must be uneven before the first rebalance. Each rebalance that does not help
/// doubles the wait for the next.
const MIN_REBALANCE_DELAY: Duration = Duration::from_secs(60);

enum LoadAssessment {
    Even,
    Oversized(Vec<Bucket>),
    /// Carries the change that records the measured loads, which makes the planner use them.
    Imbalanced(Change),
}

pub struct LoadMonitor<'a> {
    consensus: &'a Consensus,
    client: &'a ControlClient,
    balancer: &'a Balancer,
}

impl<'a> LoadMonitor<'a> {
    pub fn new(
        consensus: &'a Consensus,
        client: &'a ControlClient,
        balancer: &'a Balancer,
    ) -> Self {
        Self {
            consensus,
            client,
            balancer,
        }
    }

    pub async fn run(self) -> Infallible {
        let mut waiting_since = clock::now();
        let mut delay = MIN_REBALANCE_DELAY;
        loop {
            sleep(MEASURE_INTERVAL).await;
            match self.measure().await {
                None => waiting_since = clock::now(),
                Some(LoadAssessment::Even) => {
                    waiting_since = clock::now();
                    delay = MIN_REBALANCE_DELAY;
                }
                Some(LoadAssessment::Oversized(oversized)) => {
                    tracing::info!(
                        ?oversized,
                        "splitting buckets that are far larger than the rest"
                    );
                    let _ = self.consensus.commit(Change::Split(oversized)).await;
                }
                Some(LoadAssessment::Imbalanced(set_loads)) if waiting_since.elapsed() >= delay => {
                    tracing::info!("bytes or traffic have stayed lopsided; packing by them");
                    let _ = self.consensus.commit(set_loads).await;
                    waiting_since = clock::now();
                    delay = delay.saturating_mul(2);
                }
                Some(LoadAssessment::Imbalanced(_)) => {}
            }
        }
    }

    /// `None` if buckets are moving or waiting to, or if some primary does not report.
    async fn measure(&self) -> Option<LoadAssessment> {
        let state = self.consensus.state();
        let rollout = self.balancer.rollout();
        if !rollout.is_idle(&state) || rollout.plan().defers() || state.counts().moving > 0 {
            return None;
        }
        let reports = NodeReports::collect(self.client, &state, true).await;
        state.compute(move |state| assess(state, &reports)).await
    }
}

fn assess(state: &ClusterState, reports: &NodeReports) -> Option<LoadAssessment> {
    let loads = reports.loads(state)?;
    let input = PlannerInput::new(state, Some(&loads), &[]);
    let oversized = input.oversized_buckets();
    Some(if !oversized.is_empty() {
        LoadAssessment::Oversized(oversized)
    } else if input.is_imbalanced() {
        LoadAssessment::Imbalanced(Change::SetLoads(loads.into_iter().collect()))
    } else {
        LoadAssessment::Even
    })
}
