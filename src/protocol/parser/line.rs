//! What a command line says, before any value that follows it is looked at.

use crate::protocol::number::strict_i32;
use crate::protocol::request::{Event, Fetch, Operation};

pub enum ParsedLine<'a> {
    /// The line is the whole request.
    Event(Event<'a>),
    /// A `get` or one of its kind, whose `keys` are all valid.
    Keys { fetch: Fetch, keys: &'a [u8] },
    /// `length` is that of the value to follow, if the operation takes one.
    Command {
        key: &'a [u8],
        silent: bool,
        operation: Operation<'a>,
        length: usize,
    },
    /// A refused write whose value is still to be skipped.
    Refused { reply: &'static [u8], length: usize },
}

impl ParsedLine<'_> {
    pub fn reply(reply: &'static [u8], silent: bool) -> Self {
        Self::Event(Event::Reply(unless(silent, reply)))
    }
}

/// `reply`, or nothing under `noreply`.
pub fn unless(silent: bool, reply: &'static [u8]) -> &'static [u8] {
    if silent { b"" } else { reply }
}

/// The length of a value, which with its line ending must fit an `i32`.
pub fn value_length(word: &[u8]) -> Option<usize> {
    strict_i32(word)
        .filter(|&length| length <= i32::MAX - 2)?
        .try_into()
        .ok()
}
