//! Whether a stock server is fit for use.
//!
//! Workers report replies and failures to a [`MonitoredServer`]. Its [`monitor`], a task on the
//! control thread, marks the server down, probes it until it answers, and notices when its host
//! name moves to another address.
//!
//! No worker sends anything to a server that is down. So a failure to open a new connection counts
//! against the server only if marking it down would take away no connection that works.

mod connections;
mod failures;
mod monitor;
mod probe;
mod server;

pub use monitor::monitor;
pub use server::{Connected, Health, MonitoredServer};
