//! Runs the planner, feeds its steps into the state a window at a time, and watches for lopsided load.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Leader;
use crate::cluster::agent::RETRY;
use crate::cluster::change::Change;
use crate::cluster::planner::{self, Holding, Load, Step};
use crate::cluster::state::{Goal, Intent, NodeId, State};
use crate::cluster::status::{Reports, survey};
use crate::net::clock;
use crate::placement::Bucket;

/// At least this many buckets move at once, and at most a sixteenth of them.
const LEAST_WINDOW: usize = 32;
/// More buckets are planned on another thread, to keep heartbeats on time. These take a few milliseconds.
const PLANNED_INLINE: usize = 4096;
const SURVEY_INTERVAL: Duration = Duration::from_secs(10);
const LOPSIDED_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Default)]
pub(super) struct Plan {
    epoch: Option<u64>,
    /// The version at which the planner had nothing to do.
    settled_at: Option<u64>,
    pub goals: VecDeque<(Bucket, Goal)>,
    pub splits: Vec<Bucket>,
}

/// The state as the planner takes it. A bucket that is moving counts as having arrived.
struct Inputs {
    ids: Vec<NodeId>,
    nodes: Vec<planner::Node>,
    holdings: Vec<Holding>,
    /// Pinned buckets whose node is back.
    returns: Vec<(Bucket, Goal)>,
}

impl Inputs {
    /// `loads` takes the place of the measurements frozen in the state.
    fn new(state: &State, loads: Option<&BTreeMap<Bucket, Load>>) -> Self {
        let up = || state.members.iter().filter(|(_, member)| member.up);
        let ids: Vec<NodeId> = up().map(|(id, _)| *id).collect();
        let nodes = up().map(|(_, member)| planner::Node {
            weight: if member.intent == Intent::Drain { 0.0 } else { member.weight },
            zone: member.profile.zone.clone(),
            resting: member.on_probation || member.intent == Intent::Stop,
        });
        let (mut holdings, mut returns) = (Vec::new(), Vec::new());
        for (&bucket, placement) in &state.buckets {
            let Some(primary) = placement.primary else { continue };
            let can_return = |node: &NodeId| {
                state.members.get(node).is_some_and(|member| member.is_eligible() && !member.on_probation)
            };
            let home = placement
                .pinned
                .filter(|node| *node != primary && placement.goal.is_none())
                .filter(can_return);
            let homeward = home.map(|node| placement.goal_with_primary(node, state.backups));
            returns.extend(homeward.clone().map(|goal| (bucket, goal)));
            let goal = placement.goal.clone().or(homeward);
            let busy = goal.is_some();
            let goal = goal.unwrap_or_else(|| placement.goal_with_primary(primary, usize::MAX));
            let index = |node: &NodeId| ids.binary_search(node).ok();
            holdings.extend(index(&goal.primary).map(|primary| {
                Holding {
                    bucket,
                    primary,
                    backups: goal.backups.iter().filter_map(index).collect(),
                    pinned: placement.pinned == Some(goal.primary),
                    busy,
                    load: loads.map_or(placement.load, |loads| {
                        Some(loads.get(&bucket).copied().unwrap_or_default())
                    }),
                }
            }));
        }
        Self { nodes: nodes.collect(), ids, holdings, returns }
    }
}

impl Plan {
    fn new(state: &State, loads: Option<&BTreeMap<Bucket, Load>>) -> Self {
        let Inputs { ids, nodes, holdings, returns } = Inputs::new(state, loads);
        let mut plan = Self { epoch: Some(state.epoch), goals: returns.into(), ..Self::default() };
        for step in planner::plan(&nodes, &holdings, state.backups) {
            match step {
                Step::Split(bucket) => plan.splits.push(bucket),
                Step::Place { bucket, primary, backups } => {
                    plan.goals.push_back((
                        bucket,
                        Goal {
                            primary: ids[primary],
                            backups: backups.iter().map(|index| ids[*index]).collect(),
                        },
                    ));
                }
            }
        }
        plan.settled_at = (plan.goals.is_empty() && plan.splits.is_empty()).then_some(state.version);
        plan
    }

    pub async fn make(state: Arc<State>, loads: Option<BTreeMap<Bucket, Load>>) -> Self {
        work_on(state, move |state| Self::new(state, loads.as_ref())).await
    }

    pub fn is_settled(&self, state: &State) -> bool {
        self.settled_at == Some(state.version)
    }

    /// The next steps that there is room for. Copies go first, since they may be repairs.
    fn next_change(&mut self, state: &State, moving: usize) -> Option<Change> {
        let window = LEAST_WINDOW.max(state.buckets.len() / 16);
        if !self.goals.is_empty() && moving <= window / 2 {
            let goals = self.goals.drain(..self.goals.len().min(window - moving)).collect();
            Some(Change::Plan { epoch: state.epoch, goals })
        } else {
            (moving == 0 && !self.splits.is_empty()).then(|| Change::Split(std::mem::take(&mut self.splits)))
        }
    }
}

async fn work_on<T: Default + Send + 'static>(
    state: Arc<State>,
    work: impl FnOnce(&State) -> T + Send + 'static,
) -> T {
    if state.buckets.len() <= PLANNED_INLINE {
        return work(&state);
    }
    tokio::task::spawn_blocking(move || work(&state)).await.unwrap_or_default()
}

/// Each bucket's load, or `None` unless every primary has reported.
pub(super) fn loads(state: &State, reports: &Reports) -> Option<BTreeMap<Bucket, Load>> {
    let loads: BTreeMap<_, _> = reports
        .values()
        .flat_map(|report| &report.buckets)
        .map(|report| (report.bucket, report.load))
        .collect();
    state.buckets.keys().all(|bucket| loads.contains_key(bucket)).then_some(loads)
}

impl Leader {
    pub(super) async fn balance(&self) -> Infallible {
        let mut states = self.consensus.states();
        loop {
            let state = states.borrow_and_update().clone();
            let moving = state.buckets.values().filter(|placement| placement.goal.is_some()).count();
            let is_spent = |plan: &Plan| {
                plan.goals.is_empty() && plan.splits.is_empty() && moving == 0 && !plan.is_settled(&state)
            };
            let is_outdated = {
                let plan = self.plan.lock();
                plan.epoch != Some(state.epoch) || is_spent(&plan)
            };
            if is_outdated {
                let plan = Plan::make(state.clone(), None).await;
                *self.plan.lock() = plan;
            }
            let change = self.plan.lock().next_change(&state, moving);
            let Some(change) = change else {
                let _ = timeout(SURVEY_INTERVAL, states.changed()).await;
                continue;
            };
            if !matches!(self.consensus.commit(change).await, Ok(Ok(()))) {
                *self.plan.lock() = Plan::default();
                sleep(RETRY).await;
            }
        }
    }

    /// Splits a bucket that is far larger than the rest, and packs by load once that has been lopsided
    /// for a minute. Each packing that does not help doubles the wait for the next.
    pub(super) async fn watch_load(&self) -> Infallible {
        let (mut even_at, mut patience) = (clock::now(), LOPSIDED_FOR);
        loop {
            sleep(SURVEY_INTERVAL).await;
            let state = self.consensus.state();
            let is_settled = self.plan.lock().is_settled(&state)
                && state.buckets.values().all(|placement| placement.goal.is_none());
            let loads =
                if is_settled { loads(&state, &survey(&self.peers, &state, true).await) } else { None };
            let Some(loads) = loads else {
                even_at = clock::now();
                continue;
            };
            let inputs = Inputs::new(&state, Some(&loads));
            let oversized = planner::oversized(&inputs.holdings);
            if !oversized.is_empty() {
                tracing::info!(?oversized, "splitting buckets that are far larger than the rest");
                let _ = self.consensus.commit(Change::Split(oversized)).await;
            } else if !work_on(state, move |_| planner::lopsided(&inputs.nodes, &inputs.holdings)).await {
                (even_at, patience) = (clock::now(), LOPSIDED_FOR);
            } else if even_at.elapsed() >= patience {
                tracing::info!("bytes or traffic have stayed lopsided; packing by them");
                let _ = self.consensus.commit(Change::Weigh(loads.into_iter().collect())).await;
                (even_at, patience) = (clock::now(), patience.saturating_mul(2));
            }
        }
    }
}
