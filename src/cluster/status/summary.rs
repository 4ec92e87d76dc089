//! Works out the cluster's status from the state, the nodes' reports, and what the answering node
//! knows besides.

use std::ops::RangeInclusive;

use super::import::{ImportStatus, LiveServer};
use super::view::{ClusterStatus, DeferredBackups, Moving, NodeState, NodeStatus};
use super::warnings;
use crate::cluster::consensus::RaftMembership;
use crate::cluster::rpc::{NodeReport, NodeReports};
use crate::cluster::state::{ClusterState, Goal, Intent, Member};
use crate::placement::{Bucket, NodeId};

/// What the answering node knows beyond the state.
pub struct StatusContext<'a> {
    pub membership: RaftMembership,
    pub has_quorum: bool,
    /// The leader has nothing left to plan or to change.
    pub is_leader_idle: bool,
    /// The goals that the leader has planned, and not yet committed.
    pub planned: &'a [(Bucket, Goal)],
    /// The addresses of members that are down, and are asking to come up.
    pub starting: Vec<String>,
    pub deferred: Option<DeferredBackups>,
    pub old_servers: Vec<LiveServer>,
}

impl StatusContext<'_> {
    /// For a node that answers by itself, because it found no leader.
    pub fn without_quorum(membership: RaftMembership) -> Self {
        Self {
            membership,
            has_quorum: false,
            is_leader_idle: false,
            planned: &[],
            starting: Vec::new(),
            deferred: None,
            old_servers: Vec::new(),
        }
    }
}

pub fn summarize(
    state: &ClusterState,
    context: &StatusContext,
    reports: &NodeReports,
) -> ClusterStatus {
    let moving = moving(state, context.planned, reports);
    let nodes = node_statuses(state, context, reports);
    let possible_backups = state.possible_backups();
    let is_fully_placed = state.buckets.values().all(|assignment| {
        assignment.primary.is_some() && assignment.backups.len() >= possible_backups
    });
    let import = state.import.as_ref();
    let needed_version = import.map_or(state.version, |import| import.changed);
    let is_at_rest = context.is_leader_idle
        && moving.buckets == 0
        && state.members.iter().all(|(id, member)| {
            is_member_at_rest(member, reports.get(*id), needed_version..=state.version)
        });
    let holders = nodes.iter().filter(|node| node.holds_buckets());
    let holders_memory: u64 = holders.map(|node| node.memory).sum();

    let mut status = ClusterStatus {
        settled: is_at_rest && is_fully_placed && context.deferred.is_none(),
        idle: is_at_rest && (is_fully_placed || context.deferred.is_some()),
        quorum: context.has_quorum,
        cluster: state.cluster.to_string(),
        version: state.version,
        buckets: state.buckets.len(),
        backups: state.backups,
        lease_ms: state.lease.millis,
        unprotected: state.counts().under_replicated,
        deferred: context.deferred.clone(),
        moving,
        totals: state.totals,
        items: nodes.iter().map(|node| node.primary_items).sum(),
        evictions: nodes.iter().map(|node| node.evictions).sum(),
        usable_memory: holders_memory / (1 + possible_backups as u64),
        import: import.map(|import| ImportStatus::new(import, &context.old_servers)),
        nodes,
        warnings: Vec::new(),
    };
    status.warnings = warnings::list(
        &status,
        state,
        &context.membership,
        &context.starting,
        reports,
    );
    if let Some(import) = &status.import {
        let warnings = import.warnings(&context.old_servers);
        status.warnings.extend(warnings);
    }
    status
}

/// Whether the cluster expects no change from this member, and has no work left for it.
fn is_member_at_rest(
    member: &Member,
    report: Option<&NodeReport>,
    current_versions: RangeInclusive<u64>,
) -> bool {
    if !member.up {
        return member.intent != Intent::Drain;
    }
    member.intent == Intent::Stay
        && !member.on_probation
        && report.is_some_and(|report| {
            report.leased
                && report.boot == member.boot
                && current_versions.contains(&report.version)
                && report.background_tasks == 0
        })
}

fn moving(state: &ClusterState, planned: &[(Bucket, Goal)], reports: &NodeReports) -> Moving {
    let measured = reports.by_bucket();
    let planned = planned.iter().map(|(bucket, goal)| (bucket, goal));
    let mut moving = Moving::default();
    for (bucket, goal) in state.goals().chain(planned) {
        let Some(assignment) = state.buckets.get(bucket) else {
            continue;
        };
        let copies = assignment.missing_copies(goal).count() as u64;
        moving.buckets += 1;
        moving.bytes += match measured.get(bucket) {
            Some(report) => (copies * report.load.bytes).saturating_sub(report.copied),
            // The buckets of a large map are not measured for each status.
            None => {
                let estimate = reports.estimate_bytes(state, *bucket, assignment);
                copies * estimate.unwrap_or_default() as u64
            }
        };
    }
    moving
}

/// Shorter addresses come first, so that `node10` follows `node9`.
fn node_statuses(
    state: &ClusterState,
    context: &StatusContext,
    reports: &NodeReports,
) -> Vec<NodeStatus> {
    let mut nodes: Vec<NodeStatus> = state
        .members
        .iter()
        .map(|(id, member)| node_status(state, context, *id, member, reports.get(*id)))
        .collect();
    nodes
        .sort_by(|left, right| (left.addr.len(), &left.addr).cmp(&(right.addr.len(), &right.addr)));
    nodes
}

fn node_status(
    state: &ClusterState,
    context: &StatusContext,
    id: NodeId,
    member: &Member,
    report: Option<&NodeReport>,
) -> NodeStatus {
    // Without a quorum the state cannot record a crash, so a silent member is shown as down.
    let is_down = !member.up || (!context.has_quorum && report.is_none());
    let counts = state.counts().of(id);
    let no_report = NodeReport::default();
    let report = report.unwrap_or(&no_report);
    NodeStatus {
        addr: member.profile.addr.clone(),
        state: match member.intent {
            _ if is_down => NodeState::Down,
            Intent::Stay => NodeState::Up,
            Intent::Stop | Intent::Drain => NodeState::Draining,
        },
        primaries: counts.primaries,
        backups: counts.backups,
        items: report.items,
        primary_items: report.primary_items,
        bytes: report.bytes,
        memory: report.memory,
        weight: member.weight,
        zone: member.profile.zone.clone(),
        voter: context.membership.voters.contains(&id),
        leader: context.has_quorum && context.membership.leader == Some(id),
        version: report.release.clone(),
        features: report.features.clone(),
        serving: Some(report.leased),
        evictions: report.evictions,
        requests: report.requests,
    }
}
