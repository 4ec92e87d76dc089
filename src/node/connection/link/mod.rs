//! A node's end of a link from a proxy. Requests run in the order that they come, but a reply may
//! leave after later ones: it may wait for backups (`deferred`), or be a refusal that is kept back
//! (`refusals`). During an import, a request itself may wait for an old server (`parked`).
//! The node can also say things unasked (`notices`).

mod deferred;
mod frames;
mod notices;
mod parked;
mod refusals;
mod registry;
mod windows;

use std::sync::Arc;
use std::task::Waker;

use deferred::DeferredReplies;
use notices::NoticeQueue;
pub use notices::Notifier;
use parked::ParkedRequests;
use refusals::{DELAY_CHECK_INTERVAL, LinkRefusals, RefusalTiming};
use registry::LinkRegistration;
pub use registry::LinkRegistry;

use super::turn::{NextTurn, TurnContext};
use crate::net::Connection;
use crate::net::buffer::{Output, Pressure, Usage};
use crate::net::peer::features::{Feature, Features};
use crate::node::command::{Batch, RequestResult};
use crate::protocol::link::{Malformed, ReplyHeader, ReplyStatus, RequestHeader, RequestKind};

/// No more requests run while a link has this many bytes of replies.
#[derive(Clone, Copy)]
struct ReplyLimits {
    unwritten: usize,
    /// Also the limit on parked requests.
    deferred: usize,
}

impl ReplyLimits {
    #[inline]
    fn under(pressure: Pressure) -> Self {
        match pressure {
            Pressure::Low | Pressure::High => Self {
                unwritten: 2 << 20,
                deferred: 64 << 20,
            },
            Pressure::Severe | Pressure::Full => Self {
                unwritten: 256 << 10,
                deferred: 256 << 10,
            },
        }
    }
}

/// What is at the front of a link's input.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NextFrame {
    /// With the frame's size, or 0 if that is not known yet.
    Incomplete(usize),
    /// A whole frame, which was left for the next turn.
    Whole,
}

/// The proxy broke the protocol, or has replaced this connection with a newer one.
struct MustClose;

impl From<Malformed> for MustClose {
    fn from(_: Malformed) -> Self {
        Self
    }
}

pub struct IncomingLink {
    registration: LinkRegistration,
    /// The proxy's.
    features: Features,
    /// `None` if the proxy takes no notices.
    notices: Option<Arc<NoticeQueue>>,
    next_frame: NextFrame,
    /// For this turn.
    limits: ReplyLimits,
    pending: PendingReplies,
    parked: ParkedRequests,
}

/// The replies that do not go straight to the link's output.
#[derive(Default)]
struct PendingReplies {
    deferred: DeferredReplies,
    refusals: LinkRefusals,
}

impl IncomingLink {
    pub fn new(registration: LinkRegistration, features: Features) -> Self {
        Self {
            registration,
            features,
            notices: None,
            next_frame: NextFrame::Incomplete(0),
            limits: ReplyLimits::under(Pressure::Low),
            pending: PendingReplies::default(),
            parked: ParkedRequests::default(),
        }
    }

    /// `waker` gives the link a turn on its worker.
    pub fn subscribe(&mut self, notifier: &Notifier, waker: &Waker) {
        if self.features.has(Feature::Notices) {
            self.notices = Some(notifier.subscribe(waker.clone()));
        }
    }

    /// What the link holds besides its connection's buffers.
    #[inline]
    pub fn usage(&self) -> Usage {
        Usage {
            held: self.pending.deferred.memory()
                + self.pending.refusals.memory()
                + self.parked.memory(),
            ..Usage::default()
        }
    }

    /// Whether the link would go on at once if the proxy sent more.
    pub fn awaits_input(&self, connection: &Connection) -> bool {
        self.next_frame != NextFrame::Whole && self.is_within_limits(connection)
    }

    #[inline]
    fn is_within_limits(&self, connection: &Connection) -> bool {
        connection.output.len() < self.limits.unwritten
            && self.pending.deferred.reply_bytes() < self.limits.deferred
            && self.parked.memory() < self.limits.deferred
    }

    /// One turn: reads, runs the requests that have come, and writes.
    pub fn serve(
        &mut self,
        connection: &mut Connection,
        context: &mut TurnContext<'_>,
    ) -> NextTurn {
        context.buffers.lend_to(&mut connection.output);
        self.limits = ReplyLimits::under(context.account.pressure());
        let mut has_read = false;
        if self.is_within_limits(connection) {
            if let NextFrame::Incomplete(size) = self.next_frame {
                let count = connection.read(&mut context.buffers, size);
                context.traffic.bytes_read.add(count as u64);
                has_read = true;
            }
            match self.run_frames(connection, context) {
                Ok(next_frame) => self.next_frame = next_frame,
                Err(MustClose) => return NextTurn::Never,
            }
            connection.input.release(&mut context.buffers.chunks);
        }
        if self.parked.is_empty() {
            self.write_output(connection, context);
        } else if self.run_parked(connection, context).is_err() {
            return NextTurn::Never;
        }

        let needs_input = self.next_frame != NextFrame::Whole;
        if connection.has_write_failed() || (connection.is_read_closed() && needs_input) {
            return NextTurn::Never;
        }
        // Only a read arranges for more input to wake the connection.
        let is_woken_by_input = has_read && needs_input;
        if !is_woken_by_input && self.is_within_limits(connection) {
            connection.waker.wake_by_ref();
        }
        if self.pending.refusals.has_delayed() {
            NextTurn::Within(DELAY_CHECK_INTERVAL)
        } else if self.pending.deferred.is_empty() {
            NextTurn::WhenWoken
        } else {
            NextTurn::TO_CHECK_TIMEOUT
        }
    }

    /// The one place that writes to the link's socket. It runs in every turn, when the output ends
    /// with a whole frame, and first adds every frame that is not an immediate reply.
    #[inline]
    fn write_output(&mut self, connection: &mut Connection, context: &mut TurnContext<'_>) {
        if let Some(notices) = &self.notices {
            notices.move_to(connection.output.tail());
        }
        let PendingReplies { deferred, refusals } = &mut self.pending;
        deferred.release(&connection.waker, &mut connection.output);
        if refusals.has_delayed() {
            refusals.release_delayed(context.runner, &mut connection.output);
        }
        let count = connection.write(&mut context.buffers);
        context.traffic.bytes_written.add(count as u64);
    }

    fn run_frames(
        &mut self,
        connection: &mut Connection,
        context: &mut TurnContext<'_>,
    ) -> Result<NextFrame, MustClose> {
        let Connection {
            input,
            output,
            waker,
            ..
        } = connection;
        if input.bytes().is_empty() {
            return Ok(NextFrame::Incomplete(0));
        }
        let _newest = self.registration.lock_if_newest().ok_or(MustClose)?;
        if self.pending.refusals.is_over_limit() {
            return Err(MustClose);
        }
        debug_assert!(context.request_wait.is_empty());
        let mut batch = context
            .runner
            .begin_batch(context.traffic, &mut context.request_wait);
        self.pending.deferred.begin_turn();

        let mut rest = input.bytes();
        let mut not_prefetched = rest.len();
        let mut reply_bytes = 0;
        let next_frame = loop {
            if rest.len() <= not_prefetched {
                not_prefetched = frames::prefetch_frames(&batch, rest);
            }
            let Some((header, body)) = rest.split_first_chunk() else {
                break NextFrame::Incomplete(0);
            };
            let request = RequestHeader::decode(header)?;
            let Some((payload, after)) = body.split_at_checked(request.length as usize) else {
                break NextFrame::Incomplete(RequestHeader::SIZE + request.length as usize);
            };
            if reply_bytes >= self.limits.unwritten {
                break NextFrame::Whole;
            }
            rest = after;
            if request.kind == RequestKind::Seen {
                self.pending.refusals.note_seen(request.id)?;
                continue;
            }
            let run = |batch: &mut Batch<'_>, out: &mut Output| {
                let any_copy = request.any_copy;
                frames::run_request(batch, &request, payload, out, |batch, request, out| {
                    if any_copy {
                        request.run_on_any_copy(batch, out)
                    } else {
                        request.run(batch, out)
                    }
                })
            };
            if !self.parked.is_ahead_of(&request)
                && let Some(size) = self.pending.answer(&mut batch, &request, output, run)?
            {
                reply_bytes += size;
            } else {
                self.parked.park(&mut batch, &request, payload, waker)?;
            }
        };
        input.advance(input.bytes().len() - rest.len());
        Ok(next_frame)
    }

    /// Goes on with the parked requests even past the link's limits, since only that ends them.
    /// Then writes.
    #[cold]
    fn run_parked(
        &mut self,
        connection: &mut Connection,
        context: &mut TurnContext<'_>,
    ) -> Result<(), MustClose> {
        let newest = self.registration.lock_if_newest().ok_or(MustClose)?;
        let importer = context.importer;
        let may_begin = connection.output.len() < self.limits.unwritten;
        let mut batch = context
            .runner
            .begin_batch(context.traffic, &mut context.request_wait);
        self.pending.deferred.begin_turn();
        self.parked
            .advance(importer, &mut batch, may_begin, |batch, parked, waker| {
                let header = parked.header();
                let run = |batch: &mut Batch<'_>, out: &mut Output| {
                    parked.advance(importer, batch, waker, out)
                };
                let size = self
                    .pending
                    .answer(batch, &header, &mut connection.output, run)?;
                Ok(size.is_some())
            })?;
        drop((batch, newest));
        self.write_output(connection, context);
        // Nothing else wakes the requests that were held back for output that has now left.
        if !may_begin && connection.output.len() < self.limits.unwritten {
            connection.waker.wake_by_ref();
        }
        Ok(())
    }
}

impl PendingReplies {
    /// Runs one request, and leaves its reply in `out` unless that has to wait. Returns the reply's
    /// size, or `None` if the request itself has to wait.
    #[inline]
    fn answer(
        &mut self,
        batch: &mut Batch<'_>,
        request: &RequestHeader,
        out: &mut Output,
        run: impl FnOnce(&mut Batch<'_>, &mut Output) -> Result<RequestResult, Malformed>,
    ) -> Result<Option<usize>, Malformed> {
        let start = out.mark();
        let length_before = out.len();
        out.push(&[0; ReplyHeader::SIZE]);
        let status = if self.refusals.is_behind(request) {
            ReplyStatus::Behind
        } else if let Some(status) = frames::reply_status(run(batch, out)?, out) {
            status
        } else {
            out.truncate(start);
            return Ok(None);
        };
        let size = out.len() - length_before;
        let header = ReplyHeader {
            length: (size - ReplyHeader::SIZE) as u32,
            id: request.id,
            status,
        };
        out.patch(start, &header.encode());

        if status.is_refusal() {
            if self.refusals.add(request, status, batch) == RefusalTiming::Delayed {
                out.truncate(start);
            }
        } else if !batch.wait().is_empty() {
            let now = batch.now();
            out.move_tail(start, self.deferred.defer(request.id, batch.wait(), now));
        }
        Ok(Some(size))
    }
}
