//! memcached's text, meta and binary protocols, and the frames of the link between a proxy and a node.
//! No sockets and no clock.

pub mod binary;
pub mod dialect;
pub mod link;
mod meta;
mod number;
mod parser;
#[cfg(test)]
mod properties;
pub mod reply;
mod request;
pub mod stats;
pub mod stock;
#[cfg(test)]
mod tests;
mod text;
mod words;

pub use meta::{Meta, encode_key};
pub use number::counter;
pub use parser::{KeyBuffer, MAX_LINE, Parser, item_size};
pub use request::{Command, Effect, Event, Fetch, Operation, Store, StoreMode, Verb};

pub const MAX_KEY: usize = 250;
/// The most that `--max-item-size` can be, which bounds every frame between processes.
pub const MAX_ITEM: usize = 128 << 20;

/// For a key that an operator names.
pub fn check_key_length(key: &[u8]) -> Result<(), String> {
    match key.len() {
        1..=MAX_KEY => Ok(()),
        length => Err(format!("a key is 1 to {MAX_KEY} bytes long, not {length}")),
    }
}
