//! Tracks which members were stopped on purpose, and how long each has been away. During a grace
//! period, the leader evicts no items to rebuild the backups of such a member.
//!
//! The Raft state does not hold this: nodes' clocks need not agree, and a restart clears a member's
//! intent to stop before the member is up again. So every node times the absences that it sees, and
//! the leader takes the longest time that any node reports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::state::{BootId, ClusterState, Intent, Member};
use crate::placement::{Bucket, NodeId};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// How long a stopped node may be away before items are evicted to rebuild its backups.
pub const GRACE_PERIOD: Duration = Duration::from_secs(120);

/// A member that is stopping, or has stopped and is not up again yet.
#[derive(Clone)]
pub struct Absence {
    node: NodeId,
    /// A node that comes back without its state directory has a new id, and the same address.
    addr: String,
    /// The process that stopped.
    boot: BootId,
    /// The member's last failure before it stopped. A later failure makes this absence a crash.
    last_failure: u64,
    /// `Moment::NEVER` while the member is still up.
    grace_ends: Moment,
    /// The last state in which the member was up, if this process saw such a state.
    state_before: Option<Arc<ClusterState>>,
}

impl Absence {
    fn new(node: NodeId, member: &Member) -> Self {
        Self {
            node,
            addr: member.profile.addr.clone(),
            boot: member.boot,
            last_failure: member.last_failure,
            grace_ends: Moment::NEVER,
            state_before: None,
        }
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    pub fn addr(&self) -> &str {
        &self.addr
    }

    pub fn grace_ends(&self) -> Moment {
        self.grace_ends
    }

    /// Whether the node had a copy of this bucket when it left, if that is known.
    pub fn held(&self, bucket: Bucket) -> Option<bool> {
        let before = self.state_before.as_ref()?;
        let (node, _) = before
            .members
            .iter()
            .find(|(id, member)| **id == self.node || member.profile.addr == self.addr)?;
        let assignment = bucket
            .lineage()
            .find_map(|ancestor| before.buckets.get(&ancestor))?;
        Some(assignment.is_held_by(*node))
    }

    /// Finds the member in a newer state, by id or else by address. Returns whether the member is
    /// still absent.
    fn update(&mut self, state: &ClusterState) -> bool {
        let by_id = state
            .members
            .get(&self.node)
            .map(|member| (self.node, member));
        let Some((node, member)) = by_id.or_else(|| state.member_at(&self.addr)) else {
            return false;
        };
        self.node = node;
        self.addr.clone_from(&member.profile.addr);
        match member.intent {
            Intent::Stop => member.boot == self.boot,
            Intent::Stay => !member.up && member.last_failure == self.last_failure,
            Intent::Drain => false,
        }
    }
}

/// An absence, as one node reports it to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AbsenceReport {
    node: NodeId,
    boot: BootId,
    grace_left: Duration,
}

/// The end of a stopped process's grace period, as another node timed it.
#[derive(Clone, Copy)]
struct ReportedGrace {
    boot: BootId,
    ends: Moment,
}

#[derive(Default)]
pub struct Absences {
    /// The newest map version that has been observed.
    version: u64,
    list: Vec<Absence>,
    /// Kept apart from `list`, since a report can arrive before the state that shows the absence.
    reported: BTreeMap<NodeId, ReportedGrace>,
}

impl Absences {
    /// States may be skipped or repeated. A state that is not newer than the last is ignored.
    pub fn observe(&mut self, state: &Arc<ClusterState>) {
        if state.version <= self.version {
            return;
        }
        self.version = state.version;
        self.reported
            .retain(|node, _| state.members.contains_key(node));
        self.list.retain_mut(|absence| absence.update(state));
        for (&node, member) in &state.members {
            if member.intent != Intent::Stop {
                continue;
            }
            let absence = self.find_or_add(node, member);
            if member.up {
                absence.state_before = Some(state.clone());
            }
        }
        for absence in &mut self.list {
            // The grace period starts when the member is first seen down.
            absence.grace_ends = if state.is_up(absence.node) {
                Moment::NEVER
            } else {
                absence.grace_ends.min(clock::now() + GRACE_PERIOD)
            };
        }
    }

    fn find_or_add(&mut self, node: NodeId, member: &Member) -> &mut Absence {
        let known = self.list.iter().position(|absence| absence.node == node);
        let index = known.unwrap_or(self.list.len());
        if known.is_none() {
            self.list.push(Absence::new(node, member));
        }
        &mut self.list[index]
    }

    /// The earlier of this node's own timing and the other nodes'.
    fn earliest_grace_end(&self, absence: &Absence) -> Moment {
        match self.reported.get(&absence.node) {
            Some(reported) if reported.boot == absence.boot => {
                absence.grace_ends.min(reported.ends)
            }
            _ => absence.grace_ends,
        }
    }

    /// The absent members that are down, for another node to merge.
    pub fn report(&self) -> Vec<AbsenceReport> {
        self.list
            .iter()
            .filter(|absence| absence.grace_ends != Moment::NEVER)
            .map(|absence| AbsenceReport {
                node: absence.node,
                boot: absence.boot,
                grace_left: self.earliest_grace_end(absence) - clock::now(),
            })
            .collect()
    }

    /// Takes in what another node has timed, which matters if this node has restarted meanwhile.
    pub fn merge(&mut self, reports: impl IntoIterator<Item = AbsenceReport>) {
        for report in reports {
            let new = ReportedGrace {
                boot: report.boot,
                ends: clock::now() + report.grace_left,
            };
            let known = self.reported.entry(report.node).or_insert(new);
            if new.boot > known.boot || (new.boot == known.boot && new.ends < known.ends) {
                *known = new;
            }
        }
    }

    /// The absences whose grace period has not ended.
    pub fn current(&self) -> Vec<Absence> {
        self.list
            .iter()
            .map(|absence| Absence {
                grace_ends: self.earliest_grace_end(absence),
                ..absence.clone()
            })
            .filter(|absence| absence.grace_ends > clock::now())
            .collect()
    }
}
