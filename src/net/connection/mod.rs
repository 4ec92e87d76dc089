//! A connection inside a worker's loop: its socket, its buffers and the waker that marks it ready.
//!
//! This file moves the bytes. `quota` keeps a client's reading within the memory budget, and
//! `stall` times a peer that has stopped reading or sending.

mod quota;
mod stall;

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::AsyncWrite;

use self::quota::{PartialRequest, ReadQuota};
use self::stall::{AwaitedFromPeer, StallTimer};
use super::Socket;
use super::buffer::{
    Account, Buffers, Filled, Input, Output, Pressure, ReadSize, ShedCandidate, Usage,
};
use super::tls::TlsSession;
use crate::runtime::clock::Moment;

/// How long a closing connection waits for its peer to close too.
const LINGER_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
enum ReadHalf {
    Open,
    /// The peer closed, or a read failed.
    Closed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum WriteHalf {
    Open,
    /// The socket did not take all of the last write.
    Blocked,
    /// A write failed. Output is discarded from then on.
    Failed,
}

/// The waker and the buffers are public so that the owner can borrow each apart from the others.
pub struct Connection {
    socket: Socket,
    pub waker: Waker,
    pub input: Input,
    pub output: Output,
    read_half: ReadHalf,
    write_half: WriteHalf,
    error: Option<io::Error>,
    bytes_read: u64,
    bytes_written: u64,
    /// Set once this end has begun to close.
    linger_until: Option<Moment>,
    quota: ReadQuota,
    stall: StallTimer,
}

impl Connection {
    pub fn new(socket: Socket, waker: Waker) -> Self {
        Self {
            socket,
            waker,
            input: Input::default(),
            output: Output::default(),
            read_half: ReadHalf::Open,
            write_half: WriteHalf::Open,
            error: None,
            bytes_read: 0,
            bytes_written: 0,
            linger_until: None,
            quota: ReadQuota::default(),
            stall: StallTimer::default(),
        }
    }

    /// Whether the peer will send no more.
    #[inline]
    pub fn is_read_closed(&self) -> bool {
        self.read_half == ReadHalf::Closed
    }

    /// Whether the peer can no longer be written to. What it sent before is still to be acted on.
    #[inline]
    pub fn has_write_failed(&self) -> bool {
        self.write_half == WriteHalf::Failed
    }

    /// See [`Socket::discard_unsent_on_close`].
    pub fn discard_unsent_on_close(&self) {
        self.socket.discard_unsent_on_close();
    }

    /// Why a half closed, unless the peer simply closed the connection.
    pub fn take_error(&mut self) -> Option<io::Error> {
        self.error.take()
    }

    #[inline]
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    #[inline]
    pub fn bytes_written(&self) -> u64 {
        self.bytes_written
    }

    pub(super) fn bytes_transferred(&self) -> u64 {
        self.bytes_read + self.bytes_written
    }

    /// The bytes read that are no longer in the input buffer.
    #[inline]
    pub(super) fn bytes_consumed(&self) -> u64 {
        self.bytes_read - self.input.bytes().len() as u64
    }

    /// Reads what is ready, and arranges to be woken when there is more. `wanted` is the size of
    /// the incomplete request at the front of the input, or 0 if that is not known. Returns the
    /// number of bytes read.
    pub fn read(&mut self, buffers: &mut Buffers, wanted: usize) -> usize {
        self.read_at_most(buffers, wanted, usize::MAX)
    }

    pub fn read_at_most(&mut self, buffers: &mut Buffers, wanted: usize, limit: usize) -> usize {
        if self.is_read_closed() {
            return 0;
        }
        let before = self.input.bytes().len();
        match self.input.fill_at_most(
            &mut self.socket,
            &mut Context::from_waker(&self.waker),
            &mut buffers.chunks,
            wanted,
            limit,
        ) {
            Filled::Drained => {}
            Filled::More => self.waker.wake_by_ref(),
            Filled::Closed(error) => {
                self.read_half = ReadHalf::Closed;
                self.error = error;
            }
        }
        let count = self.input.bytes().len() - before;
        self.bytes_read += count as u64;
        count
    }

    /// Writes what the socket takes, and arranges to be woken if that is not all. Returns the
    /// number of bytes written.
    pub fn write(&mut self, buffers: &mut Buffers) -> usize {
        if self.has_write_failed() {
            buffers.recycle(&mut self.output);
            return 0;
        }
        let before = self.output.len();
        let context = &mut Context::from_waker(&self.waker);
        let outcome = self.output.poll_write(&mut self.socket, context);
        let count = before - self.output.len();
        self.bytes_written += count as u64;
        self.write_half = match outcome {
            Poll::Pending => WriteHalf::Blocked,
            Poll::Ready(Ok(())) => WriteHalf::Open,
            Poll::Ready(Err(error)) => {
                self.error = Some(error);
                WriteHalf::Failed
            }
        };
        if self.write_half != WriteHalf::Blocked {
            buffers.recycle(&mut self.output);
        }
        count
    }

    /// Closes a connection whose output is written, and returns whether it can be dropped yet. If
    /// not, call this again when woken, and on ticks. Dropping a socket with unread input resets
    /// it, and the peer could lose replies.
    pub fn close(&mut self, buffers: &mut Buffers, now: Moment) -> bool {
        if self.is_read_closed() || self.has_write_failed() {
            return true;
        }
        if self.linger_until.is_none() {
            let _ = Pin::new(&mut self.socket).poll_shutdown(&mut Context::from_waker(&self.waker));
        }
        self.read(buffers, 0);
        self.input.advance(self.input.bytes().len());
        self.input.release(&mut buffers.chunks);
        self.is_read_closed() || now >= *self.linger_until.get_or_insert(now + LINGER_TIMEOUT)
    }
}

/// The connection and its worker's memory budget. `id` is the worker's name for the connection.
impl Connection {
    /// As [`Connection::read`], but within the budget. If that is used up, the connection is
    /// paused: nothing is read, and nothing will wake it. [`Account::next_resumed`] returns `id`
    /// when it is time for [`Connection::resume`].
    #[inline]
    pub fn read_client<Id: Copy>(
        &mut self,
        buffers: &mut Buffers,
        wanted: usize,
        account: &mut Account<Id>,
        id: Id,
    ) -> usize {
        let request = PartialRequest {
            offset: self.bytes_consumed(),
            buffered: self.input.bytes().len(),
            wanted,
        };
        match self.quota.read_limit(request, account, id) {
            Some(limit) => self.read_at_most(buffers, wanted, limit),
            None => 0,
        }
    }

    /// Returns whether the budget lets the connection go on, and pauses it if not.
    #[inline]
    pub fn admit_or_pause<Id: Copy>(
        &mut self,
        size: ReadSize,
        account: &mut Account<Id>,
        id: Id,
    ) -> bool {
        self.quota.admit_or_pause(size, account, id)
    }

    #[inline]
    pub fn is_paused(&self) -> bool {
        self.quota.is_paused()
    }

    pub fn resume(&mut self) {
        self.quota.resume();
    }

    /// What is reserved for the request at the front of the input, if that is a large request.
    #[inline]
    fn reserved(&self) -> Option<usize> {
        self.quota.reserved(self.bytes_consumed())
    }

    /// The memory that the connection's buffers hold or have reserved.
    #[inline]
    pub fn buffered(&self) -> usize {
        let input = match self.reserved() {
            Some(reserved) => reserved.max(self.input.touched()),
            None => self.input.capacity(),
        };
        let ciphertext = self.socket.tls().map_or(0, TlsSession::buffered);
        input + self.output.memory() + ciphertext
    }

    /// Ends a client's reading for this turn, and returns its read buffer unless it has good use
    /// for a whole one. `needs_input` is whether the buffered input cannot be used until more has
    /// come.
    #[inline]
    pub fn release_input(&mut self, buffers: &mut Buffers, needs_input: bool, pressure: Pressure) {
        self.input.release(&mut buffers.chunks);
        let is_mostly_empty = !needs_input && self.input.bytes().len() < self.input.capacity() / 4;
        if (is_mostly_empty || pressure > Pressure::Low) && self.reserved().is_none() {
            self.input.shrink(&mut buffers.chunks);
        }
    }

    /// Makes the connection count for its buffers, and for the `extra` that its owner holds for it.
    #[inline]
    pub fn charge<Id: Copy>(&mut self, account: &mut Account<Id>, extra: Usage) {
        let held = extra.held + self.buffered();
        self.quota.charge(account, Usage { held, ..extra });
    }

    pub fn charged(&self) -> Usage {
        self.quota.charged()
    }

    /// The connection's part in a review of the account, `interval` after the last. If no bytes
    /// were transferred in that time, the stall timer runs and the buffers shrink. `needs_input` is
    /// whether the owner would go on at once if more were sent.
    pub fn review(&mut self, buffers: &mut Buffers, interval: Duration, needs_input: bool) {
        if self.stall.note_progress(self.bytes_transferred()) {
            return;
        }
        let awaited = if self.write_half == WriteHalf::Blocked {
            AwaitedFromPeer::Read
        } else if needs_input && !self.is_paused() && !self.input.bytes().is_empty() {
            AwaitedFromPeer::Send
        } else {
            AwaitedFromPeer::Nothing
        };
        self.stall.note_no_progress(interval, awaited, &self.socket);
        self.output.shrink();
        if self.reserved().is_none() {
            self.input.shrink(&mut buffers.chunks);
        }
    }

    pub fn shed_candidate<Id>(&self, id: Id, is_link: bool) -> ShedCandidate<Id> {
        ShedCandidate {
            id,
            held: self.charged().held,
            stalled_for: self.stall.stalled_for(),
            is_link,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::stall::SEND_QUEUE_INTERVAL;
    use super::*;

    #[tokio::test]
    async fn a_peer_that_reads_too_slowly_to_make_its_socket_writable_is_not_stalled() {
        let (ours, mut peer) = std::os::unix::net::UnixStream::pair().unwrap();
        ours.set_nonblocking(true).unwrap();
        let ours = tokio::net::UnixStream::from_std(ours).unwrap();
        ours.writable().await.unwrap();
        let mut connection = Connection::new(Socket::Unix(ours), Waker::noop().clone());
        let mut buffers = Buffers::default();
        while connection.write_half != WriteHalf::Blocked {
            connection.output.push(&[0; 1000]);
            connection.write(&mut buffers);
        }
        for _ in 0..10 {
            peer.read_exact(&mut [0; 1000]).unwrap();
            connection.review(&mut buffers, SEND_QUEUE_INTERVAL, false);
            assert_eq!(connection.stall.stalled_for(), Duration::ZERO);
        }
        for _ in 0..4 {
            connection.review(&mut buffers, SEND_QUEUE_INTERVAL, false);
        }
        assert_eq!(connection.stall.stalled_for(), 4 * SEND_QUEUE_INTERVAL);
    }
}
