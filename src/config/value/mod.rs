//! Parsers for the single values that flags and both file formats share, so that all three give the
//! same errors.

mod choice;
mod error;
mod placement;
mod scalar;
mod servers;
mod sources;
mod units;

pub use choice::Suggestion;
pub use error::ValueError;
pub use placement::{distribution, hash, hash_tag, placement};
pub use scalar::{boolean, name, number, one_of, socket_mode, zone};
pub use servers::{
    address, is_several_addresses, missing_comma, remote_address, server, source_prefix,
    split_name, tcp_address, unweighted_server, weight,
};
pub use sources::{NodeSeed, ServerSource, node_seed, rejoin_ensembles, source};
pub use units::{busy_poll, duration, item_size, optional_timeout, size, timeout};
