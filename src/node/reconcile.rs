//! Brings a node's buckets in line with a new map version. It compares what the node holds with
//! what it should hold, and does not count on having seen the versions in between.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bucket::{
    BackupStreams, HeldBucket, KeyShares, Layout, Role, SharedLayout, Splitter, Storage,
};
use super::counters::NodeCounters;
use super::memory::Evictor;
use super::replication::Replicator;
use super::tokens::CasTokens;
use crate::cluster::{Assignment, ClusterState};
use crate::placement::{Bucket, Incarnation, NodeId};

/// Making this many buckets takes about a millisecond. A worker that shares this thread's core may
/// not be scheduled for ten, so this thread then yields the core.
const BUCKETS_PER_YIELD: usize = 512;
/// Each yield can delay the new layout.
const MAX_YIELDS: usize = 8;

pub struct Reconciler {
    layout: Arc<SharedLayout>,
    storage: Arc<Storage>,
    tokens: Arc<CasTokens>,
    evictor: Arc<Evictor>,
    replicator: Arc<Replicator>,
    splitter: Arc<Splitter>,
    counters: Arc<NodeCounters>,
    /// Held while a version is applied, which can outlast an agent that stopped waiting for it.
    applying: Mutex<()>,
}

/// A bucket that the node is to hold.
struct WantedBucket<'a> {
    held: Arc<HeldBucket>,
    assignment: &'a Assignment,
    /// The old layout has no bucket of this name.
    is_new_here: bool,
}

/// The old layout's buckets that the new layout lacks.
#[derive(Default)]
struct RemovedBuckets<'a> {
    dropped: Vec<&'a HeldBucket>,
    /// Each with those of its descendants that the node is to hold.
    split: Vec<(&'a HeldBucket, Vec<Arc<HeldBucket>>)>,
}

impl Reconciler {
    pub fn new(
        layout: Arc<SharedLayout>,
        storage: Arc<Storage>,
        tokens: Arc<CasTokens>,
        evictor: Arc<Evictor>,
        replicator: Arc<Replicator>,
        splitter: Arc<Splitter>,
        counters: Arc<NodeCounters>,
    ) -> Self {
        Self {
            layout,
            storage,
            tokens,
            evictor,
            replicator,
            splitter,
            counters,
            applying: Mutex::default(),
        }
    }

    pub fn is_applying(&self) -> bool {
        self.applying.is_locked()
    }

    /// The fills, handovers and splits that map versions have started, and that have not ended.
    pub fn running_tasks(&self) -> usize {
        self.replicator.background().running()
    }

    /// `incarnation` is `None` while this process is not up in `state`. No bucket's items last from
    /// one incarnation to the next.
    pub fn apply(&self, state: &Arc<ClusterState>, incarnation: Option<Incarnation>) {
        let _applying = self.applying.lock();
        let own_id = self.layout.own_id();
        let old = self.layout.load_full();

        // A split bucket refuses requests until the new layout is published, so all that can be
        // prepared is prepared before any bucket changes.
        let wanted = self.wanted_buckets(&old, state, own_id, incarnation);
        let held = wanted.iter().map(|bucket| bucket.held.clone()).collect();
        let shares = key_shares(&wanted, own_id);
        let workers = self.replicator.background().workers();
        let import = old.import().following(state.import.as_ref(), workers);
        let new = Layout::new(state.clone(), incarnation, held, shares, import);
        let new = Arc::new(new);
        let is_cleared = new.cleared() != old.cleared();
        self.record_handover_pauses(&old, state);
        let removed = removed_buckets(&old, &new, state);
        self.evictor.set_key_shares(shares);
        self.tokens.move_to_range_of(state, own_id);

        let change = self.layout.begin_change();
        let mut streams = self
            .replicator
            .begin_update(&old, state, own_id, incarnation);
        for held in removed.dropped {
            held.lock().discard(&self.storage);
        }
        let mut parent_tables = Vec::new();
        for (parent, children) in &removed.split {
            parent_tables.push(parent.split_into(children));
        }
        // A backup drops the items that it is sent before a stream names this map version. So no
        // bucket may store an item from when it is emptied until its streams have named it.
        if is_cleared {
            for bucket in &wanted {
                bucket.held.lock().clear_for_import(&self.storage);
            }
        }
        streams.keep(&continuing_backups(&wanted, own_id));
        // No bucket is wanted without an incarnation.
        if let Some(incarnation) = incarnation {
            for WantedBucket {
                held,
                assignment,
                is_new_here,
            } in &wanted
            {
                let mut bucket = held.lock();
                bucket.assign(
                    assignment,
                    own_id,
                    *is_new_here,
                    &self.storage,
                    &mut streams,
                );
                if is_cleared {
                    for replica in bucket.backups().replicas() {
                        streams.stream_to(replica.node);
                    }
                }
                bucket.set_import(new.import(), &self.storage);
                bucket.update_readers();
                if bucket.start_replicating() {
                    self.replicator.start_tasks(held.clone(), incarnation);
                }
            }
        }
        streams.finish();
        change.publish(new);

        for table in parent_tables {
            self.splitter.start(table);
        }
    }

    /// In bucket order. A bucket that is not kept from the old layout starts empty.
    fn wanted_buckets<'a>(
        &self,
        old: &Layout,
        state: &'a ClusterState,
        own_id: NodeId,
        incarnation: Option<Incarnation>,
    ) -> Vec<WantedBucket<'a>> {
        let mut wanted = Vec::new();
        if incarnation.is_none() {
            return wanted;
        }
        let buckets_per_yield = BUCKETS_PER_YIELD.max(state.buckets.len() / MAX_YIELDS);
        let mut made: usize = 0;
        for (&bucket, assignment) in state.buckets.iter() {
            let is_own = assignment.primary == Some(own_id)
                || assignment.replicas().any(|replica| replica.node == own_id);
            if !is_own {
                continue;
            }
            let known = old.get(bucket);
            let held = match known {
                Some(held) if old.incarnation() == incarnation => held.clone(),
                _ => {
                    made += 1;
                    if made.is_multiple_of(buckets_per_yield) {
                        std::thread::yield_now();
                    }
                    HeldBucket::new(bucket, &self.storage)
                }
            };
            wanted.push(WantedBucket {
                held,
                assignment,
                is_new_here: known.is_none(),
            });
        }
        wanted
    }

    /// Measures the pause of each handover that `state` completes or calls off.
    fn record_handover_pauses(&self, old: &Layout, state: &ClusterState) {
        for held in old.held() {
            let bucket = held.lock();
            let Role::Yielding { since } = bucket.role() else {
                continue;
            };
            let assignment = state.buckets.get(&held.id());
            if assignment.is_none_or(|assignment| assignment.handover != bucket.handover()) {
                let micros = since.elapsed().as_micros() as u64;
                self.counters.handover_pauses.record(micros);
            }
        }
    }
}

fn key_shares(wanted: &[WantedBucket<'_>], own_id: NodeId) -> KeyShares {
    let mut shares = KeyShares::default();
    for bucket in wanted {
        let share = bucket.held.id().share();
        if bucket.assignment.primary == Some(own_id) {
            shares.primaries += share;
        } else {
            shares.backups += share;
        }
    }
    shares
}

fn removed_buckets<'a>(old: &'a Layout, new: &Layout, state: &ClusterState) -> RemovedBuckets<'a> {
    let mut removed = RemovedBuckets::default();
    for held in old.held() {
        if old.incarnation() != new.incarnation() {
            removed.dropped.push(held);
        } else if !state.buckets.contains_key(&held.id()) {
            let descendants = descendants(state, held.id()).into_iter();
            let children = descendants.filter_map(|child| new.get(child).cloned());
            removed.split.push((held, children.collect()));
        } else if new.get(held.id()).is_none() {
            removed.dropped.push(held);
        }
    }
    removed
}

/// The buckets of `state` that together have the keys of `bucket`.
fn descendants(state: &ClusterState, bucket: Bucket) -> Vec<Bucket> {
    if state.buckets.contains_key(&bucket) {
        return vec![bucket];
    }
    let children = bucket.children().into_iter().flatten();
    children
        .flat_map(|child| descendants(state, child))
        .collect()
}

/// The nodes whose streams go on: those with a replica that stays. Any other stream ends, even if
/// the same node is to be filled again, which is what frees the replies that wait for a stuck one.
fn continuing_backups(wanted: &[WantedBucket<'_>], own_id: NodeId) -> BTreeSet<NodeId> {
    let mut nodes = BTreeSet::new();
    for WantedBucket {
        held, assignment, ..
    } in wanted
    {
        if assignment.primary != Some(own_id) {
            continue;
        }
        for replica in held.lock().backups().replicas() {
            if assignment.replicas().any(|listed| listed == replica) {
                nodes.insert(replica.node);
            }
        }
    }
    nodes
}
