//! What a node shows on its admin port. Each metric carries the node's address, since `hashmask
//! local` runs several nodes behind one admin port.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::bucket::{Layout, SharedLayout, Storage};
use super::counters::NodeCounters;
use super::import::measure_import;
use super::stream::Outboxes;
use crate::cluster::{ClusterState, Lease};
use crate::hot::HotKey;
use crate::metrics::{Labels, Measured, Readiness, Scrape};
use crate::net::accept::{Admission, measure_traffic};
use crate::net::buffer::Budget;
use crate::placement::{Bucket, ClusterId, Primaries};
use crate::runtime::clock;

/// The parts of a node that have something to show. This has no state of its own.
pub struct NodeMetrics {
    pub addr: String,
    pub layout: Arc<SharedLayout>,
    pub storage: Arc<Storage>,
    pub lease: Arc<Lease>,
    pub outboxes: Arc<Outboxes>,
    pub counters: Arc<NodeCounters>,
    pub admission: Arc<Admission>,
    pub budget: Arc<Budget>,
}

impl Measured for NodeMetrics {
    fn primaries(&self) -> Option<Arc<dyn Primaries>> {
        Some(self.layout.load().state()?.clone())
    }

    fn readiness(&self) -> Readiness {
        match self.layout.load().incarnation() {
            Some(incarnation) if self.lease.covers(clock::now()) => {
                Readiness::Member { incarnation }
            }
            _ => Readiness::Unready(
                "this node has no lease: it has yet to join, or cannot reach a quorum",
            ),
        }
    }

    fn cluster_nodes(&self) -> Vec<String> {
        vec![self.addr.clone()]
    }

    fn hot_keys(&self) -> Vec<HotKey> {
        self.counters.hot_keys()
    }

    fn measure(&self, scrape: &mut Scrape) {
        let labels = &[("node", self.addr.as_str())];
        let traffic = self.counters.traffic_of_each_worker();
        measure_traffic(scrape, "node", labels, &self.admission, &traffic);
        self.budget.measure(scrape, "node", labels);

        let layout = self.layout.load();
        let state = layout.state().map(Arc::as_ref);
        self.measure_events(scrape, labels);
        measure_cluster_events(scrape, labels, state);
        self.measure_roles(scrape, labels, &layout);
        measure_cluster(scrape, labels, state);
        let import = state.and_then(|state| state.import.as_ref());
        measure_import(scrape, labels, import, &self.counters.import);
        self.measure_delays(scrape, labels);
        self.measure_state(scrape, labels, &layout);
    }
}

impl NodeMetrics {
    fn measure_events(&self, scrape: &Scrape, labels: Labels<'_>) {
        scrape.counter(
            "node_expirations_total",
            "Items removed because they expired.",
            labels,
            self.storage.removals().expirations.load(Relaxed),
        );
        scrape.counter(
            "node_redirects_total",
            "Requests answered with not mine.",
            labels,
            self.counters.redirects.load(Relaxed),
        );
        scrape.counter(
            "node_backup_reads_total",
            "Reads answered as a backup.",
            labels,
            self.counters.backup_reads.load(Relaxed),
        );
        scrape.counter(
            "node_copied_bytes_total",
            "Bytes of items sent to fill backups.",
            labels,
            self.counters.copied_bytes.load(Relaxed),
        );
        scrape.counter(
            "node_lease_lapses_total",
            "Times that the node's lease ran out before it was renewed.",
            labels,
            self.lease.lapses(),
        );
    }

    fn measure_roles(&self, scrape: &Scrape, labels: Labels<'_>, layout: &Layout) {
        let census = layout.census();
        let removals = self.storage.removals();
        for (role, held, evictions) in [
            ("primary", census.primaries, &removals.evictions),
            ("backup", census.backups, &removals.backup_evictions),
        ] {
            let labels = &[labels, &[("role", role)]].concat();
            scrape.gauge("node_buckets", "Buckets held.", labels, held.buckets as f64);
            scrape.gauge("node_items", "Items held.", labels, held.items as f64);
            scrape.counter(
                "node_evictions_total",
                "Items evicted to make room.",
                labels,
                evictions.load(Relaxed),
            );
        }
    }

    fn measure_delays(&self, scrape: &mut Scrape, labels: Labels<'_>) {
        scrape.gauge(
            "node_replication_lag_seconds",
            "How long the slowest backup has had changes without confirming them.",
            labels,
            self.outboxes.lag().as_secs_f64(),
        );
        scrape.durations(
            "node_handover_pause_seconds",
            "From a primary's last request for a bucket that it hands over to its first redirect.",
            &self.counters.handover_pauses,
        );
    }

    fn measure_state(&self, scrape: &Scrape, labels: Labels<'_>, layout: &Layout) {
        let memory = self.storage.memory();
        let gauge = |name, help, value: usize| scrape.gauge(name, help, labels, value as f64);
        gauge(
            "node_memory_bytes",
            "Memory in items and their tables.",
            memory.used(),
        );
        gauge(
            "node_memory_limit_bytes",
            "The limit on that memory.",
            memory.limit(),
        );
        gauge(
            "node_replication_backlog_bytes",
            "Changes that backups have yet to confirm.",
            self.outboxes.backlog(),
        );
        gauge(
            "node_leased",
            "1 while the node has a lease and can serve.",
            self.lease.covers(clock::now()).into(),
        );
        gauge(
            "node_map_version",
            "The version of the map that the node acts on.",
            layout.version() as usize,
        );
    }
}

fn measure_cluster_events(scrape: &Scrape, labels: Labels<'_>, state: Option<&ClusterState>) {
    let totals = state.map(|state| state.totals).unwrap_or_default();
    let counter = |name, help, value| scrape.counter(name, help, labels, value);
    counter(
        "cluster_copies_total",
        "Buckets copied to a new backup.",
        totals.copies,
    );
    counter(
        "cluster_moves_total",
        "Buckets handed to a new primary.",
        totals.handovers,
    );
    counter("cluster_splits_total", "Buckets split.", totals.splits);
    counter(
        "cluster_failovers_total",
        "Buckets whose backup was promoted because their primary was lost.",
        totals.promotions,
    );
    counter(
        "cluster_emptied_buckets_total",
        "Buckets that lost their last copy and restarted empty.",
        totals.emptied,
    );
}

/// Each figure is 0 until the node has a map.
fn measure_cluster(scrape: &Scrape, labels: Labels<'_>, state: Option<&ClusterState>) {
    let gauge = |name, help, value: usize| scrape.gauge(name, help, labels, value as f64);
    gauge(
        "cluster_buckets",
        "Buckets in the map.",
        state.map_or(0, |state| state.buckets.len()),
    );
    gauge(
        "cluster_moving_buckets",
        "Buckets that are being copied or handed over.",
        state.map_or(0, |state| state.counts().moving),
    );
    gauge(
        "cluster_unprotected_buckets",
        "Buckets with fewer backups than they should have.",
        state.map_or(0, |state| state.counts().under_replicated),
    );
    for (name, is_up) in [("up", true), ("down", false)] {
        let members = state.iter().flat_map(|state| state.members.values());
        let count = members.filter(|member| member.up == is_up).count();
        let labels = &[labels, &[("state", name)]].concat();
        scrape.gauge(
            "cluster_nodes",
            "Members of the cluster.",
            labels,
            count as f64,
        );
    }
}

impl Primaries for ClusterState {
    fn version(&self) -> (ClusterId, u64) {
        (self.cluster, self.version)
    }

    fn nodes(&self) -> Vec<&str> {
        self.members
            .values()
            .map(|member| member.profile.addr.as_str())
            .collect()
    }

    fn buckets(&self) -> Vec<(Bucket, Option<&str>)> {
        let addr = |node| self.addr(node);
        self.buckets
            .iter()
            .map(|(bucket, placement)| (*bucket, placement.primary.map(addr)))
            .collect()
    }

    fn import_phase(&self) -> Option<&'static str> {
        Some(self.import.as_ref()?.phase.name())
    }
}
