//! What an operator is shown: the cluster's status and its map, as `--json` prints them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::call::{BucketReport, Call, NodeReport};
use super::consensus::Roster;
use super::peers::ControlClient;
use super::state::{Assignment, ClusterState, Goal, Intent, Totals};
use super::tally::NodeTally;
use crate::net::peer::handshake::Hello;
use crate::placement::{Bucket, NodeId};

const REPORT_LIMIT: Duration = Duration::from_millis(500);

pub(super) type Reports = BTreeMap<NodeId, NodeReport>;

/// Asks every member that is up for its report. Those that do not answer in time are left out.
pub(super) async fn survey(
    peers: &ControlClient,
    state: &ClusterState,
    with_buckets: bool,
) -> Reports {
    let mut asks = Vec::new();
    for (id, member) in state.members.iter().filter(|(_, member)| member.up) {
        asks.push(async move {
            let hello = Hello::to(Some(state.cluster), Some(*id));
            Some((
                *id,
                peers
                    .call(
                        &member.profile.addr,
                        hello,
                        &Call::Report { with_buckets },
                        REPORT_LIMIT,
                    )
                    .await
                    .ok()?,
            ))
        });
    }
    join_all(asks).await.into_iter().flatten().collect()
}

/// A bucket's size, if it is as full as the rest of its primary's part of the key space.
pub(super) fn estimate_bytes(
    state: &ClusterState,
    reports: &Reports,
    bucket: Bucket,
    placement: &Assignment,
) -> Option<f64> {
    let primary = placement.primary?;
    Some(reports.get(&primary)?.bytes as f64 * bucket.share() / state.tally().of(primary).share)
}

fn by_bucket(reports: &Reports) -> BTreeMap<Bucket, &BucketReport> {
    reports
        .values()
        .flat_map(|report| &report.buckets)
        .map(|report| (report.bucket, report))
        .collect()
}

/// What the answering node knows beyond the state.
pub(super) struct Outlook<'a> {
    pub roster: Roster,
    pub has_quorum: bool,
    /// The leader has nothing left to plan or to change.
    pub is_quiet: bool,
    pub planned: &'a [(Bucket, Goal)],
    /// The addresses of members that are down, and are asking to come up.
    pub starting: Vec<String>,
    pub deferred: Option<Deferred>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClusterStatus {
    pub settled: bool,
    /// Settled, or waiting for nothing but a stopped node. An order has then had what effect it can have.
    #[serde(default)]
    pub idle: bool,
    pub quorum: bool,
    pub cluster: String,
    pub version: u64,
    pub buckets: usize,
    /// How many backups each bucket should have.
    pub backups: usize,
    /// Buckets with fewer than that.
    pub unprotected: usize,
    #[serde(default)]
    pub deferred: Option<Deferred>,
    pub moving: Moving,
    pub totals: Totals,
    /// Each counted once. This and the next two are 0 if the answering node is of release 0.1.0.
    #[serde(default)]
    pub items: u64,
    /// The sum of the nodes'.
    #[serde(default)]
    pub evictions: u64,
    /// The memory of the nodes that hold buckets, divided by the number of copies of each item.
    #[serde(default)]
    pub usable_memory: u64,
    pub nodes: Vec<NodeStatus>,
    pub warnings: Vec<String>,
}

/// Backups that wait for stopped nodes to come back, since the others might have to evict to hold them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deferred {
    pub buckets: usize,
    /// The stopped nodes' addresses.
    pub nodes: Vec<String>,
    /// Until the first of those nodes is waited for no longer.
    pub seconds: u64,
}

/// What is under way or planned.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Moving {
    pub buckets: usize,
    /// Still to be copied.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Up,
    Down,
    Draining,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub addr: String,
    pub state: NodeState,
    pub primaries: usize,
    pub backups: usize,
    /// Counting those that it holds as a backup.
    pub items: u64,
    pub primary_items: u64,
    pub bytes: u64,
    pub memory: u64,
    pub weight: f64,
    pub zone: Option<String>,
    pub voter: bool,
    pub leader: bool,
    /// Its release. `None` if it did not answer, or if it or the answering node is of release 0.1.0.
    #[serde(default)]
    pub version: Option<String>,
    #[serde(default)]
    pub features: Vec<String>,
    /// Whether it answered, and has a lease. `None` if the answering node is of release 0.1.0.
    #[serde(default)]
    pub serving: Option<bool>,
    /// From its primaries, since it started.
    #[serde(default)]
    pub evictions: u64,
    /// Served since it started, counting each key of a get. `None` whenever `version` is.
    #[serde(default)]
    pub requests: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapView {
    pub version: u64,
    pub buckets: Vec<BucketView>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BucketView {
    pub bucket: Bucket,
    pub primary: Option<String>,
    pub backups: Vec<String>,
    /// The primary and backups that it is on its way to.
    pub moving_to: Vec<String>,
    pub pinned: bool,
    pub items: u64,
    pub bytes: u64,
    /// Requests a second.
    pub traffic: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum PlannedStep {
    Place {
        bucket: Bucket,
        primary: String,
        backups: Vec<String>,
        copies: usize,
    },
    Split {
        bucket: Bucket,
    },
}

impl ClusterStatus {
    pub(super) fn new(state: &ClusterState, outlook: &Outlook, reports: &Reports) -> Self {
        let moving = moving(state, outlook, reports);
        let is_calm = |(id, member): (&NodeId, &super::state::Member)| {
            let is_current = |report: &NodeReport| {
                report.leased
                    && report.boot == member.boot
                    && report.version == state.version
                    && report.background_tasks == 0
            };
            member.intent != Intent::Drain
                && (!member.up
                    || (member.intent == Intent::Stay
                        && !member.on_probation
                        && reports.get(id).is_some_and(is_current)))
        };
        let possible = state.possible_backups();
        let is_placed = state
            .buckets
            .values()
            .all(|placement| placement.primary.is_some() && placement.backups.len() >= possible);
        let nodes = nodes(state, outlook, reports);
        let holders = nodes
            .iter()
            .filter(|node| node.primaries + node.backups > 0);
        let is_still = outlook.is_quiet && moving.buckets == 0 && state.members.iter().all(is_calm);
        let settled = is_still && is_placed && outlook.deferred.is_none();
        Self {
            settled,
            idle: settled || (is_still && outlook.deferred.is_some()),
            quorum: outlook.has_quorum,
            cluster: state.cluster.to_string(),
            version: state.version,
            buckets: state.buckets.len(),
            backups: state.backups,
            unprotected: state.unprotected(),
            deferred: outlook.deferred.clone(),
            moving,
            totals: state.totals,
            items: nodes.iter().map(|node| node.primary_items).sum(),
            evictions: nodes.iter().map(|node| node.evictions).sum(),
            usable_memory: holders.map(|node| node.memory).sum::<u64>() / (1 + possible as u64),
            warnings: warnings(state, outlook, reports, &nodes),
            nodes,
        }
    }
}

impl Deferred {
    fn explain(&self) -> String {
        let Self {
            buckets,
            nodes,
            seconds,
        } = self;
        let what = if *buckets == 0 {
            "Moves".to_owned()
        } else {
            format!("The backups of {buckets} buckets")
        };
        format!(
            "{what} wait up to {seconds} s more for {} to come back, since the other nodes might have to evict to \
             take them. `hashmask cluster forget` ends the wait.",
            nodes.join(" and ")
        )
    }
}

fn moving(state: &ClusterState, outlook: &Outlook, reports: &Reports) -> Moving {
    let (measured, mut moving) = (by_bucket(reports), Moving::default());
    let started = state
        .buckets
        .iter()
        .filter_map(|(bucket, placement)| Some((bucket, placement.goal.as_ref()?)));
    for (bucket, goal) in started.chain(outlook.planned.iter().map(|(bucket, goal)| (bucket, goal)))
    {
        let Some(placement) = state.buckets.get(bucket) else {
            continue;
        };
        let copies = goal
            .nodes()
            .filter(|node| !placement.is_held_by(*node))
            .count() as u64;
        moving.buckets += 1;
        moving.bytes += match measured.get(bucket) {
            Some(report) => (copies * report.load.bytes).saturating_sub(report.copied),
            // The buckets of a large map are not measured for each status.
            None => {
                copies
                    * estimate_bytes(state, reports, *bucket, placement).unwrap_or_default() as u64
            }
        };
    }
    moving
}

fn nodes(state: &ClusterState, outlook: &Outlook, reports: &Reports) -> Vec<NodeStatus> {
    let mut nodes = Vec::new();
    for (id, member) in &state.members {
        let (
            NodeTally {
                primaries, backups, ..
            },
            report,
        ) = (state.tally().of(*id), reports.get(id));
        let figure = |pick: fn(&NodeReport) -> u64| report.map_or(0, pick);
        nodes.push(NodeStatus {
            addr: member.profile.addr.clone(),
            state: match member.intent {
                _ if !member.up || (!outlook.has_quorum && report.is_none()) => NodeState::Down,
                Intent::Stay => NodeState::Up,
                Intent::Stop | Intent::Drain => NodeState::Draining,
            },
            primaries,
            backups,
            items: figure(|report| report.items),
            primary_items: figure(|report| report.primary_items),
            bytes: figure(|report| report.bytes),
            memory: figure(|report| report.memory),
            weight: member.weight,
            zone: member.profile.zone.clone(),
            voter: outlook.roster.voters.contains(id),
            leader: outlook.has_quorum && outlook.roster.leader == Some(*id),
            version: report.and_then(|report| report.release.clone()),
            features: report
                .map(|report| report.features.clone())
                .unwrap_or_default(),
            serving: Some(report.is_some_and(|report| report.leased)),
            evictions: figure(|report| report.evictions),
            requests: report.and_then(|report| report.requests),
        });
    }
    nodes
        .sort_by(|left, right| (left.addr.len(), &left.addr).cmp(&(right.addr.len(), &right.addr)));
    nodes
}

fn warnings(
    state: &ClusterState,
    outlook: &Outlook,
    reports: &Reports,
    nodes: &[NodeStatus],
) -> Vec<String> {
    let mut warnings = Vec::new();
    let down = || nodes.iter().filter(|node| node.state == NodeState::Down);
    if !outlook.has_quorum {
        let voters: Vec<&str> = outlook
            .roster
            .voters
            .iter()
            .filter_map(|id| outlook.roster.addrs.get(id))
            .map(String::as_str)
            .collect();
        warnings.push(format!(
            "There is no quorum, so nodes refuse requests. Bring back a majority of the voters ({}). If they are gone for \
             good, run `hashmask cluster recover` against one surviving node.",
            voters.join(", ")
        ));
    } else {
        warnings.extend(down().map(|node| {
            if outlook.starting.contains(&node.addr) {
                return format!("{} is starting.", node.addr);
            }
            format!(
                "{0} is down. Start it again, or run `hashmask cluster forget {0}` if it is gone for good. \
                 If it is running, its log says why it does not serve.",
                node.addr
            )
        }));
    }
    if state
        .buckets
        .values()
        .any(|placement| placement.primary.is_none())
    {
        warnings.push(
            "No live node can hold buckets. Start one with --join and a weight above 0.".to_owned(),
        );
    } else if state.unprotected() > 0 {
        let remedy = match state.backups - state.possible_backups() {
            _ if let Some(deferred) = &outlook.deferred => deferred.explain(),
            0 => "New backups are being made; wait until the cluster has settled.".to_owned(),
            missing => {
                format!(
                    "Start {missing} more {} with --join.",
                    if missing == 1 { "node" } else { "nodes" }
                )
            }
        };
        let (count, all, wanted) = (state.unprotected(), state.buckets.len(), state.backups);
        warnings.push(format!(
            "{count} of {all} buckets lack a backup (each should have {wanted}), \
             so losing a node can lose items. {remedy}"
        ));
    }
    if let Some(deferred) = outlook
        .deferred
        .as_ref()
        .filter(|_| state.unprotected() == 0)
    {
        warnings.push(deferred.explain());
    }
    if let ([_, _], Some(voter)) = (nodes, nodes.iter().find(|node| node.voter)) {
        warnings.push(format!(
            "Two nodes cannot survive the loss of {}, the one that votes. Add a witness: \
             `hashmask node --listen ADDR --weight 0 --join ADDR`.",
            voter.addr
        ));
    }
    for member in state
        .members
        .values()
        .filter(|member| member.up && member.on_probation)
    {
        let (addr, falls, seconds) = (&member.profile.addr, member.falls, member.probation());
        warnings.push(format!(
            "{addr} has failed {falls} times in a row, \
             and until it has stayed up for {seconds} s it gets only what no steadier node can hold."
        ));
    }
    warnings.extend(reports.values().find_map(|report| report.warning.clone()));
    warnings.extend(
        reports
            .values()
            .flat_map(|report| report.warnings.clone())
            .collect::<BTreeSet<_>>(),
    );
    warnings.extend(super::warnings::compare(state, reports));
    warnings
}

impl MapView {
    pub(super) fn new(state: &ClusterState, reports: &Reports) -> Self {
        let (measured, addr) = (by_bucket(reports), |node: NodeId| {
            state.addr(node).to_owned()
        });
        let buckets = state.buckets.iter().map(|(bucket, placement)| {
            let (items, load) = measured
                .get(bucket)
                .map(|report| (report.items, report.load))
                .unwrap_or_default();
            BucketView {
                bucket: *bucket,
                primary: placement.primary.map(addr),
                backups: placement
                    .backups
                    .iter()
                    .map(|backup| addr(backup.node))
                    .collect(),
                moving_to: placement
                    .goal
                    .iter()
                    .flat_map(Goal::nodes)
                    .map(addr)
                    .collect(),
                pinned: placement.pinned.is_some(),
                items,
                bytes: load.bytes,
                traffic: load.traffic,
            }
        });
        Self {
            version: state.version,
            buckets: buckets.collect(),
        }
    }
}
