//! What a client goes through from being accepted to being closed: TLS, a login, limits and timeouts.

mod access;
mod admission;
mod idle;
mod report;
mod timeouts;

pub use access::{AccessPolicy, PendingHandshakes, secure};
pub(super) use admission::BACKLOG;
pub use admission::{Admission, ConnectionPermit};
pub use idle::{ClientActivity, IdleTimer};
pub use report::{measure_traffic, process_stats};
pub use timeouts::ClientTimeouts;
