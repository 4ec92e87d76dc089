//! What every serving process has around its proxy or node: threads, signals, ports, and a way to
//! stop.

mod admin_port;
mod bind;
mod lifecycle;
mod pending_deletes;
mod pid_file;
pub mod shutdown;
mod signals;
mod takeover;

pub use admin_port::{AdminListener, MainPort};
pub use bind::{BoundListener, bind, bind_configured, bind_with_mode};
pub use lifecycle::{Process, block_on};
pub use pending_deletes::DeleteSender;
pub use takeover::OptionalTakeover;
