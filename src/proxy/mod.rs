//! The proxy: it takes memcached clients' requests, routes each key to its node or stock server, follows redirects, and
//! returns the replies in order. docs/architecture.md follows a request through these files.

mod binary;
mod buffering;
mod busy_poll;
mod client;
mod counters;
mod deadlines;
mod dealing;
mod door;
mod errands;
mod flush;
mod fold;
mod intake;
mod link;
mod metrics;
mod node_router;
mod parting;
mod pool;
mod probe;
mod recovery;
mod refetch;
mod replies;
mod request;
mod router;
mod routes;
mod server;
mod stats;
mod topology;
mod watcher;
mod window;
mod worker;

pub use server::Proxy;
#[cfg(feature = "internals")]
pub use {crate::config::OnReadError, server::Settings};
