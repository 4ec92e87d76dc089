//! A node's metrics. Each carries the node's address, since `local` runs several behind one admin port.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::server::Node;
use super::shared::Shared;
use crate::net::clock;
use crate::net::scrape::{Measured, Scrape};

struct Metrics {
    node: Arc<Shared>,
    addr: String,
}

impl Node {
    pub fn metrics(&self) -> Arc<dyn Measured> {
        Arc::new(Metrics { node: self.shared.clone(), addr: self.addr().to_owned() })
    }
}

impl Measured for Metrics {
    fn measure(&self, scrape: &mut Scrape) {
        let (node, counters, labels) = (&self.node, &self.node.counters, [("node", self.addr.as_str())]);
        scrape.traffic("node", &labels, &counters.admission, &counters.traffic.iter().collect::<Vec<_>>());
        let (layout, census) = (node.layout.load(), node.census());
        let totals = layout.state.as_ref().map(|state| state.totals).unwrap_or_default();
        for (name, help, value) in [
            (
                "node_expirations_total",
                "Items removed because they expired.",
                counters.expirations.load(Relaxed),
            ),
            ("node_redirects_total", "Requests answered with not mine.", counters.redirects.load(Relaxed)),
            (
                "node_copied_bytes_total",
                "Bytes of items sent to fill backups.",
                counters.copied_bytes.load(Relaxed),
            ),
            ("cluster_copies_total", "Buckets copied to a new backup.", totals.copies),
            ("cluster_moves_total", "Buckets handed to a new primary.", totals.handovers),
            ("cluster_splits_total", "Buckets split.", totals.splits),
            (
                "cluster_failovers_total",
                "Buckets whose backup was promoted because their primary was lost.",
                totals.promotions,
            ),
            (
                "cluster_emptied_buckets_total",
                "Buckets that lost their last copy and restarted empty.",
                totals.emptied,
            ),
        ] {
            scrape.counter(name, help, &labels, value);
        }
        for (side, (role, evictions)) in
            [("primary", &counters.evictions), ("backup", &counters.backup_evictions)].into_iter().enumerate()
        {
            let labels = [labels[0], ("role", role)];
            scrape.gauge("node_buckets", "Buckets held.", &labels, census.buckets[side] as f64);
            scrape.gauge("node_items", "Items held.", &labels, census.items[side] as f64);
            scrape.counter(
                "node_evictions_total",
                "Items evicted to make room.",
                &labels,
                evictions.load(Relaxed),
            );
        }
        let backlog: usize = node.outboxes.lock().values().map(|outbox| outbox.backlog()).sum();
        for (name, help, value) in [
            ("node_memory_bytes", "Memory in items and their tables.", node.memory.used()),
            ("node_memory_limit_bytes", "The limit on that memory.", node.memory.limit()),
            ("node_replication_backlog_bytes", "Changes that backups have yet to confirm.", backlog),
            (
                "node_leased",
                "1 while the node has a lease and can serve.",
                node.lease.covers(clock::now()).into(),
            ),
            ("node_map_version", "The version of the map that the node acts on.", layout.version() as usize),
            (
                "cluster_unprotected_buckets",
                "Buckets with fewer backups than they should have.",
                layout.state.as_ref().map_or(0, |state| state.unprotected()),
            ),
        ] {
            scrape.gauge(name, help, &labels, value as f64);
        }
    }
}
