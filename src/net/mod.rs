//! Everything that touches the machine: sockets, buffers, threads, the clock and randomness.
//! The simulation replaces these here, and nowhere else.

mod address;
pub mod clock;
mod connection;
mod counter;
pub mod handshake;
mod input;
mod listener;
pub mod message;
mod output;
mod poller;
pub mod scrape;
mod secret;
mod slab;
mod stream;
mod tasks;

pub use address::Address;
pub use connection::{Buffers, Connection, MAX_BUFFERED, heaviest};
pub use counter::{Counter, Traffic, hot_keys, process_stats};
pub use input::{Chunks, Filled, Input};
pub use listener::{Admission, Listener, Permit, raise_file_limit};
pub use output::Output;
pub use poller::Poller;
pub use secret::Secret;
pub use slab::Slab;
pub use stream::{Detached, Stream};
pub use tasks::{Task, Threads, Workers, spawn};

/// A number that no other process can guess, or the next in the simulation's seeded sequence.
pub fn random() -> u64 {
    #[cfg(test)]
    if turmoil::in_simulation() {
        return fastrand::u64(..);
    }
    getrandom::u64().unwrap_or_else(|_| fastrand::u64(..))
}
