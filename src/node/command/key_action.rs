//! What a request asks of one key.

use crate::protocol::{Command, Fetch};

#[derive(Clone, Copy)]
pub enum KeyAction<'a> {
    /// One key of a `get` or its kind.
    Fetch(&'a [u8], Fetch),
    Command(&'a Command<'a>),
    /// Removes the item that an oversized write would have replaced.
    Discard(&'a [u8]),
}
