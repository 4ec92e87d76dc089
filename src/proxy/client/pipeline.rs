//! A client's requests in the order sent, from when they are read until their replies are in the
//! output. Each counts against the client's window for that long.

use super::context::ClientContext;
use super::window::Window;
use crate::protocol::Effect;
use crate::protocol::link::ReplyStatus;
use crate::proxy::ids::{ClientId, RequestId};
use crate::proxy::request::{NewRequest, RequestFailure, Requests};
use crate::proxy::router::RouteGeneration;
use crate::runtime::clock::Moment;

/// An allowance leaves this much for the line that comes with a value.
const LINE_ALLOWANCE: u32 = 512;

pub struct Pipeline {
    client: ClientId,
    /// The ends of a list that [`Request::next`](crate::proxy::request::Request::next) links.
    first: Option<RequestId>,
    last: Option<RequestId>,
    window: Window,
    sending: SendState,
}

/// Whether a client's new requests can be sent at once, and what its held ones wait for.
#[derive(Default)]
pub struct SendState {
    path: SendPath,
    /// The routes under which the requests in flight were last known to be on the right links.
    generation: RouteGeneration,
    /// Set while a read is deferred, to the count of bytes written at which it is worth another
    /// look.
    deferred_until: Option<u64>,
    without_route: WithoutRoute,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum SendPath {
    /// A new request cannot overtake any other, so it is sent as soon as it is read.
    #[default]
    Direct,
    /// Some request is held, or is in flight to a backend that no longer has its key. All sending
    /// is left to `recovery.rs`.
    Recovery,
}

/// What becomes of a request whose key has no backend, as before a cluster's first map.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum WithoutRoute {
    #[default]
    WaitForDeadline,
    /// One request has waited in vain already, so the rest of what the client sent with it need
    /// not.
    FailAtOnce,
}

impl SendState {
    #[inline]
    pub fn can_send_directly(&self, generation: RouteGeneration) -> bool {
        self.path == SendPath::Direct && self.generation == generation
    }

    #[inline]
    pub fn needs_recovery(&self) -> bool {
        self.path == SendPath::Recovery
    }

    #[inline]
    pub fn require_recovery(&mut self) {
        self.path = SendPath::Recovery;
    }

    /// Forgets what the last recovery found. Returns whether the routes have changed since then.
    pub fn begin_recovery(&mut self, generation: RouteGeneration) -> bool {
        let has_new_routes = self.generation != generation;
        self.generation = generation;
        self.path = SendPath::Direct;
        self.deferred_until = None;
        has_new_routes
    }

    /// For a client that has no request, and so none on a wrong link.
    #[inline]
    pub fn adopt_routes(&mut self, generation: RouteGeneration) {
        self.generation = generation;
    }

    #[inline]
    pub fn deferred_until(&self) -> Option<u64> {
        self.deferred_until
    }

    pub fn defer_until(&mut self, bytes_written: u64) {
        self.deferred_until = Some(bytes_written);
    }

    pub fn without_route(&self) -> WithoutRoute {
        self.without_route
    }

    #[inline]
    pub fn set_without_route(&mut self, policy: WithoutRoute) {
        self.without_route = policy;
    }
}

impl Pipeline {
    pub fn new(client: ClientId) -> Self {
        Self {
            client,
            first: None,
            last: None,
            window: Window::default(),
            sending: SendState::default(),
        }
    }

    #[inline]
    pub fn client(&self) -> ClientId {
        self.client
    }

    /// The oldest request, whose reply is the next to be written.
    #[inline]
    pub fn first(&self) -> Option<RequestId> {
        self.first
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    #[inline]
    pub fn window(&self) -> &Window {
        &self.window
    }

    #[inline]
    pub fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }

    #[inline]
    pub fn sending(&self) -> &SendState {
        &self.sending
    }

    #[inline]
    pub fn sending_mut(&mut self) -> &mut SendState {
        &mut self.sending
    }

    /// Adds a held request of `size` bytes, whose reply is likely to bring `expected` bytes.
    #[inline]
    pub fn push(
        &mut self,
        new: NewRequest,
        size: usize,
        expected: u32,
        requests: &mut Requests,
        now: Moment,
    ) -> RequestId {
        let id = requests.insert(self.client, new, now);
        match self.last {
            Some(last) => requests[last].next = Some(id),
            None => self.first = Some(id),
        }
        self.last = Some(id);
        self.window
            .add_request(&mut requests[id].reserved, size, expected);
        id
    }

    /// Removes the oldest request, if there is one.
    #[inline]
    pub fn pop(&mut self, requests: &mut Requests) {
        let Some(id) = self.first else { return };
        let request = &mut requests[id];
        self.window.remove_request(&mut request.reserved);
        self.first = request.next;
        if self.first.is_none() {
            self.last = None;
        }
        requests.remove(id);
    }

    /// Removes every request. Those in flight still run, and their replies are dropped.
    pub fn clear(&mut self, context: &mut ClientContext) {
        while let Some(id) = self.first {
            let request = &context.requests[id];
            if !request.is_done() {
                context.router.list_for_deletion_if_needed(
                    request,
                    RequestFailure::OutcomeUnknown,
                    context.now,
                );
            }
            self.pop(&mut context.requests);
        }
    }

    /// Has a request sent again, because its last attempt is safe to repeat.
    pub fn hold(&mut self, id: RequestId, context: &mut ClientContext) {
        context.requests[id].hold();
        self.sending.require_recovery();
        context.schedule.finish_this_turn(self.client);
    }

    /// Defers a read until a value of `length` bytes fits in the window.
    pub fn defer_value(&mut self, id: RequestId, length: u32, context: &mut ClientContext) {
        let allowance = length.saturating_add(length / 8 + LINE_ALLOWANCE);
        self.defer(id, allowance, context);
        self.sending.require_recovery();
    }

    /// Defers a read until `allowance` fits in the window. Its time starts again when it does.
    pub fn defer(&mut self, id: RequestId, allowance: u32, context: &mut ClientContext) {
        let request = &mut context.requests[id];
        request.defer(allowance);
        self.window
            .reserve(&mut request.reserved, request.payload.len(), 0);
        context.counters.refetches.add(1);
    }

    /// Answers a read of a key that waits to be deleted.
    pub fn answer_as_miss(&mut self, id: RequestId, context: &mut ClientContext) {
        let request = &mut context.requests[id];
        request.finish_as_miss();
        self.window
            .reserve(&mut request.reserved, request.payload.len(), 0);
        context
            .counters
            .traffic
            .count(request.verb, ReplyStatus::Missed);
    }

    /// Answers a request that its backend has not. A read becomes a miss, unless its pool is set to
    /// show errors.
    pub fn fail(&mut self, id: RequestId, failure: RequestFailure, context: &mut ClientContext) {
        let request = &mut context.requests[id];
        context
            .router
            .list_for_deletion_if_needed(request, failure, context.now);
        let pool = context.router.pool(request.pool);
        if request.effect != Effect::Write && pool.hides_read_errors() {
            request.finish_as_miss();
            context.counters.failed_reads.add(1);
        } else {
            request.finish_as_error(failure);
        }
        self.window
            .reserve(&mut request.reserved, request.payload.len(), 0);
        let traffic = &context.counters.traffic;
        traffic.count(request.verb, ReplyStatus::Unknown);
        context.schedule.finish_this_turn(self.client);
    }
}
