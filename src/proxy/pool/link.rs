//! A link: one worker's connection to one node or stock server, shared by all of that worker's
//! clients. It connects when it is first needed, and connects again with back-off.

use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::activity::{Awaiting, LinkActivity};
use super::cluster::{FrameReader, NodeLink};
use super::kind::{PoolKind, dispatch};
use super::link_protocol::{
    Dialed, EndedConnection, LinkFailure, LinkProtocol, RepliesRead, ReplySink,
};
use super::stock::{Demux, StockLink};
use crate::net::Connection;
use crate::net::buffer::{Buffers, Input, Output, Pinned};
use crate::protocol::link::Malformed;
use crate::runtime::clock::Moment;

const MIN_BACKOFF: Duration = Duration::from_millis(5);
const MAX_BACKOFF: Duration = Duration::from_millis(250);
/// Requests are held while this much waits for a backend that is not reading.
const MAX_UNWRITTEN: usize = 16 << 20;

pub type LinkKind = PoolKind<NodeLink, Box<StockLink>>;

#[expect(
    clippy::large_enum_variant,
    reason = "the large variant is the one in use, and a box would cost each request a pointer to follow"
)]
enum LinkState {
    /// The next request makes the link connect.
    Unused,
    Connecting(BoxFuture<'static, Result<Dialed, LinkFailure>>),
    Up(Connection),
    Down {
        retry_at: Moment,
    },
}

pub struct Link {
    kind: LinkKind,
    state: LinkState,
    waker: Waker,
    backoff: Duration,
    /// Since when the link has been down, through all tries to connect.
    failing_since: Option<Moment>,
    activity: LinkActivity,
    /// The size of the incomplete reply at the front of the input.
    wanted: usize,
    /// The attempts that the backend has yet to answer.
    in_flight: u32,
    /// Whether no pool names the backend any more. Such a link goes once it is owed nothing.
    is_retired: bool,
}

/// A link's input, lent out so that handling a reply can reach every link and client. Nothing may
/// be sent on the link until [`Link::end_read`].
pub struct LinkInput {
    input: Input,
    reader: PoolKind<FrameReader, Demux>,
}

impl LinkInput {
    /// Passes every whole reply to `sink`.
    #[inline]
    pub fn read_replies(&mut self, sink: &mut impl ReplySink) -> Result<RepliesRead, Malformed> {
        dispatch!(&mut self.reader, reader => reader.read(&mut self.input, sink))
    }
}

impl Link {
    pub(super) fn new(kind: LinkKind, waker: Waker) -> Self {
        Self {
            kind,
            state: LinkState::Unused,
            waker,
            backoff: MIN_BACKOFF,
            failing_since: None,
            activity: LinkActivity::default(),
            wanted: 0,
            in_flight: 0,
            is_retired: false,
        }
    }

    #[inline]
    pub(super) fn kind(&self) -> &LinkKind {
        &self.kind
    }

    pub(super) fn kind_mut(&mut self) -> &mut LinkKind {
        &mut self.kind
    }

    pub fn is_to_node(&self) -> bool {
        matches!(self.kind, PoolKind::Cluster(_))
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state, LinkState::Up(_))
    }

    pub fn is_failing(&self) -> bool {
        self.failing_since.is_some()
    }

    /// Whether a request with this timeout should fail at once, and not wait for the link.
    pub fn is_unreachable(&self, timeout: Duration, now: Moment) -> bool {
        self.is_marked_down()
            || self
                .failing_since
                .is_some_and(|since| now - since > timeout)
    }

    #[inline]
    fn is_marked_down(&self) -> bool {
        dispatch!(&self.kind, protocol => protocol.is_marked_down())
    }

    /// Whether so much waits to be written that the link takes no more requests.
    pub fn is_full(&self) -> bool {
        self.unwritten() >= MAX_UNWRITTEN
    }

    #[inline]
    pub(super) fn unwritten(&self) -> usize {
        match &self.state {
            LinkState::Up(connection) => connection.output.len(),
            _ => 0,
        }
    }

    pub fn is_owed_replies(&self) -> bool {
        self.in_flight > 0
    }

    pub fn heard_at(&self) -> Moment {
        self.activity.heard_at()
    }

    /// When the link last finished moving [`BUSY_BYTES`](super::BUSY_BYTES).
    pub fn busy_at(&self) -> Moment {
        self.activity.busy_at()
    }

    /// Whether the node has left a ping unanswered. The link takes no attempt until it is heard.
    #[inline]
    pub fn is_silent(&self) -> bool {
        self.activity.is_silent()
    }

    /// Whether an attempt is likely to be answered soon.
    pub fn is_responsive(&self) -> bool {
        !self.is_failing() && !self.is_silent()
    }

    /// Whether a read may be sent here although the node is only a backup of its key.
    pub fn takes_backup_reads(&self) -> bool {
        matches!(&self.kind, PoolKind::Cluster(node) if node.may_take_backup_reads())
            && self.is_responsive()
    }

    /// Returns whether to ping the node now: see [`LinkActivity::check`].
    pub(super) fn check_silence(&mut self, limit: Duration, polled: Moment) -> bool {
        let awaiting = match self.state {
            LinkState::Connecting(_) => Awaiting::Connection,
            LinkState::Up(_) if self.is_owed_replies() => Awaiting::Replies,
            _ => Awaiting::Nothing,
        };
        self.activity.check(awaiting, limit, polled)
    }

    /// For a link that is up and silent.
    pub(super) fn silent_since(&self) -> Option<Moment> {
        (self.is_up() && self.is_silent()).then(|| self.activity.quiet_since())
    }

    /// Whether the backend has answered a frame that was sent after the one that ends here.
    pub fn has_answered_past(&self, frame_end: u64) -> bool {
        match &self.kind {
            PoolKind::Cluster(node) => frame_end < node.answered_until(),
            // A stock server answers in order.
            PoolKind::Stock(_) => false,
        }
    }

    pub fn is_retired(&self) -> bool {
        self.is_retired
    }

    pub(super) fn set_retired(&mut self, is_retired: bool) {
        self.is_retired = is_retired;
    }

    /// Forgets earlier failures. The next request makes the link connect, and waits for it.
    pub(super) fn reset(&mut self) {
        debug_assert!(!self.is_up());
        self.state = LinkState::Unused;
        self.failing_since = None;
        self.activity.forget_silence();
    }

    fn connect(&mut self) {
        let dialing = dispatch!(&mut self.kind, protocol => protocol.dial());
        self.state = LinkState::Connecting(dialing);
        self.waker.wake_by_ref();
    }

    pub(super) fn reconnect_if_due(&mut self, now: Moment) {
        if matches!(self.state, LinkState::Down { retry_at } if retry_at <= now) {
            self.connect();
        }
    }

    /// Carries on connecting. It is ready only in the call in which connecting succeeds or fails.
    pub fn poll_connect(&mut self, now: Moment) -> Poll<Result<(), LinkFailure>> {
        let LinkState::Connecting(dialing) = &mut self.state else {
            return Poll::Pending;
        };
        let Dialed { socket, backend } =
            ready!(dialing.poll_unpin(&mut Context::from_waker(&self.waker)))?;
        dispatch!(&mut self.kind, protocol => protocol.connected(backend));
        if self.failing_since.take().is_some() {
            tracing::info!(to = self.address(), "connected again");
        }
        self.state = LinkState::Up(Connection::new(socket, self.waker.clone()));
        self.activity.note_heard(now);
        self.wanted = 0;
        Poll::Ready(Ok(()))
    }

    pub fn address(&self) -> String {
        dispatch!(&self.kind, protocol => protocol.address())
    }

    /// Counts one more attempt, and returns what the caller needs to queue it. `None` if the link
    /// cannot take an attempt now.
    #[inline]
    pub(super) fn begin_attempt(
        &mut self,
        buffers: &mut Buffers,
    ) -> Option<(&mut LinkKind, &mut Connection)> {
        if self.is_marked_down() || self.is_silent() {
            return None;
        }
        if let LinkState::Unused = self.state {
            self.connect();
        }
        match &mut self.state {
            LinkState::Up(connection) if connection.output.len() < MAX_UNWRITTEN => {
                buffers.lend_to(&mut connection.output);
                self.in_flight += 1;
                Some((&mut self.kind, connection))
            }
            _ => None,
        }
    }

    /// Whether the link's write should wait for its backend's next reply.
    #[inline]
    pub(super) fn can_gather(&self) -> bool {
        self.is_up()
            && self.unwritten() < Output::LARGE
            && dispatch!(&self.kind, protocol => protocol.can_gather())
    }

    /// Writes what the socket takes. Returns false if the connection is broken.
    pub(super) fn write(&mut self, buffers: &mut Buffers, now: Moment) -> bool {
        let LinkState::Up(connection) = &mut self.state else {
            return true;
        };
        dispatch!(&mut self.kind, protocol => protocol.end_batch(&mut connection.output));
        let written = connection.write(buffers);
        if self.in_flight > 0 {
            self.activity.note_write(now);
        }
        // A socket that is not full takes bytes whether or not the backend reads them.
        if !connection.output.is_empty() {
            self.activity.note_moved(written, now);
        }
        !connection.has_write_failed()
    }

    /// Reads up to `limit` bytes from the socket, and lends out the input. `None` unless the link
    /// is up.
    #[inline]
    pub fn begin_read(
        &mut self,
        buffers: &mut Buffers,
        limit: usize,
        now: Moment,
    ) -> Option<LinkInput> {
        let LinkState::Up(connection) = &mut self.state else {
            return None;
        };
        let count = connection.read_at_most(buffers, self.wanted, limit);
        if count > 0 {
            self.activity.note_heard(now);
            self.activity.note_moved(count, now);
            self.backoff = MIN_BACKOFF;
        }
        let reader = match &mut self.kind {
            PoolKind::Cluster(_) => PoolKind::Cluster(FrameReader::default()),
            PoolKind::Stock(server) => PoolKind::Stock(server.lend_demux()),
        };
        Some(LinkInput {
            input: std::mem::take(&mut connection.input),
            reader,
        })
    }

    /// Takes back the input, with the result of [`LinkInput::read_replies`]. After an error the
    /// caller must have the link [`Link::go_down`].
    #[inline]
    pub(super) fn end_read(
        &mut self,
        mut lent: LinkInput,
        read: Result<RepliesRead, Malformed>,
        buffers: &mut Buffers,
    ) -> Result<(), LinkFailure> {
        lent.input.release(&mut buffers.chunks);
        let LinkState::Up(connection) = &mut self.state else {
            return Ok(());
        };
        connection.input = lent.input;
        // After a malformed reply, the replies before it are not counted, so that the connection
        // looks neither healthy nor idle.
        let read = read.map_err(|Malformed| LinkFailure::Malformed)?;
        self.in_flight -= read.answered;
        self.wanted = read.wanted;
        match (&mut self.kind, lent.reader) {
            (PoolKind::Cluster(node), PoolKind::Cluster(frames)) => {
                node.note_frames(&frames, &mut connection.output);
            }
            (PoolKind::Stock(server), PoolKind::Stock(demux)) => {
                server.return_demux(demux, read.answered);
            }
            _ => unreachable!("a link's kind never changes"),
        }
        if connection.is_read_closed() || connection.has_write_failed() {
            let error = connection.take_error();
            return Err(error.map_or(LinkFailure::Closed, LinkFailure::Broken));
        }
        Ok(())
    }

    /// Closes the connection, and returns how many bytes had been written to it. The caller must
    /// end the link's attempts.
    pub fn go_down(&mut self, failure: &LinkFailure, now: Moment) -> u64 {
        let (ended, written) = match &self.state {
            LinkState::Up(up) if self.in_flight == 0 => (EndedConnection::Idle, up.bytes_written()),
            LinkState::Up(up) => {
                up.discard_unsent_on_close();
                (EndedConnection::OwingReplies, up.bytes_written())
            }
            _ => (EndedConnection::NeverOpened, 0),
        };
        self.in_flight = 0;
        let reason = failure.to_string();
        if dispatch!(&mut self.kind, protocol => protocol.disconnected(ended, &reason)) {
            self.back_off(&reason, now);
        } else {
            self.state = LinkState::Unused;
        }
        written
    }

    fn back_off(&mut self, reason: &str, now: Moment) {
        if self.failing_since.is_none() && !self.is_retired && self.backoff < MAX_BACKOFF {
            tracing::warn!(to = self.address(), reason, "lost a link");
        }
        self.failing_since.get_or_insert(now);
        self.state = LinkState::Down {
            retry_at: now + self.backoff,
        };
        self.backoff = MAX_BACKOFF.min(2 * self.backoff);
    }

    pub(super) fn unpin(&mut self, pinned: &Pinned) {
        if let LinkState::Up(connection) = &mut self.state {
            connection.output.unpin(pinned);
        }
    }

    /// Frees memory that is not being used. Returns how much the link still holds, apart from
    /// values that their requests hold too.
    pub(super) fn review_memory(&mut self) -> usize {
        let buffered = match &self.state {
            LinkState::Up(connection) => connection.buffered() - connection.output.shared_bytes(),
            _ => 0,
        };
        buffered + dispatch!(&mut self.kind, protocol => protocol.review_memory())
    }

    #[cfg(test)]
    pub(super) fn is_connecting(&self) -> bool {
        matches!(self.state, LinkState::Connecting(_))
    }

    #[cfg(test)]
    pub(super) fn is_unused(&self) -> bool {
        matches!(self.state, LinkState::Unused)
    }
}
