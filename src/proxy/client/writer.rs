//! The reply order: a reply goes to its client's output only after those of all earlier requests.

use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;

use super::binary::BinaryReplies;
use super::context::ClientContext;
use super::pipeline::Pipeline;
use super::refetch;
use crate::net::Connection;
use crate::net::buffer::{Input, Output};
use crate::protocol::binary::Responder;
use crate::protocol::link::ReplyStatus;
use crate::protocol::reply;
use crate::proxy::broadcast::Broadcast;
use crate::proxy::ids::RequestId;
use crate::proxy::request::{NewRequest, ReplyFormat, Request};
use crate::runtime::clock::Moment;

/// This much of an unfinished multi-get's reply is worth a write of its own.
const MAX_HELD_BACK: usize = 32 << 10;
/// Any part that is this late is written too, because a client may stop waiting before the proxy
/// does.
const HOLD_BACK_TIMEOUT: Duration = Duration::from_millis(10);
/// A listing adds nothing to the output while this much of it is unwritten.
const MAX_UNWRITTEN_LISTING: usize = 64 << 10;

/// A backend's reply, whose bytes are at the front of its link's input.
#[derive(Clone, Copy)]
pub struct BackendReply {
    pub request: RequestId,
    pub status: ReplyStatus,
    pub length: usize,
    /// From the attempt that the reply answers.
    pub must_refetch: bool,
}

#[derive(Default)]
pub struct ReplyWriter {
    /// Set if the client speaks the binary protocol.
    binary: Option<Box<BinaryReplies>>,
    /// A broadcast is a barrier. It starts when all earlier requests are answered, and no later
    /// request is taken until it ends.
    broadcast: Option<Broadcast>,
    /// Whether a key of the multi-get that is being answered could not be read.
    has_failed_key: bool,
    /// Where in all the bytes for this client the last whole reply ends.
    whole_until: u64,
    /// While the start of a multi-get's reply is held back: when the oldest key that it has waited
    /// for was read.
    held_back_since: Option<Moment>,
}

impl ReplyWriter {
    pub fn switch_to_binary(&mut self) {
        self.binary = Some(Box::default());
    }

    /// Keeps what is needed to translate the reply to the newest request.
    pub fn expect_binary_reply(&mut self, responder: Responder, echo: &[u8]) {
        if let Some(binary) = &mut self.binary {
            binary.expect(responder, echo);
        }
    }

    #[inline]
    pub fn has_broadcast(&self) -> bool {
        self.broadcast.is_some()
    }

    pub fn set_broadcast(&mut self, broadcast: Broadcast) {
        debug_assert!(self.broadcast.is_none());
        self.broadcast = Some(broadcast);
    }

    /// Gives the client a reply that no backend was asked for, after its earlier ones.
    pub fn queue_local_reply(
        &mut self,
        reply: &[u8],
        pipeline: &mut Pipeline,
        connection: &mut Connection,
        context: &mut ClientContext,
    ) {
        if pipeline.is_empty() {
            context.buffers.lend_to(&mut connection.output);
            self.push_whole_reply(reply, connection);
        } else if !reply.is_empty() {
            let requests = &mut context.requests;
            let id = pipeline.push(NewRequest::default(), reply.len(), 0, requests, context.now);
            requests[id].finish_with(reply);
        }
    }

    /// Finishes a request with its backend's reply, or drops the reply to fetch it again. Either
    /// way the reply's bytes in `input` are used up.
    #[inline]
    pub fn accept_reply(
        &mut self,
        reply: BackendReply,
        input: &mut Input,
        pipeline: &mut Pipeline,
        connection: &mut Connection,
        context: &mut ClientContext,
    ) {
        let length = reply.length;
        let request = &context.requests[reply.request];
        let is_first = pipeline.first() == Some(reply.request);
        if request.allowance > 0 {
            pipeline.window_mut().note_value(length);
            context.sizes.note(length);
        }
        let output = &mut connection.output;
        let pressure = context.account.pressure();
        let window = pipeline.window();
        let is_dropped = reply.must_refetch
            || (window.overflows(request.reserved, length, output.len(), is_first, pressure)
                && refetch::prepare(
                    reply.request,
                    &input.bytes()[..length],
                    &mut context.requests,
                ));
        if is_dropped {
            pipeline.window_mut().note_dropped_reply();
            pipeline.defer_value(reply.request, length as u32, context);
            return input.advance(length);
        }

        let request = &mut context.requests[reply.request];
        let traffic = &context.counters.traffic;
        traffic.count(request.verb, reply.status);
        let key = || request.written_key();
        traffic.prefixes.count(request.verb, reply.status, key);
        request.payload.clear();
        if length >= Output::LARGE {
            request.payload.set_shared(input.share(length));
        } else {
            // A reply that is next in line is copied only once, straight to the output.
            let destination = if is_first && self.binary.is_none() {
                context.buffers.lend_to(output);
                output.tail()
            } else {
                request.payload.copied_mut()
            };
            destination.extend_from_slice(&input.bytes()[..length]);
            input.advance(length);
        }
        request.finish();
        if is_first {
            self.deliver(pipeline, connection, context);
        } else {
            let window = pipeline.window_mut();
            window.reserve(&mut request.reserved, length, 0);
        }
    }

    /// Moves the replies that are next in line to the output.
    #[inline]
    pub fn deliver(
        &mut self,
        pipeline: &mut Pipeline,
        connection: &mut Connection,
        context: &mut ClientContext,
    ) {
        while let Some(id) = pipeline.first()
            && context.requests[id].is_done()
        {
            let request = &context.requests[id];
            context.buffers.lend_to(&mut connection.output);
            let ends_reply = match &mut self.binary {
                None => self.push_text(request, &mut connection.output),
                Some(binary) => {
                    binary.push_reply(request, &mut connection.output);
                    true
                }
            };
            if ends_reply {
                self.note_whole_reply(connection);
                if request.format != ReplyFormat::Local {
                    let micros = context.now.0.saturating_sub(request.started.0);
                    context.counters.latency.record(micros);
                }
            }
            pipeline.pop(&mut context.requests);
        }
    }

    /// Returns false for a key of a multi-get that is not its last.
    #[inline]
    fn push_text(&mut self, request: &Request, output: &mut Output) -> bool {
        request.payload.write_to(output);
        match request.format {
            ReplyFormat::Key { last } => {
                self.has_failed_key |= request.has_failed();
                if !last {
                    return false;
                }
                if self.has_failed_key {
                    output.push(reply::UNAVAILABLE);
                } else {
                    output.push(reply::END);
                }
                self.has_failed_key = false;
            }
            ReplyFormat::Fixed(reply) => output.push(reply),
            _ => {}
        }
        true
    }

    /// Answers a request that has none before it.
    fn push_whole_reply(&mut self, reply: &[u8], connection: &mut Connection) {
        match &mut self.binary {
            None => connection.output.push(reply),
            Some(binary) => binary.push_text(reply, &mut connection.output),
        }
        self.note_whole_reply(connection);
    }

    #[inline]
    fn note_whole_reply(&mut self, connection: &Connection) {
        self.whole_until = connection.bytes_written() + connection.output.len() as u64;
    }

    /// Delivers the replies that are ready, and writes the output to the socket.
    #[inline]
    pub fn write(
        &mut self,
        pipeline: &mut Pipeline,
        connection: &mut Connection,
        context: &mut ClientContext,
    ) {
        self.deliver(pipeline, connection, context);
        let awaits_room = pipeline.is_empty() && self.poll_broadcast(connection);
        self.held_back_since = self.hold_back(pipeline, connection, context);
        if self.held_back_since.is_none() {
            let written = connection.write(&mut context.buffers);
            context.counters.traffic.bytes_written.add(written as u64);
        }
        // If there is no room yet, the socket wakes the client when it can take more.
        if awaits_room && connection.output.len() < MAX_UNWRITTEN_LISTING {
            connection.waker.wake_by_ref();
        }
    }

    /// Returns whether the broadcast is to be polled again as soon as the output has room.
    fn poll_broadcast(&mut self, connection: &mut Connection) -> bool {
        let Some(broadcast) = &mut self.broadcast else {
            return false;
        };
        let context = &mut Context::from_waker(&connection.waker);
        let rest = match broadcast {
            Broadcast::Whole(reply) => reply.poll_unpin(context),
            // A listing has no effect, so it is of no use without a reader.
            Broadcast::Listing(_) if connection.has_write_failed() => Poll::Ready(Vec::new()),
            Broadcast::Listing(listing) => {
                listing.poll_work(context);
                if connection.output.len() >= MAX_UNWRITTEN_LISTING {
                    return true;
                }
                let chunk = listing.poll_chunk(context);
                if let Poll::Ready(Some(lines)) = chunk {
                    connection.output.push(&lines);
                    return true;
                }
                chunk.map(Option::unwrap_or_default)
            }
        };
        if let Poll::Ready(rest) = rest {
            self.push_whole_reply(&rest, connection);
            self.broadcast = None;
        }
        false
    }

    /// The start of a multi-get's reply is of no use to a client, and writing it would cost both
    /// ends a system call. Returns since when it has been held back, if it still is.
    #[inline]
    fn hold_back(
        &self,
        pipeline: &Pipeline,
        connection: &Connection,
        context: &ClientContext,
    ) -> Option<Moment> {
        if !self.has_only_start_of_reply(pipeline, connection) {
            return None;
        }
        let started = context.requests[pipeline.first()?].started;
        let since = self.held_back_since.unwrap_or(started).min(started);
        (context.now - since < HOLD_BACK_TIMEOUT).then_some(since)
    }

    /// Whether the output is just a little of the reply to a multi-get that is under way.
    #[inline]
    pub fn has_only_start_of_reply(&self, pipeline: &Pipeline, connection: &Connection) -> bool {
        !pipeline.is_empty()
            && self.whole_until <= connection.bytes_written()
            && (1..MAX_HELD_BACK).contains(&connection.output.len())
            && !connection.has_write_failed()
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.binary.as_ref().map_or(0, |binary| binary.memory())
    }

    pub fn shrink(&mut self) {
        if let Some(binary) = &mut self.binary {
            binary.shrink();
        }
    }
}
