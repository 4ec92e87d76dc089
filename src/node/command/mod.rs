//! Runs memcached requests against the buckets that this node serves.
//!
//! `batch` decides whether a request may run, and locks its key's bucket. `text` and `meta` turn
//! each protocol's commands into changes and replies, by way of the `operations` that both have.
//! A `key_request` is any of those commands.

mod backup_read;
mod batch;
mod flush;
mod key_action;
mod key_request;
mod listing;
mod meta;
mod operations;
pub mod text;

pub use batch::{Batch, CommandRunner, Refused, RequestResult};
pub use flush::{Flusher, flush_time};
pub use key_action::KeyAction;
pub use key_request::KeyRequest;
pub use listing::KeyLister;
