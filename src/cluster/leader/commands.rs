//! Turns an operator's command into the change that carries it out, and its answer.
//!
//! The leader answers as soon as the change is committed. `admin::client` then waits for its
//! effect.

use std::time::Duration;

use super::balance::Plan;
use crate::cluster::import::ImportCommandError;
use crate::cluster::rpc::{AdminCommand, MissingFeature, NodeReports};
use crate::cluster::state::{Change, ChangeError, ClusterState};
use crate::cluster::status::{MapView, PlannedStep};
use crate::cluster::timing::{InvalidLease, check_lease};
use crate::net::peer::features::Feature;
use crate::net::peer::message::{Encoded, encode};
use crate::placement::{Bucket, NodeId};

/// The most addresses that an error lists.
const MAX_LISTED_MEMBERS: usize = 12;

#[derive(Debug, thiserror::Error)]
pub enum CommandError {
    #[error("no node has the address {addr:?}; the members include {}", .members.join(", "))]
    NoSuchNode { addr: String, members: Vec<String> },
    #[error("{0} is the primary of no bucket")]
    NothingToSplit(String),
    #[error("not every bucket could be measured; try again when the cluster has settled")]
    NotMeasured,
    #[error("the cluster has a quorum")]
    NothingToRecover,
    #[error(transparent)]
    Refused(ChangeError),
    #[error(transparent)]
    Import(#[from] ImportCommandError),
    #[error(transparent)]
    InvalidLease(#[from] InvalidLease),
    #[error(transparent)]
    MissingFeature(#[from] MissingFeature),
    #[error("the leader lost its quorum, so the order may or may not have been taken")]
    OutcomeUnknown,
}

pub struct PreparedCommand {
    /// `None` for a command that changes nothing.
    pub change: Option<Change>,
    /// What the operator is sent, unless the change fails.
    pub answer: Encoded,
}

impl PreparedCommand {
    fn new(change: Change, steps: &[PlannedStep]) -> Self {
        Self {
            change: Some(change),
            answer: encode(&steps),
        }
    }
}

/// Whether [`prepare`] uses the nodes' reports for this command.
pub fn needs_reports(command: &AdminCommand) -> bool {
    matches!(
        command,
        AdminCommand::Map | AdminCommand::Rebalance { .. } | AdminCommand::SetLease { .. }
    )
}

/// Takes every command but `Status` and `Import`, which need more than the state. The work grows
/// with the map.
pub fn prepare(
    state: &ClusterState,
    command: AdminCommand,
    reports: &NodeReports,
) -> Result<PreparedCommand, CommandError> {
    let change = match command {
        AdminCommand::Status | AdminCommand::Import(_) => {
            unreachable!("the leader answers it before it prepares a command")
        }
        AdminCommand::Recover => return Err(CommandError::NothingToRecover),
        AdminCommand::Map => {
            return Ok(PreparedCommand {
                change: None,
                answer: encode(&MapView::new(state, reports)),
            });
        }
        AdminCommand::Split(bucket) => return Ok(split(vec![bucket])),
        AdminCommand::SplitNode(addr) => return Ok(split(primaries_of(state, addr)?)),
        AdminCommand::Rebalance { dry_run } => return rebalance(state, reports, dry_run),
        AdminCommand::Move { bucket, node } => Change::Move {
            bucket,
            node: find_member(state, &node)?,
        },
        AdminCommand::Unpin(bucket) => Change::Unpin(bucket),
        AdminCommand::Weight { node, weight } => Change::SetWeight {
            node: find_member(state, &node)?,
            weight,
        },
        AdminCommand::Drain(node) => Change::Drain(find_member(state, &node)?),
        AdminCommand::Forget(node) => Change::Remove(find_member(state, &node)?),
        AdminCommand::SetLease { millis } => {
            check_lease(Duration::from_millis(millis))?;
            reports.require_feature(state, Feature::LeaseSetting)?;
            Change::SetLease {
                millis,
                members: state.processes().collect(),
            }
        }
    };
    Ok(PreparedCommand::new(change, &[]))
}

fn find_member(state: &ClusterState, addr: &str) -> Result<NodeId, CommandError> {
    if let Some((id, _)) = state.member_at(addr) {
        return Ok(id);
    }
    let listed = state.members.values().take(MAX_LISTED_MEMBERS);
    Err(CommandError::NoSuchNode {
        addr: addr.to_owned(),
        members: listed.map(|member| member.profile.addr.clone()).collect(),
    })
}

fn primaries_of(state: &ClusterState, addr: String) -> Result<Vec<Bucket>, CommandError> {
    let node = find_member(state, &addr)?;
    let buckets: Vec<Bucket> = state
        .buckets
        .iter()
        .filter(|(_, assignment)| assignment.primary == Some(node))
        .map(|(bucket, _)| *bucket)
        .collect();
    if buckets.is_empty() {
        return Err(CommandError::NothingToSplit(addr));
    }
    Ok(buckets)
}

fn split(buckets: Vec<Bucket>) -> PreparedCommand {
    let steps: Vec<PlannedStep> = buckets
        .iter()
        .map(|&bucket| PlannedStep::Split { bucket })
        .collect();
    PreparedCommand::new(Change::Split(buckets), &steps)
}

/// The change only records the loads. The balancer then makes the plan that the answer shows.
fn rebalance(
    state: &ClusterState,
    reports: &NodeReports,
    dry_run: bool,
) -> Result<PreparedCommand, CommandError> {
    let loads = reports.loads(state).ok_or(CommandError::NotMeasured)?;
    let answer = encode(&Plan::new(state, Some(&loads)).describe_steps(state));
    let change = if dry_run {
        None
    } else {
        Some(Change::SetLoads(loads.into_iter().collect()))
    };
    Ok(PreparedCommand { change, answer })
}
