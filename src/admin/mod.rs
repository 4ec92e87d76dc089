//! A process's HTTP port: metrics, health checks, the JSON API and the status page. `port.rs`
//! puts them together.

mod api;
mod error;
mod guard;
mod history;
mod http;
mod metrics;
mod page;
mod port;
mod process;
mod readiness;
mod usage;

pub use guard::{AdminAccess, AdminGuard};
pub use port::AdminPort;
pub use process::{ObservedProcess, ProcessRole};
