//! What the cluster agrees on: its members, the map, and the moves in progress. Items are never
//! part of it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::assignment::{Assignment, Goal};
use super::counts::{BucketCounts, CountsCache};
use super::import::Import;
use super::lease::LeaseSetting;
use super::member::{BootId, Intent, Member};
use crate::cluster::timing::Timers;
use crate::net::peer::features::{Feature, Features};
use crate::placement::{Bucket, ClusterId, Incarnation, Map, NodeId, Owners};
use crate::runtime::offload;

/// The IP address and port of each member that advertises a host name, by advertised address.
pub type Sockets = BTreeMap<String, SocketAddr>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClusterState {
    pub cluster: ClusterId,
    /// The map version, which rises with every change.
    pub version: u64,
    /// Rises with every change that makes the leader's plan out of date.
    pub epoch: u64,
    /// How many backups each bucket should have.
    pub backups: usize,
    /// Above every CAS token handed out before this version, so that a new primary repeats none.
    pub token_floor: u64,
    pub members: BTreeMap<NodeId, Member>,
    pub buckets: BTreeMap<Bucket, Assignment>,
    pub totals: Totals,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub import: Option<Import>,
    /// The last map version at which an import emptied the cluster. No earlier item outlasts it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cleared: Option<u64>,
    #[serde(default, skip_serializing_if = "LeaseSetting::is_default")]
    pub lease: LeaseSetting,
    /// The features that the cluster has used, and that every member must therefore have.
    #[serde(default, skip_serializing_if = "Features::is_empty")]
    pub features: Features,
    #[serde(skip)]
    counts: CountsCache,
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

impl ClusterState {
    /// Work on more buckets than this is kept off the control thread, which renews leases.
    pub const LARGE: usize = 1024;
    /// The least that the token floor rises by, and so how many CAS tokens each map version has to
    /// itself.
    pub const TOKENS_PER_VERSION: u64 = 1 << 32;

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
            import: None,
            cleared: None,
            lease: LeaseSetting::default(),
            features: Features::default(),
            counts: CountsCache::default(),
        }
    }

    /// For a cluster that is being founded.
    pub fn start_with_lease(&mut self, millis: u64) {
        self.lease.millis = millis;
        if !self.lease.is_default() {
            self.features = self.features.with(Feature::LeaseSetting);
        }
    }

    pub fn timers(&self) -> Timers {
        Timers::new(self.lease.duration())
    }

    /// The state of a node that no log entry has reached. It has no buckets.
    pub fn empty(cluster: ClusterId) -> Self {
        Self::new(cluster, 0, 0)
    }

    /// A new cluster of `survivor` alone, which keeps the complete copies that it has.
    pub fn recovered(&self, cluster: ClusterId, survivor: NodeId) -> Self {
        let mut state = self.clone();
        state.cluster = cluster;
        state.members.retain(|id, _| *id == survivor);
        for member in state.members.values_mut() {
            member.intent = Intent::Stay;
            member.on_probation = false;
        }
        for assignment in state.buckets.values_mut() {
            let primary = assignment.is_held_by(survivor).then_some(survivor);
            state.totals.emptied += u64::from(primary.is_none());
            *assignment = Assignment {
                primary,
                created: assignment.created,
                ..Assignment::default()
            };
        }
        if let Some(import) = &mut state.import {
            import.copy_again(state.version);
        }
        state
    }

    pub fn is_large(&self) -> bool {
        #[cfg(test)]
        if crate::simulation::is_map_large() {
            return true;
        }
        self.buckets.len() > Self::LARGE
    }

    /// Runs work that grows with the map: on another thread if the map is large, and otherwise
    /// here.
    pub async fn compute<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let state = self.clone();
        offload::run_if(self.is_large(), move || work(&state)).await
    }

    /// As [`Self::compute`], but one job at a time, for work that callers can ask for at any rate.
    pub async fn compute_in<T: Send + 'static>(
        self: Arc<Self>,
        queue: &offload::SerialQueue,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        if self.is_large() {
            queue.run(move || work(&self)).await
        } else {
            work(&self)
        }
    }

    pub fn counts(&self) -> &BucketCounts {
        self.counts
            .get_or_init(|| BucketCounts::new(&self.buckets, self.backups))
    }

    /// Must follow every change to the buckets.
    pub(super) fn invalidate_counts(&mut self) {
        self.counts = CountsCache::default();
    }

    /// `None` unless `node` is a member that is up.
    pub fn incarnation(&self, node: NodeId) -> Option<Incarnation> {
        self.members.get(&node)?.incarnation()
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.incarnation(node).is_some()
    }

    /// Empty if `node` is not a member.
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

    pub fn up_members(&self) -> impl Iterator<Item = (NodeId, &Member)> {
        self.members
            .iter()
            .filter(|(_, member)| member.up)
            .map(|(id, member)| (*id, member))
    }

    /// Each member's latest process.
    pub fn processes(&self) -> impl Iterator<Item = (NodeId, BootId)> {
        self.members.iter().map(|(id, member)| (*id, member.boot))
    }

    /// The buckets that are moving, each with its goal.
    pub fn goals(&self) -> impl Iterator<Item = (&Bucket, &Goal)> {
        self.buckets
            .iter()
            .filter_map(|(bucket, assignment)| Some((bucket, assignment.goal.as_ref()?)))
    }

    /// How many backups a bucket can have on the members that are eligible now.
    pub fn possible_backups(&self) -> usize {
        let eligible = self.members.values().filter(|member| member.is_eligible());
        self.backups.min(eligible.count().saturating_sub(1))
    }

    pub fn sockets(&self) -> Sockets {
        self.members
            .values()
            .filter_map(|member| Some((member.profile.addr.clone(), member.profile.socket?)))
            .collect()
    }

    /// The part of the state that proxies route by.
    pub fn map(&self) -> Map {
        let indexes: BTreeMap<NodeId, u32> = self.members.keys().copied().zip(0..).collect();
        let index = |node: NodeId| indexes.get(&node).copied();
        let zone = |member: &Member| {
            let profile = &member.profile;
            Some((profile.addr.clone(), profile.zone.clone()?))
        };
        let owners = |(bucket, assignment): (&Bucket, &Assignment)| Owners {
            bucket: *bucket,
            primary: assignment.primary.and_then(index),
            backups: assignment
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
            zones: self.members.values().filter_map(zone).collect(),
            buckets: self.buckets.iter().map(owners).collect(),
        }
    }
}

impl Drop for ClusterState {
    /// Any thread can hold the last reference to a state, and freeing a large state takes long.
    fn drop(&mut self) {
        if self.buckets.len() > Self::LARGE {
            offload::discard(std::mem::take(&mut self.buckets));
        }
    }
}
