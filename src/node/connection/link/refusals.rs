//! What a link remembers about the requests that it has refused.
//!
//! **Order.** A request must not overtake a refused one of the same client and key. The proxy may
//! have sent it before hearing of the refusal, so it is refused too. Once the proxy has heard, it
//! says so, and keeps the order itself.
//!
//! **Delay.** A proxy of release 0.1.0 sends a refused write again whole, as soon as it hears of
//! the refusal. So the refusal of a large write is kept back while its bucket's backlog is full.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hashbrown::HashMap;

use super::frames::push_empty_reply;
use crate::net::buffer::Output;
use crate::node::command::{Batch, CommandRunner};
use crate::node::stream::REPLY_TIMEOUT;
use crate::placement::KeyHash;
use crate::protocol::link::{Malformed, ReplyStatus, RequestHeader};
use crate::runtime::clock::{self, Moment};

/// How often delayed refusals are looked at.
pub const DELAY_CHECK_INTERVAL: Duration = Duration::from_millis(5);
/// The refusal of a smaller write is never delayed.
const MIN_DELAYED_LENGTH: usize = 1 << 10;
/// A proxy reports refusals as soon as it reads them, so this many unseen means that it is broken.
const MAX_UNSEEN: usize = 1 << 20;

/// One of the proxy's clients, and the hash of a key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientAndKey {
    client: u32,
    hash: u64,
}

impl ClientAndKey {
    #[inline]
    pub fn of(request: &RequestHeader) -> Self {
        Self {
            client: request.client,
            hash: request.hash,
        }
    }
}

/// The refusals that are kept back for one client and key.
struct DelayedRefusals {
    since: Moment,
    request_ids: Vec<u32>,
}

/// When the proxy is to hear of a refusal.
#[derive(PartialEq, Eq)]
pub enum RefusalTiming {
    Now,
    /// From [`LinkRefusals::release_delayed`].
    Delayed,
}

#[derive(Default)]
pub struct LinkRefusals {
    /// How many refusals the proxy has yet to see, whether they are sent or delayed.
    unseen: HashMap<ClientAndKey, u32>,
    /// The unseen refusals that were sent, in the order sent, which is how the proxy counts them.
    sent: VecDeque<ClientAndKey>,
    /// How many refusals the proxy last said that it has seen. The count wraps around.
    seen: u32,
    delayed: BTreeMap<ClientAndKey, DelayedRefusals>,
    delayed_count: usize,
    delays_checked_at: Moment,
}

impl LinkRefusals {
    /// Whether running the request would overtake a refused one.
    #[inline]
    pub fn is_behind(&self, request: &RequestHeader) -> bool {
        !self.unseen.is_empty() && self.unseen.contains_key(&ClientAndKey::of(request))
    }

    #[inline]
    pub fn has_delayed(&self) -> bool {
        !self.delayed.is_empty()
    }

    #[inline]
    pub fn is_over_limit(&self) -> bool {
        self.sent.len() + self.delayed_count > MAX_UNSEEN
    }

    /// An estimate.
    #[inline]
    pub fn memory(&self) -> usize {
        let entries = self.sent.capacity() + self.unseen.capacity() + self.delayed_count;
        entries * size_of::<RequestHeader>()
    }

    #[cold]
    pub fn add(
        &mut self,
        request: &RequestHeader,
        status: ReplyStatus,
        batch: &Batch<'_>,
    ) -> RefusalTiming {
        let key = ClientAndKey::of(request);
        *self.unseen.entry(key).or_default() += 1;

        // A proxy of release 0.1.0 sends a refused write again at once, value and all. Later ones
        // first ask with a small probe, and say so by setting `RequestHeader::WILL_PROBE` in
        // `allowance`.
        let is_repeated_whole =
            request.allowance == 0 && request.length as usize >= MIN_DELAYED_LENGTH;
        let is_delayed = match status {
            ReplyStatus::Behind => self.delayed.contains_key(&key),
            ReplyStatus::Unavailable => {
                is_repeated_whole && batch.runner().is_backlogged(KeyHash(key.hash), batch.now())
            }
            _ => false,
        };
        if !is_delayed {
            self.sent.push_back(key);
            return RefusalTiming::Now;
        }
        let delayed = self.delayed.entry(key).or_insert(DelayedRefusals {
            since: batch.now(),
            request_ids: Vec::new(),
        });
        delayed.request_ids.push(request.id);
        self.delayed_count += 1;
        RefusalTiming::Delayed
    }

    /// The proxy has seen this many refusals on this connection in all.
    pub fn note_seen(&mut self, seen: u32) -> Result<(), Malformed> {
        let newly_seen = seen.wrapping_sub(self.seen);
        self.seen = seen;
        for _ in 0..newly_seen {
            let key = self.sent.pop_front().ok_or(Malformed)?;
            match self.unseen.get_mut(&key) {
                Some(count) if *count > 1 => *count -= 1,
                _ => {
                    self.unseen.remove(&key);
                }
            }
        }
        Ok(())
    }

    /// Appends the delayed refusals whose backlog has cleared, or that have waited long enough.
    #[cold]
    pub fn release_delayed(&mut self, runner: &CommandRunner, out: &mut Output) {
        let now = clock::now();
        if now - self.delays_checked_at < DELAY_CHECK_INTERVAL {
            return;
        }
        self.delays_checked_at = now;
        let due = self.delayed.extract_if(.., |key, delayed| {
            now - delayed.since >= REPLY_TIMEOUT || !runner.is_backlogged(KeyHash(key.hash), now)
        });
        for (key, delayed) in due {
            for id in delayed.request_ids {
                push_empty_reply(out, id, ReplyStatus::Unavailable);
                self.sent.push_back(key);
                self.delayed_count -= 1;
            }
        }
    }
}
