//! memcached's text, meta and binary protocols, and the frames of the link between a proxy and a
//! node. No sockets and no clock.

pub mod auto_discovery;
pub mod binary;
pub mod dialect;
mod key;
mod limits;
pub mod link;
pub mod listing;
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
mod words;

pub use key::{KeyBuffer, KeyLengthError, check_key_length, decode_key, encode_key};
pub use limits::{MAX_ITEM, MAX_KEY, MAX_LINE, item_size};
pub use meta::Meta;
pub use number::counter;
pub use parser::Parser;
pub use request::{Command, Effect, Event, Fetch, Operation, Store, StoreMode, Verb};
