//! Proxies and nodes under pressure: clients that are slow, many or greedy, servers that are far or
//! frozen.

mod memory;
mod refusals;
mod relay;
mod round_trips;
mod setup;
mod soak;
#[path = "../support/mod.rs"]
mod support;
