//! What each change does to the state. Every node applies them, so they are pure.

use super::change::{Change, Progress, Proposal, Verdict};
use super::planner::Load;
use super::state::{Assignment, ClusterState, Goal, Intent, Member, NodeProfile, Replica};
use super::tally::TallyCache;
use crate::placement::{Bucket, NodeId};

/// Falls less than this many seconds apart count as one run.
const FLAP_WINDOW: u64 = 120;
/// A run of this many falls puts a node on probation.
const FLAP_LIMIT: u32 = 3;

impl ClusterState {
    /// The least that the token floor rises by, and so the CAS tokens that each version has to itself.
    pub const TOKENS_PER_VERSION: u64 = 1 << 32;

    pub fn apply(&mut self, proposal: Proposal) -> Verdict {
        if proposal.change == Change::Mark {
            return Ok(());
        }
        self.check(&proposal.change)?;
        let keeps_plan = match &proposal.change {
            Change::Progress { events, .. } => !events
                .iter()
                .any(|event| matches!(event, Progress::Unreachable(_))),
            change => matches!(change, Change::Plan { .. }),
        };
        if let Change::Found(state) = &proposal.change {
            self.clone_from(state);
        }
        self.version += 1;
        self.epoch += u64::from(!keeps_plan);
        self.token_floor =
            (self.token_floor + Self::TOKENS_PER_VERSION).max(proposal.stamp.saturating_mul(1000));
        self.perform(proposal.change, proposal.stamp / 1_000_000);
        self.adopt_orphans();
        self.evacuate();
        let version = self.version;
        self.buckets
            .values_mut()
            .for_each(|placement| placement.advance(version));
        self.tally = TallyCache::default();
        Ok(())
    }

    fn perform(&mut self, change: Change, seconds: u64) {
        let version = self.version;
        match change {
            Change::Mark | Change::Found(_) => {}
            Change::Enrol {
                node,
                boot,
                profile,
                ..
            } => self.enrol(node, boot, profile, seconds),
            Change::Up { node, take, .. } => {
                self.edit(node, |member| (member.up, member.since) = (true, version));
                self.adopt_orphans();
                if self.members[&node].is_eligible() {
                    take.into_iter().for_each(|bucket| self.pin(bucket, node));
                }
            }
            Change::Down { node, .. } => self.take_down(node, seconds),
            Change::Stop { node, .. } => {
                self.edit(node, |member| {
                    member.intent = if member.intent == Intent::Drain {
                        Intent::Drain
                    } else {
                        Intent::Stop
                    }
                });
                self.abandon_moves_to(node);
            }
            Change::EndProbation { node, .. } => {
                self.edit(node, |member| member.on_probation = false)
            }
            Change::Progress { node, events, .. } => events
                .into_iter()
                .for_each(|event| self.progress(node, event)),
            Change::Plan { goals, .. } => {
                for (bucket, goal) in goals {
                    if let Some(placement) = self
                        .buckets
                        .get_mut(&bucket)
                        .filter(|placement| placement.goal.is_none())
                    {
                        placement.aim(Some(goal));
                    }
                }
            }
            Change::Split(buckets) => buckets.into_iter().for_each(|bucket| self.split(bucket)),
            Change::Weigh(loads) => {
                self.buckets
                    .values_mut()
                    .for_each(|placement| placement.load = Some(Load::default()));
                for (bucket, load) in loads {
                    self.buckets
                        .entry(bucket)
                        .and_modify(|placement| placement.load = Some(load));
                }
            }
            Change::Move { bucket, node } => self.pin(bucket, node),
            Change::Unpin(chosen) => {
                let unpinned = self
                    .buckets
                    .iter_mut()
                    .filter(|(bucket, _)| chosen.is_none_or(|chosen| chosen == **bucket));
                unpinned.for_each(|(_, placement)| placement.pinned = None);
            }
            Change::Weight { node, weight } => {
                self.edit(node, |member| member.weight = weight);
                if weight == 0.0 {
                    self.release(node);
                }
            }
            Change::Drain(node) => {
                self.edit(node, |member| member.intent = Intent::Drain);
                self.release(node);
            }
            Change::Remove(node) => self.remove(node),
        }
    }

    fn edit(&mut self, node: NodeId, change: impl FnOnce(&mut Member)) {
        self.members.entry(node).and_modify(change);
    }

    fn enrol(&mut self, node: NodeId, boot: u64, profile: NodeProfile, seconds: u64) {
        if let Some((displaced, _)) = self.member_at(&profile.addr).filter(|(id, _)| *id != node) {
            // A node that loses its state at every restart is as restless as one that keeps it.
            let history = self.members[&displaced].clone();
            self.remove(displaced);
            self.members.entry(node).or_insert(Member {
                intent: Intent::Stay,
                ..history
            });
        }
        if self.incarnation(node).is_some() {
            self.take_down(node, seconds);
        }
        let member = self.members.entry(node).or_insert_with(|| Member {
            profile: profile.clone(),
            weight: profile.weight,
            boot,
            up: false,
            since: 0,
            intent: Intent::Stay,
            falls: 0,
            last_fall: 0,
            on_probation: false,
        });
        if member.profile.weight != profile.weight {
            member.weight = profile.weight;
        }
        if member.intent == Intent::Stop {
            member.intent = Intent::Stay;
        }
        (member.profile, member.boot, member.since) = (profile, boot, self.version);
    }

    /// Takes all of a node's copies out of the map, and promotes backups in its place.
    fn take_down(&mut self, node: NodeId, seconds: u64) {
        let version = self.version;
        self.edit(node, |member| {
            (member.up, member.since) = (false, version);
            if member.intent == Intent::Stay {
                member.falls = if seconds < member.last_fall + FLAP_WINDOW + member.probation() {
                    member.falls + 1
                } else {
                    1
                };
                (member.last_fall, member.on_probation) = (seconds, member.falls >= FLAP_LIMIT);
            }
        });
        for placement in self.buckets.values_mut() {
            placement.drop_replica(node);
            if placement.primary == Some(node) {
                placement.aim(None);
                let heir = placement
                    .backups
                    .iter()
                    .position(|backup| self.members[&backup.node].is_eligible());
                placement.primary = (!placement.backups.is_empty())
                    .then(|| placement.backups.remove(heir.unwrap_or(0)).node);
                placement.promoted = version;
                *if placement.primary.is_some() {
                    &mut self.totals.promotions
                } else {
                    &mut self.totals.emptied
                } += 1;
            }
        }
    }

    fn remove(&mut self, node: NodeId) {
        self.release(node);
        self.members.remove(&node);
    }

    /// Nothing is to go to this node, now or later.
    fn release(&mut self, node: NodeId) {
        self.abandon_moves_to(node);
        self.buckets.values_mut().for_each(|placement| {
            placement.pinned = placement.pinned.filter(|pinned| *pinned != node)
        });
    }

    fn abandon_moves_to(&mut self, node: NodeId) {
        self.buckets
            .values_mut()
            .filter(|placement| placement.is_bound_for(node))
            .for_each(|placement| placement.aim(None));
    }

    fn pin(&mut self, bucket: Bucket, node: NodeId) {
        if let Some(placement) = self.buckets.get_mut(&bucket) {
            placement.pinned = Some(node);
            placement.aim(Some(placement.goal_with_primary(node, self.backups)));
        }
    }

    /// A move in progress is abandoned, and planned again for the children.
    fn split(&mut self, bucket: Bucket) {
        let Some(mut parent) = self.buckets.remove(&bucket) else {
            return;
        };
        parent.aim(None);
        parent.load = parent.load.map(|load| Load {
            bytes: load.bytes / 16,
            traffic: load.traffic / 16,
        });
        self.buckets.extend(
            bucket
                .children()
                .into_iter()
                .flatten()
                .map(|child| (child, parent.clone())),
        );
        self.totals.splits += 1;
    }

    fn progress(&mut self, node: NodeId, event: Progress) {
        let is_own = |placement: &&mut Assignment| placement.primary == Some(node);
        match event {
            Progress::Filled { bucket, replica } => {
                if let Some(placement) = self.buckets.get_mut(&bucket).filter(is_own)
                    && placement.incoming == Some(replica)
                {
                    placement.backups.extend(placement.incoming.take());
                    self.totals.copies += 1;
                }
            }
            Progress::Yielded { bucket, handover } => {
                if let Some(placement) = self.buckets.get_mut(&bucket).filter(is_own)
                    && placement.handover == Some(handover)
                    && let Some(heir) = placement.goal.as_ref().map(|goal| goal.primary)
                {
                    placement.backups.retain(|backup| backup.node != heir);
                    placement.backups.insert(
                        0,
                        Replica {
                            node,
                            since: self.version,
                        },
                    );
                    (placement.primary, placement.handover) = (Some(heir), None);
                    self.totals.handovers += 1;
                }
            }
            Progress::Unreachable(peer) => self
                .buckets
                .values_mut()
                .filter(is_own)
                .for_each(|placement| placement.drop_replica(peer)),
        }
    }

    /// The eligible nodes in turn, for the few choices that cannot wait for the planner.
    fn takers(&self) -> impl Iterator<Item = NodeId> + use<> {
        let eligible = |calm: bool| {
            self.members
                .iter()
                .filter(move |(_, member)| member.is_eligible() && !(calm && member.on_probation))
        };
        let takers: Vec<NodeId> = eligible(eligible(true).next().is_some())
            .map(|(id, _)| *id)
            .collect();
        takers.into_iter().cycle()
    }

    /// A bucket with no copy left restarts empty.
    fn adopt_orphans(&mut self) {
        let takers = self.takers();
        for (placement, node) in self
            .buckets
            .values_mut()
            .filter(|placement| placement.primary.is_none())
            .zip(takers)
        {
            (placement.primary, placement.born) = (Some(node), self.version);
        }
    }

    /// A node that is about to exit hands each bucket to a backup, or failing that to any node.
    fn evacuate(&mut self) {
        if !self
            .members
            .values()
            .any(|member| member.up && member.intent == Intent::Stop)
        {
            return;
        }
        let mut takers = self.takers();
        for placement in self
            .buckets
            .values_mut()
            .filter(|placement| placement.goal.is_none())
        {
            if placement
                .primary
                .is_some_and(|primary| self.members[&primary].intent == Intent::Stop)
            {
                let backup = placement
                    .holders()
                    .find(|holder| self.members[holder].is_eligible());
                placement.aim(
                    backup
                        .or_else(|| takers.next())
                        .map(|heir| placement.goal_with_primary(heir, self.backups)),
                );
            }
        }
    }
}

impl Member {
    /// How many seconds it must stay up to end its probation: twice as many for each further fall.
    pub fn probation(&self) -> u64 {
        10 << self.falls.saturating_sub(FLAP_LIMIT).min(5)
    }
}

impl Assignment {
    /// The old primary becomes the first backup, and the last backup goes if that makes too many.
    pub fn goal_with_primary(&self, primary: NodeId, backups: usize) -> Goal {
        Goal {
            primary,
            backups: self
                .holders()
                .filter(|holder| *holder != primary)
                .take(backups)
                .collect(),
        }
    }

    fn aim(&mut self, goal: Option<Goal>) {
        self.goal = goal;
        self.handover = None;
        self.incoming = self
            .incoming
            .filter(|incoming| self.is_bound_for(incoming.node));
    }

    fn drop_replica(&mut self, node: NodeId) {
        self.backups.retain(|backup| backup.node != node);
        if self.is_bound_for(node) {
            self.aim(None);
        }
    }

    /// Starts the next step toward the goal: each missing copy, then the handover, then dropping what is spare.
    fn advance(&mut self, version: u64) {
        let Some(goal) = self
            .goal
            .as_ref()
            .filter(|_| self.incoming.is_none() && self.handover.is_none())
        else {
            return;
        };
        let missing = goal.nodes().find(|node| !self.is_held_by(*node));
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
