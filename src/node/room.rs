//! Makes room for a write, by evicting and by compacting. Each write does a bounded share of that work.

use std::sync::atomic::Ordering::Relaxed;

use super::bucket::{BucketState, Change, Role};
use super::layout::Layout;
use super::shared::Shared;
use crate::runtime::clock;
use crate::store::{Item, Step};

/// Bytes of sparse pages looked through for each byte written. Such a page is at least a sixteenth holes, and
/// a write makes as many bytes of holes as it evicts.
const COMPACTING_PACE: usize = 20;
/// Buckets fill evenly, so their tables can all grow at one moment and take the node over its limit. A write
/// that has freed this many times its size, and has taken this many steps, leaves the rest to later writes.
const EVICTING_PACE: usize = 2;
const MIN_STEPS: usize = 16;
/// A visit to a bucket starts with several waits for memory, so it takes a run of steps where that is a small part
/// of the bucket: one for this many items in the mean bucket.
const ITEMS_PER_STEP: usize = 256;
const MAX_RUN: usize = 16;
/// For a bucket that is far larger than the mean.
const RUNS_PER_VISIT: usize = 32;
const GARBAGE_STEPS: usize = 8;
/// Where every item has been read, one write would go through them all to find one to evict. So each time that
/// this many are spared, it takes one more read to be spared, and each eviction makes up for a few.
const PATIENCE: usize = 512;
const SPARED_PER_EVICTION: usize = 4;
/// Backups may hold this much more than primaries do, for their share of the keys.
const CROWDING: f64 = 1.25;
/// On top of that they may hold one part in this many of the memory, since with large items the two differ by chance.
const CROWDING_MARGIN: usize = 32;

/// The node's latest writes are not evicted while anything else can be: one for this many items in its primaries, and no
/// fewer than [`MIN_RECENT`] if those are at most half.
const ITEMS_PER_RECENT: u64 = 32;
const MIN_RECENT: u64 = 16;

impl Shared {
    pub fn set_recent_writes(&self, primary_items: u64) {
        let count = (primary_items / ITEMS_PER_RECENT).max(MIN_RECENT.min(primary_items / 2));
        self.recent_writes.store(count, Relaxed);
    }

    /// Divides the memory between primaries and backups that have these shares of the keys.
    pub fn set_backup_budget(&self, primaries: f64, backups: f64) {
        let (limit, weight) = (self.memory.limit(), CROWDING * backups);
        let fraction = weight / (weight + primaries).max(f64::MIN_POSITIVE);
        self.backup_budget.store(
            (limit as f64 * fraction) as usize + limit / CROWDING_MARGIN,
            Relaxed,
        );
    }

    /// Before `bytes` are taken.
    #[inline]
    pub fn make_room(&self, layout: &Layout, bytes: usize) {
        self.do_share(layout, bytes, bytes);
    }

    /// After `bytes` were taken without room being made.
    #[inline]
    pub fn make_up_for(&self, layout: &Layout, bytes: usize) {
        self.do_share(layout, bytes, 0);
    }

    #[inline]
    fn do_share(&self, layout: &Layout, written: usize, room: usize) {
        if !self.memory.has_room_for(room) {
            self.evict(layout, room, written * EVICTING_PACE);
        }
        if self.memory.needs_compacting() {
            self.compact(layout, written * COMPACTING_PACE);
        }
    }

    /// Moves the items on about `bytes` of sparse pages. No bucket may be locked by the caller.
    #[cold]
    fn compact(&self, layout: &Layout, mut bytes: usize) {
        let mut found = Vec::new();
        while bytes > 0 && self.memory.needs_compacting() {
            let covered = Item::next_to_move(&self.memory, &mut found);
            bytes = if covered == 0 {
                0
            } else {
                bytes.saturating_sub(covered)
            };
            layout.with_each(&mut found, |contents, item| contents.table().relocate(item));
        }
    }

    /// Visits the buckets in turn, and advances each one's queues in proportion to their length, so that
    /// together they act as one. It takes from primaries, whose evictions free their backups' memory too, unless
    /// backups are over their budget: a backup that evicts by itself no longer equals its primary. No bucket may be
    /// locked by the caller.
    fn evict(&self, layout: &Layout, room: usize, share: usize) {
        let (now, mean) = (clock::now().seconds(), self.mean_items.load(Relaxed).max(1));
        let run = (mean / ITEMS_PER_STEP).clamp(1, MAX_RUN);
        let stride = mean / run;
        // Visits in a row that found nothing to work on.
        let mut idle = 0;
        let (mut freed, mut all_steps) = (0, 0);
        while !self.memory.has_room_for(room)
            && idle < 2 * layout.held.len().max(1)
            && (freed < share || all_steps < MIN_STEPS)
        {
            if let Some(bytes) = self.free_garbage(GARBAGE_STEPS) {
                (freed, all_steps) = (freed + bytes, all_steps + GARBAGE_STEPS);
                continue;
            }
            let Some(held) = layout
                .held
                .get(self.hand.fetch_add(1, Relaxed) % layout.held.len().max(1))
            else {
                return;
            };
            let mut bucket = held.lock();
            let backups_crowd = self.memory.used_by_backups() > self.backup_budget.load(Relaxed);
            let is_last_resort = idle >= layout.held.len();
            let is_fair_game = match bucket.role {
                Role::Primary => is_last_resort || !backups_crowd,
                Role::Backup(_) => is_last_resort || backups_crowd,
                Role::Yielding | Role::Gone => false,
            };
            let items = if is_fair_game {
                bucket.contents.table().items()
            } else {
                0
            };
            idle = if items == 0 { idle + 1 } else { 0 };
            bucket.eviction_credit += items.max(stride / 64) * usize::from(items > 0);
            let steps = (bucket.eviction_credit / stride).min(RUNS_PER_VISIT * run);
            bucket.eviction_credit %= stride;
            let before = bucket.contents.table().bytes();
            bucket.contents.table().prefetch_next_in_line(steps);
            (0..steps).for_each(|_| self.evict_step(&mut bucket, now));
            freed += before.saturating_sub(bucket.contents.table().bytes());
            all_steps += steps;
        }
    }

    fn evict_step(&self, bucket: &mut BucketState, now: u32) {
        // Workers may lose each other's changes to this count, which only steers.
        let spared = self.spared.load(Relaxed);
        let recent = self.tokens.latest(if spared < 3 * PATIENCE {
            self.recent_writes.load(Relaxed)
        } else {
            0
        });
        let item = match bucket
            .contents
            .table()
            .evict_step(now, (spared / PATIENCE) as u8, &recent)
        {
            Step::Evicted(item) => item,
            Step::Spared(item) => {
                self.spared.store((spared + 1).min(3 * PATIENCE), Relaxed);
                return bucket.publish_standing(item, true);
            }
            Step::Skipped => return,
        };
        self.spared
            .store(spared.saturating_sub(SPARED_PER_EVICTION), Relaxed);
        let counter = match bucket.role {
            Role::Primary if item.is_expired(now) => &self.counters.expirations,
            Role::Primary => &self.counters.evictions,
            _ => &self.counters.backup_evictions,
        };
        counter.fetch_add(1, Relaxed);
        if bucket.role == Role::Primary {
            self.counters.removals.note_eviction(&item, now);
        }
        bucket.has_gaps |= bucket.role != Role::Primary;
        bucket.publish(Change::Remove, item);
    }
}
