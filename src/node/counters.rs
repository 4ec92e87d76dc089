//! What a node counts, for `stats`, its metrics and its reports to the leader.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::hot::HotKey;
use crate::metrics::{self, Latency, Traffic};
use crate::store::{Item, NEVER, StatusBits};

#[derive(Default)]
pub struct NodeCounters {
    /// One for each worker.
    pub traffic: Vec<Traffic>,
    pub flushes: AtomicU64,
    pub redirects: AtomicU64,
    /// Reads that this node answered as a backup.
    pub backup_reads: AtomicU64,
    /// Bytes of items that fills and resyncs have sent.
    pub copied_bytes: AtomicU64,
    /// Written only by the thread that applies the map.
    pub handover_pauses: Latency,
    pub import: ImportCounters,
}

/// Counts a node's requests to the old pool of an import.
#[derive(Default)]
pub struct ImportCounters {
    pub relayed: AtomicU64,
    /// Items that were pulled and stored.
    pub pulled: AtomicU64,
    pub pull_misses: AtomicU64,
    /// Pulls of items that are over the node's limit.
    pub too_large: AtomicU64,
    /// Deletes of old copies, one before each write.
    pub deletes: AtomicU64,
}

impl NodeCounters {
    pub fn new(workers: usize) -> Self {
        Self {
            traffic: (0..workers).map(|_| Traffic::default()).collect(),
            ..Self::default()
        }
    }

    pub fn traffic_of_each_worker(&self) -> Vec<&Traffic> {
        self.traffic.iter().collect()
    }

    pub fn sum_over_workers(&self, count: impl Fn(&Traffic) -> u64) -> u64 {
        self.traffic.iter().map(count).sum()
    }

    pub fn hot_keys(&self) -> Vec<HotKey> {
        metrics::hot_keys(&self.traffic)
    }
}

/// Counts the items that were lost to eviction and expiry. All but `backup_evictions` are about the
/// node's primaries.
#[derive(Default)]
pub struct RemovalCounters {
    pub evictions: AtomicU64,
    pub evicted_unfetched: AtomicU64,
    pub evicted_with_expiry: AtomicU64,
    /// For how many seconds the last evicted item had not been used.
    pub last_evicted_idle: AtomicU64,
    /// Items that this node evicted from its backups, and that their primaries still have.
    pub backup_evictions: AtomicU64,
    pub expirations: AtomicU64,
    pub expired_unfetched: AtomicU64,
    /// Expired items that a request found.
    pub expired_on_request: AtomicU64,
    /// Expired items that the sweep found.
    pub expired_in_sweep: AtomicU64,
    /// Items that the sweep looked at.
    pub swept: AtomicU64,
}

impl RemovalCounters {
    /// An evicted item that had already expired counts as an expiry.
    pub fn count_eviction(&self, item: &Item, now: u32) {
        if item.is_expired(now) {
            self.count_expiry(item);
            return;
        }
        self.evictions.fetch_add(1, Relaxed);
        let attributes = item.attributes();
        if !attributes.status.has(StatusBits::FETCHED) {
            self.evicted_unfetched.fetch_add(1, Relaxed);
        }
        if attributes.expires != NEVER {
            self.evicted_with_expiry.fetch_add(1, Relaxed);
        }
        let idle = now.saturating_sub(attributes.accessed);
        self.last_evicted_idle.store(idle.into(), Relaxed);
    }

    pub fn count_expiry(&self, item: &Item) {
        self.expirations.fetch_add(1, Relaxed);
        if !item.status().has(StatusBits::FETCHED) {
            self.expired_unfetched.fetch_add(1, Relaxed);
        }
    }
}
