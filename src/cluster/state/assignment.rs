//! Which nodes hold one bucket, and the steps that move the bucket to other nodes.

use serde::{Deserialize, Serialize};

use crate::cluster::planner::Load;
use crate::placement::NodeId;

/// One copy of a bucket. A node that drops a bucket and takes it again holds a different replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    pub node: NodeId,
    /// The map version at which the copy was begun.
    pub since: u64,
}

/// The nodes that will hold a bucket when its move is over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Goal {
    pub primary: NodeId,
    pub backups: Vec<NodeId>,
}

impl Goal {
    /// The primary, and then the backups.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        std::iter::once(self.primary).chain(self.backups.iter().copied())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Assignment {
    /// `None` while no member can hold buckets.
    pub primary: Option<NodeId>,
    /// Each of these has every acknowledged write.
    pub backups: Vec<Replica>,
    /// A backup that is still being filled.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub incoming: Option<Replica>,
    /// The map version at which the primary was asked to swap roles with the goal's primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handover: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub goal: Option<Goal>,
    /// The node that an operator wants as primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pinned: Option<NodeId>,
    /// The map version at which the bucket last started empty. Items from before then are void.
    #[serde(rename = "born")]
    pub created: u64,
    /// The map version at which a backup was last promoted. The other backups may differ from the
    /// new primary in writes that were never acknowledged.
    pub promoted: u64,
    /// The measurement that the planner balances by, if the leader has recorded one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load: Option<Load>,
}

impl Assignment {
    /// The nodes with a complete copy, the primary first.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> {
        self.primary
            .into_iter()
            .chain(self.backups.iter().map(|backup| backup.node))
    }

    pub fn is_held_by(&self, node: NodeId) -> bool {
        self.holders().any(|holder| holder == node)
    }

    /// The backups, including the one being filled.
    pub fn replicas(&self) -> impl Iterator<Item = Replica> {
        self.backups.iter().copied().chain(self.incoming)
    }

    /// The nodes of `goal` that have no complete copy yet.
    pub fn missing_copies(&self, goal: &Goal) -> impl Iterator<Item = NodeId> {
        goal.nodes().filter(|node| !self.is_held_by(*node))
    }

    /// The goal that makes `primary` the primary. The present primary becomes the first backup,
    /// and the last backup is dropped if there would be more than `max_backups`.
    pub fn goal_with_primary(&self, primary: NodeId, max_backups: usize) -> Goal {
        Goal {
            primary,
            backups: self
                .holders()
                .filter(|holder| *holder != primary)
                .take(max_backups)
                .collect(),
        }
    }

    fn goal_includes(&self, node: NodeId) -> bool {
        self.goal
            .as_ref()
            .is_some_and(|goal| goal.nodes().any(|wanted| wanted == node))
    }

    /// Cancels any handover, and any fill of a node that the new goal does not include.
    pub(super) fn set_goal(&mut self, goal: Option<Goal>) {
        self.goal = goal;
        self.handover = None;
        self.incoming = self
            .incoming
            .filter(|incoming| self.goal_includes(incoming.node));
    }

    pub(super) fn cancel_move_to(&mut self, node: NodeId) {
        if self.goal_includes(node) {
            self.set_goal(None);
        }
    }

    pub(super) fn drop_replica(&mut self, node: NodeId) {
        self.backups.retain(|backup| backup.node != node);
        self.cancel_move_to(node);
    }

    /// Replaces a lost primary with the first eligible backup, or else with the first backup.
    /// Without a backup, the bucket is left with no primary.
    pub(super) fn fail_over(&mut self, version: u64, is_eligible: impl Fn(NodeId) -> bool) {
        self.set_goal(None);
        self.promoted = version;
        self.primary = if self.backups.is_empty() {
            None
        } else {
            let eligible = self
                .backups
                .iter()
                .position(|backup| is_eligible(backup.node));
            Some(self.backups.remove(eligible.unwrap_or(0)).node)
        };
    }

    /// Makes the incoming replica a backup. Returns `false` if that fill was cancelled.
    pub(super) fn finish_fill(&mut self, replica: Replica) -> bool {
        if self.incoming != Some(replica) {
            return false;
        }
        self.incoming = None;
        self.backups.push(replica);
        true
    }

    /// Swaps the roles of the primary and the goal's primary. Returns `false` if the handover that
    /// began at version `handover` was cancelled.
    pub(super) fn finish_handover(&mut self, handover: u64, version: u64) -> bool {
        let (Some(old_primary), Some(goal)) = (self.primary, &self.goal) else {
            return false;
        };
        if self.handover != Some(handover) {
            return false;
        }
        let demoted = Replica {
            node: old_primary,
            since: version,
        };
        self.backups.retain(|backup| backup.node != goal.primary);
        self.backups.insert(0, demoted);
        self.primary = Some(goal.primary);
        self.handover = None;
        true
    }

    /// Starts the next step toward the goal, unless a step is under way. The steps are: fill each
    /// missing copy, hand over, and drop the spare copies.
    pub(super) fn advance(&mut self, version: u64) {
        let Some(goal) = &self.goal else {
            return;
        };
        if self.incoming.is_some() || self.handover.is_some() {
            return;
        }
        let missing = self.missing_copies(goal).next();
        if let Some(node) = missing {
            self.incoming = Some(Replica {
                node,
                since: version,
            });
        } else if self.primary != Some(goal.primary) {
            self.handover = Some(version);
        } else {
            self.backups
                .retain(|backup| goal.backups.contains(&backup.node));
            self.goal = None;
        }
    }
}
