//! Stock memcached servers, seen from outside. It knows nothing of proxies or nodes, so both can use it.

pub mod connection;
pub mod health;
pub mod scrub;

pub use scrub::{DEFAULT_RATE as DEFAULT_SCRUB_RATE, Scrub, ScrubCounts};

use crate::config::StockConfig;
use crate::placement::ring::Ring;

/// The ring that places keys on these servers. A large one takes long to build.
pub fn build_ring(servers: &StockConfig) -> Ring {
    servers.ring.clone()
}
