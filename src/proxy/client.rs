//! A client connection: its list of requests, and returning their replies in the order asked.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::binary::Binary;
use super::door::Pass;
use super::request::{END, Request, Shape, Stage};
use super::router::Entrance;
use super::window::{Limits, Window};
use super::worker::Core;
use crate::net::Connection;
use crate::net::accept::IdleTimer;
use crate::protocol::link::ReplyStatus;
use crate::protocol::{Effect, Event, MAX_KEY, Operation, Parser, reply};
use crate::runtime::clock::Moment;

/// This much of an unfinished reply is worth a write of its own.
const MAX_HELD: usize = 32 << 10;
/// So is any of one that is this late: a client may stop waiting before the proxy does.
const MAX_HOLD_TIME: Duration = Duration::from_millis(10);

pub struct Client {
    pub index: u32,
    pub connection: Connection,
    pub parser: Parser,
    /// Set if its first byte was that of the binary protocol.
    pub binary: Option<Box<Binary>>,
    pub pass: Pass,
    /// Its listener's routes, and the router's epoch that they are from.
    pub entrance: Arc<Entrance>,
    pub epoch: u64,
    pub window: Window,
    pub first: u32,
    pub last: u32,
    /// A request for the whole pool. It starts when all before it are answered, and nothing starts until it ends.
    pub errand: Option<BoxFuture<'static, Vec<u8>>>,
    /// The router's generation when its requests in flight were last known to be on the right links.
    pub generation: u64,
    /// Some request is held or misrouted, so new ones cannot simply be sent.
    pub is_troubled: bool,
    /// Set while some read waits for room in the window, to the bytes written at which it is worth another look.
    pub needs_room: Option<u64>,
    /// The input holds no whole request.
    pub is_starved: bool,
    /// It has been read from since it was last woken, so it will be woken by more input.
    pub has_read: bool,
    pub is_closing: bool,
    pub is_dirty: bool,
    pub awaits_tick: bool,
    /// It has already waited in vain for a first map, so the rest of what it has sent need not.
    pub is_out_of_patience: bool,
    pub idle_timer: IdleTimer,
    /// A key of the `get` being answered could not be read.
    get_has_failed: bool,
    /// Where in the bytes for this client the last whole reply ends.
    whole_until: u64,
    /// When the oldest key was taken that the start of a reply has been held for.
    held_since: Moment,
}

/// How a request came to have no answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    NotRun,
    OutcomeUnknown,
}

impl Client {
    pub fn new(index: u32, connection: Connection, pass: Pass) -> Self {
        Self {
            index,
            connection,
            parser: Parser::new(0),
            binary: None,
            pass,
            entrance: Arc::default(),
            epoch: 0,
            window: Window::default(),
            first: END,
            last: END,
            errand: None,
            generation: 0,
            is_troubled: false,
            needs_room: None,
            is_starved: true,
            has_read: false,
            is_closing: false,
            is_dirty: false,
            awaits_tick: false,
            is_out_of_patience: false,
            idle_timer: IdleTimer::default(),
            get_has_failed: false,
            whole_until: 0,
            held_since: Moment::NEVER,
        }
    }

    #[inline]
    pub fn mark_dirty(&mut self, dirty: &mut Vec<u32>) {
        if !std::mem::replace(&mut self.is_dirty, true) {
            dirty.push(self.index);
        }
    }

    /// Answers a request that a node has not. A read becomes a miss, unless errors were asked for.
    pub fn fail(&mut self, core: &mut Core, id: u32, failure: Failure) {
        let request = &mut core.requests[id];
        let is_miss =
            request.effect != Effect::Write && core.router.hides_read_errors(request.lane);
        let mut answer = Vec::new();
        match request.shape {
            Shape::Quiet if is_miss => {}
            Shape::Command { .. } if is_miss => {
                match Parser::new(0).next(request.payload(), &mut [0; MAX_KEY]).1 {
                    Some(Event::Command(command))
                        if let Operation::MetaGet(meta) = command.operation =>
                    {
                        meta.miss(command.key, &mut answer)
                    }
                    _ => answer.extend_from_slice(b"EN\r\n"),
                }
            }
            Shape::Command { silent: false } | Shape::Quiet if failure == Failure::NotRun => {
                answer.extend_from_slice(reply::UNAVAILABLE)
            }
            Shape::Command { silent: false } | Shape::Quiet => {
                answer.extend_from_slice(reply::OUTCOME_UNKNOWN)
            }
            _ => {}
        }
        request.clear_payload();
        request.small.extend_from_slice(&answer);
        (request.stage, request.has_failed) = (Stage::Done, !is_miss);
        self.window.reserve(&mut request.reserved, answer.len(), 0);
        core.counters
            .traffic
            .count(request.verb, ReplyStatus::Unknown);
        core.counters.failed_reads.add(u64::from(is_miss));
        self.mark_dirty(&mut core.dirty);
    }

    /// Moves the replies that are next in line to the output.
    #[inline]
    pub fn deliver(&mut self, core: &mut Core) {
        while self.first != END && core.requests[self.first].stage == Stage::Done {
            core.buffers.equip(&mut self.connection.output);
            let (request, output) = (&mut core.requests[self.first], &mut self.connection.output);
            match &mut self.binary {
                None => request.push_payload(output),
                Some(binary) => binary.deliver(request, output),
            }
            self.finish_first(core);
        }
    }

    /// Ends the first request, whose node's reply is in the output.
    #[inline]
    pub fn finish_first(&mut self, core: &mut Core) {
        let id = self.first;
        let Request {
            next,
            shape,
            has_failed,
            started,
            reserved,
            ..
        } = &mut core.requests[id];
        self.get_has_failed |= *has_failed && matches!(shape, Shape::Key { .. });
        match *shape {
            Shape::Key { last: true } if std::mem::take(&mut self.get_has_failed) => {
                self.connection.output.push(reply::UNAVAILABLE)
            }
            Shape::Key { last: true } => self.connection.output.push(reply::END),
            Shape::Fixed(reply) => self.connection.output.push(reply),
            _ => {}
        }
        if !matches!(shape, Shape::Key { last: false } | Shape::Local) {
            core.counters
                .latency
                .record(core.now.0.saturating_sub(started.0));
        }
        if *shape != (Shape::Key { last: false }) {
            self.note_whole_reply();
        }
        self.window.reserve(reserved, 0, 0);
        self.window.requests -= 1;
        self.first = *next;
        core.requests.retire(id);
    }

    #[inline]
    fn note_whole_reply(&mut self) {
        self.whole_until = self.connection.bytes_written + self.connection.output.len() as u64;
    }

    /// The start of a `get`'s reply is of no use to a client, and writing it would cost both a system call.
    #[inline]
    fn awaits_rest_of_get(&mut self, core: &Core) -> bool {
        let since = self
            .has_start_of_get()
            .then(|| self.held_since.min(core.requests[self.first].started));
        self.held_since = since
            .filter(|since| core.now - *since < MAX_HOLD_TIME)
            .unwrap_or(Moment::NEVER);
        self.held_since != Moment::NEVER
    }

    /// Whether its output is just a little of the reply to a `get` that is under way.
    #[inline]
    pub fn has_start_of_get(&self) -> bool {
        let Connection {
            output,
            bytes_written,
            deaf,
            ..
        } = &self.connection;
        self.first != END
            && self.whole_until <= *bytes_written
            && (1..MAX_HELD).contains(&output.len())
            && !deaf
    }

    /// The second half of a client's turn, after all input has been routed. Returns false when it is done with.
    pub fn finish_turn(&mut self, core: &mut Core) -> bool {
        loop {
            self.deliver(core);
            self.poll_errand();
            if !self.awaits_rest_of_get(core) {
                core.counters
                    .traffic
                    .bytes_written
                    .add(self.connection.write(&mut core.buffers) as u64);
            }
            if !self.is_troubled && !self.has_made_room(core) {
                break;
            }
            self.recover(core);
            if self.first == END || core.requests[self.first].stage != Stage::Done {
                break;
            }
        }
        self.is_dirty = false;
        self.charge(&mut core.account);
        if self.first == END && self.is_starved {
            self.window.end_run();
        }
        let has_no_more = self.is_closing || (self.connection.ended && self.is_starved);
        if has_no_more
            && self.first == END
            && self.errand.is_none()
            && self.connection.output.is_empty()
        {
            self.await_tick(core);
            return !self.connection.close(&mut core.buffers, core.now);
        }
        let awaits_input = self.is_starved && self.has_read;
        if !has_no_more && !awaits_input && self.can_take_more(core) {
            self.connection.waker.wake_by_ref();
        }
        true
    }

    /// Whether it has read enough that some of the reads that wait for room may go.
    #[inline]
    fn has_made_room(&self, core: &Core) -> bool {
        let Some(enough) = self.needs_room else {
            return false;
        };
        let Connection {
            output,
            bytes_written,
            ..
        } = &self.connection;
        let first = &core.requests[self.first];
        let can_first_go = || {
            Limits::under(&core.account).has_room_for(first.allowance as usize, output.len(), true)
        };
        *bytes_written >= enough || (first.stage == Stage::Held && can_first_go())
    }

    fn poll_errand(&mut self) {
        if self.first == END
            && let Some(errand) = &mut self.errand
            && let Poll::Ready(reply) =
                errand.poll_unpin(&mut Context::from_waker(&self.connection.waker))
        {
            self.say(&reply);
            self.errand = None;
        }
    }

    /// Answers a request that has none before it.
    pub fn say(&mut self, reply: &[u8]) {
        match &mut self.binary {
            None => self.connection.output.push(reply),
            Some(binary) => binary.answer(reply, None, &mut self.connection.output),
        }
        self.note_whole_reply();
    }

    pub fn await_tick(&mut self, core: &mut Core) {
        if !std::mem::replace(&mut self.awaits_tick, true) {
            core.ticking.push(self.index);
        }
    }

    /// Lets go of its requests. Those in flight still run.
    pub fn abandon(self, core: &mut Core) {
        let mut id = self.first;
        while id != END {
            let next = core.requests[id].next;
            core.requests.retire(id);
            id = next;
        }
    }
}
