//! The changes that the Raft log carries, and the check that what each assumed still holds.

use serde::{Deserialize, Serialize};

use super::planner::Load;
use super::state::{Assignment, ClusterState, Goal, Intent, Member, NodeProfile, Replica};
use crate::placement::{Bucket, NodeId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Proposal {
    /// The leader's Unix time in microseconds.
    pub stamp: u64,
    pub change: Change,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// Changes nothing. Once it is applied, so is everything that earlier leaders proposed.
    Mark,
    Found(Box<ClusterState>),
    /// A new node, or a new process of a known one, whose copies are therefore gone.
    Enrol {
        node: NodeId,
        boot: u64,
        profile: NodeProfile,
        /// It was a member before this start. If it has been removed since it asked, it must stay out.
        #[serde(default)]
        returning: bool,
    },
    /// A member that is down, and has caught up with the log, starts an incarnation.
    Up {
        node: NodeId,
        since: u64,
        take: Vec<Bucket>,
    },
    /// Its lease ran out, or it gave its lease up.
    Down {
        node: NodeId,
        #[serde(rename = "tenure")]
        incarnation: u64,
    },
    Stop {
        node: NodeId,
        #[serde(rename = "tenure")]
        incarnation: u64,
    },
    EndProbation {
        node: NodeId,
        #[serde(rename = "tenure")]
        incarnation: u64,
    },
    Progress {
        node: NodeId,
        #[serde(rename = "tenure")]
        incarnation: u64,
        events: Vec<Progress>,
    },
    Plan {
        epoch: u64,
        goals: Vec<(Bucket, Goal)>,
    },
    Split(Vec<Bucket>),
    /// Freezes the measurements that the planner packs by.
    Weigh(Vec<(Bucket, Load)>),
    Move {
        bucket: Bucket,
        node: NodeId,
    },
    /// One bucket, or all.
    Unpin(Option<Bucket>),
    Weight {
        node: NodeId,
        weight: f64,
    },
    Drain(NodeId),
    Remove(NodeId),
}

impl Change {
    /// About how many buckets it names, which is what its size grows with.
    pub fn buckets_named(&self) -> usize {
        match self {
            Self::Found(state) => state.buckets.len(),
            Self::Progress { events, .. } => events.len(),
            Self::Plan { goals, .. } => goals.len(),
            Self::Up { take: buckets, .. } | Self::Split(buckets) => buckets.len(),
            Self::Weigh(loads) => loads.len(),
            _ => 1,
        }
    }
}

/// What a primary reports about its buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    Filled {
        bucket: Bucket,
        replica: Replica,
    },
    /// It has stopped serving the bucket, and every backup has all of it.
    Yielded {
        bucket: Bucket,
        handover: u64,
    },
    /// Its stream to this node is stuck, so the node cannot stay a backup of its buckets.
    Unreachable(NodeId),
}

/// Why a change was refused, in words for an operator.
pub type Verdict = Result<(), String>;

pub fn check_weight(weight: f64) -> Result<f64, &'static str> {
    if (0.0..=1e6).contains(&weight) {
        Ok(weight)
    } else {
        Err("a weight is a number from 0 to 1000000")
    }
}

fn require(condition: bool, reason: impl FnOnce() -> String) -> Verdict {
    if condition { Ok(()) } else { Err(reason()) }
}

impl ClusterState {
    pub fn known(&self, bucket: Bucket) -> Result<&Assignment, String> {
        self.buckets.get(&bucket).ok_or_else(|| {
            match self.buckets.keys().find(|other| bucket.covers(**other) || other.covers(bucket)) {
                Some(child) if bucket.covers(*child) => {
                    format!("there is no bucket {bucket}: its keys are in narrower buckets, such as {child}")
                }
                Some(parent) => format!("there is no bucket {bucket}: its keys are in {parent}"),
                None => format!("there is no bucket {bucket}: `hashmask cluster map` lists the buckets"),
            }
        })
    }

    fn member(&self, node: NodeId) -> Result<&Member, String> {
        self.members
            .get(&node)
            .ok_or_else(|| "that node is no longer a member".to_owned())
    }

    fn check_another_can_hold(&self, node: NodeId) -> Verdict {
        let others = self
            .members
            .iter()
            .any(|(id, member)| *id != node && member.is_eligible());
        require(others, || {
            format!(
                "{} is the last node that can hold buckets; add another first",
                self.addr(node)
            )
        })
    }

    pub fn check(&self, change: &Change) -> Verdict {
        let outdated = || "the cluster changed meanwhile".to_owned();
        match change {
            Change::Mark | Change::Weigh(_) | Change::Unpin(None) => Ok(()),
            Change::Found(_) => require(self.version == 0, outdated),
            Change::Enrol { node, boot, profile, returning } => {
                #[cfg(test)]
                let returning =
                    *returning && !crate::simulation::has_fault(crate::simulation::PlantedFault::ReadmitRemoved);
                require(self.members.get(node).map_or(!returning, |member| member.boot < *boot), outdated)?;
                let taken =
                    self.member_at(&profile.addr).is_some_and(|(id, member)| id != *node && member.up);
                require(!taken, || {
                    format!("another member that is still up has the address {}", profile.addr)
                })
            }
            Change::Up { node, since, .. } => {
                self.member(*node).and_then(|member| require(!member.up && member.since == *since, outdated))
            }
            Change::Down { node, incarnation }
            | Change::Stop { node, incarnation }
            | Change::EndProbation { node, incarnation }
            | Change::Progress { node, incarnation, .. } => require(self.incarnation(*node) == Some(*incarnation), outdated),
            Change::Plan { epoch, goals } => {
                let is_possible = |goal: &Goal| goal.nodes().all(|node| self.incarnation(node).is_some());
                require(*epoch == self.epoch && goals.iter().all(|(_, goal)| is_possible(goal)), outdated)
            }
            Change::Split(buckets) => buckets.iter().try_for_each(|bucket| {
                self.known(*bucket)?;
                require(bucket.children().is_some(), || {
                    format!(
                        "{bucket} cannot be split: its children would be past the widest mask, 65,536 slots"
                    )
                })
            }),
            Change::Move { bucket, node } => {
                self.known(*bucket)?;
                let member = self.member(*node)?;
                let why = if !member.up {
                    "is down"
                } else if member.weight == 0.0 {
                    "has weight 0"
                } else {
                    "is leaving"
                };
                require(member.is_eligible(), || {
                    format!("{} {why}, so it cannot take a bucket", self.addr(*node))
                })
            }
            Change::Unpin(Some(bucket)) => self.known(*bucket).map(|_| ()),
            Change::Weight { node, weight } => {
                self.member(*node)?;
                check_weight(*weight).map_err(|rule| format!("{rule}, not {weight}"))?;
                if *weight == 0.0 { self.check_another_can_hold(*node) } else { Ok(()) }
            }
            Change::Drain(node) => self.member(*node).and_then(|_| self.check_another_can_hold(*node)),
            Change::Remove(node) => {
                let member = self.member(*node)?;
                let is_drained = member.intent == Intent::Drain && self.tally().of(*node).holds_nothing();
                require(!member.up || is_drained, || {
                    format!("{} is up; use `drain` to take it out", self.addr(*node))
                })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::ClusterId;

    fn enrol(node: NodeId, boot: u64, returning: bool) -> Change {
        let profile = NodeProfile {
            addr: format!("node{node}:11311"),
            zone: None,
            weight: 1.0,
            socket: None,
        };
        Change::Enrol {
            node,
            boot,
            profile,
            returning,
        }
    }

    #[test]
    fn a_restart_that_is_overtaken_by_a_removal_does_not_undo_it() {
        let mut state = ClusterState::new(ClusterId(1), 16, 1);
        let mut apply = |change| state.apply(Proposal { stamp: 0, change });
        apply(enrol(NodeId(1), 1, false)).unwrap();
        apply(enrol(NodeId(1), 2, true)).unwrap();
        apply(Change::Remove(NodeId(1))).unwrap();
        assert_eq!(
            apply(enrol(NodeId(1), 3, true)),
            Err("the cluster changed meanwhile".to_owned())
        );
        // A node with no state can still join at that address.
        apply(enrol(NodeId(1), 1, false)).unwrap();
    }
}
