//! What a node counts, and those counts under memcached's names.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::shared::{Census, Shared};
use crate::metrics::{Latency, Traffic};
use crate::net::accept::{Admission, process_stats};
use crate::net::buffer::Budget;
use crate::protocol::stats::{self, Baseline, Group, Prefixes, Settings};
use crate::protocol::{Verb, reply};
use crate::runtime::clock;
use crate::runtime::clock::Moment;
use crate::store::{Item, Marks, NEVER};

/// `age` comes from the first few items in line for eviction, in this many buckets.
const AGE_BUCKETS: usize = 16;
const AGE_ITEMS: usize = 8;

#[derive(Default)]
pub struct Counters {
    pub started: Moment,
    /// One for each worker.
    pub traffic: Vec<Traffic>,
    pub admission: Arc<Admission>,
    pub budget: Arc<Budget>,
    pub evictions: AtomicU64,
    /// Items that this node evicted from its backups, which their primaries still have.
    pub backup_evictions: AtomicU64,
    pub expirations: AtomicU64,
    pub removals: Removals,
    pub flushes: AtomicU64,
    pub redirects: AtomicU64,
    pub copied_bytes: AtomicU64,
    /// Written only by the thread that applies the map.
    pub handover_pauses: Latency,
    /// For `stats` on its own port.
    pub baseline: Mutex<Baseline>,
}

/// What the items were like that its primaries lost to eviction and expiry.
#[derive(Default)]
pub struct Removals {
    evicted_unfetched: AtomicU64,
    evicted_with_expiry: AtomicU64,
    /// For how many seconds the last evicted item had not been used.
    evicted_idle: AtomicU64,
    expired_unfetched: AtomicU64,
    /// Expired items that a request came upon.
    pub expired_on_request: AtomicU64,
    /// Items that the background sweep looked at, and those of them that had expired.
    pub swept: AtomicU64,
    pub expired_in_sweep: AtomicU64,
}

impl Removals {
    /// For an item that was taken to make room, expired or not.
    pub fn note_eviction(&self, item: &Item, now: u32) {
        if item.is_expired(now) {
            return self.note_expiry(item);
        }
        let attributes = item.attributes();
        if !attributes.marks.has(Marks::FETCHED) {
            self.evicted_unfetched.fetch_add(1, Relaxed);
        }
        if attributes.expires != NEVER {
            self.evicted_with_expiry.fetch_add(1, Relaxed);
        }
        self.evicted_idle
            .store(now.saturating_sub(attributes.accessed).into(), Relaxed);
    }

    pub fn note_expiry(&self, item: &Item) {
        if !item.attributes().marks.has(Marks::FETCHED) {
            self.expired_unfetched.fetch_add(1, Relaxed);
        }
    }
}

impl Shared {
    /// Its figures, for its own port and for proxies, which ignore those that they do not know. Items and bytes
    /// are those of its primaries, so that a sum over nodes counts each item once.
    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        let (counters, removals, census) = (&self.counters, &self.counters.removals, self.census());
        let count = |verb: Verb| -> [u64; 3] {
            std::array::from_fn(|outcome| {
                counters
                    .traffic
                    .iter()
                    .map(|traffic| traffic.requests[verb as usize][outcome].get())
                    .sum()
            })
        };
        let [get, set, cas, delete, incr, decr, touch] = Verb::ALL.map(count);
        vec![
            ("pid", std::process::id().into()),
            ("uptime", counters.started.elapsed().as_secs()),
            ("cmd_get", get.iter().sum()),
            ("cmd_set", set.iter().chain(&cas).sum()),
            ("cmd_flush", counters.flushes.load(Relaxed)),
            ("cmd_touch", touch.iter().sum()),
            (
                "cmd_meta",
                counters
                    .traffic
                    .iter()
                    .map(|traffic| traffic.inspections.get())
                    .sum(),
            ),
            ("get_hits", get[0]),
            ("get_misses", get[1]),
            ("get_expired", removals.expired_on_request.load(Relaxed)),
            // A flush takes its items away at once, so no request comes upon one.
            ("get_flushed", 0),
            ("delete_hits", delete[0]),
            ("delete_misses", delete[1] + delete[2]),
            ("incr_hits", incr[0]),
            ("incr_misses", incr[1]),
            ("decr_hits", decr[0]),
            ("decr_misses", decr[1]),
            ("cas_hits", cas[0]),
            ("cas_misses", cas[1]),
            ("cas_badval", cas[2]),
            ("touch_hits", touch[0]),
            ("touch_misses", touch[1]),
            (
                "store_too_large",
                counters
                    .traffic
                    .iter()
                    .map(|traffic| traffic.too_large.get())
                    .sum(),
            ),
            // A node evicts, and never refuses a write for want of memory.
            ("store_no_memory", 0),
            ("outofmemory", 0),
            ("limit_maxbytes", self.room_for_primaries(&census)),
            ("bytes", census.bytes[0]),
            ("curr_items", census.items[0]),
            ("total_items", set[0] + cas[0]),
            ("total_malloced", self.memory.used() as u64),
            ("hash_bytes", self.memory.tables() as u64),
            ("item_size_max", self.max_item as u64),
            ("age", self.idle_time_of_next_in_line().into()),
            ("evictions", counters.evictions.load(Relaxed)),
            (
                "evicted_unfetched",
                removals.evicted_unfetched.load(Relaxed),
            ),
            (
                "evicted_nonzero",
                removals.evicted_with_expiry.load(Relaxed),
            ),
            ("evicted_time", removals.evicted_idle.load(Relaxed)),
            ("reclaimed", counters.expirations.load(Relaxed)),
            (
                "expired_unfetched",
                removals.expired_unfetched.load(Relaxed),
            ),
            ("crawler_reclaimed", removals.expired_in_sweep.load(Relaxed)),
            ("crawler_items_checked", removals.swept.load(Relaxed)),
            ("hashmask_memory", self.memory.limit() as u64),
            ("hashmask_backup_bytes", census.bytes[1]),
            ("hashmask_backup_items", census.items[1]),
            (
                "hashmask_backup_evictions",
                counters.backup_evictions.load(Relaxed),
            ),
            (
                "hashmask_cluster_nodes",
                self.layout
                    .load()
                    .state
                    .as_ref()
                    .map_or(0, |state| state.members.len() as u64),
            ),
        ]
    }

    /// The part of its memory that primaries get: their part of the keys that it holds. The bytes that the two
    /// sides really have overrule that, so that `bytes` reaches this limit just when the node is full.
    fn room_for_primaries(&self, census: &Census) -> u64 {
        let limit = self.memory.limit() as u64;
        let [primaries, backups] = census.share;
        let free = limit.saturating_sub(census.bytes[0] + census.bytes[1]);
        let part = if primaries > 0.0 {
            primaries / (primaries + backups)
        } else {
            0.0
        };
        let by_share = (limit as f64 * part) as u64;
        by_share.clamp(census.bytes[0], census.bytes[0] + free)
    }

    /// In seconds.
    fn idle_time_of_next_in_line(&self) -> u32 {
        let (layout, now) = (self.layout.load(), clock::now().seconds());
        let buckets = layout.held.iter().map(|held| held.lock());
        let in_use =
            buckets.filter(|bucket| bucket.role.is_primary() && bucket.contents.size().0 > 0);
        let mut found = Vec::new();
        for mut bucket in in_use.take(AGE_BUCKETS) {
            let table = bucket.contents.table();
            table.next_slice(&mut table.sweep(), AGE_ITEMS, usize::MAX, &mut found);
        }
        found
            .iter()
            .map(|item| now.saturating_sub(item.attributes().accessed))
            .max()
            .unwrap_or(0)
    }

    fn workers_traffic(&self) -> Vec<&Traffic> {
        self.counters.traffic.iter().collect()
    }

    /// With those of the process, and not yet counted from the last `stats reset`.
    fn stat_lines(&self) -> Vec<u8> {
        let (counters, mut out) = (&self.counters, Vec::new());
        process_stats(
            &mut out,
            counters.started,
            &counters.admission,
            &self.workers_traffic(),
        );
        let figures = self
            .stats()
            .into_iter()
            .filter(|(name, _)| !matches!(*name, "pid" | "uptime"));
        figures.for_each(|(name, value)| reply::stat(&mut out, name, value));
        // A proxy has no line of this name, which is how a node of any release is told from one.
        reply::stat(
            &mut out,
            "backup_evictions",
            counters.backup_evictions.load(Relaxed),
        );
        out
    }

    fn setting_lines(&self) -> Vec<u8> {
        let (admission, security) = (&self.counters.admission, &self.security);
        let settings = Settings {
            tcp: admission
                .local_address()
                .map(|address| (address.ip().to_string(), address.port())),
            needs_login: security.logins.is_some(),
            needs_tls: security.acceptor.is_some(),
            max_item: self.max_item,
            ..admission.settings(&self.workers_traffic())
        };
        settings.lines(&[&stats::of_node(Group::Settings, &self.stat_lines())])
    }
}

/// The answer to `stats` on the node's own port.
pub fn stats_reply(node: &Shared, group: &[u8]) -> Vec<u8> {
    let Some(group) = Group::parse(group) else {
        return reply::ERROR.to_vec();
    };
    let counters = &node.counters;
    let prefixes = counters.traffic.iter().map(|traffic| &traffic.prefixes);
    let mut out = match group {
        Group::General | Group::Items | Group::Slabs | Group::Sizes => {
            let lines = node.stat_lines();
            stats::of_node(group, &counters.baseline.lock().apply(&lines))
        }
        Group::Settings => node.setting_lines(),
        Group::Connections => counters.admission.list_connections(),
        Group::Reset => {
            *counters.baseline.lock() = Baseline::at(&node.stat_lines());
            prefixes.for_each(Prefixes::clear);
            return stats::RESET.to_vec();
        }
        Group::DetailOn | Group::DetailOff => {
            prefixes.for_each(|prefixes| prefixes.switch(group == Group::DetailOn));
            return reply::OK.to_vec();
        }
        Group::DetailDump => Prefixes::dump(prefixes),
    };
    out.extend_from_slice(reply::END);
    out
}
