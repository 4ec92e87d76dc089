//! Frees memory for writes. Each write does a bounded share of the work.
//!
//! Every bucket has its own S3-FIFO queues. The evictor visits the buckets in turn, and advances
//! the queues of each in proportion to their length, so that together they act as one.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::compact::compact;
use crate::node::bucket::{BucketState, Census, KeyShares, Layout, Role, Storage};
use crate::node::tokens::CasTokens;
use crate::runtime::clock;
use crate::store::EvictionStep;

/// Buckets fill evenly, so their tables can all grow at one moment and take the node over its
/// limit. A write that has freed this many times its size, and has taken [`MIN_STEPS`], leaves the
/// rest to later writes.
const FREED_PER_BYTE: usize = 2;
const MIN_STEPS: usize = 16;

/// A visit to a bucket starts with several waits for memory. So a visit takes a run of steps where
/// that is a small part of the bucket: one step for this many items in the mean bucket.
const ITEMS_PER_STEP: usize = 256;
const MAX_RUN: usize = 16;
/// For a bucket that is far larger than the mean.
const MAX_RUNS_PER_VISIT: usize = 32;
/// A bucket that is far smaller than the mean still gets a step in about this many visits.
const MAX_VISITS_PER_STEP: usize = 64;
/// How many items of flushed or dropped tables are freed at a time.
const GARBAGE_STEPS: usize = 8;

/// Where every item has been read, one write would go through them all to find one to evict. So
/// each time that this many items are spared, an item needs one more recent read to be spared.
const SPARED_PER_READ: usize = 512;
/// Items count up to three reads, so from here on no item is spared.
const MAX_SPARED: usize = 3 * SPARED_PER_READ;
/// How many spared items one eviction cancels.
const SPARED_PER_EVICTION: usize = 4;

/// Backups may hold this many times what primaries do, for their share of the keys.
const BACKUP_WEIGHT: f64 = 1.25;
/// Backups may also hold one part in this many of the memory, since with large items the two roles
/// differ by chance.
const BACKUP_MARGIN: usize = 32;

/// The node's latest writes are not evicted while anything else can be. One write is protected for
/// this many items in the node's primaries.
const ITEMS_PER_PROTECTED_WRITE: u64 = 32;
/// Lowered where it would protect over half of the primaries' items.
const MIN_PROTECTED_WRITES: u64 = 16;

/// Its figures only steer eviction, so workers may lose each other's updates.
pub struct Evictor {
    storage: Arc<Storage>,
    tokens: Arc<CasTokens>,
    /// Counts visits, and so picks the next bucket.
    visits: AtomicUsize,
    /// While backups hold more bytes than this, they are evicted from instead of primaries.
    backup_budget: AtomicUsize,
    mean_bucket_items: AtomicUsize,
    protected_writes: AtomicU64,
    /// How many items were spared lately.
    spared: AtomicUsize,
}

impl Evictor {
    pub fn new(storage: Arc<Storage>, tokens: Arc<CasTokens>) -> Self {
        Self {
            storage,
            tokens,
            visits: AtomicUsize::new(0),
            backup_budget: AtomicUsize::new(0),
            mean_bucket_items: AtomicUsize::new(0),
            protected_writes: AtomicU64::new(0),
            spared: AtomicUsize::new(0),
        }
    }

    /// Divides the memory between primaries and backups.
    pub fn set_key_shares(&self, shares: KeyShares) {
        let limit = self.storage.memory().limit();
        let weight = BACKUP_WEIGHT * shares.backups;
        let fraction = weight / (weight + shares.primaries).max(f64::MIN_POSITIVE);
        let budget = (limit as f64 * fraction) as usize + limit / BACKUP_MARGIN;
        self.backup_budget.store(budget, Relaxed);
    }

    /// Fits the pace of eviction to what the node now holds.
    pub fn calibrate(&self, census: &Census) {
        let primary_items = census.primaries.items;
        let at_least = MIN_PROTECTED_WRITES.min(primary_items / 2);
        let protected = (primary_items / ITEMS_PER_PROTECTED_WRITE).max(at_least);
        self.protected_writes.store(protected, Relaxed);

        let buckets = census.primaries.buckets + census.backups.buckets;
        let mean = census.items() / buckets.max(1);
        self.mean_bucket_items.store(mean as usize, Relaxed);
    }

    /// For a write that is about to take `bytes`. The caller must hold no bucket's lock.
    #[inline]
    pub fn make_space(&self, layout: &Layout, bytes: usize) {
        self.evict_and_compact(layout, bytes, bytes);
    }

    /// For a write that has taken `bytes` more than space was made for. The caller must hold no
    /// bucket's lock.
    #[inline]
    pub fn make_space_after(&self, layout: &Layout, bytes: usize) {
        self.evict_and_compact(layout, bytes, 0);
    }

    #[inline]
    fn evict_and_compact(&self, layout: &Layout, written: usize, wanted: usize) {
        let memory = self.storage.memory();
        if !memory.has_space_for(wanted) {
            self.evict(layout, wanted, written * FREED_PER_BYTE);
        }
        if memory.needs_compacting() {
            compact(layout, memory, written);
        }
    }

    /// Stops when `wanted` bytes are free, or once it has freed `share` bytes.
    fn evict(&self, layout: &Layout, wanted: usize, share: usize) {
        let now = clock::now().seconds();
        let pace = EvictionPace::for_mean_bucket(self.mean_bucket_items.load(Relaxed));
        let buckets = layout.held();
        // Visits in a row that found nothing to work on.
        let mut empty_visits = 0;
        let mut freed = 0;
        let mut steps_taken = 0;
        while !self.storage.memory().has_space_for(wanted)
            && empty_visits < 2 * buckets.len().max(1)
            && (freed < share || steps_taken < MIN_STEPS)
        {
            if let Some(bytes) = self.storage.garbage().free(GARBAGE_STEPS) {
                freed += bytes;
                steps_taken += GARBAGE_STEPS;
                continue;
            }
            let visit = self.visits.fetch_add(1, Relaxed);
            let Some(held) = buckets.get(visit % buckets.len().max(1)) else {
                return;
            };
            let mut bucket = held.lock();
            let is_last_resort = empty_visits >= buckets.len();
            let items = if self.may_evict_from(bucket.role(), is_last_resort) {
                bucket.table().items()
            } else {
                0
            };
            empty_visits = if items == 0 { empty_visits + 1 } else { 0 };

            let steps = pace.steps_for(&mut bucket, items);
            let before = bucket.table().bytes();
            bucket.table().prefetch_next_to_evict(steps);
            for _ in 0..steps {
                self.step(&mut bucket, now);
            }
            freed += before.saturating_sub(bucket.table().bytes());
            steps_taken += steps;
        }
    }

    /// Primaries come first: their evictions are streamed, and so free their backups' memory too. A
    /// backup that evicts by itself no longer equals its primary.
    fn may_evict_from(&self, role: Role, is_last_resort: bool) -> bool {
        let used_by_backups = self.storage.memory().used_by_backups();
        let are_backups_over_budget = used_by_backups > self.backup_budget.load(Relaxed);
        match role {
            Role::Primary => is_last_resort || !are_backups_over_budget,
            Role::Backup(_) => is_last_resort || are_backups_over_budget,
            Role::Yielding { .. } | Role::Unassigned => false,
        }
    }

    fn step(&self, bucket: &mut BucketState, now: u32) {
        let spared = self.spared.load(Relaxed);
        let protected_writes = if spared < MAX_SPARED {
            self.protected_writes.load(Relaxed)
        } else {
            0
        };
        let protected_tokens = self.tokens.latest(protected_writes);
        let ignored_hits = (spared / SPARED_PER_READ) as u8;
        match bucket
            .table()
            .evict_step(now, ignored_hits, &protected_tokens)
        {
            EvictionStep::Evicted(item) => {
                let spared = spared.saturating_sub(SPARED_PER_EVICTION);
                self.spared.store(spared, Relaxed);
                bucket.note_evicted(&self.storage, item, now);
            }
            EvictionStep::Spared(item) => {
                self.spared.store((spared + 1).min(MAX_SPARED), Relaxed);
                bucket.stream_eviction_state(item, true);
            }
            EvictionStep::Skipped => {}
        }
    }
}

/// How many steps a visit to a bucket takes.
struct EvictionPace {
    /// The steps for a bucket of the mean size.
    run: usize,
    /// A visit gives a bucket one credit for each of its items, and a step takes this many.
    credit_per_step: usize,
}

impl EvictionPace {
    fn for_mean_bucket(items: usize) -> Self {
        let items = items.max(1);
        let run = (items / ITEMS_PER_STEP).clamp(1, MAX_RUN);
        Self {
            run,
            credit_per_step: items / run,
        }
    }

    fn steps_for(&self, bucket: &mut BucketState, evictable_items: usize) -> usize {
        let credit = match evictable_items {
            0 => 0,
            items => items.max(self.credit_per_step / MAX_VISITS_PER_STEP),
        };
        let steps = bucket.spend_eviction_credit(credit, self.credit_per_step);
        steps.min(MAX_RUNS_PER_VISIT * self.run)
    }
}
