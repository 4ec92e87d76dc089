//! Keeps a node's memory in order in the background: frees dropped tables, reclaims expired items and carries out
//! delayed flushes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use super::bucket::{BucketState, Role};
use super::chores::SLICE_ITEMS;
use super::shared::Shared;
use crate::runtime::clock;
use crate::runtime::clock::Moment;
use crate::store::NEVER;

const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_ROUND: u32 = 10;
/// The weight of the last second in a bucket's traffic.
const SMOOTHING: f32 = 0.2;

impl Shared {
    /// Returns the bytes that it freed, or `None` if there was no garbage.
    pub fn free_garbage(&self, items: usize) -> Option<usize> {
        self.has_garbage.load(Relaxed).then_some(())?;
        let mut garbage = self.garbage.lock();
        let table = garbage.back_mut()?;
        let before = table.bytes();
        (0..items.min(table.items())).for_each(|_| drop(table.pop()));
        let freed = before.saturating_sub(table.bytes());
        if table.items() == 0 {
            garbage.pop_back();
            self.has_garbage.store(!garbage.is_empty(), Relaxed);
        }
        Some(freed)
    }

    pub async fn tidy(self: Arc<Self>) {
        let (mut last_round, mut work) = (clock::now(), 0);
        for tick in (0..TICKS_PER_ROUND).cycle() {
            sleep(TICK).await;
            while self.free_garbage(2 * SLICE_ITEMS).is_some() {
                self.take_turn().await;
            }
            self.memory.trim_if_full();
            self.measure_mean_bucket(tick == 0);
            self.renew_tokens_if_low();
            self.outboxes
                .lock()
                .values()
                .for_each(|outbox| outbox.flush(tick == 0));
            if tick > 0 {
                continue;
            }
            self.memory.reopen_pages();
            while self.memory.release_a_page() {
                self.take_turn().await;
            }
            let (layout, now) = (self.layout.load_full(), clock::now());
            let elapsed = (now - std::mem::replace(&mut last_round, now))
                .as_secs_f32()
                .max(0.1);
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
    fn measure_mean_bucket(&self, is_due: bool) {
        let is_filling = self.memory.used() > self.memory.limit() / 4;
        if is_due || (is_filling && self.layout.load().held.len() <= 1024) {
            let census = self.census();
            self.set_recent_writes(census.items[0]);
            self.mean_items.store(
                (census.items.iter().sum::<u64>() / census.buckets.iter().sum::<u64>().max(1))
                    as usize,
                Relaxed,
            );
        }
    }

    /// One slice of a bucket's sweep for expired items. Returns how many it looked for, or `None` when there is
    /// no more to do.
    fn reclaim(&self, bucket: &mut BucketState, now: Moment) -> Option<usize> {
        (bucket.role == Role::Primary).then_some(())?;
        bucket.flush_if_due(self, now);
        let mut sweep = bucket
            .expiry_sweep
            .take()
            .or_else(|| bucket.contents.table().expiry_sweep(now.seconds()))?;
        let mut found = Vec::new();
        bucket
            .contents
            .table()
            .next_slice(&mut sweep, SLICE_ITEMS, usize::MAX, &mut found);
        self.counters
            .removals
            .swept
            .fetch_add(found.len() as u64, Relaxed);
        for item in &found {
            if item.is_expired(now.seconds()) {
                self.counters
                    .removals
                    .expired_in_sweep
                    .fetch_add(1, Relaxed);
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
        // A slice takes as long when its items are gone.
        Some(if bucket.expiry_sweep.is_some() {
            SLICE_ITEMS
        } else {
            found.len()
        })
    }
}

impl BucketState {
    fn measure_traffic(&mut self, seconds: f32) {
        self.traffic +=
            SMOOTHING * (std::mem::take(&mut self.requests) as f32 / seconds - self.traffic);
    }
}
