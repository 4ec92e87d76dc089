//! A request for one key, whichever kind of connection it came on.

use super::batch::{Batch, RequestResult};
use super::text;
use crate::net::buffer::Output;
use crate::placement::KeyHash;
use crate::protocol::{Command, Effect, Fetch, Verb};

#[derive(Clone, Copy)]
pub enum KeyAction<'a> {
    /// One key of a `get` or its kind.
    Fetch(&'a [u8], Fetch),
    Command(&'a Command<'a>),
    /// Removes the item that an oversized write would have replaced.
    Discard(&'a [u8]),
}

#[derive(Clone, Copy)]
pub struct KeyRequest<'a> {
    pub action: KeyAction<'a>,
    pub hash: KeyHash,
    /// The length of the largest value that the reply may carry.
    pub allowance: usize,
}

impl<'a> KeyRequest<'a> {
    /// Inlined so that a caller who knows the action pays for no choice.
    #[inline(always)]
    pub fn run(self, batch: &mut Batch<'_>, out: &mut Output) -> RequestResult {
        let Self {
            hash, allowance, ..
        } = self;
        match self.action {
            KeyAction::Fetch(key, fetch) => text::fetch(batch, hash, key, fetch, allowance, out),
            KeyAction::Command(command) => text::run(batch, hash, command, allowance, out),
            KeyAction::Discard(key) => text::discard(batch, hash, key),
        }
    }

    pub fn key(self) -> &'a [u8] {
        match self.action {
            KeyAction::Fetch(key, _) | KeyAction::Discard(key) => key,
            KeyAction::Command(command) => command.key,
        }
    }

    pub fn verb(self) -> Verb {
        match self.action {
            KeyAction::Fetch(_, fetch) => fetch.verb(),
            KeyAction::Command(command) => command.operation.verb(),
            KeyAction::Discard(_) => Verb::Set,
        }
    }

    pub fn effect(self) -> Effect {
        match self.action {
            KeyAction::Fetch(_, fetch) => fetch.effect(),
            KeyAction::Command(command) => command.operation.effect(),
            KeyAction::Discard(_) => Effect::Write,
        }
    }
}
