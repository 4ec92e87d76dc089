//! Frees, in the background, the memory that no request will: flushed and dropped tables, empty
//! pages, and expired items. The sweep also carries out delayed flushes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::node::background::BackgroundTasks;
use crate::node::bucket::{BucketState, HeldBucket, SliceSize, SlicedScan, Storage};
use crate::runtime::clock::{self, Moment};
use crate::store::{Item, NEVER};

const SLICE: SliceSize = SliceSize::STANDARD;
const GARBAGE_SLICE_ITEMS: usize = 2 * SLICE.items;
/// A large table in which something expires every second is not swept every second. Its next sweep
/// is put off by its number of items divided by this, in seconds.
const ITEMS_PER_SECOND_OF_DELAY: usize = 4096;
const MAX_DELAY_SECONDS: usize = 30;

pub struct MemorySweeper {
    storage: Arc<Storage>,
    background: Arc<BackgroundTasks>,
    /// Buckets and items looked at since the sweep last let requests run. Counting across buckets
    /// saves a pause for each small one.
    work_since_pause: usize,
}

impl MemorySweeper {
    pub fn new(storage: Arc<Storage>, background: Arc<BackgroundTasks>) -> Self {
        Self {
            storage,
            background,
            work_since_pause: 0,
        }
    }

    pub async fn free_garbage(&self) {
        while self.storage.garbage().free(GARBAGE_SLICE_ITEMS).is_some() {
            self.background.wait_for_turn().await;
        }
        self.storage.memory().trim_if_full();
    }

    pub async fn release_empty_pages(&self) {
        let memory = self.storage.memory();
        memory.reopen_pages();
        while memory.release_empty_page() {
            self.background.wait_for_turn().await;
        }
    }

    /// Removes a bucket's expired items, if this node is serving it and any may have expired.
    pub async fn sweep(&mut self, held: &HeldBucket) {
        loop {
            let work = self.sweep_slice(&mut held.lock(), clock::now());
            self.work_since_pause += 1 + work.unwrap_or(0);
            if self.work_since_pause > SLICE.items {
                self.work_since_pause = 0;
                self.background.wait_for_turn().await;
            }
            if work.is_none() {
                return;
            }
        }
    }

    /// Returns how many items it looked for, or `None` when there is no more to do. The bucket
    /// keeps the cursor, since a flush or a change of role ends or suspends the sweep.
    fn sweep_slice(&self, bucket: &mut BucketState, now: Moment) -> Option<usize> {
        if !bucket.role().is_serving() {
            return None;
        }
        bucket.flush_if_due(&self.storage, now);
        let mut scan = SlicedScan::resume(bucket.take_sweep_cursor(now.seconds())?, SLICE);
        let items = scan.next_slice(bucket.table());
        let found = items.len();
        self.storage
            .removals()
            .swept
            .fetch_add(found as u64, Relaxed);
        for item in items {
            self.sweep_item(bucket, &item, now.seconds());
        }
        if scan.is_done() {
            return Some(found);
        }
        bucket.suspend_sweep(scan.into_cursor());
        // Looking for an item that is gone takes as long as finding one.
        Some(SLICE.items)
    }

    fn sweep_item(&self, bucket: &mut BucketState, item: &Item, now: u32) {
        let expires = item.attributes().expires;
        if item.is_expired(now) {
            self.storage
                .removals()
                .expired_in_sweep
                .fetch_add(1, Relaxed);
            bucket.expire(&self.storage, item.hash(), item.key());
        } else if expires != NEVER {
            let table = bucket.table();
            let delay = (table.items() / ITEMS_PER_SECOND_OF_DELAY).min(MAX_DELAY_SECONDS);
            table.note_expiry(expires.max(now + 1 + delay as u32));
        }
    }
}
