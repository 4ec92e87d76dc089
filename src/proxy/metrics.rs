//! What a proxy shows on its admin port.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwapOption;

use super::counters::WorkerCounters;
use super::pool::{ClusterMap, PoolKind, SharedPool, StockServers};
use super::topology::{Publisher, Topology};
use crate::config::Backend;
use crate::config::value::NodeSeed;
use crate::hot::HotKey;
use crate::metrics::{Counter, Measured, Readiness, Scrape};
use crate::net::accept::{Admission, measure_traffic};
use crate::net::buffer::Budget;
use crate::placement::Primaries;
use crate::stock::MonitoredServer;
use crate::stock::discovery::PoolDiscovery;

pub struct ProxyMetrics {
    workers: Vec<Arc<WorkerCounters>>,
    admission: Arc<Admission>,
    budget: Arc<Budget>,
    publisher: Arc<Publisher>,
    applied_reloads: AtomicU64,
    refused_reloads: AtomicU64,
    discovery: ArcSwapOption<PoolDiscovery>,
}

impl ProxyMetrics {
    pub fn new(
        workers: Vec<Arc<WorkerCounters>>,
        admission: Arc<Admission>,
        budget: Arc<Budget>,
        publisher: Arc<Publisher>,
    ) -> Self {
        Self {
            workers,
            admission,
            budget,
            publisher,
            applied_reloads: AtomicU64::new(0),
            refused_reloads: AtomicU64::new(0),
            discovery: ArcSwapOption::empty(),
        }
    }

    pub fn show_discovery(&self, discovery: Arc<PoolDiscovery>) {
        self.discovery.store(Some(discovery));
    }

    pub fn count_applied_reload(&self) {
        self.applied_reloads.fetch_add(1, Relaxed);
    }

    pub fn count_refused_reload(&self) {
        self.refused_reloads.fetch_add(1, Relaxed);
    }

    /// One counter, over all workers.
    fn sum(&self, counter: fn(&WorkerCounters) -> &Counter) -> u64 {
        let workers = self.workers.iter();
        workers.map(|worker| counter(worker).get()).sum()
    }

    fn measure_requests(&self, scrape: &Scrape) {
        for (name, help, value) in [
            (
                "proxy_refetches_total",
                "Reads that were sent again because their client had no room for the value.",
                self.sum(|worker| &worker.refetches),
            ),
            (
                "proxy_invalid_requests_total",
                "Malformed or unsupported requests.",
                self.sum(|worker| &worker.rejected),
            ),
            (
                "proxy_failed_reads_total",
                "Reads answered as misses because they could not be served.",
                self.sum(|worker| &worker.failed_reads),
            ),
            (
                "proxy_timeouts_total",
                "Requests that reached their deadline.",
                self.sum(|worker| &worker.timeouts),
            ),
            (
                "proxy_redirects_total",
                "Requests that a node answered with not mine.",
                self.sum(|worker| &worker.redirects),
            ),
            (
                "proxy_backup_reads_total",
                "Reads that a backup answered.",
                self.sum(|worker| &worker.backup_reads),
            ),
            (
                "proxy_hedges_total",
                "Reads that were also sent to another copy, because their node fell silent.",
                self.sum(|worker| &worker.hedges),
            ),
            (
                "proxy_backend_failures_total",
                "Backend connections that broke or could not be made.",
                self.sum(|worker| &worker.link_failures),
            ),
        ] {
            scrape.counter(name, help, &[], value);
        }
    }

    fn measure_workers(&self, scrape: &mut Scrape) {
        scrape.seconds(
            "proxy_busy_poll_seconds_total",
            "Time that workers polled instead of sleeping.",
            self.sum(|worker| &worker.polled_micros) as f64 / 1e6,
        );
        for (state, value) in [
            ("up", self.sum(|worker| &worker.links_up)),
            ("down", self.sum(|worker| &worker.links_down)),
        ] {
            scrape.gauge(
                "proxy_backend_connections",
                "Backend connections, one for each worker and backend in use.",
                &[("state", state)],
                value as f64,
            );
        }
    }

    fn measure_replays(&self, scrape: &Scrape) {
        let list = self.publisher.pending_deletes();
        let help = "Keys that wait to be deleted, since a delete or set of theirs failed.";
        scrape.gauge("proxy_pending_deletes", help, &[], list.len() as f64);
        let help = "Deletes that were replayed.";
        scrape.counter("proxy_replayed_deletes_total", help, &[], list.replayed());
        for (reason, count) in [("limit", list.overflowed()), ("time", list.expired())] {
            let help = "Keys that were given up on before they could be deleted.";
            scrape.counter(
                "proxy_dropped_deletes_total",
                help,
                &[("reason", reason)],
                count,
            );
        }
    }

    fn measure_reloads(&self, scrape: &Scrape) {
        for (outcome, count) in [
            ("applied", &self.applied_reloads),
            ("refused", &self.refused_reloads),
        ] {
            scrape.counter(
                "proxy_config_reloads_total",
                "Times that the config file was read again.",
                &[("outcome", outcome)],
                count.load(Relaxed),
            );
        }
    }
}

/// The proxy's cluster pool, if it has exactly one.
fn only_cluster(topology: &Topology) -> Option<(&SharedPool, &ClusterMap)> {
    let pools = topology.pools().iter();
    let mut clusters = pools.filter_map(|pool| Some((&**pool, pool.cluster_map()?)));
    match (clusters.next(), clusters.next()) {
        (Some(cluster), None) => Some(cluster),
        _ => None,
    }
}

impl Measured for ProxyMetrics {
    fn primaries(&self) -> Option<Arc<dyn Primaries>> {
        let topology = self.publisher.topology();
        let (_, map) = only_cluster(&topology).filter(|(_, map)| map.is_known())?;
        Some(map.table())
    }

    fn readiness(&self) -> Readiness {
        let topology = self.publisher.topology();
        if !topology.pools().iter().all(|pool| pool.has_backends()) {
            return Readiness::Unready("a pool's servers have not been looked up yet");
        }
        let pools = topology.pools().iter();
        let mut maps = pools.filter_map(|pool| pool.cluster_map());
        if maps.all(ClusterMap::is_known) {
            Readiness::Ready
        } else {
            Readiness::Unready("no node has sent the map yet")
        }
    }

    /// Empty if the proxy has several clusters, because an operator's command must not reach the
    /// wrong one.
    fn cluster_nodes(&self) -> Vec<String> {
        let topology = self.publisher.topology();
        let Some((pool, map)) = only_cluster(&topology) else {
            return Vec::new();
        };
        let table = map.table();
        match &pool.settings().backend {
            Backend::Cluster(seeds) if table.nodes().is_empty() => {
                let addresses = seeds.iter().filter(|it| matches!(it, NodeSeed::Address(_)));
                addresses.map(ToString::to_string).collect()
            }
            _ => table.nodes().to_vec(),
        }
    }

    fn hot_keys(&self) -> Vec<HotKey> {
        crate::metrics::hot_keys(self.workers.iter().map(|worker| &worker.traffic))
    }

    fn measure(&self, scrape: &mut Scrape) {
        let traffic: Vec<_> = self.workers.iter().map(|worker| &worker.traffic).collect();
        measure_traffic(scrape, "proxy", &[], &self.admission, &traffic);
        self.budget.measure(scrape, "proxy", &[]);
        self.measure_requests(scrape);
        self.measure_workers(scrape);
        self.measure_replays(scrape);
        self.measure_reloads(scrape);
        if let Some(discovery) = &*self.discovery.load() {
            discovery.measure(scrape);
        }
        // Every label comes from the running config, which bounds their number.
        for pool in self.publisher.topology().pools() {
            let name = &pool.settings().name;
            match pool.backends() {
                PoolKind::Cluster(map) => measure_cluster(name, map, scrape),
                PoolKind::Stock(servers) => measure_stock_pool(name, servers, scrape),
            }
        }
        let help = "From reading a request to queueing its reply.";
        for worker in &self.workers {
            scrape.durations("proxy_request_duration_seconds", help, &worker.latency);
        }
    }
}

fn measure_cluster(pool: &str, map: &ClusterMap, scrape: &Scrape) {
    let labels = [("pool", pool)];
    scrape.counter(
        "proxy_map_reloads_total",
        "Times that the table was swapped.",
        &labels,
        map.tables_published(),
    );
    scrape.gauge(
        "proxy_map_version",
        "The version of the map in use.",
        &labels,
        map.table().version() as f64,
    );
}

fn measure_stock_pool(pool: &str, servers: &StockServers, scrape: &Scrape) {
    scrape.counter(
        "proxy_scrubbed_keys_total",
        "Keys deleted by the automatic scrub.",
        &[("pool", pool)],
        servers.scrubbed_keys(),
    );
    let mut seen = HashSet::new();
    for server in servers.iter() {
        if seen.insert(server.address()) {
            measure_server(pool, server, scrape);
        }
    }
}

fn measure_server(pool: &str, server: &MonitoredServer, scrape: &Scrape) {
    let address = server.address().to_string();
    let labels = [("pool", pool), ("server", &address)];
    scrape.gauge(
        "proxy_server_up",
        "0 while a stock server is marked down.",
        &labels,
        f64::from(!server.health().is_down),
    );
    for (name, help, count) in [
        (
            "proxy_server_requests_total",
            "Requests that a stock server answered.",
            server.replies(),
        ),
        (
            "proxy_server_failures_total",
            "Connections to it that broke or could not be made.",
            server.failures(),
        ),
        (
            "proxy_server_marked_down_total",
            "Times that it was marked down.",
            server.times_down(),
        ),
    ] {
        scrape.counter(name, help, &labels, count);
    }
}
