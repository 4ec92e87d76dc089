//! What each change does to the cluster's state.

use super::assignment::Goal;
use super::change::{Change, Progress, Proposal};
use super::cluster_state::ClusterState;
use super::import::{Import, ImportChange};
use super::member::{BootId, Intent, Member, NodeProfile};
use super::preconditions::{Verdict, check};
use crate::cluster::planner::Load;
use crate::net::peer::features::Feature;
use crate::placement::{Bucket, NodeId};

/// Makes `state` the next map version, or leaves it as it was if the change is refused.
pub fn apply(state: &mut ClusterState, proposal: Proposal) -> Verdict {
    let Proposal { stamp, change } = proposal;
    if change == Change::Barrier {
        return Ok(());
    }
    check(state, &change)?;
    if let Change::Found(first) = &change {
        state.clone_from(first);
    }
    state.version += 1;
    if change.invalidates_plan() {
        state.epoch += 1;
    }
    let next_floor = state.token_floor + ClusterState::TOKENS_PER_VERSION;
    state.token_floor = next_floor.max(stamp.saturating_mul(1000));

    let is_only_progress = matches!(change, Change::Import(ImportChange::Progress { .. }));
    let mut transition = Transition {
        version: state.version,
        unix_seconds: stamp / 1_000_000,
        state,
    };
    transition.perform(change);
    transition.assign_lost_buckets();
    transition.move_off_stopping_members();
    transition.advance_moves();
    if !is_only_progress && let Some(import) = &mut state.import {
        import.changed = state.version;
    }
    state.invalidate_counts();
    Ok(())
}

/// A state on its way to the next map version.
struct Transition<'a> {
    state: &'a mut ClusterState,
    /// The new map version.
    version: u64,
    /// When the leader proposed the change.
    unix_seconds: u64,
}

impl Transition<'_> {
    fn perform(&mut self, change: Change) {
        match change {
            Change::Barrier | Change::Found(_) => {}
            Change::Register {
                node,
                boot,
                profile,
                ..
            } => self.register(node, boot, profile),
            Change::Up { node, take, .. } => self.bring_up(node, take),
            Change::Down { node, .. } => self.take_down(node),
            Change::Stop { node, .. } => self.begin_stop(node),
            Change::EndProbation { node, .. } => {
                self.edit_member(node, |member| member.on_probation = false);
            }
            Change::Progress { node, events, .. } => {
                for event in events {
                    self.record_progress(node, event);
                }
            }
            Change::Plan { goals, .. } => self.start_moves(goals),
            Change::Split(buckets) => {
                for bucket in buckets {
                    self.split(bucket);
                }
            }
            Change::SetLoads(loads) => self.set_loads(loads),
            Change::Move { bucket, node } => self.pin(bucket, node),
            Change::Unpin(bucket) => self.unpin(bucket),
            Change::SetWeight { node, weight } => {
                self.edit_member(node, |member| member.weight = weight);
                if weight == 0.0 {
                    self.cancel_moves_and_pins(node);
                }
            }
            Change::Drain(node) => {
                self.edit_member(node, |member| member.intent = Intent::Drain);
                self.cancel_moves_and_pins(node);
            }
            Change::Remove(node) => self.remove(node),
            Change::Import(change) => self.change_import(change),
            Change::SetLease { millis, .. } => {
                self.state.lease = self.state.lease.changed_to(millis, self.version);
                self.state.features = self.state.features.with(Feature::LeaseSetting);
            }
            Change::EndEarlierLeases { .. } => self.state.lease.earlier_millis = None,
        }
    }

    fn change_import(&mut self, change: ImportChange) {
        let state = &mut *self.state;
        match (change, &mut state.import) {
            (ImportChange::Start { source, .. }, _) => {
                state.import = Some(Import::new(source, self.version));
                state.features = state.features.with(Feature::Import);
                // A write can come between the check that the cluster is empty and this change.
                state.cleared = Some(self.version);
            }
            (ImportChange::Finish { .. }, _) | (_, None) => state.import = None,
            (ImportChange::Copy { rate }, Some(import)) => import.begin_copy(rate, self.version),
            (ImportChange::Progress { servers, .. }, Some(import)) => {
                for (server, progress) in servers {
                    import.record(server, progress);
                }
            }
            (ImportChange::Abandon { server, .. }, Some(import)) => import.abandon(server),
            (ImportChange::Rollback, Some(import)) => {
                import.roll_back(self.version);
                state.cleared = Some(self.version);
            }
        }
    }

    fn edit_member(&mut self, node: NodeId, edit: impl FnOnce(&mut Member)) {
        self.state.members.entry(node).and_modify(edit);
    }

    fn register(&mut self, node: NodeId, boot: BootId, profile: NodeProfile) {
        if let Some((displaced, member)) = self.state.member_at(&profile.addr)
            && displaced != node
        {
            // A new member inherits the failures of the member that had its address. Otherwise a
            // node that loses its state directory in every crash would never be put on probation.
            let inherited = Member {
                intent: Intent::Stay,
                ..member.clone()
            };
            self.remove(displaced);
            self.state.members.entry(node).or_insert(inherited);
        }
        if self.state.is_up(node) {
            self.take_down(node);
        }
        self.state
            .members
            .entry(node)
            .or_insert_with(|| Member::new(profile.clone(), boot))
            .restart(profile, boot, self.version);
    }

    fn bring_up(&mut self, node: NodeId, take: Vec<Bucket>) {
        let version = self.version;
        self.edit_member(node, |member| member.come_up(version));
        self.assign_lost_buckets();
        if self.state.members[&node].is_eligible() {
            for bucket in take {
                self.pin(bucket, node);
            }
        }
    }

    /// Takes all of a node's copies out of the map, and promotes backups in place of its primaries.
    fn take_down(&mut self, node: NodeId) {
        let state = &mut *self.state;
        if let Some(member) = state.members.get_mut(&node) {
            member.go_down(self.version, self.unix_seconds);
        }
        let emptied_before = state.totals.emptied;
        for assignment in state.buckets.values_mut() {
            assignment.drop_replica(node);
            if assignment.primary != Some(node) {
                continue;
            }
            assignment.fail_over(self.version, |backup| state.members[&backup].is_eligible());
            match assignment.primary {
                Some(_) => state.totals.promotions += 1,
                None => state.totals.emptied += 1,
            }
        }
        if state.totals.emptied > emptied_before
            && let Some(import) = &mut state.import
        {
            import.copy_again(self.version);
        }
    }

    /// A member that is draining goes on draining.
    fn begin_stop(&mut self, node: NodeId) {
        self.edit_member(node, |member| {
            if member.intent != Intent::Drain {
                member.intent = Intent::Stop;
            }
        });
        for assignment in self.state.buckets.values_mut() {
            assignment.cancel_move_to(node);
        }
    }

    fn remove(&mut self, node: NodeId) {
        self.cancel_moves_and_pins(node);
        self.state.members.remove(&node);
    }

    /// Makes sure that no bucket goes to `node`, now or later.
    fn cancel_moves_and_pins(&mut self, node: NodeId) {
        for assignment in self.state.buckets.values_mut() {
            assignment.cancel_move_to(node);
            if assignment.pinned == Some(node) {
                assignment.pinned = None;
            }
        }
    }

    /// A bucket that is already moving keeps its goal.
    fn start_moves(&mut self, goals: Vec<(Bucket, Goal)>) {
        for (bucket, goal) in goals {
            if let Some(assignment) = self.state.buckets.get_mut(&bucket)
                && assignment.goal.is_none()
            {
                assignment.set_goal(Some(goal));
            }
        }
    }

    /// A bucket that `loads` leaves out counts as having no load.
    fn set_loads(&mut self, loads: Vec<(Bucket, Load)>) {
        for assignment in self.state.buckets.values_mut() {
            assignment.load = Some(Load::default());
        }
        for (bucket, load) in loads {
            if let Some(assignment) = self.state.buckets.get_mut(&bucket) {
                assignment.load = Some(load);
            }
        }
    }

    fn pin(&mut self, bucket: Bucket, node: NodeId) {
        if let Some(assignment) = self.state.buckets.get_mut(&bucket) {
            assignment.pinned = Some(node);
            assignment.set_goal(Some(assignment.goal_with_primary(node, self.state.backups)));
        }
    }

    fn unpin(&mut self, only: Option<Bucket>) {
        for (bucket, assignment) in &mut self.state.buckets {
            if only.is_none_or(|only| only == *bucket) {
                assignment.pinned = None;
            }
        }
    }

    /// The children stay on the parent's nodes. A move in progress is cancelled, and the leader
    /// plans it again for the children.
    fn split(&mut self, bucket: Bucket) {
        let Some(mut parent) = self.state.buckets.remove(&bucket) else {
            return;
        };
        parent.set_goal(None);
        if let Some(load) = &mut parent.load {
            load.bytes /= 16;
            load.traffic /= 16;
        }
        for child in bucket.children().into_iter().flatten() {
            self.state.buckets.insert(child, parent.clone());
        }
        self.state.totals.splits += 1;
    }

    /// An event counts only for buckets whose primary is still `node`.
    fn record_progress(&mut self, node: NodeId, event: Progress) {
        let state = &mut *self.state;
        match event {
            Progress::Filled { bucket, replica } => {
                if let Some(assignment) = state.buckets.get_mut(&bucket)
                    && assignment.primary == Some(node)
                    && assignment.finish_fill(replica)
                {
                    state.totals.copies += 1;
                }
            }
            Progress::ReadyForHandover { bucket, handover } => {
                if let Some(assignment) = state.buckets.get_mut(&bucket)
                    && assignment.primary == Some(node)
                    && assignment.finish_handover(handover, self.version)
                {
                    state.totals.handovers += 1;
                }
            }
            Progress::Unreachable(backup) => {
                for assignment in state.buckets.values_mut() {
                    if assignment.primary == Some(node) {
                        assignment.drop_replica(backup);
                    }
                }
            }
        }
    }

    /// The eligible members in rotation, for the few choices that cannot wait for the planner.
    /// Members on probation are included only if there are no others.
    fn round_robin(&self) -> impl Iterator<Item = NodeId> + use<> {
        let members_that = |qualifies: fn(&Member) -> bool| -> Vec<NodeId> {
            let members = self.state.members.iter();
            members
                .filter(|(_, member)| qualifies(member))
                .map(|(id, _)| *id)
                .collect()
        };
        let mut nodes = members_that(Member::is_preferred);
        if nodes.is_empty() {
            nodes = members_that(Member::is_eligible);
        }
        nodes.into_iter().cycle()
    }

    /// Restarts each bucket that has no copy left, empty, on some eligible member.
    fn assign_lost_buckets(&mut self) {
        let nodes = self.round_robin();
        let assignments = self.state.buckets.values_mut();
        let lost = assignments.filter(|assignment| assignment.primary.is_none());
        for (assignment, node) in lost.zip(nodes) {
            assignment.primary = Some(node);
            assignment.created = self.version;
        }
    }

    /// Moves each primary of a stopping member to a backup, or failing that to any eligible member.
    fn move_off_stopping_members(&mut self) {
        if !self.state.members.values().any(Member::is_stopping) {
            return;
        }
        let mut others = self.round_robin();
        let state = &mut *self.state;
        for assignment in state.buckets.values_mut() {
            let must_move = assignment.goal.is_none()
                && assignment
                    .primary
                    .is_some_and(|primary| state.members[&primary].intent == Intent::Stop);
            if !must_move {
                continue;
            }
            let goal = assignment
                .holders()
                .find(|holder| state.members[holder].is_eligible())
                .or_else(|| others.next())
                .map(|primary| assignment.goal_with_primary(primary, state.backups));
            assignment.set_goal(goal);
        }
    }

    fn advance_moves(&mut self) {
        for assignment in self.state.buckets.values_mut() {
            assignment.advance(self.version);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::state::{ChangeError, ImportPhase, ServerCopyState, ServerProgress};
    use crate::config::StockConfig;
    use crate::net::peer::features::Features;
    use crate::placement::ClusterId;
    use crate::stock::PoolSource;

    fn register(node: NodeId, boot: u64, returning: bool) -> Change {
        let profile = NodeProfile {
            addr: format!("node{node}:11311"),
            zone: None,
            weight: 1.0,
            socket: None,
        };
        Change::Register {
            node,
            boot: BootId(boot),
            profile,
            returning,
            features: Features::default(),
        }
    }

    #[test]
    fn a_restart_that_is_overtaken_by_a_removal_does_not_undo_it() {
        let mut state = ClusterState::new(ClusterId(1), 16, 1);
        let mut commit = |change| apply(&mut state, Proposal { stamp: 0, change });
        commit(register(NodeId(1), 1, false)).unwrap();
        commit(register(NodeId(1), 2, true)).unwrap();
        commit(Change::Remove(NodeId(1))).unwrap();
        assert_eq!(
            commit(register(NodeId(1), 3, true)),
            Err(ChangeError::Outdated)
        );
        // A node with no state can still join at that address.
        commit(register(NodeId(1), 1, false)).unwrap();
    }

    fn commit(state: &mut ClusterState, change: Change) -> Verdict {
        apply(state, Proposal { stamp: 0, change })
    }

    fn start_import(state: &ClusterState) -> Change {
        let pool = StockConfig::from_list(&["old1:11211", "old2:11211"]).unwrap();
        Change::Import(ImportChange::Start {
            source: PoolSource::new(&pool).into(),
            members: state.processes().collect(),
        })
    }

    #[test]
    fn an_older_node_can_join_neither_during_the_start_of_an_import_nor_after_it() {
        let state = &mut ClusterState::new(ClusterId(1), 16, 1);
        let overtaken = start_import(state);
        commit(state, register(NodeId(1), 1, false)).unwrap();
        assert_eq!(commit(state, overtaken), Err(ChangeError::Outdated));

        commit(state, start_import(state)).unwrap();
        commit(state, Change::Import(ImportChange::Finish { force: true })).unwrap();
        let refusal = commit(state, register(NodeId(2), 1, false)).unwrap_err();
        assert!(refusal.to_string().contains("(import)"), "{refusal}");
    }

    #[test]
    fn a_rollback_forgets_the_progress_but_not_an_abandoned_server() {
        let state = &mut ClusterState::new(ClusterId(1), 16, 1);
        commit(state, start_import(state)).unwrap();
        let mut step = |change| {
            commit(state, Change::Import(change))?;
            Ok(state.import.clone().unwrap())
        };
        let round = step(ImportChange::Copy { rate: None }).unwrap().round;
        let copied = ServerProgress {
            state: ServerCopyState::Copied,
            ..ServerProgress::default()
        };
        let progress = || ImportChange::Progress {
            round,
            servers: vec![(0, copied)],
        };
        let import = step(progress()).unwrap();
        // Nodes have nothing to catch up on, so a record of progress does not unsettle the status.
        assert_eq!((import.phase, import.changed), (ImportPhase::Copy, round));
        let finish = ImportChange::Finish { force: false };
        assert_eq!(step(finish), Err(ChangeError::NotCopied));
        let import = step(ImportChange::Abandon { round, server: 1 }).unwrap();
        assert_eq!(import.phase, ImportPhase::Copied);

        let import = step(ImportChange::Rollback).unwrap();
        assert_eq!(import.servers[0], ServerProgress::default());
        assert!(import.phase == ImportPhase::Relay && import.is_abandoned(1));
        assert_eq!(step(progress()), Err(ChangeError::Outdated));
    }
}
