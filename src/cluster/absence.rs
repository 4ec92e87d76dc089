//! Which members were stopped on purpose, and how long each has been away.
//!
//! The state does not hold this: nodes' clocks need not agree, and a restart clears a member's intent to stop
//! before the member is up again. So every node times what it sees, and a leader takes the longest time that any
//! node reports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::state::{Assignment, ClusterState, Intent, Member};
use crate::placement::{Bucket, NodeId};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// How long a stopped node may be away before items are evicted to rebuild its backups.
pub const GRACE: Duration = Duration::from_secs(120);

/// A member that is stopping, or has stopped and is not yet up again.
#[derive(Clone)]
pub struct Absence {
    pub node: NodeId,
    /// A node that comes back without its state has a new id, and the same address.
    pub addr: String,
    /// The process that stopped.
    boot: u64,
    /// A later fall makes this a crash.
    last_fall: u64,
    /// `Moment::NEVER` while it is still up.
    pub grace_ends: Moment,
    /// The last state in which it was up, unless this process never saw one.
    before: Option<Arc<ClusterState>>,
}

/// An absence, as one node tells it to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AbsenceReport {
    node: NodeId,
    boot: u64,
    grace_left: Duration,
}

#[derive(Default)]
pub struct Absences {
    version: u64,
    list: Vec<Absence>,
    /// The stopped process and the end of its grace, as other nodes told them. That can come before the state does.
    told: BTreeMap<NodeId, (u64, Moment)>,
}

impl Absence {
    fn new(node: NodeId, member: &Member) -> Self {
        Self {
            node,
            addr: member.profile.addr.clone(),
            boot: member.boot,
            last_fall: member.last_fall,
            grace_ends: Moment::NEVER,
            before: None,
        }
    }

    /// Whether the node had a copy of this bucket when it left, if that is known.
    pub fn held(&self, bucket: Bucket) -> Option<bool> {
        let before = self.before.as_ref()?;
        let (node, _) = before
            .members
            .iter()
            .find(|(id, member)| **id == self.node || member.profile.addr == self.addr)?;
        let placement: &Assignment = bucket
            .lineage()
            .find_map(|ancestor| before.buckets.get(&ancestor))?;
        Some(placement.is_held_by(*node))
    }

    /// Follows the member into a newer state, and says whether it is still absent.
    fn carry_over(&mut self, state: &ClusterState) -> bool {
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
            Intent::Stay => !member.up && member.last_fall == self.last_fall,
            Intent::Drain => false,
        }
    }
}

impl Absences {
    /// States may be skipped or repeated. One that is older than the last is ignored.
    pub fn observe(&mut self, state: &Arc<ClusterState>) {
        if state.version <= self.version {
            return;
        }
        self.version = state.version;
        self.told.retain(|node, _| state.members.contains_key(node));
        self.list.retain_mut(|absence| absence.carry_over(state));
        for (&node, member) in state
            .members
            .iter()
            .filter(|(_, member)| member.intent == Intent::Stop)
        {
            let absence = self.entry(node, member);
            if member.up {
                absence.before = Some(state.clone());
            }
        }
        for absence in &mut self.list {
            // The grace starts when the node is first seen down.
            absence.grace_ends = match state.incarnation(absence.node) {
                Some(_) => Moment::NEVER,
                None => absence.grace_ends.min(clock::now() + GRACE),
            };
        }
    }

    fn entry(&mut self, node: NodeId, member: &Member) -> &mut Absence {
        let known = self.list.iter().position(|absence| absence.node == node);
        let index = known.unwrap_or(self.list.len());
        if known.is_none() {
            self.list.push(Absence::new(node, member));
        }
        &mut self.list[index]
    }

    /// The earlier of this node's own count and the others'.
    fn grace_end(&self, absence: &Absence) -> Moment {
        match self.told.get(&absence.node) {
            Some((boot, end)) if *boot == absence.boot => absence.grace_ends.min(*end),
            _ => absence.grace_ends,
        }
    }

    /// Those that are down.
    pub fn report(&self) -> Vec<AbsenceReport> {
        let report = |absence: &Absence| AbsenceReport {
            node: absence.node,
            boot: absence.boot,
            grace_left: self.grace_end(absence) - clock::now(),
        };
        self.list
            .iter()
            .filter(|absence| absence.grace_ends != Moment::NEVER)
            .map(report)
            .collect()
    }

    /// Takes in what another node has timed, which matters if this one has restarted meanwhile.
    pub fn merge(&mut self, reports: impl IntoIterator<Item = AbsenceReport>) {
        for report in reports {
            let told = (report.boot, clock::now() + report.grace_left);
            let known = self.told.entry(report.node).or_insert(told);
            *known = if known.0 == told.0 {
                told.min(*known)
            } else {
                told.max(*known)
            };
        }
    }

    /// Those whose grace has not ended.
    pub fn current(&self) -> Vec<Absence> {
        let timed = self.list.iter().map(|absence| Absence {
            grace_ends: self.grace_end(absence),
            ..absence.clone()
        });
        timed
            .filter(|absence| absence.grace_ends > clock::now())
            .collect()
    }
}
