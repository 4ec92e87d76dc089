//! One worker's requests and attempts.

use std::ops::{Index, IndexMut};

use slab::Slab;

use super::attempt::{Attempt, AttemptPurpose, EndedAttempt, RequestSerial};
use super::reply::ReplyFormat;
use super::{NewRequest, Request, RequestStage};
use crate::net::buffer::Pinned;
use crate::proxy::ids::{AttemptId, ClientId, LinkId, PoolId, RequestId};
use crate::runtime::clock::Moment;

/// A table of up to this many entries is never made smaller.
const MIN_ENTRIES: usize = 2048;
/// A larger table is made smaller once it has been mostly unused at this many reviews in a row.
const REVIEWS_BEFORE_SHRINKING: u32 = 40;
/// The unused capacity that all payloads' buffers together may keep.
const MAX_SPARE_CAPACITY: usize = 8 << 20;
/// A buffer with no more unused capacity than this is left alone.
const NEGLIGIBLE_CAPACITY: usize = 64;

#[derive(Default)]
pub struct Requests {
    /// Not a `Slab`, which would drop a free entry's buffer, so that each request would allocate.
    entries: Vec<Request>,
    free: Vec<RequestId>,
    last_serial: RequestSerial,
    attempts: Slab<Attempt>,
    sparse_reviews: u32,
}

impl Requests {
    /// The memory that one request in flight takes in the tables.
    pub const ENTRY_SIZE: usize = size_of::<Request>() + size_of::<Attempt>();

    /// Adds a held request with an empty payload.
    #[inline]
    pub fn insert(&mut self, client: ClientId, new: NewRequest, now: Moment) -> RequestId {
        let id = self.free.pop().unwrap_or_else(|| {
            self.entries.push(Request::default());
            RequestId::new(self.entries.len() - 1)
        });
        self.last_serial = self.last_serial.next();
        self.entries[id.index()].start(self.last_serial, client, new, now);
        id
    }

    /// Removes a request, and abandons its attempts.
    #[inline]
    pub fn remove(&mut self, id: RequestId) {
        self[id].free();
        self.free.push(id);
    }

    /// Starts an attempt. `write` queues it on the link, and returns its [`Attempt::frame_end`].
    #[inline]
    pub fn start_attempt(
        &mut self,
        id: RequestId,
        link: LinkId,
        purpose: AttemptPurpose,
        write: impl FnOnce(AttemptId, &Request) -> u64,
    ) {
        let request = &mut self.entries[id.index()];
        debug_assert!(request.is_unfinished());
        let entry = self.attempts.vacant_entry();
        let attempt = AttemptId::new(entry.key());
        entry.insert(Attempt {
            request: id,
            serial: request.serial,
            link,
            frame_end: write(attempt, request),
            purpose,
            must_refetch: false,
        });
        request.note_attempt(attempt, purpose);
    }

    /// Starts an attempt that no client waits for. `write` is as for [`Self::start_attempt`].
    pub fn start_own_attempt(
        &mut self,
        link: LinkId,
        purpose: AttemptPurpose,
        write: impl FnOnce(AttemptId) -> u64,
    ) {
        let entry = self.attempts.vacant_entry();
        let frame_end = write(AttemptId::new(entry.key()));
        entry.insert(Attempt {
            request: RequestId::default(),
            serial: RequestSerial::NONE,
            link,
            frame_end,
            purpose,
            must_refetch: false,
        });
    }

    /// Has the reply to a request's attempt dropped. The caller must then finish, hold or defer the
    /// request.
    pub fn abandon_attempt(&mut self, id: RequestId) {
        if let RequestStage::Sent(attempt) = self[id].stage {
            self.attempt_mut(attempt).serial = RequestSerial::NONE;
        }
    }

    /// Abandons the hedges of the reads that are in flight on `link`.
    #[cold]
    pub fn abandon_hedges_for(&mut self, link: LinkId) {
        let is_for_link = |hedge: &Attempt| {
            let request = self.entries.get(hedge.request.index());
            request.is_some_and(|request| match request.stage {
                RequestStage::Sent(first) => {
                    request.awaits(hedge) && self.attempt(first).link == link
                }
                _ => false,
            })
        };
        let hedges = self.attempts.iter();
        let hedges: Vec<usize> = hedges
            .filter(|(_, attempt)| attempt.purpose == AttemptPurpose::Hedge && is_for_link(attempt))
            .map(|(index, _)| index)
            .collect();
        for index in hedges {
            let hedge = &mut self.attempts[index];
            hedge.serial = RequestSerial::NONE;
            self.entries[hedge.request.index()].retry.is_hedged = false;
        }
    }

    /// Ends an attempt that `link` has answered, or never will. `None` if the link has no such
    /// attempt. Unless the attempt was abandoned or a probe, the caller must then finish, hold or
    /// defer its request.
    #[inline]
    pub fn end_attempt(&mut self, id: AttemptId, link: LinkId) -> Option<EndedAttempt> {
        if self.attempts.get(id.index())?.link != link {
            return None;
        }
        let attempt = self.attempts.remove(id.index());
        let is_awaited = self
            .entries
            .get(attempt.request.index())
            .is_some_and(|request| request.awaits(&attempt));
        Some(EndedAttempt {
            attempt,
            request: is_awaited.then_some(attempt.request),
        })
    }

    /// The attempt of a request that is [`RequestStage::Sent`].
    pub fn attempt(&self, id: AttemptId) -> &Attempt {
        &self.attempts[id.index()]
    }

    pub fn attempt_mut(&mut self, id: AttemptId) -> &mut Attempt {
        &mut self.attempts[id.index()]
    }

    /// Every attempt that `link` has yet to answer, abandoned or not.
    pub fn attempts_on(&self, link: LinkId) -> Vec<AttemptId> {
        self.attempts
            .iter()
            .filter(|(_, attempt)| attempt.link == link)
            .map(|(index, _)| AttemptId::new(index))
            .collect()
    }

    /// The requests that are in flight, each with its attempt.
    pub fn sent(&self) -> impl Iterator<Item = (RequestId, &Request, &Attempt)> {
        let entries = self.entries.iter().enumerate();
        entries.filter_map(|(index, request)| match request.stage {
            RequestStage::Sent(id) => Some((RequestId::new(index), request, self.attempt(id))),
            _ => None,
        })
    }

    pub fn sent_mut(&mut self) -> impl Iterator<Item = (&mut Request, &Attempt)> {
        let attempts = &self.attempts;
        let entries = self.entries.iter_mut();
        entries.filter_map(|request| match request.stage {
            RequestStage::Sent(id) => Some((request, &attempts[id.index()])),
            _ => None,
        })
    }

    /// The request `first`, and those that its client sent after it.
    pub fn starting_at(
        &self,
        first: Option<RequestId>,
    ) -> impl Iterator<Item = (RequestId, &Request)> {
        std::iter::successors(first, |id| self[*id].next).map(|id| (id, &self[id]))
    }

    /// The requests that were read in the turn that began at `turn`.
    pub fn started_at(&mut self, turn: Moment) -> impl Iterator<Item = &mut Request> {
        self.entries
            .iter_mut()
            .filter(move |request| request.started == turn)
    }

    pub fn any_in_pool(&self, pool: PoolId) -> bool {
        self.entries.iter().any(|request| {
            request.pool == pool
                && request.stage != RequestStage::Free
                && request.format != ReplyFormat::Local
        })
    }

    /// How many requests are under way, or how many attempts if abandoned ones make that more.
    pub fn under_way(&self) -> usize {
        self.len().max(self.attempts.len())
    }

    /// How many requests there have ever been.
    pub fn started(&self) -> u64 {
        self.last_serial.count()
    }

    fn len(&self) -> usize {
        self.entries.len() - self.free.len()
    }

    pub fn unpin(&mut self, pinned: &Pinned) {
        for request in &mut self.entries {
            request.payload.unpin(pinned);
        }
    }

    /// Whether further reviews would make the tables smaller.
    pub fn is_oversized(&self) -> bool {
        let is_sparse = |used: usize, size: usize| size > MIN_ENTRIES && used < size / 4;
        is_sparse(self.len(), self.entries.len())
            || is_sparse(self.under_way(), self.attempts.capacity())
    }

    /// Frees memory that is not being used. Returns how much the tables still hold beyond what
    /// clients are charged for.
    pub fn review(&mut self) -> usize {
        if self.is_oversized() {
            self.sparse_reviews += 1;
        } else {
            self.sparse_reviews = 0;
        }
        if self.sparse_reviews >= REVIEWS_BEFORE_SHRINKING {
            self.sparse_reviews = 0;
            self.shrink_tables();
        }
        let uncharged_attempts = self.attempts.capacity().saturating_sub(self.len());
        self.limit_spare_capacity()
            + self.free.len() * size_of::<Request>()
            + self.free.capacity() * size_of::<RequestId>()
            + uncharged_attempts * size_of::<Attempt>()
    }

    /// Returns the unused capacity that payloads keep.
    fn limit_spare_capacity(&mut self) -> usize {
        let mut spare = 0;
        for Request { payload, .. } in &mut self.entries {
            if spare > MAX_SPARE_CAPACITY && payload.spare_capacity() > NEGLIGIBLE_CAPACITY {
                payload.shrink();
            }
            spare += payload.spare_capacity();
        }
        spare
    }

    /// Drops the free entries at the end of each table. Low ids are then given out first, so that
    /// more entries can be dropped next time.
    fn shrink_tables(&mut self) {
        self.free.sort_unstable();
        while let Some(last) = self.free.last()
            && last.index() + 1 == self.entries.len()
        {
            self.free.pop();
            self.entries.pop();
        }
        self.free.reverse();
        self.entries.shrink_to_fit();
        self.free.shrink_to_fit();
        self.attempts.shrink_to_fit();
    }
}

impl Index<RequestId> for Requests {
    type Output = Request;

    #[inline]
    fn index(&self, id: RequestId) -> &Request {
        &self.entries[id.index()]
    }
}

impl IndexMut<RequestId> for Requests {
    #[inline]
    fn index_mut(&mut self, id: RequestId) -> &mut Request {
        &mut self.entries[id.index()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn insert(requests: &mut Requests) -> RequestId {
        requests.insert(ClientId::new(0), NewRequest::default(), Moment(0))
    }

    fn send(requests: &mut Requests, id: RequestId, link: LinkId) -> AttemptId {
        let mut started = None;
        requests.start_attempt(id, link, AttemptPurpose::Request, |attempt, _| {
            started = Some(attempt);
            0
        });
        started.unwrap()
    }

    #[test]
    fn requests_and_attempts_stay_small() {
        assert!(size_of::<Request>() <= 168, "{}", size_of::<Request>());
        assert!(size_of::<Attempt>() <= 40, "{}", size_of::<Attempt>());
    }

    #[test]
    fn a_late_reply_does_not_reach_the_next_request_with_the_same_id() {
        let mut requests = Requests::default();
        let link = LinkId::new(0);
        let old = insert(&mut requests);
        let late = send(&mut requests, old, link);
        requests.remove(old);
        let new = insert(&mut requests);
        let timely = send(&mut requests, new, link);
        assert_eq!(new, old);
        assert_eq!(requests.end_attempt(late, link).unwrap().request, None);
        let ended = requests.end_attempt(timely, link).unwrap();
        assert_eq!(ended.request, Some(new));
    }

    #[test]
    fn finishing_a_request_abandons_its_other_attempts() {
        let mut requests = Requests::default();
        let [near, far] = [0, 1].map(LinkId::new);
        let id = insert(&mut requests);
        let first = send(&mut requests, id, near);
        let second = send(&mut requests, id, far);
        assert_eq!(requests.end_attempt(first, near).unwrap().request, Some(id));
        requests[id].finish();
        assert_eq!(requests.end_attempt(second, far).unwrap().request, None);
    }

    #[test]
    fn only_its_own_link_ends_an_attempt_and_only_once() {
        let mut requests = Requests::default();
        let [own, other] = [0, 1].map(LinkId::new);
        let id = insert(&mut requests);
        let attempt = send(&mut requests, id, own);
        assert!(requests.end_attempt(attempt, other).is_none());
        assert!(requests.end_attempt(attempt, own).is_some());
        assert!(requests.end_attempt(attempt, own).is_none());
    }

    #[test]
    fn an_abandoned_attempt_outlives_the_shrinking_of_the_tables() {
        let mut requests = Requests::default();
        let link = LinkId::new(0);
        let ids: Vec<_> = (0..2 * MIN_ENTRIES)
            .map(|_| insert(&mut requests))
            .collect();
        let late = send(&mut requests, ids[ids.len() - 1], link);
        for id in ids {
            requests.remove(id);
        }
        for _ in 0..REVIEWS_BEFORE_SHRINKING {
            requests.review();
        }
        assert!(requests.entries.is_empty() && !requests.is_oversized());
        assert_eq!(requests.under_way(), 1);
        assert_eq!(requests.end_attempt(late, link).unwrap().request, None);
    }
}
