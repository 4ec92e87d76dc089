//! Runs the real node and proxy code on a simulated network and clock, through changes and faults drawn
//! from one seed, and checks every key's history for linearizability.
//! docs/failures.md says how to run other seeds.

mod clients;
mod history;
mod hooks;
mod items;
mod restarts;
mod scenario;
mod story;
mod tests;
mod world;

pub use hooks::{
    PausableRuntime, PlantedFault, await_offloaded_work, barrable, clock_offset, has_fault,
    is_map_large, pausable, records_before_cut,
};
