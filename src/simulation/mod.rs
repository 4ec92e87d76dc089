//! A deterministic simulation of a whole cluster, compiled only for `cargo test`.
//!
//! # How it works
//!
//! The real node and proxy code runs on one thread, on turmoil's simulated network and clock. One
//! number, the seed, decides every random choice, so a run can be repeated exactly.
//!
//! A seed gives a [`plan`]: a cluster, a [`workload`], and three episodes. An episode is a planned
//! change such as a join or a split, a [`fault`] such as a crash, or a fault during a change.
//! [`scenario`] carries out the plan in a [`world`], while [`clients`] send random requests and
//! record the replies. The [`checker`] then decides whether one correct memcached server could
//! have given those replies.
//!
//! The seeds of [`import`] begin with a pool of stock servers, and import it during their episodes.
//!
//! [`stories`] script situations that random episodes seldom reach. Planted faults test the
//! simulation itself: each is a bug that a test switches on, and that a check must then report.
//!
//! # Replaying a seed
//!
//! ```sh
//! SIMULATION_SEEDS=17..18 SIMULATION_LOG=debug cargo test --lib seeds_keep -- --nocapture
//! ```
//!
//! The log shows the plan, each episode, and the history of a key that fails. Both variables work
//! for every test here, so a story's name can stand in place of `seeds_keep`.
//!
//! # Adding an episode
//!
//! For a planned change, add a variant to `PlannedChange` in `plan.rs` and start it in
//! `scenario::begin`. For a fault, add a variant to `Fault` and cause it in `fault::inject`. Then
//! list the variant in `Odds::USUAL`, as many times as it should be likely.
//!
//! # Adding a planted fault
//!
//! 1. Add a variant to [`PlantedFault`].
//! 2. In the product, misbehave under `#[cfg(test)]` if [`has_fault`] says so.
//! 3. In `tests.rs`, call `assert_checker_catches` with the anomaly that the bug should cause, and
//!    with odds that favour the episodes in which it shows. The test searches seeds until one
//!    catches the bug, so it does not depend on the timing of any one seed.

mod checker;
mod clients;
mod crashing;
mod failure;
mod fault;
mod hooks;
mod import;
mod machine;
mod pausing;
mod plan;
mod scenario;
mod seeds;
mod stories;
mod tests;
mod workload;
mod world;

pub use hooks::{
    PlantedFault, await_offloaded_work, clock_offset, has_fault, is_map_large, records_before_cut,
};
pub use pausing::{blockable, pausable};
