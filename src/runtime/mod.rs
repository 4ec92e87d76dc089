//! Threads, tasks, the clock and randomness. The simulation replaces them here.

pub mod clock;
pub mod offload;
mod poller;
mod task;
#[cfg(test)]
pub mod tests;
mod timer;
mod workers;

pub use poller::Poller;
pub use task::{Task, spawn};
pub use timer::TickTimer;
pub use workers::{Threads, Workers};

/// A number that no other process can guess, or the next in the simulation's seeded sequence.
pub fn random() -> u64 {
    #[cfg(test)]
    if turmoil::in_simulation() {
        return fastrand::u64(..);
    }
    getrandom::u64().unwrap_or_else(|_| fastrand::u64(..))
}
