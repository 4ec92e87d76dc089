//! `--replay-deletes`: the keys whose `delete` or `set` has failed, and which may therefore still
//! have the value that it was meant to replace.
//!
//! While a key is listed, its reads are misses and its writes are held (`client/recovery.rs`). The
//! first worker deletes it as soon as it can (`worker/replayer.rs`), which takes it off the list.

mod key;
mod list;

pub use key::{item_key, replaces_value};
pub use list::{DeleteOutcome, ListedDelete, PendingDeletes};
