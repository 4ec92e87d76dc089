//! A link's requests that wait for an old server during an import. They are set aside, so that they
//! hold up no other request, but for the later ones of the same client and key.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Wake, Waker};

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use parking_lot::Mutex;

use super::frames::run_request;
use super::refusals::ClientAndKey;
use super::windows::{ClientAndServer, ServerWindows};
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
    /// How many of the first requests have a place in `window`. If several do, they are all relayed.
    started: usize,
    window: ClientAndServer,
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
    windows: ServerWindows<ClientAndKey>,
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

    /// The request takes its first step at an [`Self::advance`], once it has a place in its window.
    #[cold]
    pub fn park(
        &mut self,
        batch: &mut Batch<'_>,
        header: &RequestHeader,
        payload: &[u8],
        link: &Waker,
    ) -> Result<(), Malformed> {
        let key = ClientAndKey::of(header);
        let queue = match self.queues.entry(key) {
            Entry::Occupied(queue) => {
                self.added.push(key);
                queue.into_mut()
            }
            Entry::Vacant(place) => {
                let window = window_of(batch, header, payload)?;
                self.windows.wait(window, key);
                let ready = self.ready.clone();
                let link = link.clone();
                place.insert(KeyQueue {
                    requests: VecDeque::with_capacity(1),
                    started: 0,
                    window,
                    waker: Arc::new(QueueWaker { key, ready, link }).into(),
                })
            }
        };
        queue.requests.push_back(ParkedRequest {
            header: *header,
            payload: payload.into(),
            progress: ImportedRequest::default(),
            is_relayed_read: false,
        });
        self.memory += payload.len() + REQUEST_OVERHEAD;
        Ok(())
    }

    /// Takes each queue that is ready as far as it can go. `answer` is given its requests in order,
    /// and returns whether the request has ended. A queue begins only if `may_begin`.
    #[cold]
    pub fn advance(
        &mut self,
        importer: &Arc<Importer>,
        batch: &mut Batch<'_>,
        may_begin: bool,
        mut answer: impl FnMut(&mut Batch<'_>, &mut ParkedRequest, &Waker) -> Result<bool, Malformed>,
    ) -> Result<(), Malformed> {
        let mut keys = std::mem::take(&mut *self.ready.lock());
        keys.append(&mut self.added);
        loop {
            for key in keys {
                let Some(queue) = self.queues.get_mut(&key).filter(|queue| queue.started > 0)
                else {
                    continue;
                };
                while let Some(first) = queue.requests.front_mut()
                    && answer(batch, first, &queue.waker)?
                {
                    self.memory -= first.payload.len() + REQUEST_OVERHEAD;
                    queue.requests.pop_front();
                    // A request that has not started takes over the place of the one before it.
                    if queue.started > 1 || queue.requests.is_empty() {
                        queue.started -= 1;
                        self.windows.release(queue.window);
                    }
                }
                if queue.requests.is_empty() {
                    self.queues.remove(&key);
                } else if may_begin {
                    queue.relay_followers(importer, batch, &mut self.windows)?;
                }
            }
            if !may_begin && !self.is_empty() {
                return Ok(());
            }
            keys = self.windows.admit_waiting();
            if keys.is_empty() {
                break;
            }
            for key in &keys {
                let queue = self.queues.get_mut(key);
                queue.expect("a queue that waits cannot end").started = 1;
            }
        }
        if self.is_empty() {
            self.queues.shrink_to(MAX_IDLE_CAPACITY);
        }
        Ok(())
    }
}

fn window_of(
    batch: &mut Batch<'_>,
    header: &RequestHeader,
    payload: &[u8],
) -> Result<ClientAndServer, Malformed> {
    let mut server = 0;
    let look_up = |batch: &mut Batch<'_>, request: KeyRequest<'_>, _: &mut Output| {
        let old_pool = batch.import().old_pool();
        server = old_pool.map_or(0, |old_pool| old_pool.server_of(request.key()));
        Err(Refused::Importing)
    };
    let _ = run_request(batch, header, payload, &mut Output::default(), look_up)?;
    let client = header.client;
    Ok(ClientAndServer { client, server })
}

impl KeyQueue {
    /// The old server keeps the order of relayed requests, so they need not each wait for the one
    /// before. But a request that changes the item must not follow one that may yet be refused.
    fn relay_followers(
        &mut self,
        importer: &Arc<Importer>,
        batch: &mut Batch<'_>,
        windows: &mut ServerWindows<ClientAndKey>,
    ) -> Result<(), Malformed> {
        if !self.requests[0].progress.is_relayed() {
            return Ok(());
        }
        while self.started < self.requests.len() && windows.try_take(self.window) {
            let follows_read = self.requests[self.started - 1].is_relayed_read;
            let next = &mut self.requests[self.started];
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
                windows.release(self.window);
                break;
            }
            self.started += 1;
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
