//! What a node shows on its admin port. Each metric carries the node's address, since `local` runs several
//! behind one admin port.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::server::Node;
use super::shared::Shared;
use crate::cluster::ClusterState;
use crate::hot::HotKey;
use crate::metrics::{Labels, Measured, Readiness, Scrape};
use crate::placement::{Bucket, ClusterId, Primaries};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

struct Metrics {
    node: Arc<Shared>,
    addr: String,
}

impl Node {
    pub fn metrics(&self) -> Arc<dyn Measured> {
        Arc::new(Metrics {
            node: self.shared.clone(),
            addr: self.addr().to_owned(),
        })
    }
}

fn measure_cluster(scrape: &Scrape, labels: Labels<'_>, state: Option<&ClusterState>) {
    let count = |count: &dyn Fn(&ClusterState) -> usize| state.map_or(0, count) as f64;
    scrape.gauge(
        "cluster_buckets",
        "Buckets in the map.",
        labels,
        count(&|state| state.buckets.len()),
    );
    scrape.gauge(
        "cluster_moving_buckets",
        "Buckets that are being copied or handed over.",
        labels,
        count(&|state| state.tally().moving),
    );
    scrape.gauge(
        "cluster_unprotected_buckets",
        "Buckets with fewer backups than they should have.",
        labels,
        count(&ClusterState::unprotected),
    );
    for (name, up) in [("up", true), ("down", false)] {
        let members = count(&|state| {
            state
                .members
                .values()
                .filter(|member| member.up == up)
                .count()
        });
        scrape.gauge(
            "cluster_nodes",
            "Members of the cluster.",
            &[labels, &[("state", name)]].concat(),
            members,
        );
    }
}

fn replication_lag(node: &Shared) -> Duration {
    let outboxes = node.outboxes.lock();
    let starts = outboxes
        .values()
        .map(|outbox| outbox.waiting_since.load(Relaxed));
    starts
        .filter(|since| *since > 0)
        .min()
        .map_or(Duration::ZERO, |since| Moment(since).elapsed())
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
}

impl Measured for Metrics {
    fn primaries(&self) -> Option<Arc<dyn Primaries>> {
        Some(self.node.layout.load().state.clone()?)
    }

    fn standing(&self) -> Readiness {
        match self.node.layout.load().incarnation {
            Some(incarnation) if self.node.lease.covers(clock::now()) => {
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
        crate::metrics::hot_keys(&self.node.counters.traffic)
    }

    fn measure(&self, scrape: &mut Scrape) {
        let (node, counters, labels) = (
            &self.node,
            &self.node.counters,
            [("node", self.addr.as_str())],
        );
        crate::net::accept::measure_traffic(
            scrape,
            "node",
            &labels,
            &counters.admission,
            &counters.traffic.iter().collect::<Vec<_>>(),
        );
        counters.budget.measure(scrape, "node", &labels);
        let (layout, census) = (node.layout.load(), node.census());
        let totals = layout
            .state
            .as_ref()
            .map(|state| state.totals)
            .unwrap_or_default();
        for (name, help, value) in [
            (
                "node_expirations_total",
                "Items removed because they expired.",
                counters.expirations.load(Relaxed),
            ),
            (
                "node_redirects_total",
                "Requests answered with not mine.",
                counters.redirects.load(Relaxed),
            ),
            (
                "node_copied_bytes_total",
                "Bytes of items sent to fill backups.",
                counters.copied_bytes.load(Relaxed),
            ),
            (
                "node_lease_lapses_total",
                "Times that the node's lease ran out before it was renewed.",
                node.lease.lapses(),
            ),
            (
                "cluster_copies_total",
                "Buckets copied to a new backup.",
                totals.copies,
            ),
            (
                "cluster_moves_total",
                "Buckets handed to a new primary.",
                totals.handovers,
            ),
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
        for (side, (role, evictions)) in [
            ("primary", &counters.evictions),
            ("backup", &counters.backup_evictions),
        ]
        .into_iter()
        .enumerate()
        {
            let labels = [labels[0], ("role", role)];
            scrape.gauge(
                "node_buckets",
                "Buckets held.",
                &labels,
                census.buckets[side] as f64,
            );
            scrape.gauge(
                "node_items",
                "Items held.",
                &labels,
                census.items[side] as f64,
            );
            scrape.counter(
                "node_evictions_total",
                "Items evicted to make room.",
                &labels,
                evictions.load(Relaxed),
            );
        }
        measure_cluster(scrape, &labels, layout.state.as_deref());
        scrape.gauge(
            "node_replication_lag_seconds",
            "How long the slowest backup has had changes without confirming them.",
            &labels,
            replication_lag(node).as_secs_f64(),
        );
        let help =
            "From a primary's last request for a bucket that it hands over to its first redirect.";
        scrape.durations(
            "node_handover_pause_seconds",
            help,
            &counters.handover_pauses,
        );
        let backlog: usize = node
            .outboxes
            .lock()
            .values()
            .map(|outbox| outbox.backlog())
            .sum();
        for (name, help, value) in [
            (
                "node_memory_bytes",
                "Memory in items and their tables.",
                node.memory.used(),
            ),
            (
                "node_memory_limit_bytes",
                "The limit on that memory.",
                node.memory.limit(),
            ),
            (
                "node_replication_backlog_bytes",
                "Changes that backups have yet to confirm.",
                backlog,
            ),
            (
                "node_leased",
                "1 while the node has a lease and can serve.",
                node.lease.covers(clock::now()).into(),
            ),
            (
                "node_map_version",
                "The version of the map that the node acts on.",
                layout.version() as usize,
            ),
        ] {
            scrape.gauge(name, help, &labels, value as f64);
        }
    }
}
