//! What each of a proxy's workers counts.

use crate::metrics::{Counter, Latency, Traffic};

#[derive(Default)]
pub struct WorkerCounters {
    pub traffic: Traffic,
    /// From reading a request to queueing its reply.
    pub latency: Latency,
    /// Malformed or unsupported requests.
    pub rejected: Counter,
    /// Reads that were answered as misses because they could not be served.
    pub failed_reads: Counter,
    pub timeouts: Counter,
    pub redirects: Counter,
    /// Reads that were sent again because the value did not fit in their client's window.
    pub refetches: Counter,
    /// Reads that a backup answered.
    pub backup_reads: Counter,
    pub hedges: Counter,
    pub link_failures: Counter,
    pub polled_micros: Counter,
    pub links_up: Counter,
    pub links_down: Counter,
}
