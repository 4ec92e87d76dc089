//! Which stock memcached server holds a key, in agreement with the proxies and clients that people
//! run.
//!
//! A [`RingSpec`] is a pool's validated settings, and a [`Ring`] is built from it. A key's
//! hash selects a server in one of the ways in `select/`, most often by sorted points on a circle.
//!
//! To add a hash function, add a row to the table in `hash.rs`. To add a distribution, add a row to
//! the table in `distribution.rs`. Config files, their error messages, detection and the scrub all read those
//! tables.

mod algorithms;
mod distribution;
mod failover;
mod hash;
mod key_part;
mod lookup;
mod points;
mod python;
mod select;
mod server;
mod shares;
mod spec;
#[cfg(test)]
mod tests;

pub use distribution::Distribution;
pub use hash::HashFunction;
pub use lookup::Ring;
pub use points::natural_order;
pub use server::Server;
pub use shares::{FoundKey, placement_that_fits, uneven_shares};
pub use spec::{
    DEFAULT_VIRTUAL_NODES, MAX_POINTS, MAX_WEIGHT, Placement, RingError, RingServerError, RingSpec,
};
