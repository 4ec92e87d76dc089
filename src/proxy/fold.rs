//! What a link sends to a stock server, and the record of what the server owes for it.
//!
//! memcached answers each `get` with a write of its own, so a turn's gets, from all clients, wait here
//! and leave as one multi-get. Other commands go ahead of them, unless that would put a client's command
//! before its own earlier get of the same key. While a server is behind, gets go on gathering over turns.

use std::collections::VecDeque;
use std::sync::Arc;

use super::request::Request;
use crate::net::buffer::Output;
use crate::protocol::link::RequestKind;
use crate::protocol::{Fetch, stock};
use crate::stock::health::{Connected, Health, MonitoredServer};

/// Keeps a line within memcached's read buffer of 16 KiB.
const MAX_FOLDED: usize = 12 << 10;
/// Answered keys are cleared away once they take this much.
const MAX_SPENT: usize = 64 << 10;
/// The room that is kept while nothing is owed.
const MAX_IDLE: usize = 128 << 10;
const MARK_WORDS: usize = 64;
/// A server is behind when it has answered none of this many writes. With one, it would sit idle while its
/// reply is on the way.
const BEHIND: u32 = 2;
/// With this many replies owed, the next is due in a small part of a round trip.
const GATHER_FROM: usize = 4;

#[derive(Clone, Copy)]
pub enum Owed {
    /// A `VALUE` block, or nothing.
    Key {
        id: u32,
        length: u8,
    },
    End,
    Reply {
        id: u32,
    },
}

pub struct Fold {
    pub server: Arc<MonitoredServer>,
    pub health: Health,
    pub connected: Option<Connected>,
    /// In the order sent.
    owed: VecDeque<Owed>,
    /// Each key after a space. Those before `answered` are done with, and those from `sent` on are waiting.
    keys: Vec<u8>,
    answered: usize,
    sent: usize,
    waiting: Vec<Owed>,
    fetch: Fetch,
    /// A bit for each waiting client and key. Two may share one, which only ends a fold early.
    marks: [u64; MARK_WORDS],
    unanswered_writes: u32,
}

#[inline]
fn mark(request: &Request) -> (usize, u64) {
    let mixed =
        (request.hash.0 ^ u64::from(request.client) << 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((mixed >> 58) as usize, 1 << (mixed >> 52 & 63))
}

impl Fold {
    pub fn new(server: Arc<MonitoredServer>, health: Health) -> Self {
        Self {
            server,
            health,
            connected: None,
            owed: VecDeque::new(),
            keys: Vec::new(),
            answered: 0,
            sent: 0,
            waiting: Vec::new(),
            fetch: Fetch::default(),
            marks: [0; MARK_WORDS],
            unanswered_writes: 0,
        }
    }

    /// Returns a length that `out` must be written up to for the request to have run.
    #[inline]
    pub fn push(&mut self, id: u32, request: &Request, out: &mut Output) -> usize {
        let (word, bit) = mark(request);
        if request.kind != RequestKind::Command
            && let Ok((fetch, key)) = request.kind.read_fetch(&request.small)
        {
            if fetch != self.fetch || self.keys.len() - self.sent > MAX_FOLDED {
                self.seal(out);
                self.fetch = fetch;
            }
            self.keys.push(b' ');
            self.keys.extend_from_slice(key);
            self.waiting.push(Owed::Key {
                id,
                length: key.len() as u8,
            });
            self.marks[word] |= bit;
            // memcached takes a long line only from `get` and `gets`.
            if fetch.touch.is_none() {
                return out.len() + 1;
            }
            self.seal(out);
            return out.len();
        }
        if self.marks[word] & bit != 0 {
            self.seal(out);
        }
        if self.can_send(&request.small) {
            request.push_payload(out);
        } else {
            out.push(stock::PLACEHOLDER);
        }
        self.owed.push_back(Owed::Reply { id });
        out.len()
    }

    /// Whether what there is to write may as well wait for the server's next reply, and go in one write with
    /// what comes meanwhile.
    #[inline]
    pub fn can_gather(&self) -> bool {
        self.unanswered_writes >= BEHIND && self.owed.len() >= GATHER_FROM
    }

    /// Completes `out`, which is about to be written.
    #[inline]
    pub fn end_batch(&mut self, out: &mut Output) {
        self.seal(out);
        self.unanswered_writes = self.unanswered_writes.saturating_add(1);
    }

    #[inline]
    fn can_send(&mut self, request: &[u8]) -> bool {
        self.connected
            .as_mut()
            .is_none_or(|connected| connected.can_take(request))
    }

    /// Sends the waiting gets.
    #[inline]
    fn seal(&mut self, out: &mut Output) {
        if self.waiting.is_empty() {
            return;
        }
        if self.fetch.touch.is_none() || self.can_send(b"gat") {
            stock::write_fetch(self.fetch, &self.keys[self.sent..], out.tail());
        } else {
            out.push(stock::PLACEHOLDER);
        }
        self.owed.extend(self.waiting.drain(..));
        self.owed.push_back(Owed::End);
        (self.sent, self.marks) = (self.keys.len(), [0; MARK_WORDS]);
    }

    /// Takes what is owed next.
    #[inline]
    pub fn next(&mut self) -> Option<Owed> {
        let owed = self.owed.pop_front()?;
        self.unanswered_writes = 0;
        if let Owed::Key { length, .. } = owed {
            self.answered += 1 + usize::from(length);
        }
        Some(owed)
    }

    /// How many keys of the get being answered come before `key`, if it has that key still to come.
    #[inline]
    pub fn place_of(&self, key: &[u8]) -> Option<usize> {
        let mut end = self.answered;
        let mut keys = self.owed.iter().map_while(|owed| {
            let Owed::Key { length, .. } = *owed else {
                return None;
            };
            end += 1 + usize::from(length);
            Some(&self.keys[end - usize::from(length)..end])
        });
        keys.position(|asked| asked == key)
    }

    pub fn drop_answered_keys(&mut self) {
        if self.answered == self.keys.len() || self.answered > MAX_SPENT.max(self.keys.len() / 2) {
            self.keys.drain(..self.answered);
            (self.sent, self.answered) = (self.sent - self.answered, 0);
        }
    }

    pub fn memory(&self) -> usize {
        (self.owed.capacity() + self.waiting.capacity()) * size_of::<Owed>() + self.keys.capacity()
    }

    /// Gives up the room that a burst needed, once that is over.
    pub fn shrink(&mut self) {
        if self.keys.is_empty() && self.owed.is_empty() && self.memory() > MAX_IDLE {
            (self.keys, self.owed) = Default::default();
        }
    }

    /// For a new connection.
    pub fn reset(&mut self) {
        *self = Self::new(self.server.clone(), self.health);
    }
}
