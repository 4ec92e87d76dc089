//! A memcached client that is connected straight to a node. Its requests run one after another, and
//! a turn's replies are written together, once the backups have confirmed all that they depend on.

mod importing;
mod requests;

use std::task::{Poll, Waker};
use std::time::Duration;

pub use requests::PlainContext;
use requests::{PlainRequests, RunEnd};

use super::turn::{ConnectionId, NextTurn, TurnContext};
use crate::net::Connection;
use crate::net::accept::{ClientActivity, ClientTimeouts, ConnectionPermit, IdleTimer};
use crate::net::buffer::ReadSize;
use crate::node::stream::{BackupWait, Confirmation, REPLY_TIMEOUT};
use crate::protocol::binary::MAGIC;
use crate::runtime::clock::{self, Moment};

#[derive(Clone, Copy, PartialEq, Eq)]
enum PlainInput {
    /// The input may hold a whole request.
    Buffered,
    /// The input's first request was found in this turn to wait for an old server, whose answer
    /// will wake the client.
    Blocked,
    /// The input holds no whole request, and the socket was not read in this turn.
    NeedsRead,
    /// The input holds no whole request after this turn's read. More input will wake the client.
    Awaited,
}

pub struct PlainClient {
    _permit: ConnectionPermit,
    requests: PlainRequests,
    input: PlainInput,
    /// What the replies in the output wait for. No more requests run meanwhile.
    wait: BackupWait,
    waiting_since: Option<Moment>,
    idle_timer: IdleTimer,
}

impl PlainClient {
    pub fn new(permit: ConnectionPermit, max_item: usize) -> Self {
        Self {
            _permit: permit,
            requests: PlainRequests::new(max_item),
            input: PlainInput::NeedsRead,
            wait: BackupWait::default(),
            waiting_since: None,
            idle_timer: IdleTimer::default(),
        }
    }

    /// `waker` gives the client a turn on its worker.
    pub fn set_waker(&mut self, waker: &Waker) {
        self.requests.set_waker(waker);
    }

    /// Whether the client had been idle, or slow with a request, for too long when the worker last
    /// `looked` at its sockets.
    pub fn check_overdue(
        &mut self,
        connection: &Connection,
        looked: Moment,
        timeouts: &ClientTimeouts,
    ) -> bool {
        let waits_for_node = self.waiting_since.is_some()
            || self.requests.is_retrying()
            || self.requests.awaits_old_server()
            || connection.is_paused();
        let is_between_requests = connection.input.bytes().is_empty() && self.requests.is_at_line();
        let has_partial_request = self.needs_input() && !is_between_requests;
        let activity = ClientActivity::of(waits_for_node, has_partial_request, connection);
        self.idle_timer
            .check_overdue(connection, activity, looked, timeouts)
    }

    /// Whether the node would go on at once if the client sent more.
    pub fn awaits_input(&self) -> bool {
        self.input == PlainInput::Awaited
    }

    fn needs_input(&self) -> bool {
        matches!(self.input, PlainInput::NeedsRead | PlainInput::Awaited)
    }

    fn can_run(&self, connection: &Connection) -> bool {
        self.wait.is_empty() && self.requests.can_run(&connection.output)
    }

    /// The first half of a turn: reads, and runs the requests that have come.
    pub fn start_turn(
        &mut self,
        id: ConnectionId,
        connection: &mut Connection,
        context: &mut TurnContext<'_>,
        plain: &mut PlainContext<'_>,
    ) {
        self.input = match self.input {
            PlainInput::Buffered | PlainInput::Blocked => PlainInput::Buffered,
            PlainInput::NeedsRead | PlainInput::Awaited => PlainInput::NeedsRead,
        };
        self.requests.limit_output_for(context.account.pressure());
        if !self.can_run(connection) {
            return;
        }
        let reads = self.needs_input();
        if reads {
            self.read(id, connection, context);
        } else if !connection.admit_or_pause(ReadSize::Small, &mut context.account, id) {
            return;
        }
        context.buffers.lend_to(&mut connection.output);

        let Connection { input, output, .. } = connection;
        let mut batch = context.runner.begin_batch(context.traffic, &mut self.wait);
        let end = self.requests.run_all(&mut batch, plain, input, output);
        drop(batch);
        self.input = match end {
            RunEnd::Stopped if self.requests.awaits_old_server() => PlainInput::Blocked,
            RunEnd::Stopped => PlainInput::Buffered,
            RunEnd::NeedsInput if reads => PlainInput::Awaited,
            RunEnd::NeedsInput => PlainInput::NeedsRead,
        };
        let pressure = context.account.pressure();
        connection.release_input(&mut context.buffers, self.needs_input(), pressure);
    }

    #[inline]
    fn read(
        &mut self,
        id: ConnectionId,
        connection: &mut Connection,
        context: &mut TurnContext<'_>,
    ) {
        let is_first_read = connection.bytes_read() == 0;
        let wanted = self.requests.wanted();
        let count = connection.read_client(&mut context.buffers, wanted, &mut context.account, id);
        context.traffic.bytes_read.add(count as u64);
        if is_first_read && connection.input.bytes().first() == Some(&MAGIC) {
            self.requests.switch_to_binary();
        }
    }

    /// The second half of a turn: writes the replies, unless they must wait for backups.
    pub fn finish_turn(
        &mut self,
        connection: &mut Connection,
        context: &mut TurnContext<'_>,
    ) -> NextTurn {
        match self.wait.poll(&connection.waker) {
            Poll::Ready(Confirmation::Confirmed) => {
                self.wait.clear();
                self.waiting_since = None;
            }
            Poll::Pending if self.time_waited() < REPLY_TIMEOUT => {
                return NextTurn::TO_CHECK_TIMEOUT;
            }
            // Some of the replies may be untrue, and they can no longer be told from the others.
            Poll::Pending | Poll::Ready(Confirmation::OutcomeUnknown) => return NextTurn::Never,
        }
        let count = connection.write(&mut context.buffers);
        context.traffic.bytes_written.add(count as u64);

        let has_sent_all = connection.is_read_closed() && self.needs_input();
        if connection.output.is_empty() && (self.requests.is_closing() || has_sent_all) {
            return if connection.close(&mut context.buffers, clock::now()) {
                NextTurn::Never
            } else {
                NextTurn::TO_CHECK_TIMEOUT
            };
        }
        if connection.is_paused() || self.input == PlainInput::Blocked {
            return NextTurn::WhenWoken;
        }
        if self.requests.is_retrying() && !self.needs_input() {
            return NextTurn::TO_RETRY;
        }
        if !self.awaits_input() && !has_sent_all && self.can_run(connection) {
            connection.waker.wake_by_ref();
        }
        NextTurn::WhenWoken
    }

    /// The first call of a wait starts its clock.
    fn time_waited(&mut self) -> Duration {
        self.waiting_since.get_or_insert_with(clock::now).elapsed()
    }
}
