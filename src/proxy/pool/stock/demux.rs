//! Matches a stock server's replies to the attempts that they answer.
//!
//! The replies carry no ids. They come in the order of the requests, and a multi-get skips the keys
//! that the server lacks. So the link keeps a list of what it is owed. No part of a reply reaches a
//! client until all of it has arrived, and anything out of place ends the connection.

use std::collections::VecDeque;

use crate::net::buffer::Input;
use crate::protocol::link::{Malformed, ReplyStatus};
use crate::protocol::stock::{self, Parsed, ReplyKind};
use crate::protocol::{Verb, reply};
use crate::proxy::ids::AttemptId;
use crate::proxy::pool::link_protocol::{RepliesRead, ReplySink};
use crate::proxy::request::{ReplyFormat, Request, RequestFailure};

/// Answered keys are cleared away once they take this much, and over half of the buffer.
const MAX_ANSWERED_KEYS: usize = 64 << 10;
/// The memory that a link keeps while it is owed nothing.
const MAX_IDLE_MEMORY: usize = 128 << 10;
/// A server is behind when it has answered none of this many writes. If gathering began after one
/// write, the server would sit idle while its reply is on the way.
const MIN_WRITES_BEHIND: u32 = 2;
/// With this many replies owed, the next is due in a small part of a round trip.
const MIN_REPLIES_BEHIND: usize = 4;

/// One key of a multi-get.
#[derive(Clone, Copy)]
pub struct OwedKey {
    attempt: AttemptId,
    length: u8,
}

#[derive(Clone, Copy)]
enum Owed {
    /// A `VALUE` block, or nothing.
    Key(OwedKey),
    /// The `END` of a multi-get.
    End,
    /// The whole reply to any other command.
    Reply { attempt: AttemptId, hidden: Hidden },
}

/// Which replies the client is not to see. To stay in step the server is asked for every reply, so
/// the proxy applies `noreply` and `q` itself.
#[derive(Clone, Copy)]
enum Hidden {
    Never,
    Always,
    If(ReplyStatus),
}

impl Hidden {
    #[inline]
    fn of(request: &Request) -> Self {
        match request.format {
            ReplyFormat::Command { silent: true } | ReplyFormat::Fixed(_) => Self::Always,
            ReplyFormat::Quiet if request.verb == Verb::Get => Self::If(ReplyStatus::Missed),
            ReplyFormat::Quiet => Self::If(ReplyStatus::Done),
            _ => Self::Never,
        }
    }

    #[inline]
    fn applies_to(self, status: ReplyStatus) -> bool {
        match self {
            Self::Never => false,
            Self::Always => true,
            Self::If(hidden) => status == hidden,
        }
    }
}

/// What a stock server owes on one connection.
#[derive(Default)]
pub struct Demux {
    /// In the order sent.
    owed: VecDeque<Owed>,
    /// The keys of gets, each after a space. Those before `next_unanswered` are done with, and
    /// those from `sent_until` on still wait in the fold.
    keys: Vec<u8>,
    next_unanswered: usize,
    sent_until: usize,
    /// The writes to the socket since the server last answered anything.
    unanswered_writes: u32,
}

impl Demux {
    /// Adds a key to the multi-get that is to be sent next.
    #[inline]
    pub(super) fn add_key(&mut self, attempt: AttemptId, key: &[u8]) -> OwedKey {
        self.keys.push(b' ');
        self.keys.extend_from_slice(key);
        OwedKey {
            attempt,
            length: key.len() as u8,
        }
    }

    /// The keys of the next multi-get, each after a space.
    #[inline]
    pub(super) fn unsent_keys(&self) -> &[u8] {
        &self.keys[self.sent_until..]
    }

    /// Notes that all the unsent keys have left as one multi-get.
    #[inline]
    pub(super) fn expect_values(&mut self, keys: impl Iterator<Item = OwedKey>) {
        self.owed.extend(keys.map(Owed::Key));
        self.owed.push_back(Owed::End);
        self.sent_until = self.keys.len();
    }

    #[inline]
    pub(super) fn expect_reply(&mut self, attempt: AttemptId, request: &Request) {
        let hidden = Hidden::of(request);
        self.owed.push_back(Owed::Reply { attempt, hidden });
    }

    #[inline]
    pub(super) fn note_write(&mut self) {
        self.unanswered_writes = self.unanswered_writes.saturating_add(1);
    }

    #[inline]
    pub(super) fn is_server_behind(&self) -> bool {
        self.unanswered_writes >= MIN_WRITES_BEHIND && self.owed.len() >= MIN_REPLIES_BEHIND
    }

    /// Uses up every whole reply in `input`.
    pub fn read(
        &mut self,
        input: &mut Input,
        sink: &mut impl ReplySink,
    ) -> Result<RepliesRead, Malformed> {
        let mut answered = 0;
        loop {
            match stock::parse(input.bytes())? {
                Parsed::Whole(kind, length) => {
                    answered += self.match_reply(kind, length, input, sink)?;
                }
                Parsed::Partial { wanted } => {
                    self.drop_answered_keys();
                    return Ok(RepliesRead { answered, wanted });
                }
            }
        }
    }

    /// Uses up one reply of `length` bytes. Returns how many attempts it ended, which includes the
    /// keys that it shows to be misses.
    #[inline]
    fn match_reply(
        &mut self,
        kind: ReplyKind,
        length: usize,
        input: &mut Input,
        sink: &mut impl ReplySink,
    ) -> Result<u32, Malformed> {
        let mut misses_first = match kind {
            ReplyKind::Value { key: (start, end) } => self
                .position_of(&input.bytes()[start..end])
                .ok_or(Malformed)?,
            _ => 0,
        };
        // These come from a server too old for `gat`. After any other error in a get, memcached may
        // have dropped replies.
        let is_unsupported =
            kind == ReplyKind::Placeholder || input.bytes()[..length] == *reply::ERROR;
        let mut ended = 0;
        loop {
            match (self.pop_owed().ok_or(Malformed)?, kind) {
                (Owed::Key(key), ReplyKind::Value { .. }) if misses_first == 0 => {
                    sink.answered(key.attempt, ReplyStatus::Done, length, input)?;
                    return Ok(ended + 1);
                }
                (Owed::Key(key), ReplyKind::Value { .. } | ReplyKind::End) => {
                    misses_first = misses_first.saturating_sub(1);
                    sink.answered(key.attempt, ReplyStatus::Missed, 0, input)?;
                    ended += 1;
                }
                (Owed::Key(key), _) if is_unsupported => {
                    sink.failed(key.attempt, RequestFailure::Refused)?;
                    ended += 1;
                }
                (Owed::End, _) if kind == ReplyKind::End || is_unsupported => {
                    input.advance(length);
                    return Ok(ended);
                }
                (Owed::Reply { attempt, .. }, ReplyKind::Placeholder) => {
                    input.advance(length);
                    sink.unsupported(attempt)?;
                    return Ok(ended + 1);
                }
                (Owed::Reply { attempt, hidden }, ReplyKind::Other(status)) => {
                    let shown = if hidden.applies_to(status) { 0 } else { length };
                    input.advance(length - shown);
                    sink.answered(attempt, status, shown, input)?;
                    return Ok(ended + 1);
                }
                _ => return Err(Malformed),
            }
        }
    }

    #[inline]
    fn pop_owed(&mut self) -> Option<Owed> {
        let owed = self.owed.pop_front()?;
        self.unanswered_writes = 0;
        if let Owed::Key(key) = owed {
            self.next_unanswered += 1 + usize::from(key.length);
        }
        Some(owed)
    }

    /// How many keys come before `key` in the rest of the multi-get that is being answered.
    #[inline]
    fn position_of(&self, key: &[u8]) -> Option<usize> {
        let mut end = self.next_unanswered;
        for (position, owed) in self.owed.iter().enumerate() {
            let Owed::Key(owed) = owed else { break };
            let start = end + 1;
            end = start + usize::from(owed.length);
            if self.keys[start..end] == *key {
                return Some(position);
            }
        }
        None
    }

    fn drop_answered_keys(&mut self) {
        let answered = self.next_unanswered;
        if answered == self.keys.len() || answered > MAX_ANSWERED_KEYS.max(self.keys.len() / 2) {
            self.keys.drain(..answered);
            self.sent_until -= answered;
            self.next_unanswered = 0;
        }
    }

    pub(super) fn memory(&self) -> usize {
        self.owed.capacity() * size_of::<Owed>() + self.keys.capacity()
    }

    /// Frees the memory that a burst needed, once that is over. The link holds `other_memory` too.
    pub(super) fn shrink(&mut self, other_memory: usize) {
        let is_idle = self.keys.is_empty() && self.owed.is_empty();
        if is_idle && self.memory() + other_memory > MAX_IDLE_MEMORY {
            self.keys = Vec::new();
            self.owed = VecDeque::new();
        }
    }
}
