//! A node's figures under memcached's names, for `stats` on its own port and on proxies.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::bucket::{Census, KeyShares, Layout, SharedLayout, SliceSize, SlicedScan, Storage};
use super::counters::NodeCounters;
use crate::net::Security;
use crate::net::accept::{Admission, process_stats};
use crate::protocol::link::ReplyStatus;
use crate::protocol::stats::{self, Baseline, Group, Prefixes, Settings};
use crate::protocol::{Verb, reply};
use crate::runtime::clock::{self, Moment};

/// `age` comes from the first few items in line for eviction, in this many buckets.
const AGE_BUCKETS: usize = 16;
const AGE_ITEMS: usize = 8;

pub struct NodeStats {
    layout: Arc<SharedLayout>,
    storage: Arc<Storage>,
    counters: Arc<NodeCounters>,
    admission: Arc<Admission>,
    needs_login: bool,
    needs_tls: bool,
    started: Moment,
    /// The counts at the last `stats reset` on the node's own port.
    baseline: Mutex<Baseline>,
}

/// How the requests of one verb ended.
struct VerbCounts {
    hits: u64,
    misses: u64,
    declined: u64,
}

impl VerbCounts {
    fn total(&self) -> u64 {
        self.hits + self.misses + self.declined
    }
}

impl NodeStats {
    pub fn new(
        layout: Arc<SharedLayout>,
        storage: Arc<Storage>,
        counters: Arc<NodeCounters>,
        admission: Arc<Admission>,
        security: &Security,
    ) -> Self {
        Self {
            layout,
            storage,
            counters,
            admission,
            needs_login: security.logins.is_some(),
            needs_tls: security.acceptor.is_some(),
            started: clock::now(),
            baseline: Mutex::default(),
        }
    }

    /// The whole reply to `stats GROUP` on the node's own port.
    pub fn reply(&self, group: &[u8]) -> Vec<u8> {
        let Some(group) = Group::parse(group) else {
            return reply::ERROR.to_vec();
        };
        let prefixes = self
            .counters
            .traffic
            .iter()
            .map(|traffic| &traffic.prefixes);
        let mut out = match group {
            Group::General | Group::Items | Group::Slabs | Group::Sizes => {
                let lines = self.stat_lines();
                stats::of_node(group, &self.baseline.lock().apply(&lines))
            }
            Group::Settings => self.setting_lines(),
            Group::Connections => self.admission.list_connections(),
            Group::Reset => {
                *self.baseline.lock() = Baseline::at(&self.stat_lines());
                for of_worker in prefixes {
                    of_worker.clear();
                }
                return stats::RESET.to_vec();
            }
            Group::DetailOn | Group::DetailOff => {
                for of_worker in prefixes {
                    of_worker.switch(group == Group::DetailOn);
                }
                return reply::OK.to_vec();
            }
            Group::DetailDump => Prefixes::dump(prefixes),
        };
        out.extend_from_slice(reply::END);
        out
    }

    /// The figures with those of the process, not yet counted from the last `stats reset`.
    fn stat_lines(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let traffic = self.counters.traffic_of_each_worker();
        process_stats(&mut out, self.started, &self.admission, &traffic);
        for (name, value) in self.figures() {
            // The process's lines have these.
            if !matches!(name, "pid" | "uptime") {
                reply::stat(&mut out, name, value);
            }
        }
        // A proxy has no line of this name, which is how a node of any release is told from one.
        let backup_evictions = self.storage.removals().backup_evictions.load(Relaxed);
        reply::stat(&mut out, "backup_evictions", backup_evictions);
        out
    }

    fn setting_lines(&self) -> Vec<u8> {
        let address = self.admission.local_address();
        let settings = Settings {
            tcp: address.map(|address| (address.ip().to_string(), address.port())),
            needs_login: self.needs_login,
            needs_tls: self.needs_tls,
            max_item: self.storage.max_item(),
            ..self
                .admission
                .settings(&self.counters.traffic_of_each_worker())
        };
        settings.lines(&[&stats::of_node(Group::Settings, &self.stat_lines())])
    }

    /// A proxy ignores the names that it does not know. Items and bytes are those of the node's
    /// primaries, so that a sum over nodes counts each item once.
    pub fn figures(&self) -> Vec<(&'static str, u64)> {
        let layout = self.layout.load();
        let census = layout.census();
        let counters = &self.counters;
        let memory = self.storage.memory();
        let removals = self.storage.removals();
        let load = |counter: &AtomicU64| counter.load(Relaxed);

        let [get, set, cas, delete, incr, decr, touch] = Verb::ALL.map(|verb| self.count(verb));
        let inspections = counters.sum_over_workers(|traffic| traffic.inspections.get());
        let too_large = counters.sum_over_workers(|traffic| traffic.too_large.get());
        let limit = memory.limit() as u64;
        let primaries_limit = memory_for_primaries(limit, layout.shares(), &census);
        let nodes = layout.state().map_or(0, |state| state.members.len());
        vec![
            ("pid", std::process::id().into()),
            ("uptime", self.started.elapsed().as_secs()),
            ("cmd_get", get.total()),
            ("cmd_set", set.total() + cas.total()),
            ("cmd_flush", load(&counters.flushes)),
            ("cmd_touch", touch.total()),
            ("cmd_meta", inspections),
            ("get_hits", get.hits),
            ("get_misses", get.misses),
            ("get_expired", load(&removals.expired_on_request)),
            // A flush takes its items away at once, so no request finds one.
            ("get_flushed", 0),
            ("delete_hits", delete.hits),
            ("delete_misses", delete.misses + delete.declined),
            ("incr_hits", incr.hits),
            ("incr_misses", incr.misses),
            ("decr_hits", decr.hits),
            ("decr_misses", decr.misses),
            ("cas_hits", cas.hits),
            ("cas_misses", cas.misses),
            ("cas_badval", cas.declined),
            ("touch_hits", touch.hits),
            ("touch_misses", touch.misses),
            ("store_too_large", too_large),
            // A node evicts, and never refuses a write for want of memory.
            ("store_no_memory", 0),
            ("outofmemory", 0),
            ("limit_maxbytes", primaries_limit),
            ("bytes", census.primaries.bytes),
            ("curr_items", census.primaries.items),
            ("total_items", set.hits + cas.hits),
            ("total_malloced", memory.used() as u64),
            ("hash_bytes", memory.tables() as u64),
            ("item_size_max", self.storage.max_item() as u64),
            ("age", idle_seconds_of_next_to_evict(&layout).into()),
            ("evictions", load(&removals.evictions)),
            ("evicted_unfetched", load(&removals.evicted_unfetched)),
            ("evicted_nonzero", load(&removals.evicted_with_expiry)),
            ("evicted_time", load(&removals.last_evicted_idle)),
            ("reclaimed", load(&removals.expirations)),
            ("expired_unfetched", load(&removals.expired_unfetched)),
            ("crawler_reclaimed", load(&removals.expired_in_sweep)),
            ("crawler_items_checked", load(&removals.swept)),
            ("hashmask_memory", limit),
            ("hashmask_backup_bytes", census.backups.bytes),
            ("hashmask_backup_items", census.backups.items),
            (
                "hashmask_backup_evictions",
                load(&removals.backup_evictions),
            ),
            ("hashmask_cluster_nodes", nodes as u64),
        ]
    }

    fn count(&self, verb: Verb) -> VerbCounts {
        let count = |status: ReplyStatus| {
            self.counters
                .sum_over_workers(|traffic| traffic.requests[verb as usize][status as usize].get())
        };
        VerbCounts {
            hits: count(ReplyStatus::Done),
            misses: count(ReplyStatus::Missed),
            declined: count(ReplyStatus::Declined),
        }
    }
}

/// Divides the memory limit between primaries and backups by their shares of the node's keys. The
/// bytes that the two roles really hold overrule that, so that `bytes` reaches this limit just when
/// the node is full.
fn memory_for_primaries(limit: u64, shares: KeyShares, census: &Census) -> u64 {
    let part = if shares.primaries > 0.0 {
        shares.primaries / (shares.primaries + shares.backups)
    } else {
        0.0
    };
    let by_share = (limit as f64 * part) as u64;
    let held = census.primaries.bytes;
    let free = limit.saturating_sub(held + census.backups.bytes);
    by_share.clamp(held, held + free)
}

fn idle_seconds_of_next_to_evict(layout: &Layout) -> u32 {
    let now = clock::now().seconds();
    let buckets = layout.held().iter().map(|held| held.lock());
    let in_use = buckets.filter(|bucket| bucket.role().is_primary() && bucket.size().items > 0);
    let mut longest = 0;
    for mut bucket in in_use.take(AGE_BUCKETS) {
        let mut scan = SlicedScan::new(bucket.table(), SliceSize::of_items(AGE_ITEMS));
        for item in scan.next_slice(bucket.table()) {
            longest = longest.max(now.saturating_sub(item.attributes().accessed));
        }
    }
    longest
}
