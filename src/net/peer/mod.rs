//! Connections between hashmask processes: how they open, and the messages off the data path.

pub mod features;
pub mod handshake;
mod hello;
pub mod message;
