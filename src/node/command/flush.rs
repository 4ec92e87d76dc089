//! `flush_all`, at once or after a delay.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::batch::Refused;
use crate::cluster::Lease;
use crate::node::bucket::{BucketState, Layout, SharedLayout, Storage, expiry_time};
use crate::node::counters::NodeCounters;
use crate::node::stream::BackupWait;
use crate::placement::Bucket;
use crate::runtime::clock::{self, Moment};

/// Each method adds to a [`BackupWait`]. Until that is confirmed, a failover could undo the flush.
pub struct Flusher {
    layout: Arc<SharedLayout>,
    storage: Arc<Storage>,
    lease: Arc<Lease>,
    counters: Arc<NodeCounters>,
}

impl Flusher {
    pub fn new(
        layout: Arc<SharedLayout>,
        storage: Arc<Storage>,
        lease: Arc<Lease>,
        counters: Arc<NodeCounters>,
    ) -> Self {
        Self {
            layout,
            storage,
            lease,
            counters,
        }
    }

    /// For a proxy: flushes those of the buckets, or of their descendants, that this node is
    /// serving, and returns which. It flushes none once `not_after` has passed.
    pub fn flush_buckets(
        &self,
        buckets: &[Bucket],
        delay: i32,
        not_after: Moment,
        wait: &mut BackupWait,
    ) -> Vec<Bucket> {
        let layout = self.layout.load_stable();
        if clock::now() > not_after {
            return Vec::new();
        }
        self.flush(&layout, is_within(buckets), delay, wait)
    }

    /// Whether [`Self::flush_buckets`] would flush any just now.
    pub fn serves_any(&self, buckets: &[Bucket]) -> bool {
        let is_named = is_within(buckets);
        let layout = self.layout.load();
        let now = clock::now();
        let mut held = layout.held().iter();
        held.any(|held| is_named(held.id()) && can_flush(&held.lock(), now))
    }

    /// For a plain client: flushes all of this node's primaries, as one memcached server of a pool
    /// would flush its own keys. It is refused if some cannot be flushed now.
    pub fn flush_primaries(&self, delay: i32, wait: &mut BackupWait) -> Result<(), Refused> {
        let layout = self.layout.load_stable();
        let held = layout.held();
        let now = clock::now();
        let refuses = |bucket: &BucketState| {
            bucket.handover().is_some() || bucket.backups().refuse_writes(now)
        };
        if held.iter().any(|held| refuses(&held.lock())) || !self.lease.covers(now) {
            return Err(Refused::Unavailable);
        }
        let primaries = held
            .iter()
            .filter(|held| held.lock().role().is_primary())
            .count();
        let flushed = self.flush(&layout, |_| true, delay, wait);
        if flushed.len() == primaries {
            Ok(())
        } else {
            Err(Refused::Unavailable)
        }
    }

    fn flush(
        &self,
        layout: &Layout,
        is_wanted: impl Fn(Bucket) -> bool,
        delay: i32,
        wait: &mut BackupWait,
    ) -> Vec<Bucket> {
        let now = clock::now();
        let due = flush_time(delay, now);
        let mut flushed = Vec::new();
        for held in layout.held() {
            if !self.lease.covers(now) || !is_wanted(held.id()) {
                continue;
            }
            let mut bucket = held.lock();
            if can_flush(&bucket, now) {
                // An earlier flush that is due must not be put off by this one.
                bucket.flush_if_due(&self.storage, now);
                bucket.schedule_flush(due);
                bucket.flush_if_due(&self.storage, now);
                bucket.backups().wait_for_all_keys(wait);
                flushed.push(held.id());
            }
        }
        if !flushed.is_empty() {
            self.counters.flushes.fetch_add(1, Relaxed);
        }
        flushed
    }
}

/// A flush that waited for a lost backup would hold up every read of the bucket.
fn can_flush(bucket: &BucketState, now: Moment) -> bool {
    bucket.role().is_serving() && !bucket.backups().refuse_writes(now)
}

/// A test of whether a bucket is one of these, or descends from one.
fn is_within(buckets: &[Bucket]) -> impl Fn(Bucket) -> bool {
    let named: BTreeSet<&Bucket> = buckets.iter().collect();
    move |bucket| bucket.lineage().any(|ancestor| named.contains(&ancestor))
}

/// `delay` is read as an item's expiry is, except that a relative delay is not rounded to a second.
pub fn flush_time(delay: i32, now: Moment) -> Moment {
    if delay <= 0 {
        return now;
    }
    let seconds = expiry_time(delay, now.seconds());
    if seconds == now.seconds() + delay as u32 {
        now + Duration::from_secs(delay as u64)
    } else {
        Moment(u64::from(seconds) * 1_000_000)
    }
}
