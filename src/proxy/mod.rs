//! The proxy: it takes memcached clients' requests, routes each key to its node, follows redirects, and
//! returns the replies in order. docs/architecture.md follows a request through these files.

mod client;
mod counters;
mod deadlines;
mod errands;
mod intake;
mod link;
mod metrics;
mod recovery;
mod replies;
mod request;
mod router;
mod routes;
mod server;
mod watcher;
mod window;
mod worker;

pub use server::{OnReadError, Proxy, Settings};
