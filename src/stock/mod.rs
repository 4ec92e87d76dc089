//! Stock memcached servers, seen from outside: connections, health checks, key listings and scrubs.
//!
//! Nothing here knows of proxies or nodes, so both can use it, as can the command line.

mod connection;
mod error;
mod health;
mod listing;
mod rings;
mod scrub;

pub use health::{Connected, Health, MonitoredServer, monitor};
pub use rings::{Unevenness, add_ring_remarks, build_ring};
pub use scrub::{DEFAULT_SCRUB_RATE, Scrub, ScrubCounts, ScrubError, scrub_after_change};
