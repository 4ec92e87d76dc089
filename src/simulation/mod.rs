//! Runs the real node and proxy code on a simulated network and clock, through changes and faults drawn
//! from one seed, and checks every key's history for linearizability.
//!
//! `SIMULATION_SEEDS=100..2100 cargo test --release --lib simulation::tests::seeds` runs other seeds, and
//! `SIMULATION_LOG=debug` shows what the processes log.

mod clients;
mod history;
mod hooks;
mod scenario;
mod tests;
mod world;

pub use hooks::{Fault, PausableRuntime, barrable, clock_offset, has_fault, pausable};
