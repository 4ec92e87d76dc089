//! Runs the real node and proxy code on a simulated network and clock.

mod hooks;

pub use hooks::{Fault, PausableRuntime, has_fault, pausable};
