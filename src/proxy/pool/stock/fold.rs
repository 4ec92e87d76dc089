//! Writes requests for a stock server, and folds many gets into one.
//!
//! memcached answers each `get` with a write of its own. So a turn's gets, from all clients, wait
//! here and leave as one multi-get. Other commands go ahead of them, unless that would put a
//! client's command before its own earlier get of the same key.

use super::demux::{Demux, OwedKey};
use crate::net::buffer::Output;
use crate::protocol::link::RequestKind;
use crate::protocol::{Fetch, stock};
use crate::proxy::ids::AttemptId;
use crate::proxy::request::Request;
use crate::stock::Connected;

/// Keeps a line within memcached's read buffer of 16 KiB.
const MAX_FOLDED_KEY_BYTES: usize = 12 << 10;
const FILTER_WORDS: usize = 64;

/// The multi-get that is being put together for one connection.
pub struct Fold {
    /// Knows which commands the server can take. `None` while the link is not up.
    server: Option<Connected>,
    /// The gets that wait. The demux has their keys.
    waiting: Vec<OwedKey>,
    /// What kind of get they all are.
    fetch: Fetch,
    /// A bit for the client and key of each waiting get. Two may share a bit, which only ends a
    /// fold early.
    filter: [u64; FILTER_WORDS],
}

/// The word and the bit for a request's client and key.
#[inline]
fn filter_position(request: &Request) -> (usize, u64) {
    let client = u64::from(u32::from(request.client));
    let mixed = (request.hash.0 ^ client << 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((mixed >> 58) as usize, 1 << (mixed >> 52 & 63))
}

impl Fold {
    pub fn new(server: Option<Connected>) -> Self {
        Self {
            server,
            waiting: Vec::new(),
            fetch: Fetch::default(),
            filter: [0; FILTER_WORDS],
        }
    }

    /// Queues an attempt, and returns an offset in `output`. Until that many bytes are sent, the
    /// backend cannot have run the attempt.
    #[inline]
    pub fn push(
        &mut self,
        attempt: AttemptId,
        request: &Request,
        demux: &mut Demux,
        output: &mut Output,
    ) -> usize {
        let (word, bit) = filter_position(request);
        if request.kind != RequestKind::Command
            && let Ok((fetch, key)) = request.kind.read_fetch(request.payload.copied())
        {
            if fetch != self.fetch || demux.unsent_keys().len() > MAX_FOLDED_KEY_BYTES {
                self.write_gets(demux, output);
                self.fetch = fetch;
            }
            self.waiting.push(demux.add_key(attempt, key));
            self.filter[word] |= bit;
            if fetch.touch.is_none() {
                // The line will start somewhere after what `output` has now.
                return output.len() + 1;
            }
            // A `gat` is never folded, because memcached takes a long line only from `get` and
            // `gets`.
            self.write_gets(demux, output);
            return output.len();
        }
        if self.filter[word] & bit != 0 {
            self.write_gets(demux, output);
        }
        if self.can_send(request.payload.copied()) {
            request.payload.write_to(output);
        } else {
            output.push(stock::PLACEHOLDER);
        }
        demux.expect_reply(attempt, request);
        output.len()
    }

    /// Writes the waiting gets as one line.
    #[inline]
    pub fn write_gets(&mut self, demux: &mut Demux, output: &mut Output) {
        if self.waiting.is_empty() {
            return;
        }
        if self.fetch.touch.is_none() || self.can_send(b"gat") {
            stock::write_fetch(self.fetch, demux.unsent_keys(), output.tail());
        } else {
            output.push(stock::PLACEHOLDER);
        }
        demux.expect_values(self.waiting.drain(..));
        self.filter = [0; FILTER_WORDS];
    }

    /// Whether the server knows the command that starts so.
    #[inline]
    fn can_send(&mut self, start: &[u8]) -> bool {
        self.server
            .as_mut()
            .is_none_or(|server| server.can_take(start))
    }

    pub fn memory(&self) -> usize {
        self.waiting.capacity() * size_of::<OwedKey>()
    }
}
