//! Listening sockets, and passing them to a new process without refusing a connection.

mod listener;
mod registry;
mod takeover;

pub(super) use listener::BACKLOG;
pub use listener::Listener;
pub use takeover::Takeover;
