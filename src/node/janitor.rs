//! Keeps a node's memory in order: evicts and compacts to stay under the limit, and in the background frees
//! dropped tables, reclaims expired items and carries out delayed flushes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use super::bucket::{BucketState, Role};
use super::chores::SLICE_ITEMS;
use super::layout::Layout;
use super::record::Record;
use super::shared::Shared;
use crate::net::clock::{self, Moment};
use crate::store::{Item, NEVER};

const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_ROUND: u32 = 10;
/// Backups are evicted from only when they hold this much more than primaries do, for their share of keys.
const CROWDING: f64 = 1.25;
/// Bytes of sparse pages looked through for each byte written. Such a page is at least a sixteenth holes, and
/// a write makes as many bytes of holes as it evicts.
const COMPACTING_PACE: usize = 20;
/// The weight of the last second in a bucket's traffic.
const SMOOTHING: f32 = 0.2;

impl Shared {
    #[inline]
    pub fn make_room(&self, layout: &Layout, bytes: usize) {
        if !self.memory.has_room_for(bytes) {
            self.evict(layout, bytes);
        }
        if self.memory.needs_compacting() {
            self.compact(layout, bytes * COMPACTING_PACE);
        }
    }

    /// Moves the items on about `bytes` of sparse pages. No bucket may be locked by the caller.
    #[cold]
    fn compact(&self, layout: &Layout, mut bytes: usize) {
        let mut found = Vec::new();
        while bytes > 0 && self.memory.needs_compacting() {
            let covered = Item::next_to_move(&self.memory, &mut found);
            bytes = if covered == 0 { 0 } else { bytes.saturating_sub(covered) };
            layout.with_each(&mut found, |contents, item| contents.table().relocate(item));
        }
    }

    /// Visits the buckets in turn, and advances each one's queues in proportion to their length, so that
    /// together they act as one. It prefers primaries, whose evictions free their backups' memory too; a
    /// backup that evicts by itself no longer equals its primary. No bucket may be locked by the caller.
    fn evict(&self, layout: &Layout, bytes: usize) {
        let (now, stride) = (clock::now().seconds(), self.mean_items.load(Relaxed).max(1));
        // Visits in a row that found nothing to work on.
        let mut idle = 0;
        while !self.memory.has_room_for(bytes) && idle < 2 * layout.held.len().max(1) {
            if self.free_garbage(8) {
                continue;
            }
            let Some(held) = layout.held.get(self.hand.fetch_add(1, Relaxed) % layout.held.len().max(1))
            else {
                return;
            };
            let mut bucket = held.lock();
            let is_fair_game = match bucket.role {
                Role::Primary => true,
                Role::Backup(_) => idle >= layout.held.len() || self.backups_crowd.load(Relaxed),
                Role::Yielding | Role::Gone => false,
            };
            let items = if is_fair_game { bucket.contents.table().items() } else { 0 };
            idle = if items == 0 { idle + 1 } else { 0 };
            bucket.eviction_credit += items.max(stride / 64) * usize::from(items > 0);
            let steps = (bucket.eviction_credit / stride).min(SLICE_ITEMS / 8);
            bucket.eviction_credit %= stride;
            (0..steps).for_each(|_| self.evict_step(&mut bucket, now));
        }
    }

    fn evict_step(&self, bucket: &mut BucketState, now: u32) {
        let Some(item) = bucket.contents.table().evict_step(now) else { return };
        let counter = match bucket.role {
            Role::Primary if item.is_expired(now) => &self.counters.expirations,
            Role::Primary => &self.counters.evictions,
            _ => &self.counters.backup_evictions,
        };
        counter.fetch_add(1, Relaxed);
        bucket.has_gaps |= bucket.role != Role::Primary;
        bucket.publish(Record::Remove, &item);
    }

    /// Whether there was any.
    fn free_garbage(&self, items: usize) -> bool {
        if !self.has_garbage.load(Relaxed) {
            return false;
        }
        let mut garbage = self.garbage.lock();
        if garbage
            .last_mut()
            .is_some_and(|table| std::iter::from_fn(|| table.pop()).take(items).count() < items)
        {
            garbage.pop();
        }
        self.has_garbage.store(!garbage.is_empty(), Relaxed);
        true
    }

    pub async fn tidy(self: Arc<Self>) {
        let (mut last_round, mut work) = (clock::now(), 0);
        for tick in (0..TICKS_PER_ROUND).cycle() {
            sleep(TICK).await;
            while self.free_garbage(2 * SLICE_ITEMS) {
                self.take_turn().await;
            }
            self.memory.trim_if_full();
            self.weigh_sides(tick == 0);
            if tick > 0 {
                continue;
            }
            self.memory.reopen_pages();
            while self.memory.release_a_page() {
                self.take_turn().await;
            }
            let (layout, now) = (self.layout.load_full(), clock::now());
            let elapsed = (now - std::mem::replace(&mut last_round, now)).as_secs_f32().max(0.1);
            for held in &layout.held {
                held.lock().measure_traffic(elapsed);
                loop {
                    let looked_at = self.reclaim(&mut held.lock(), clock::now());
                    work += 1 + looked_at.unwrap_or(0);
                    if work > SLICE_ITEMS {
                        work = 0;
                        self.take_turn().await;
                    }
                    if looked_at.is_none() {
                        break;
                    }
                }
            }
        }
    }

    /// Refreshes what eviction steers by, and more often while memory is filling.
    fn weigh_sides(&self, is_due: bool) {
        let is_filling = self.memory.used() > self.memory.limit() / 4;
        if is_due || (is_filling && self.layout.load().held.len() <= 1024) {
            let census = self.census();
            let density = |side: usize| census.bytes[side] as f64 / census.share[side].max(f64::MIN_POSITIVE);
            // The margin keeps chance from counting when there are few items.
            let is_crowded = density(1) > CROWDING * density(0) && census.items[1] > 256;
            self.backups_crowd.store(is_crowded, Relaxed);
            self.mean_items.store(
                (census.items.iter().sum::<u64>() / census.buckets.iter().sum::<u64>().max(1)) as usize,
                Relaxed,
            );
        }
    }

    /// One slice of a bucket's sweep for expired items. `None` when there is no more to do.
    fn reclaim(&self, bucket: &mut BucketState, now: Moment) -> Option<usize> {
        (bucket.role == Role::Primary).then_some(())?;
        bucket.flush_if_due(self, now);
        let mut sweep =
            bucket.expiry_sweep.take().or_else(|| bucket.contents.table().expiry_sweep(now.seconds()))?;
        let mut found = Vec::new();
        bucket.contents.table().next_slice(&mut sweep, SLICE_ITEMS, usize::MAX, &mut found);
        for item in &found {
            if item.is_expired(now.seconds()) {
                bucket.expire(self, item.hash(), item.key());
            } else {
                // A large table in which something expires every second is not swept every second.
                let rest = (bucket.contents.table().items() / 4096).min(30) as u32;
                let expires = item.attributes().expires;
                bucket.contents.table().note_expiry(if expires == NEVER {
                    expires
                } else {
                    expires.max(now.seconds() + 1 + rest)
                });
            }
        }
        bucket.expiry_sweep = Some(sweep).filter(|sweep| !sweep.is_done());
        Some(found.len())
    }
}

impl BucketState {
    fn measure_traffic(&mut self, seconds: f32) {
        self.traffic += SMOOTHING * (std::mem::take(&mut self.requests) as f32 / seconds - self.traffic);
    }
}
