//! What all of a node's threads share, and what its agent may ask of it.

use std::collections::{BTreeMap, LinkedList};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::task::Waker;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Semaphore, mpsc, watch};

use super::bucket::Role;
use super::counters::Counters;
use super::layout::Layout;
use super::serving::deadline;
use super::stream::{Outbox, Waits};
use super::tokens::Tokens;
use crate::cluster::call::{BucketReport, NodeReport};
use crate::cluster::planner::Load;
use crate::cluster::{ClusterState, Lease, LocalNode, NodeLimits, Progress};
use crate::hot::HotKey;
use crate::net::peer::features::{Features, RELEASE};
use crate::placement::{Bucket, NodeId};
use crate::runtime::clock::Moment;
use crate::runtime::{Workers, clock};
use crate::store::{ItemTable, Memory, Mixer};

pub struct Shared {
    /// It changes if the state directory turns out to be an old copy.
    pub id: AtomicU64,
    pub max_item: usize,
    pub security: crate::net::Security,
    /// Bytes a second for filling new backups, or 0 for no limit.
    pub move_rate: u64,
    pub mixer: Mixer,
    pub memory: Arc<Memory>,
    pub lease: Arc<Lease>,
    pub tokens: Tokens,
    pub workers: Workers,
    pub counters: Counters,
    pub layout: ArcSwap<Layout>,
    /// Held for writing while buckets and the layout are out of step. A request that meets a bucket then
    /// is refused and sent again; work that cannot be refused holds this for reading.
    pub reshaping: RwLock<()>,
    /// Held while a state is applied. That can outlast an agent that stopped waiting for it.
    pub applying: Mutex<()>,
    /// The layout's map version.
    pub version: watch::Sender<u64>,
    /// One for each worker. It gives a turn to the connections that wait, as for a new layout.
    pub alarms: Mutex<Vec<Waker>>,
    pub outboxes: Mutex<BTreeMap<NodeId, Arc<Outbox>>>,
    /// Each with the incarnation that it belongs to.
    pub progress: mpsc::UnboundedSender<(u64, Progress)>,
    /// Tables that were flushed or dropped, to be freed in slices. A flush adds one for each bucket, and a vector
    /// would copy them as it grew and keep its size afterwards.
    pub garbage: Mutex<LinkedList<ItemTable>>,
    pub has_garbage: AtomicBool,
    /// The next bucket to evict from, and the bytes past which backups are evicted from.
    pub hand: AtomicUsize,
    pub backup_budget: AtomicUsize,
    pub mean_items: AtomicUsize,
    /// How many of the latest writes eviction passes over.
    pub recent_writes: AtomicU64,
    /// Items that eviction has passed over of late.
    pub spared: AtomicUsize,
    pub chores: AtomicUsize,
    /// Each has a permit for each worker: see `take_turn` and `start_sharing_out`.
    pub turns: Semaphore,
    pub sharing: Semaphore,
    /// When the rate limit next lets a slice be copied.
    pub pace: Mutex<Moment>,
}

/// Sums over a node's buckets, as `[primaries, backups]`.
#[derive(Default)]
pub struct Census {
    pub buckets: [u64; 2],
    pub items: [u64; 2],
    pub bytes: [u64; 2],
    pub share: [f64; 2],
}

impl Shared {
    pub fn id(&self) -> NodeId {
        NodeId(self.id.load(Relaxed))
    }

    pub fn new_table(&self) -> ItemTable {
        ItemTable::new(self.memory.clone())
    }

    pub fn discard(&self, table: ItemTable) {
        if table.items() > 0 {
            let mut garbage = self.garbage.lock();
            garbage.push_back(table);
            self.has_garbage.store(true, Relaxed);
        }
    }

    pub fn census(&self) -> Census {
        let mut census = Census::default();
        for held in self.layout.load().held.iter() {
            let bucket = held.lock();
            let side = usize::from(!bucket.role.is_primary());
            let (items, bytes) = bucket.contents.size();
            census.buckets[side] += 1;
            census.items[side] += items as u64;
            census.bytes[side] += bytes as u64;
            census.share[side] += held.id.share();
        }
        census
    }

    /// Flushes the buckets that `wanted` picks and that are being served, now or after `delay`. The flush
    /// holds once `waits` is confirmed.
    pub fn flush(
        &self,
        wanted: impl Fn(Bucket) -> bool,
        delay: i32,
        waits: &mut Waits,
    ) -> Vec<Bucket> {
        let (layout, now) = (self.layout.load(), clock::now());
        let due = match deadline(delay, now.seconds()) {
            _ if delay <= 0 => now,
            seconds if seconds == now.seconds() + delay as u32 => {
                Moment(now.0 + delay as u64 * 1_000_000)
            }
            seconds => Moment(u64::from(seconds) * 1_000_000),
        };
        let mut flushed = Vec::new();
        for held in layout
            .held
            .iter()
            .filter(|held| self.lease.covers(now) && wanted(held.id))
        {
            let mut bucket = held.lock();
            if bucket.role == Role::Primary {
                bucket.flush_if_due(self, now);
                bucket.schedule_flush(due);
                bucket.flush_if_due(self, now);
                bucket.await_all(waits);
                flushed.push(held.id);
            }
        }
        self.counters
            .flushes
            .fetch_add(u64::from(!flushed.is_empty()), Relaxed);
        flushed
    }

    /// Flushes all of this node's primaries, as one memcached server of a pool would flush its own keys.
    /// `None` if some cannot be flushed now.
    pub fn flush_primaries(&self, delay: i32, waits: &mut Waits) -> Option<()> {
        let (_steady, layout) = (self.reshaping.read(), self.layout.load());
        let is_calm = layout
            .held
            .iter()
            .all(|held| held.lock().handover.is_none());
        (is_calm && self.lease.covers(clock::now())).then_some(())?;
        let primaries = layout
            .held
            .iter()
            .filter(|held| held.lock().role.is_primary())
            .count();
        (self.flush(|_| true, delay, waits).len() == primaries).then_some(())
    }
}

/// The node, for its agent.
pub struct Hosting(pub Arc<Shared>);

impl LocalNode for Hosting {
    fn apply(&self, state: &Arc<ClusterState>, incarnation: Option<u64>) {
        let _applying = self.0.applying.lock();
        self.0.reshape(state, incarnation);
    }

    fn change_id(&self, id: NodeId) {
        self.0.id.store(id.0, Relaxed);
    }

    fn report(&self, with_buckets: bool) -> NodeReport {
        let (node, layout) = (&self.0, self.0.layout.load());
        // In this order, a report of no chores has exact counts: a state that is being applied may yet start a split's
        // sharing out, and during that the counts are estimates.
        let is_applying = node.applying.is_locked();
        let chores =
            node.chores.load(Relaxed) + usize::from(is_applying || node.has_garbage.load(Relaxed));
        let census = node.census();
        let primaries = layout
            .held
            .iter()
            .filter(|_| with_buckets)
            .filter_map(|held| {
                let bucket = held.lock();
                let (items, bytes) = bucket.contents.size();
                let load = Load {
                    bytes: bytes as u64,
                    traffic: bucket.traffic as u64,
                };
                bucket.role.is_primary().then_some(BucketReport {
                    bucket: held.id,
                    items: items as u64,
                    load,
                    copied: bucket.copied,
                })
            });
        let requests = node
            .counters
            .traffic
            .iter()
            .flat_map(|traffic| traffic.requests.as_flattened());
        NodeReport {
            version: layout.version(),
            items: census.items.iter().sum(),
            primary_items: census.items[0],
            bytes: node.memory.used() as u64,
            memory: node.memory.limit() as u64,
            background_tasks: chores,
            release: Some(RELEASE.to_owned()),
            features: Features::KNOWN.names().map(str::to_owned).collect(),
            evictions: node.counters.evictions.load(Relaxed),
            requests: Some(requests.map(|counter| counter.get()).sum()),
            max_item: Some(node.max_item as u64),
            system_time: Some(clock::system_time().0),
            buckets: primaries.collect(),
            ..NodeReport::default()
        }
    }

    fn flush(
        &self,
        buckets: &[Bucket],
        delay: i32,
        not_after: Moment,
    ) -> BoxFuture<'static, Option<Vec<Bucket>>> {
        let _steady = self.0.reshaping.read();
        let buckets = if clock::now() > not_after {
            &[]
        } else {
            buckets
        };
        let (named, mut waits) = (
            buckets.iter().collect::<std::collections::BTreeSet<_>>(),
            Waits::default(),
        );
        let flushed = self.0.flush(
            |bucket| bucket.lineage().any(|ancestor| named.contains(&ancestor)),
            delay,
            &mut waits,
        );
        async move { waits.confirmed().await.then_some(flushed) }.boxed()
    }

    fn limits(&self) -> NodeLimits {
        NodeLimits {
            memory: self.0.memory.limit() as u64,
            max_item: self.0.max_item as u64,
        }
    }

    fn stats(&self) -> Vec<(&'static str, u64)> {
        self.0.stats()
    }

    fn hot_keys(&self) -> Vec<HotKey> {
        crate::metrics::hot_keys(&self.0.counters.traffic)
    }
}
