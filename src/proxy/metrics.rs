//! A proxy's metrics.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::counters::{Counters, Latency};
use super::server::{Proxy, Shared};
use crate::net::Counter;
use crate::net::scrape::{Measured, Scrape};

impl Proxy {
    pub fn metrics(&self) -> Arc<dyn Measured> {
        self.shared.clone()
    }
}

impl Measured for Shared {
    fn measure(&self, scrape: &mut Scrape) {
        let sum = |pick: &dyn Fn(&Counters) -> &Counter| {
            self.counters.iter().map(|counters| pick(counters).get()).sum::<u64>()
        };
        scrape.traffic(
            "proxy",
            &[],
            &self.admission,
            &self.counters.iter().map(|counters| &counters.traffic).collect::<Vec<_>>(),
        );
        for (name, help, value) in [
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
            (
                "proxy_map_reloads_total",
                "Times that the table was swapped.",
                self.atlas.reloads.load(Relaxed),
            ),
        ] {
            scrape.counter(name, help, &[], value);
        }
        for (state, value) in
            [("up", sum(&|counters| &counters.links_up)), ("down", sum(&|counters| &counters.links_down))]
        {
            scrape.gauge(
                "proxy_backend_connections",
                "Backend connections, one for each worker and backend in use.",
                &[("state", state)],
                value as f64,
            );
        }
        scrape.gauge(
            "proxy_map_version",
            "The version of the map in use.",
            &[],
            self.atlas.routes.load().version as f64,
        );
        let counts: Vec<u64> = (0..=Latency::BOUNDS.len())
            .map(|index| sum(&|counters| &counters.latency.counts[index]))
            .collect();
        let help = "From reading a request to queueing its reply.";
        scrape.durations(
            "proxy_request_duration_seconds",
            help,
            &Latency::BOUNDS,
            &counts,
            sum(&|counters| &counters.latency.micros),
        );
    }
}
