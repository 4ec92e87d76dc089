//! Stock memcached servers, seen from outside: connections, health checks, discovery, key listings,
//! scrubs, and what an import needs of them.
//!
//! Nothing here knows of proxies or nodes, so both can use it, as can the command line.

mod aliases;
mod connection;
pub mod detect;
pub mod discovery;
mod error;
mod health;
mod inspection;
pub mod listing;
mod pipeline;
mod rings;
mod scrub;
mod source;

pub use aliases::canonical_indexes;
pub use error::ConnectError;
pub use health::{Connected, Health, MonitoredServer, monitor};
pub use inspection::ServerFacts;
pub use listing::{KeyListing, ListingError, parse_listed};
pub use pipeline::{ExpectedReply, NotSent, PipelineHealth, ServerPipeline};
pub use rings::{Unevenness, add_ring_remarks, build_ring};
pub use scrub::{
    DEFAULT_SCRUB_RATE, KeySurvey, Scrub, ScrubCounts, ScrubError, scrub_after_change,
};
pub use source::{OpenPool, PoolSource};
