//! A request for one key, whichever kind of connection it came on.

use super::backup_read::BackupRead;
use super::batch::{Batch, RequestResult};
use super::key_action::KeyAction;
use super::text;
use crate::net::buffer::Output;
use crate::placement::KeyHash;
use crate::protocol::{Effect, Verb};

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

    /// As [`Self::run`], on a node that may be only a backup of the key.
    #[inline(never)]
    pub fn run_on_any_copy(self, batch: &mut Batch<'_>, out: &mut Output) -> RequestResult {
        batch.allow_backup(BackupRead::of(self.action));
        let result = self.run(batch, out);
        batch.allow_backup(None);
        result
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
