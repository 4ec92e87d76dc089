//! Stock memcached servers, seen from outside: connections, health checks, key listings and scrubs.
//!
//! Nothing here knows of proxies or nodes, so both can use it, as can the command line.

pub mod connection; // SHIM: make private
mod error;
pub mod health; // SHIM: make private
mod listing;
mod rings;
pub mod scrub; // SHIM: make private

pub use rings::{Unevenness, add_ring_remarks, build_ring};
pub use scrub::{DEFAULT_SCRUB_RATE, Scrub, ScrubCounts, ScrubError};
#[allow(unused_imports)] // SHIM
pub use {
    connection::StockConnection,
    error::{ConnectError, StockError},
    health::{Connected, Health, MonitoredServer, monitor},
    scrub::scrub_after_change,
};
