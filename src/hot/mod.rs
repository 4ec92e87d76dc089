//! The hottest keys, found by sampling requests into a sketch of fixed size. No sockets, no clock.

mod report;
mod sampler;
mod sketch;

pub use report::{HotKey, HotKeys, MAX_REPORTED, hottest};
pub use sampler::Sampler;
