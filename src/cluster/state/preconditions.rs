//! Checks that what a change assumed still holds. Other changes can be committed between a
//! proposal and its turn in the log, so every node checks each change as it applies it.

use serde::{Deserialize, Serialize};

use super::change::Change;
use super::cluster_state::ClusterState;
use super::import::{ImportChange, ImportPhase};
use super::member::{BootId, Intent, InvalidWeight, Member, check_weight};
use crate::net::peer::features::Features;
use crate::placement::{Bucket, NodeId};

/// Whether a committed change took effect.
pub type Verdict = Result<(), ChangeError>;

/// Why a change was refused. Nodes are named by address. It travels as its text.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(into = "String", from = "String")]
pub enum ChangeError {
    #[error("the cluster changed meanwhile")]
    Outdated,
    #[error("that node is no longer a member")]
    NotMember,
    #[error("another member that is still up has the address {0}")]
    AddressInUse(String),
    #[error("{0} is the last node that can hold buckets; add another first")]
    LastEligibleNode(String),
    #[error(transparent)]
    UnknownBucket(#[from] UnknownBucket),
    #[error("{0} cannot be split: its children would be past the widest mask, 65,536 slots")]
    CannotSplit(Bucket),
    #[error("{0} is down, so it cannot take a bucket")]
    TargetDown(String),
    #[error("{0} has weight 0, so it cannot take a bucket")]
    TargetWithoutWeight(String),
    #[error("{0} is leaving, so it cannot take a bucket")]
    TargetLeaving(String),
    #[error("{InvalidWeight}, not {0}")]
    InvalidWeight(f64),
    #[error("{0} is up; use `drain` to take it out")]
    StillUp(String),
    #[error("a member cannot propose that")]
    LeaderOnly,
    #[error(
        "this cluster has used a feature that this node's release lacks ({}); upgrade the node",
        .0.names().collect::<Vec<_>>().join(", ")
    )]
    MissingFeatures(Features),
    #[error(
        "an import is already under way, in the {} phase; `hashmask cluster status` shows it",
        .0.name()
    )]
    ImportUnderWay(ImportPhase),
    #[error(
        "there is no import under way; one that has finished cannot be rolled back, and a new one \
         begins with `hashmask cluster import start`"
    )]
    NoImport,
    #[error(
        "the import is in the relay phase, so every item would be lost to the cluster's clients. To \
         go on, run `hashmask cluster import copy`. To call the import off, point the applications \
         at the old pool, and then give --force"
    )]
    CopyNotBegun,
    #[error(
        "the import is in the copy phase, and the items that are not copied yet would be lost; run \
         `hashmask cluster import copy` to its end first, or give --force"
    )]
    NotCopied,
    /// The text that another node sent.
    #[error("{0}")]
    Other(String),
}

impl From<String> for ChangeError {
    fn from(text: String) -> Self {
        Self::Other(text)
    }
}

impl From<ChangeError> for String {
    fn from(error: ChangeError) -> Self {
        error.to_string()
    }
}

/// A bucket that is not in the map, and where its keys are instead.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum UnknownBucket {
    #[error("there is no bucket {bucket}: its keys are in narrower buckets, such as {child}")]
    AlreadySplit { bucket: Bucket, child: Bucket },
    #[error("there is no bucket {bucket}: its keys are in {parent}")]
    WithinAnother { bucket: Bucket, parent: Bucket },
    #[error("there is no bucket {0}: `hashmask cluster map` lists the buckets")]
    Unrelated(Bucket),
}

pub fn check(state: &ClusterState, change: &Change) -> Verdict {
    match change {
        Change::Barrier | Change::SetLoads(_) | Change::Unpin(None) => Ok(()),
        Change::Found(_) => outdated_unless(state.version == 0),
        Change::Register {
            node,
            boot,
            profile,
            returning,
            features,
        } => {
            check_features(state, *features)?;
            check_register(state, *node, *boot, &profile.addr, *returning)
        }
        Change::Up { node, since, .. } => {
            let member = member(state, *node)?;
            outdated_unless(!member.up && member.since == *since)
        }
        Change::Down { node, incarnation }
        | Change::Stop { node, incarnation }
        | Change::EndProbation { node, incarnation }
        | Change::Progress {
            node, incarnation, ..
        } => outdated_unless(state.incarnation(*node) == Some(*incarnation)),
        Change::Plan { epoch, goals } => {
            let mut nodes = goals.iter().flat_map(|(_, goal)| goal.nodes());
            outdated_unless(*epoch == state.epoch && nodes.all(|node| state.is_up(node)))
        }
        Change::Split(buckets) => buckets
            .iter()
            .try_for_each(|bucket| check_split(state, *bucket)),
        Change::Move { bucket, node } => check_move(state, *bucket, *node),
        Change::Unpin(Some(bucket)) => Ok(check_bucket(state, *bucket)?),
        Change::SetWeight { node, weight } => check_set_weight(state, *node, *weight),
        Change::Drain(node) => {
            member(state, *node)?;
            check_another_is_eligible(state, *node)
        }
        Change::Remove(node) => check_remove(state, *node),
        Change::Import(change) => check_import(state, change),
        Change::SetLease { members, .. } => {
            outdated_unless(state.processes().eq(members.iter().copied()))
        }
        Change::EndEarlierLeases { since } => outdated_unless(*since == state.lease.since),
    }
}

/// Checks that a process that knows these features can be a member.
pub fn check_features(state: &ClusterState, features: Features) -> Verdict {
    match state.features.without(features) {
        missing if missing.is_empty() => Ok(()),
        missing => Err(ChangeError::MissingFeatures(missing)),
    }
}

/// Checks that the map has exactly this bucket.
pub fn check_bucket(state: &ClusterState, bucket: Bucket) -> Result<(), UnknownBucket> {
    if state.buckets.contains_key(&bucket) {
        return Ok(());
    }
    let overlaps = |other: &Bucket| bucket.covers(*other) || other.covers(bucket);
    Err(match state.buckets.keys().copied().find(overlaps) {
        Some(child) if bucket.covers(child) => UnknownBucket::AlreadySplit { bucket, child },
        Some(parent) => UnknownBucket::WithinAnother { bucket, parent },
        None => UnknownBucket::Unrelated(bucket),
    })
}

fn outdated_unless(is_current: bool) -> Verdict {
    if is_current {
        Ok(())
    } else {
        Err(ChangeError::Outdated)
    }
}

fn member(state: &ClusterState, node: NodeId) -> Result<&Member, ChangeError> {
    state.members.get(&node).ok_or(ChangeError::NotMember)
}

fn check_register(
    state: &ClusterState,
    node: NodeId,
    boot: BootId,
    addr: &str,
    returning: bool,
) -> Verdict {
    #[cfg(test)]
    let returning =
        returning && !crate::simulation::has_fault(crate::simulation::PlantedFault::ReadmitRemoved);
    outdated_unless(match state.members.get(&node) {
        Some(member) => member.boot < boot,
        None => !returning,
    })?;
    match state.member_at(addr) {
        Some((id, member)) if id != node && member.up => {
            Err(ChangeError::AddressInUse(addr.to_owned()))
        }
        _ => Ok(()),
    }
}

fn check_split(state: &ClusterState, bucket: Bucket) -> Verdict {
    check_bucket(state, bucket)?;
    match bucket.children() {
        Some(_) => Ok(()),
        None => Err(ChangeError::CannotSplit(bucket)),
    }
}

fn check_move(state: &ClusterState, bucket: Bucket, node: NodeId) -> Verdict {
    check_bucket(state, bucket)?;
    let target = member(state, node)?;
    if target.is_eligible() {
        return Ok(());
    }
    let addr = target.profile.addr.clone();
    Err(if !target.up {
        ChangeError::TargetDown(addr)
    } else if target.weight == 0.0 {
        ChangeError::TargetWithoutWeight(addr)
    } else {
        ChangeError::TargetLeaving(addr)
    })
}

fn check_set_weight(state: &ClusterState, node: NodeId, weight: f64) -> Verdict {
    member(state, node)?;
    check_weight(weight).map_err(|_| ChangeError::InvalidWeight(weight))?;
    if weight == 0.0 {
        check_another_is_eligible(state, node)?;
    }
    Ok(())
}

fn check_another_is_eligible(state: &ClusterState, node: NodeId) -> Verdict {
    let mut members = state.members.iter();
    if members.any(|(id, member)| *id != node && member.is_eligible()) {
        Ok(())
    } else {
        Err(ChangeError::LastEligibleNode(state.addr(node).to_owned()))
    }
}

fn check_remove(state: &ClusterState, node: NodeId) -> Verdict {
    let member = member(state, node)?;
    let is_drained = member.intent == Intent::Drain && state.counts().of(node).holds_nothing();
    if member.up && !is_drained {
        return Err(ChangeError::StillUp(member.profile.addr.clone()));
    }
    Ok(())
}

fn check_import(state: &ClusterState, change: &ImportChange) -> Verdict {
    match (change, &state.import) {
        (ImportChange::Start { members, .. }, None) => {
            outdated_unless(state.processes().eq(members.iter().copied()))
        }
        (ImportChange::Start { .. }, Some(import)) => {
            Err(ChangeError::ImportUnderWay(import.phase))
        }
        (_, None) => Err(ChangeError::NoImport),
        (
            ImportChange::Progress { round, .. } | ImportChange::Abandon { round, .. },
            Some(import),
        ) => outdated_unless(*round == import.round),
        (ImportChange::Finish { force: false }, Some(import)) => match import.phase {
            ImportPhase::Relay => Err(ChangeError::CopyNotBegun),
            ImportPhase::Copy => Err(ChangeError::NotCopied),
            ImportPhase::Copied => Ok(()),
        },
        (ImportChange::Copy { .. } | ImportChange::Rollback | ImportChange::Finish { .. }, _) => {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_verdict_travels_as_text() {
        let json = r#"{"Err":"a weight is a number from 0 to 1000000, not -1"}"#;
        let sent: Verdict = Err(ChangeError::InvalidWeight(-1.0));
        assert_eq!(serde_json::to_string(&sent).unwrap(), json);
        let received: Verdict = serde_json::from_str(json).unwrap();
        assert_eq!(serde_json::to_string(&received).unwrap(), json);
    }
}
