//! Takes an operator's orders. Each returns once it is committed; the operator's side waits for its effect.

use std::sync::Arc;

use super::balance::loads;
use super::plan::{Deferral, Plan};
use super::{Leader, voters};
use crate::cluster::absence::GRACE;
use crate::cluster::call::AdminCommand;
use crate::cluster::change::Change;
use crate::cluster::consensus::NotLeading;
use crate::cluster::state::ClusterState;
use crate::cluster::status::{
    ClusterStatus, Deferred, MapView, Outlook, PlannedStep, Reports, survey,
};
use crate::net::peer::message::{Encoded, encode};
use crate::placement::{Bucket, NodeId};
use crate::runtime::clock;

fn named(state: &ClusterState, addr: &str) -> Result<NodeId, String> {
    state.member_at(addr).map(|(id, _)| id).ok_or_else(|| {
        let members: Vec<&str> = state
            .members
            .values()
            .map(|member| member.profile.addr.as_str())
            .take(12)
            .collect();
        format!(
            "no node has the address {addr:?}; the members include {}",
            members.join(", ")
        )
    })
}

fn steps(state: &ClusterState, plan: &Plan) -> Vec<PlannedStep> {
    let addr = |node: &NodeId| state.addr(*node).to_owned();
    let places = plan.goals.iter().map(|(bucket, goal)| PlannedStep::Place {
        bucket: *bucket,
        primary: addr(&goal.primary),
        backups: goal.backups.iter().map(addr).collect(),
        copies: goal
            .nodes()
            .filter(|node| !state.buckets[bucket].is_held_by(*node))
            .count(),
    });
    places
        .chain(
            plan.splits
                .iter()
                .map(|bucket| PlannedStep::Split { bucket: *bucket }),
        )
        .collect()
}

/// The change that an order calls for, if any, and its answer. `reports` has buckets for the orders that use them.
fn consider(
    state: &ClusterState,
    order: AdminCommand,
    reports: &Reports,
) -> Result<(Option<Change>, Encoded), String> {
    let split = |buckets: Vec<Bucket>| {
        let steps: Vec<PlannedStep> = buckets
            .iter()
            .map(|&bucket| PlannedStep::Split { bucket })
            .collect();
        Ok((Some(Change::Split(buckets)), encode(&steps)))
    };
    let change = match order {
        AdminCommand::Map => return Ok((None, encode(&MapView::new(state, reports)))),
        AdminCommand::Split(bucket) => return split(vec![bucket]),
        AdminCommand::SplitNode(addr) => {
            let node = Some(named(state, &addr)?);
            let buckets: Vec<Bucket> = state
                .buckets
                .iter()
                .filter(|(_, placement)| placement.primary == node)
                .map(|(bucket, _)| *bucket)
                .collect();
            return if buckets.is_empty() {
                Err(format!("{addr} is the primary of no bucket"))
            } else {
                split(buckets)
            };
        }
        AdminCommand::Rebalance { dry_run } => {
            let loads = loads(state, reports).ok_or(
                "not every bucket could be measured; try again when the cluster has settled",
            )?;
            let answer = encode(&steps(state, &Plan::new(state, Some(&loads))));
            return Ok((
                (!dry_run).then(|| Change::Weigh(loads.into_iter().collect())),
                answer,
            ));
        }
        AdminCommand::Move { bucket, node } => Change::Move {
            bucket,
            node: named(state, &node)?,
        },
        AdminCommand::Unpin(bucket) => Change::Unpin(bucket),
        AdminCommand::Weight { node, weight } => Change::Weight {
            node: named(state, &node)?,
            weight,
        },
        AdminCommand::Drain(node) => Change::Drain(named(state, &node)?),
        AdminCommand::Forget(node) => Change::Remove(named(state, &node)?),
        AdminCommand::Recover => return Err("the cluster has a quorum".to_owned()),
        AdminCommand::Status => unreachable!("`obey` answers it"),
    };
    Ok((Some(change), encode(&[(); 0])))
}

fn describe(deferral: &Deferral) -> Deferred {
    let first_end = deferral
        .absences
        .iter()
        .map(|absence| absence.grace_ends)
        .min()
        .unwrap_or_default();
    Deferred {
        buckets: deferral.buckets,
        nodes: deferral
            .absences
            .iter()
            .map(|absence| absence.addr.clone())
            .collect(),
        seconds: GRACE.min(first_end - clock::now()).as_secs_f64().ceil() as u64,
    }
}

impl Leader {
    pub async fn obey(&self, order: AdminCommand) -> Result<Result<Encoded, String>, NotLeading> {
        self.quorum.confirm().await?;
        let state = self.consensus.state();
        let reports = match order {
            AdminCommand::Status => return Ok(Ok(encode(&self.status(state).await))),
            AdminCommand::Map | AdminCommand::Rebalance { .. } => {
                survey(&self.peers, &state, true).await
            }
            _ => Reports::new(),
        };
        let (change, answer) = match state
            .compute_in(&self.queries, move |state| consider(state, order, &reports))
            .await
        {
            Ok((Some(change), answer)) => (change, answer),
            other => return Ok(other.map(|(_, answer)| answer)),
        };
        let verdict = self.consensus.commit(change).await;
        let verdict = verdict.unwrap_or_else(|_| {
            Err(
                "the leader lost its quorum, so the order may or may not have been taken"
                    .to_owned(),
            )
        });
        Ok(verdict.map(|()| answer))
    }

    async fn status(&self, surveyed: Arc<ClusterState>) -> ClusterStatus {
        let is_moving = !self.rollout.lock().is_idle(&surveyed) || surveyed.tally().moving > 0;
        let reports = survey(&self.peers, &surveyed, is_moving && !surveyed.is_large()).await;
        let (state, roster) = (self.consensus.state(), self.consensus.roster());
        let rollout = self.rollout.lock().clone();
        let is_quiet = rollout.is_idle(&state)
            && !self.vigils.lock().expect_change(&state)
            && voters::next_step(&state, &roster, self.id).is_none();
        let members = state.members.iter().filter(|(id, member)| {
            (**id == self.id && !member.up) || self.vigils.lock().is_starting(**id, member)
        });
        let starting = members
            .map(|(_, member)| member.profile.addr.clone())
            .collect();
        let deferred = rollout.plan.deferral.as_ref().map(describe);
        let work = move |state: &ClusterState| {
            let planned = rollout.waiting_goals();
            let outlook = Outlook {
                roster,
                has_quorum: true,
                is_quiet,
                planned,
                starting,
                deferred,
            };
            ClusterStatus::new(state, &outlook, &reports)
        };
        state.compute_in(&self.queries, work).await
    }
}
