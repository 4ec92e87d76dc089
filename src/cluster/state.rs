//! What the cluster agrees on: its members, the map, and the moves in progress. Items never come here.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::planner::Load;
use super::tally::{Tally, TallyCache};
use crate::placement::NodeId;
use crate::placement::{Bucket, ClusterId, Map, Owners};
use crate::runtime::offload;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClusterState {
    pub cluster: ClusterId,
    /// Rises with every change.
    pub version: u64,
    /// Rises with every change that outdates a plan.
    pub epoch: u64,
    /// How many backups each bucket should have.
    pub backups: usize,
    /// Above every CAS token handed out before this version, so that a new primary repeats none.
    pub token_floor: u64,
    pub members: BTreeMap<NodeId, Member>,
    pub buckets: BTreeMap<Bucket, Assignment>,
    pub totals: Totals,
    #[serde(skip)]
    pub(super) tally: TallyCache,
}

impl Drop for ClusterState {
    /// The last reference to a state can be anywhere, and freeing a large one takes long.
    fn drop(&mut self) {
        if self.buckets.len() > Self::LARGE {
            offload::discard(std::mem::take(&mut self.buckets));
        }
    }
}

/// What has happened to buckets since the cluster was founded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub copies: u64,
    pub handovers: u64,
    pub splits: u64,
    pub promotions: u64,
    /// Buckets that lost their last copy and restarted empty.
    pub emptied: u64,
}

/// What a node's command line says about it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeProfile {
    pub addr: String,
    pub zone: Option<String>,
    pub weight: f64,
    /// Where it is, if `addr` is a name. It is only a hint, since release 0.1.0 drops it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub socket: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub profile: NodeProfile,
    /// The profile's weight, unless an operator has set another since the profile last changed it.
    pub weight: f64,
    /// Names its process, and rises with each start.
    pub boot: u64,
    pub up: bool,
    /// The version at which it last came up or went down. A stretch of being up is an incarnation, named by
    /// this number: a node starts each with no items, and every lease and stream belongs to one.
    pub since: u64,
    pub intent: Intent,
    /// Unplanned losses in close succession, and the Unix time of the last.
    pub falls: u32,
    pub last_fall: u64,
    /// It fell too often, and is given nothing until it has stayed up for a while.
    pub on_probation: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Intent {
    Stay,
    /// Its process is about to exit, and will be back.
    Stop,
    Drain,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Assignment {
    pub primary: Option<NodeId>,
    /// These have every acknowledged write.
    pub backups: Vec<Replica>,
    /// A backup that is still being filled.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub incoming: Option<Replica>,
    /// The version at which the primary was asked to swap roles with the goal's primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handover: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub goal: Option<Goal>,
    /// The node that an operator wants as primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pinned: Option<NodeId>,
    /// The version at which it last started empty. Items from before then are void.
    pub born: u64,
    /// The version at which a backup was last promoted. The others may differ from it in unacknowledged writes.
    pub promoted: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load: Option<Load>,
}

/// One copy of a bucket. A node that drops a bucket and takes it again holds a different replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    pub node: NodeId,
    pub since: u64,
}

/// Where a bucket is going.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Goal {
    pub primary: NodeId,
    pub backups: Vec<NodeId>,
}

impl Member {
    pub fn incarnation(&self) -> Option<u64> {
        self.up.then_some(self.since)
    }

    /// Whether it may be given buckets now.
    pub fn is_eligible(&self) -> bool {
        self.up && self.weight > 0.0 && self.intent == Intent::Stay
    }
}

impl Goal {
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        std::iter::once(self.primary).chain(self.backups.iter().copied())
    }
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

    /// The backups, and the one being filled.
    pub fn replicas(&self) -> impl Iterator<Item = Replica> {
        self.backups.iter().copied().chain(self.incoming)
    }

    pub fn is_bound_for(&self, node: NodeId) -> bool {
        self.goal
            .as_ref()
            .is_some_and(|goal| goal.nodes().any(|wanted| wanted == node))
    }
}

impl ClusterState {
    /// Work on more buckets than this is kept off the thread that renews leases.
    pub const LARGE: usize = 1024;

    /// A cluster with no members yet.
    pub fn new(cluster: ClusterId, buckets: u32, backups: usize) -> Self {
        Self {
            cluster,
            version: 0,
            epoch: 0,
            backups,
            token_floor: 0,
            members: BTreeMap::new(),
            buckets: Bucket::all(buckets)
                .map(|bucket| (bucket, Assignment::default()))
                .collect(),
            totals: Totals::default(),
            tally: TallyCache::default(),
        }
    }

    pub fn is_large(&self) -> bool {
        #[cfg(test)]
        if crate::simulation::is_map_large() {
            return true;
        }
        self.buckets.len() > Self::LARGE
    }

    /// Runs work that grows with the map: on another thread, if the map is large.
    pub async fn compute<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let state = self.clone();
        offload::run_if(self.is_large(), move || work(&state)).await
    }

    /// As `compute`, for work that others ask for as often as they like.
    pub async fn compute_in<T: Send + 'static>(
        self: Arc<Self>,
        queue: &offload::Queue,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        if self.is_large() {
            queue.run(move || work(&self)).await
        } else {
            work(&self)
        }
    }

    pub fn tally(&self) -> &Tally {
        self.tally.get(self)
    }

    /// A new cluster of `survivor` alone, which keeps the complete copies that it has.
    pub fn recovered(&self, cluster: ClusterId, survivor: NodeId) -> Self {
        let mut state = self.clone();
        state.cluster = cluster;
        state.members.retain(|id, _| *id == survivor);
        state
            .members
            .values_mut()
            .for_each(|member| (member.intent, member.on_probation) = (Intent::Stay, false));
        for placement in state.buckets.values_mut() {
            let primary = placement.is_held_by(survivor).then_some(survivor);
            state.totals.emptied += u64::from(primary.is_none());
            *placement = Assignment {
                primary,
                born: placement.born,
                ..Assignment::default()
            };
        }
        state
    }

    pub fn incarnation(&self, node: NodeId) -> Option<u64> {
        self.members.get(&node)?.incarnation()
    }

    pub fn addr(&self, node: NodeId) -> &str {
        self.members
            .get(&node)
            .map_or("", |member| &member.profile.addr)
    }

    pub fn member_at(&self, addr: &str) -> Option<(NodeId, &Member)> {
        self.members
            .iter()
            .find(|(_, member)| member.profile.addr == addr)
            .map(|(id, member)| (*id, member))
    }

    /// How many backups a bucket can have on the nodes that are up.
    pub fn possible_backups(&self) -> usize {
        self.backups.min(
            self.members
                .values()
                .filter(|member| member.is_eligible())
                .count()
                .saturating_sub(1),
        )
    }

    /// How many buckets have fewer backups than the cluster was founded to keep.
    pub fn unprotected(&self) -> usize {
        self.tally().unprotected
    }

    pub fn map(&self) -> Map {
        let indexes: BTreeMap<NodeId, u32> = self.members.keys().copied().zip(0..).collect();
        let index = |node: NodeId| indexes.get(&node).copied();
        let owners = |(bucket, placement): (&Bucket, &Assignment)| Owners {
            bucket: *bucket,
            primary: placement.primary.and_then(index),
            backups: placement
                .backups
                .iter()
                .filter_map(|backup| index(backup.node))
                .collect(),
        };
        Map {
            cluster: self.cluster,
            version: self.version,
            nodes: self
                .members
                .values()
                .map(|member| member.profile.addr.clone())
                .collect(),
            sockets: self.sockets(),
            buckets: self.buckets.iter().map(owners).collect(),
        }
    }
}
