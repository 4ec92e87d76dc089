//! What a proxy shows on its admin port.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::counters::Counters;
use super::pool::{Members, Pool};
use super::routes::Routes;
use super::server::{Proxy, Shared};
use crate::config::Backend;
use crate::hot::HotKey;
use crate::metrics::{Counter, Measured, Readiness, Scrape};
use crate::placement::{Bucket, ClusterId, KeyHash, Primaries};

impl Proxy {
    pub fn metrics(&self) -> Arc<dyn Measured> {
        self.shared.clone()
    }
}

impl Primaries for Routes {
    fn version(&self) -> (ClusterId, u64) {
        (self.cluster.unwrap_or(ClusterId(0)), self.version)
    }

    fn nodes(&self) -> Vec<&str> {
        self.nodes.iter().map(String::as_str).collect()
    }

    fn buckets(&self) -> Vec<(Bucket, Option<&str>)> {
        // A bucket's value is one of the hashes that it holds.
        let primary = |bucket: Bucket| self.primary(KeyHash(bucket.value().into()));
        let addr = |index: u32| self.nodes[index as usize].as_str();
        self.buckets
            .iter()
            .map(|bucket| (*bucket, primary(*bucket).map(addr)))
            .collect()
    }
}

impl Measured for Shared {
    fn primaries(&self) -> Option<Arc<dyn Primaries>> {
        let setup = self.board.setup();
        let mut clusters = setup
            .pools
            .iter()
            .filter_map(|pool| Some(pool.atlas()?.routes.load_full()));
        match (clusters.next(), clusters.next()) {
            (Some(routes), None) if routes.cluster.is_some() => Some(routes),
            _ => None,
        }
    }

    fn standing(&self) -> Readiness {
        let setup = self.board.setup();
        let mut atlases = setup.pools.iter().filter_map(|pool| pool.atlas());
        if atlases.all(|atlas| atlas.routes.load().cluster.is_some()) {
            Readiness::Ready
        } else {
            Readiness::Unready("no node has sent the map yet")
        }
    }

    /// None if it has several clusters, since an order must not land on the wrong one.
    fn cluster_nodes(&self) -> Vec<String> {
        let setup = self.board.setup();
        let mut clusters = setup
            .pools
            .iter()
            .filter_map(|pool| match &pool.settings.backend {
                Backend::Cluster(seeds) => Some((seeds, pool.atlas()?.routes.load())),
                Backend::Servers(_) => None,
            });
        match (clusters.next(), clusters.next()) {
            (Some((seeds, routes)), None) if routes.nodes.is_empty() => {
                seeds.iter().map(ToString::to_string).collect()
            }
            (Some((_, routes)), None) => routes.nodes.clone(),
            _ => Vec::new(),
        }
    }

    fn hot_keys(&self) -> Vec<HotKey> {
        crate::metrics::hot_keys(self.counters.iter().map(|counters| &counters.traffic))
    }

    fn measure(&self, scrape: &mut Scrape) {
        let sum = |pick: &dyn Fn(&Counters) -> &Counter| {
            self.counters
                .iter()
                .map(|counters| pick(counters).get())
                .sum::<u64>()
        };
        crate::net::accept::measure_traffic(
            scrape,
            "proxy",
            &[],
            &self.admission,
            &self
                .counters
                .iter()
                .map(|counters| &counters.traffic)
                .collect::<Vec<_>>(),
        );
        self.budget.measure(scrape, "proxy", &[]);
        for (name, help, value) in [
            (
                "proxy_refetches_total",
                "Reads that were sent again because their client had no room for the value.",
                sum(&|counters| &counters.refetches),
            ),
            (
                "proxy_invalid_requests_total",
                "Malformed or unsupported requests.",
                sum(&|counters| &counters.rejected),
            ),
            (
                "proxy_failed_reads_total",
                "Reads answered as misses because they could not be served.",
                sum(&|counters| &counters.failed_reads),
            ),
            (
                "proxy_timeouts_total",
                "Requests that reached their deadline.",
                sum(&|counters| &counters.timeouts),
            ),
            (
                "proxy_redirects_total",
                "Requests that a node answered with not mine.",
                sum(&|counters| &counters.redirects),
            ),
            (
                "proxy_backend_failures_total",
                "Backend connections that broke or could not be made.",
                sum(&|counters| &counters.link_failures),
            ),
        ] {
            scrape.counter(name, help, &[], value);
        }
        let polled = sum(&|counters| &counters.polled_micros) as f64 / 1e6;
        scrape.seconds(
            "proxy_busy_poll_seconds_total",
            "Time that workers polled instead of sleeping.",
            polled,
        );
        for (state, value) in [
            ("up", sum(&|counters| &counters.links_up)),
            ("down", sum(&|counters| &counters.links_down)),
        ] {
            scrape.gauge(
                "proxy_backend_connections",
                "Backend connections, one for each worker and backend in use.",
                &[("state", state)],
                value as f64,
            );
        }
        for (outcome, count) in [
            ("applied", &self.reloads),
            ("refused", &self.refused_reloads),
        ] {
            let help = "Times that the config file was read again.";
            scrape.counter(
                "proxy_config_reloads_total",
                help,
                &[("outcome", outcome)],
                count.load(Relaxed),
            );
        }
        self.board
            .setup()
            .pools
            .iter()
            .for_each(|pool| measure_pool(pool, scrape));
        let help = "From reading a request to queueing its reply.";
        for counters in &self.counters {
            scrape.durations("proxy_request_duration_seconds", help, &counters.latency);
        }
    }
}

/// Every label comes from the config, which bounds them.
fn measure_pool(pool: &Pool, scrape: &Scrape) {
    let labels = [("pool", pool.settings.name.as_str())];
    let stock = match &pool.members {
        Members::Servers(stock) => stock,
        Members::Cluster(atlas) => {
            let (reloads, version) = (
                atlas.state.reloads.load(Relaxed),
                atlas.state.routes.load().version,
            );
            scrape.counter(
                "proxy_map_reloads_total",
                "Times that the table was swapped.",
                &labels,
                reloads,
            );
            return scrape.gauge(
                "proxy_map_version",
                "The version of the map in use.",
                &labels,
                version as f64,
            );
        }
    };
    let help = "Keys deleted by the automatic scrub.";
    scrape.counter(
        "proxy_scrubbed_keys_total",
        help,
        &labels,
        stock.scrubbed.state.load(Relaxed),
    );
    let mut seen = HashSet::new();
    for server in stock
        .servers
        .iter()
        .map(|server| &server.state)
        .filter(|server| seen.insert(&server.address))
    {
        let address = server.address.to_string();
        let labels = [labels[0], ("server", &address)];
        let is_up = f64::from(!server.health().is_down);
        scrape.gauge(
            "proxy_server_up",
            "0 while a stock server is marked down.",
            &labels,
            is_up,
        );
        for (name, help, count) in [
            (
                "proxy_server_requests_total",
                "Requests that a stock server answered.",
                &server.replies,
            ),
            (
                "proxy_server_failures_total",
                "Connections to it that broke or could not be made.",
                &server.failures,
            ),
            (
                "proxy_server_marked_down_total",
                "Times that it was marked down.",
                &server.times_down,
            ),
        ] {
            scrape.counter(name, help, &labels, count.load(Relaxed));
        }
    }
}
