//! Scripted situations that random episodes seldom reach.
//!
//! A story is a function of a seed, which decides only the network's timing. It must pass at every
//! seed: `SIMULATION_SEEDS=0..20 cargo test --lib stories` tries more than the usual one. Most
//! stories also have a planted fault, which must break the expectation that the story is about.

mod backup_reads;
mod failover;
mod items;
mod listing;
mod membership;
mod script;
mod scrub;
mod state_directories;
mod stops;

pub use script::{
    PlacedKey, SECOND, STEP_TIMEOUT, ask, assert_catches, assert_passes, exchange, key_where,
    leader_first,
};
