//! What each of a proxy's workers counts.

use crate::net::{Counter, Traffic};

#[derive(Default)]
pub struct Counters {
    pub traffic: Traffic,
    pub latency: Latency,
    /// Malformed or unsupported requests.
    pub rejected: Counter,
    /// Reads that were answered as misses because they could not be served.
    pub failed_reads: Counter,
    pub timeouts: Counter,
    pub redirects: Counter,
    pub link_failures: Counter,
    pub links_up: Counter,
    pub links_down: Counter,
}

/// From reading a request to queueing its reply.
#[derive(Default)]
pub struct Latency {
    /// One for each bound, and one for the rest.
    pub counts: [Counter; Latency::BOUNDS.len() + 1],
    pub micros: Counter,
}

impl Latency {
    /// In microseconds.
    pub const BOUNDS: [u64; 15] = [
        50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
        2_500_000,
    ];

    #[inline]
    pub fn record(&self, micros: u64) {
        self.counts[Self::BOUNDS.iter().take_while(|bound| **bound < micros).count()].add(1);
        self.micros.add(micros);
    }
}
