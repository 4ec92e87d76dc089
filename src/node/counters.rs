//! What a node counts, and those counts under memcached's names.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::shared::Shared;
use crate::net::clock::Moment;
use crate::net::{Admission, Latency, Traffic, process_stats};
use crate::protocol::stats::{self, Baseline};
use crate::protocol::{Verb, reply};

#[derive(Default)]
pub struct Counters {
    pub started: Moment,
    /// One for each worker.
    pub traffic: Vec<Traffic>,
    pub admission: Arc<Admission>,
    pub evictions: AtomicU64,
    /// Items that this node evicted from its backups, which their primaries still have.
    pub backup_evictions: AtomicU64,
    pub expirations: AtomicU64,
    pub flushes: AtomicU64,
    pub redirects: AtomicU64,
    pub copied_bytes: AtomicU64,
    /// Written only by the thread that applies the map.
    pub handover_pauses: Latency,
    /// For `stats` on its own port.
    pub baseline: Mutex<Baseline>,
}

impl Shared {
    /// Figures that add up over nodes, and `cmd_flush`, which they all share. Items and bytes are those of
    /// its primaries, so that a sum counts each item once.
    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        let (counters, census) = (&self.counters, self.census());
        let count = |verb: Verb| -> [u64; 3] {
            std::array::from_fn(|outcome| {
                counters.traffic.iter().map(|traffic| traffic.requests[verb as usize][outcome].get()).sum()
            })
        };
        let [get, set, cas, delete, incr, decr, touch] = Verb::ALL.map(count);
        vec![
            ("cmd_get", get.iter().sum()),
            ("cmd_set", set.iter().chain(&cas).sum()),
            ("cmd_flush", counters.flushes.load(Relaxed)),
            ("cmd_touch", touch.iter().sum()),
            ("get_hits", get[0]),
            ("get_misses", get[1]),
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
            ("limit_maxbytes", self.memory.limit() as u64),
            ("bytes", census.bytes[0]),
            ("curr_items", census.items[0]),
            ("total_items", set[0] + cas[0]),
            ("evictions", counters.evictions.load(Relaxed)),
            ("reclaimed", counters.expirations.load(Relaxed)),
        ]
    }
}

/// The answer to `stats` on the node's own port.
pub fn stats_reply(node: &Shared, group: &[u8]) -> Vec<u8> {
    let (counters, mut out) = (&node.counters, Vec::new());
    let plain = || {
        let mut out = Vec::new();
        process_stats(
            &mut out,
            counters.started,
            &counters.admission,
            &counters.traffic.iter().collect::<Vec<_>>(),
        );
        node.stats().into_iter().for_each(|(name, value)| reply::stat(&mut out, name, value));
        reply::stat(&mut out, "backup_evictions", counters.backup_evictions.load(Relaxed));
        out
    };
    match str::from_utf8(group) {
        Ok(group @ ("" | "items" | "slabs")) => {
            let plain = plain();
            out = stats::of_node(group, &counters.baseline.lock().apply(&plain));
        }
        Ok("settings") => {
            reply::stat(&mut out, "maxbytes", node.memory.limit());
            reply::stat(&mut out, "maxconns", counters.admission.limit());
            reply::stat(&mut out, "item_size_max", node.max_item);
        }
        Ok("reset") => {
            *counters.baseline.lock() = Baseline::at(&plain());
            return stats::RESET.to_vec();
        }
        _ => return reply::ERROR.to_vec(),
    }
    out.extend_from_slice(reply::END);
    out
}
