//! What a client goes through from being accepted to being closed: TLS, a login, limits and
//! timeouts.

mod admission;
mod client_list;
mod handshakes;
mod idle;
mod policy;
mod report;
mod timeouts;

pub use admission::{Admission, ConnectionPermit};
pub use idle::{ClientActivity, IdleTimer};
pub use policy::{AccessPolicy, accept_tls};
pub use report::{measure_traffic, process_stats};
pub use timeouts::ClientTimeouts;
