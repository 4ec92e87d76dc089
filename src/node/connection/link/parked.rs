//! A link's requests that wait for an old server during an import. They are set aside, so that they
//! hold up no other request, but for the later ones of the same client and key.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Wake, Waker};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::frames::run_request;
use super::refusals::ClientAndKey;
use crate::net::buffer::Output;
use crate::node::command::{Batch, KeyRequest, Refused, RequestResult};
use crate::node::import::{ImportedRequest, Importer};
use crate::protocol::Effect;
use crate::protocol::link::{Malformed, RequestHeader};

/// About what a parked request takes besides its payload, with its share of the old server's
/// connection.
const REQUEST_OVERHEAD: usize = 512;
const MAX_IDLE_CAPACITY: usize = 1024;

pub struct ParkedRequest {
    header: RequestHeader,
    payload: Box<[u8]>,
    progress: ImportedRequest,
    /// It was relayed, and changes nothing. Such a request may yet be refused.
    is_relayed_read: bool,
}

/// The requests of one client and key, in the order sent. Only the first may run.
pub struct KeyQueue {
    requests: VecDeque<ParkedRequest>,
    /// How many of the first requests have been relayed.
    relayed: usize,
    /// Makes this queue ready.
    waker: Waker,
}

#[derive(Default)]
pub struct ParkedRequests {
    queues: HashMap<ClientAndKey, KeyQueue>,
    /// The queues that may be able to go on. Other threads add to this.
    ready: Arc<Mutex<Vec<ClientAndKey>>>,
    /// The queues that this turn has added to.
    added: Vec<ClientAndKey>,
    memory: usize,
}

struct QueueWaker {
    key: ClientAndKey,
    ready: Arc<Mutex<Vec<ClientAndKey>>>,
    link: Waker,
}

impl Wake for QueueWaker {
    fn wake(self: Arc<Self>) {
        let mut ready = self.ready.lock();
        ready.push(self.key);
        // The link has been woken for any earlier ones.
        if ready.len() == 1 {
            self.link.wake_by_ref();
        }
    }
}

impl ParkedRequests {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    /// An estimate.
    #[inline]
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Whether running the request would overtake a parked one.
    #[inline]
    pub fn is_ahead_of(&self, request: &RequestHeader) -> bool {
        !self.is_empty() && self.queues.contains_key(&ClientAndKey::of(request))
    }

    /// The request takes its first step at the next [`Self::advance`].
    #[cold]
    pub fn park(&mut self, header: &RequestHeader, payload: &[u8], link: &Waker) {
        let key = ClientAndKey::of(header);
        let queue = self.queues.entry(key).or_insert_with(|| {
            let ready = self.ready.clone();
            let link = link.clone();
            KeyQueue {
                requests: VecDeque::with_capacity(1),
                relayed: 0,
                waker: Arc::new(QueueWaker { key, ready, link }).into(),
            }
        });
        queue.requests.push_back(ParkedRequest {
            header: *header,
            payload: payload.into(),
            progress: ImportedRequest::default(),
            is_relayed_read: false,
        });
        self.memory += payload.len() + REQUEST_OVERHEAD;
        self.added.push(key);
    }

    /// Takes each queue that is ready as far as it can go. `answer` is given its requests in order,
    /// and returns whether the request has ended.
    #[cold]
    pub fn advance(
        &mut self,
        importer: &Arc<Importer>,
        batch: &mut Batch<'_>,
        mut answer: impl FnMut(&mut Batch<'_>, &mut ParkedRequest, &Waker) -> Result<bool, Malformed>,
    ) -> Result<(), Malformed> {
        let mut keys = std::mem::take(&mut *self.ready.lock());
        keys.append(&mut self.added);
        for key in keys {
            let Some(queue) = self.queues.get_mut(&key) else {
                continue;
            };
            while let Some(first) = queue.requests.front_mut()
                && answer(batch, first, &queue.waker)?
            {
                self.memory -= first.payload.len() + REQUEST_OVERHEAD;
                queue.requests.pop_front();
                queue.relayed = queue.relayed.saturating_sub(1);
            }
            if queue.requests.is_empty() {
                self.queues.remove(&key);
            } else {
                queue.relay_followers(importer, batch)?;
            }
        }
        if self.is_empty() {
            self.queues.shrink_to(MAX_IDLE_CAPACITY);
        }
        Ok(())
    }
}

impl KeyQueue {
    /// The old server keeps the order of relayed requests, so they need not each wait for the one
    /// before. But a request that changes the item must not follow one that may yet be refused.
    fn relay_followers(
        &mut self,
        importer: &Arc<Importer>,
        batch: &mut Batch<'_>,
    ) -> Result<(), Malformed> {
        if !self.requests[0].progress.is_relayed() {
            return Ok(());
        }
        self.relayed = self.relayed.max(1);
        while self.relayed < self.requests.len() {
            let follows_read = self.requests[self.relayed - 1].is_relayed_read;
            let next = &mut self.requests[self.relayed];
            let relay = |batch: &mut Batch<'_>, request: KeyRequest<'_>, _: &mut Output| {
                let is_read = request.effect() == Effect::Read;
                if is_read || !follows_read {
                    next.is_relayed_read =
                        next.progress.try_relay(importer, batch, request) && is_read;
                }
                Err(Refused::Importing)
            };
            let unused = &mut Output::default();
            let _ = run_request(batch, &next.header, &next.payload, unused, relay)?;
            if !next.progress.is_relayed() {
                break;
            }
            self.relayed += 1;
        }
        Ok(())
    }
}

impl ParkedRequest {
    pub fn header(&self) -> RequestHeader {
        self.header
    }

    /// As [`ImportedRequest::advance`].
    pub fn advance(
        &mut self,
        importer: &Arc<Importer>,
        batch: &mut Batch<'_>,
        waker: &Waker,
        out: &mut Output,
    ) -> Result<RequestResult, Malformed> {
        run_request(
            batch,
            &self.header,
            &self.payload,
            out,
            |batch, request, out| {
                let result = self.progress.advance(importer, batch, request, waker, out);
                self.is_relayed_read =
                    self.progress.is_relayed() && request.effect() == Effect::Read;
                result
            },
        )
    }
}
