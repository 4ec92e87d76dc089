//! One client connection. Its turn has two halves: [`Client::take_requests`] while the worker
//! reads, and [`Client::finish_turn`] after the worker has sent all of that turn's requests.

use std::time::Duration;

use super::context::ClientContext;
use super::drain::{DrainStep, DrainingClient};
use super::pipeline::Pipeline;
use super::reader::{ClientParts, ReaderServices, RequestReader};
use super::recovery::{self, Recovery};
use super::writer::{BackendReply, ReplyWriter};
use crate::net::Connection;
use crate::net::accept::{ClientActivity, ClientTimeouts, ConnectionPermit, IdleTimer};
use crate::net::buffer::{Account, Input, Pinned, ShedCandidate, Usage};
use crate::proxy::ids::{ClientId, ListenerId, RequestId};
use crate::runtime::clock::Moment;

/// Which listener a client came through, and its place under that listener's limit and the proxy's.
pub struct ClientPermit {
    listener: ListenerId,
    _permits: [ConnectionPermit; 2],
}

impl ClientPermit {
    pub fn new(listener: ListenerId, permits: [ConnectionPermit; 2]) -> Self {
        Self {
            listener,
            _permits: permits,
        }
    }
}

pub struct Client {
    connection: Connection,
    reader: RequestReader,
    pipeline: Pipeline,
    writer: ReplyWriter,
    idle_timer: IdleTimer,
    _permit: ClientPermit,
}

/// Whether a client's connection is still needed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientStatus {
    Open,
    /// The client has no request left, and can be dropped.
    Closed,
}

impl Client {
    pub(super) fn new(id: ClientId, connection: Connection, permit: ClientPermit) -> Self {
        Self {
            connection,
            reader: RequestReader::new(permit.listener),
            pipeline: Pipeline::new(id),
            writer: ReplyWriter::default(),
            idle_timer: IdleTimer::default(),
            _permit: permit,
        }
    }

    #[inline]
    fn id(&self) -> ClientId {
        self.pipeline.client()
    }

    pub fn pipeline(&self) -> &Pipeline {
        &self.pipeline
    }

    pub fn pipeline_mut(&mut self) -> &mut Pipeline {
        &mut self.pipeline
    }

    #[inline]
    fn split(&mut self) -> (&mut RequestReader, ClientParts<'_>) {
        let parts = ClientParts {
            connection: &mut self.connection,
            pipeline: &mut self.pipeline,
            writer: &mut self.writer,
        };
        (&mut self.reader, parts)
    }

    /// Turns what the client has sent into requests, which [`Client::send_new`] sends later in the
    /// turn.
    #[inline]
    pub(super) fn take_requests(
        &mut self,
        services: &mut ReaderServices,
        context: &mut ClientContext,
    ) {
        let (reader, mut parts) = self.split();
        reader.take_requests(&mut parts, services, context);
        self.charge(&mut context.account);
        context.schedule.finish_this_turn(self.id());
    }

    /// The fast path. With nothing held, and under routes that have not changed, a new request
    /// cannot overtake another, so it is sent at once. Otherwise it stays held for `recovery.rs`.
    #[inline]
    pub(super) fn send_new(&mut self, id: RequestId, context: &mut ClientContext) {
        let ClientContext {
            router,
            requests,
            buffers,
            now,
            ..
        } = context;
        let sending = self.pipeline.sending_mut();
        let is_sent = sending.can_send_directly(router.generation())
            && router.direct_link_for(&requests[id]).is_some_and(|link| {
                let links = router.links_mut();
                links.send_new(link, id, requests, buffers, *now)
            });
        if !is_sent {
            sending.require_recovery();
        }
    }

    /// Takes a backend's reply to one of this client's requests from the front of `input`.
    #[inline]
    pub fn accept_reply(
        &mut self,
        reply: BackendReply,
        input: &mut Input,
        context: &mut ClientContext,
    ) {
        context.schedule.finish_this_turn(self.id());
        let Self {
            writer,
            pipeline,
            connection,
            ..
        } = self;
        writer.accept_reply(reply, input, pipeline, connection, context);
    }

    /// Writes the replies that are ready, sends the held requests that can go, and arranges to be
    /// woken for whatever is left.
    pub(super) fn finish_turn(
        &mut self,
        recovery: &mut Recovery,
        context: &mut ClientContext,
    ) -> ClientStatus {
        self.write_and_recover(recovery, context);
        self.charge(&mut context.account);
        if self.pipeline.is_empty() && self.reader.needs_input() {
            self.pipeline.window_mut().end_burst();
        }
        let has_sent_all = self.connection.is_read_closed() && self.reader.needs_input();
        if self.reader.is_closing() || has_sent_all {
            return self.close_once_answered(context);
        }
        // The window may have opened, and no socket event would report that.
        let (reader, parts) = self.split();
        if !reader.awaits_input() && reader.can_take_more(&parts, context) {
            self.connection.waker.wake_by_ref();
        }
        ClientStatus::Open
    }

    /// Writing can let a deferred read go, and recovery can fail a request whose reply is next. So
    /// the two alternate until neither has more to do.
    #[inline]
    fn write_and_recover(&mut self, recovery: &mut Recovery, context: &mut ClientContext) {
        let Self {
            writer,
            pipeline,
            connection,
            ..
        } = self;
        loop {
            writer.write(pipeline, connection, context);
            if !pipeline.sending().needs_recovery()
                && !recovery::can_resume_deferred(pipeline, connection, context)
            {
                return;
            }
            recovery.run(pipeline, connection, context);
            let first = pipeline.first();
            if !first.is_some_and(|id| context.requests[id].is_done()) {
                return;
            }
        }
    }

    fn close_once_answered(&mut self, context: &mut ClientContext) -> ClientStatus {
        if self.is_owed_replies() || !self.connection.output.is_empty() {
            return ClientStatus::Open;
        }
        // Closing waits a while for the client to close too.
        context.schedule.finish_at_next_tick(self.id());
        if self.connection.close(&mut context.buffers, context.now) {
            ClientStatus::Closed
        } else {
            ClientStatus::Open
        }
    }

    pub(super) fn is_owed_replies(&self) -> bool {
        !self.pipeline.is_empty() || self.writer.has_broadcast()
    }

    fn stop_reading(&mut self, context: &mut ClientContext) {
        self.reader.close();
        context.schedule.finish_this_turn(self.id());
    }

    pub(super) fn stop_if_listener_is_gone(&mut self, context: &mut ClientContext) {
        let listener = self.reader.listener();
        if context.router.listener_routes(listener).is_none() {
            self.stop_reading(context);
        }
    }

    /// Whether the start of a multi-get's reply may be waiting for the rest.
    pub(super) fn may_be_holding_back(&self) -> bool {
        self.writer
            .has_only_start_of_reply(&self.pipeline, &self.connection)
    }

    fn activity(&self) -> ClientActivity {
        let is_owed = self.is_owed_replies() || self.connection.is_paused();
        let has_partial_request = self.reader.has_partial_request(&self.connection.input);
        ClientActivity::of(is_owed, has_partial_request, &self.connection)
    }

    /// Whether the client had been idle, or stuck within a request, for too long when the sockets
    /// were `polled`. Such a client is owed nothing.
    pub(super) fn check_overdue(&mut self, polled: Moment, timeouts: &ClientTimeouts) -> bool {
        let activity = self.activity();
        self.idle_timer
            .check_overdue(&self.connection, activity, polled, timeouts)
    }

    /// Takes the next step towards closing the client, for a proxy that began to drain at `since`.
    pub(super) fn drain(
        &mut self,
        since: Moment,
        polled: Moment,
        context: &mut ClientContext,
    ) -> ClientStatus {
        let is_between_requests = self.reader.needs_input()
            && !self.reader.has_partial_request(&self.connection.input)
            && !self.connection.is_paused();
        if self.reader.is_closing() || !is_between_requests {
            return ClientStatus::Open;
        }
        let activity = self.activity();
        let connection = &self.connection;
        let client = DrainingClient {
            quiet_for: self.idle_timer.idle_for(connection, activity, polled),
            has_sent_anything: connection.bytes_read() > 0,
            has_unwritten_replies: !connection.output.is_empty(),
            has_no_unread_input: self.reader.awaits_input(),
        };
        match client.next_step(context.now - since) {
            DrainStep::Close => return ClientStatus::Closed,
            DrainStep::StopReading => self.stop_reading(context),
            DrainStep::KeepServing => {}
        }
        ClientStatus::Open
    }

    /// Brings what the client counts for in the budget up to date.
    #[inline]
    fn charge(&mut self, account: &mut Account<ClientId>) {
        let mut usage = self.pipeline.window().usage();
        usage.held += self.writer.memory();
        self.connection.charge(account, usage);
    }

    pub(super) fn charged(&self) -> Usage {
        self.connection.charged()
    }

    pub(super) fn shed_candidate(&self) -> ShedCandidate<ClientId> {
        self.connection.shed_candidate(self.id(), false)
    }

    /// Lets a client that the budget had paused be read again.
    pub(super) fn resume(&mut self) {
        self.connection.resume();
    }

    pub(super) fn unpin(&mut self, pinned: &Pinned) {
        self.connection.output.unpin(pinned);
    }

    /// Frees the memory that the client has not used in the `interval` since the last review.
    pub(super) fn review_memory(&mut self, interval: Duration, context: &mut ClientContext) {
        let awaits_input = self.reader.awaits_input();
        self.connection
            .review(&mut context.buffers, interval, awaits_input);
        self.writer.shrink();
        self.charge(&mut context.account);
    }
}
