//! A connection inside a worker's loop: its socket, its buffers and the waker that marks it ready.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::AsyncWrite;

use super::Socket;
use super::buffer::{Account, Buffers, Filled, Holder, Input, Need, Output, Pressure, Usage};
use crate::runtime::clock::Moment;

/// Under pressure, a request larger than this is read only once the budget has room for all of it, and this is also the
/// most that is read at a time.
const LARGE_REQUEST: usize = 16 << 10;
/// What is set aside for a long line, whose length is not known until it ends.
const LONG_LINE: usize = 4 << 20;
/// The most that is read at a time under severe pressure.
const MIN_READ: usize = 2 << 10;
/// How often the kernel is asked whether a peer that seems stalled is reading.
const PROGRESS_CHECK: Duration = Duration::from_millis(250);
/// How long a closing connection waits for its peer to close too.
const LINGER: Duration = Duration::from_secs(2);

/// Whether the budget lets a client be read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    Allowed,
    /// It is in one of its account's queues.
    Paused,
    /// It has come to the front of that queue.
    Resumed,
}

/// Room that is set aside for one large request while it is read. While there is no pressure that is none, so that a
/// slow sender counts only for what it has sent.
#[derive(Clone, Copy)]
struct Reservation {
    /// Where the request starts in all that the peer has sent.
    start: u64,
    bytes: usize,
}

pub struct Connection {
    stream: Socket,
    pub waker: Waker,
    pub input: Input,
    pub output: Output,
    /// The peer will send no more.
    pub ended: bool,
    /// The peer can no longer be written to. What it sent before is still acted on.
    pub deaf: bool,
    /// Why it ended or went deaf, unless the peer simply closed.
    pub error: Option<io::Error>,
    pub bytes_read: u64,
    pub bytes_written: u64,
    closing_by: Option<Moment>,
    reading: Reading,
    reservation: Option<Reservation>,
    /// What it counts for in its worker's account.
    charged: Usage,
    /// The socket did not take all of the last write.
    is_blocked: bool,
    /// The bytes read and written at the last review, and for how long the peer has kept them from rising.
    moved: u64,
    stalled: Duration,
    unsent: Option<u32>,
}

impl Connection {
    pub fn new(stream: Socket, waker: Waker) -> Self {
        Self {
            stream,
            waker,
            input: Input::default(),
            output: Output::default(),
            ended: false,
            deaf: false,
            error: None,
            bytes_read: 0,
            bytes_written: 0,
            closing_by: None,
            reading: Reading::Allowed,
            reservation: None,
            charged: Usage::default(),
            is_blocked: false,
            moved: 0,
            stalled: Duration::ZERO,
            unsent: None,
        }
    }

    /// Reads what is ready, and arranges to be woken when there is more. `wanted` is the size of the
    /// incomplete request at the front of the input, if known.
    pub fn read(&mut self, buffers: &mut Buffers, wanted: usize) -> usize {
        self.read_at_most(buffers, wanted, usize::MAX)
    }

    /// As [`Connection::read`], but within the budget. If that has no room, this reads nothing and nothing will wake
    /// it: `account` gives `index` back when it is time for [`Connection::resume`].
    #[inline]
    pub fn read_client<Id: Copy>(
        &mut self,
        buffers: &mut Buffers,
        wanted: usize,
        account: &mut Account<Id>,
        index: Id,
    ) -> usize {
        let pending = self.input.bytes().len();
        if wanted > LARGE_REQUEST || (pending > LARGE_REQUEST && account.pressure() > Pressure::Low)
        {
            let has_room = self.reserved().is_some_and(|bytes| bytes > 0);
            if !has_room && !self.is_admitted(Need::Large, account, index) {
                return 0;
            }
            let (bytes, most) = match wanted {
                _ if !has_room && account.pressure() == Pressure::Low => (0, usize::MAX),
                0 => (LONG_LINE, usize::MAX),
                // The next request has no room set aside.
                _ => (wanted, wanted.saturating_sub(pending) + MIN_READ),
            };
            self.reservation = Some(Reservation {
                start: self.bytes_used(),
                bytes,
            });
            return self.read_at_most(buffers, wanted, most);
        }
        let most = match account.pressure() {
            Pressure::Low => usize::MAX,
            Pressure::High => LARGE_REQUEST,
            Pressure::Severe | Pressure::Full => MIN_READ,
        };
        if self.is_admitted(Need::Small, account, index) {
            self.read_at_most(buffers, wanted, most)
        } else {
            0
        }
    }

    /// Whether the budget lets it go on. If not, it is paused.
    #[inline]
    pub fn is_admitted<Id: Copy>(
        &mut self,
        need: Need,
        account: &mut Account<Id>,
        index: Id,
    ) -> bool {
        if self.is_paused() {
            return false;
        }
        if account.admits(need, self.reading == Reading::Resumed) {
            self.reading = Reading::Allowed;
            return true;
        }
        self.reading = Reading::Paused;
        account.pause(index, need);
        false
    }

    #[inline]
    pub fn is_paused(&self) -> bool {
        self.reading == Reading::Paused
    }

    pub fn resume(&mut self) {
        if self.is_paused() {
            self.reading = Reading::Resumed;
        }
    }

    #[inline]
    fn bytes_used(&self) -> u64 {
        self.bytes_read - self.input.bytes().len() as u64
    }

    /// What is set aside for the request at the front of the input, if that is a large one.
    #[inline]
    fn reserved(&self) -> Option<usize> {
        self.reservation
            .filter(|reservation| reservation.start == self.bytes_used())
            .map(|reservation| reservation.bytes)
    }

    pub fn read_at_most(&mut self, buffers: &mut Buffers, wanted: usize, most: usize) -> usize {
        if self.ended {
            return 0;
        }
        let before = self.input.bytes().len();
        match self.input.fill_at_most(
            &mut self.stream,
            &mut Context::from_waker(&self.waker),
            &mut buffers.chunks,
            wanted,
            most,
        ) {
            Filled::Drained => {}
            Filled::More => self.waker.wake_by_ref(),
            Filled::Closed(error) => (self.ended, self.error) = (true, error),
        }
        let count = self.input.bytes().len() - before;
        self.bytes_read += count as u64;
        count
    }

    /// Writes what the socket takes, and arranges to be woken if that is not all.
    pub fn write(&mut self, buffers: &mut Buffers) -> usize {
        let before = self.output.len();
        let mut outcome = Poll::Ready(Ok(()));
        if !self.deaf {
            outcome = self
                .output
                .poll_write(&mut self.stream, &mut Context::from_waker(&self.waker));
        }
        let count = before - self.output.len();
        self.bytes_written += count as u64;
        self.is_blocked = outcome.is_pending();
        if let Poll::Ready(result) = outcome {
            if let Err(error) = result {
                (self.deaf, self.error) = (true, Some(error));
            }
            buffers.recycle(&mut self.output);
        }
        count
    }

    /// The memory that its buffers hold, or have set aside.
    #[inline]
    pub fn buffered(&self) -> usize {
        let ciphertext = if let Socket::Secured(stream) = &self.stream {
            stream.buffered()
        } else {
            0
        };
        let input = self.reserved().map_or(self.input.capacity(), |bytes| {
            bytes.max(self.input.touched())
        });
        input + self.output.memory() + ciphertext
    }

    /// Ends a client's reading for this turn. It keeps a whole read buffer only while it has good use for one.
    /// `is_starved` is whether it needs more input before it can use what it has.
    #[inline]
    pub fn rest_input(&mut self, buffers: &mut Buffers, is_starved: bool, pressure: Pressure) {
        self.input.rest(&mut buffers.chunks);
        let is_sparse = !is_starved && self.input.bytes().len() < self.input.capacity() / 4;
        if (is_sparse || pressure > Pressure::Low) && self.reserved().is_none() {
            self.input.shrink(&mut buffers.chunks);
        }
    }

    /// Makes it count for its buffers, and for what its owner holds for it `besides`.
    #[inline]
    pub fn charge<Id: Copy>(&mut self, account: &mut Account<Id>, besides: Usage) {
        let held = besides.held + self.buffered();
        let usage = Usage {
            held,
            paused: if self.is_paused() { held } else { 0 },
            ..besides
        };
        account.charge(&mut self.charged, usage);
    }

    pub fn charged(&self) -> Usage {
        self.charged
    }

    /// Notes whether the peer has kept it waiting for the `interval` since the last review, and gives up room that it
    /// has not used in that time. `awaits_input` is whether its owner would go on at once if more were sent.
    pub fn review(&mut self, buffers: &mut Buffers, interval: Duration, awaits_input: bool) {
        let moved = self.bytes_read + self.bytes_written;
        if std::mem::replace(&mut self.moved, moved) != moved {
            self.stalled = Duration::ZERO;
            return;
        }
        let awaits_rest = awaits_input && !self.is_paused() && !self.input.bytes().is_empty();
        let checks = |stalled: Duration| stalled.as_millis() / PROGRESS_CHECK.as_millis();
        let is_check_due =
            self.is_blocked && checks(self.stalled + interval) > checks(self.stalled);
        let is_stalled =
            (self.is_blocked || awaits_rest) && !(is_check_due && self.has_peer_read());
        self.stalled = if is_stalled {
            self.stalled + interval
        } else {
            Duration::ZERO
        };
        self.output.shrink();
        if self.reserved().is_none() {
            self.input.shrink(&mut buffers.chunks);
        }
    }

    /// Whether the peer has taken anything since this was last asked.
    fn has_peer_read(&mut self) -> bool {
        let unsent = self.stream.unsent_bytes();
        std::mem::replace(&mut self.unsent, unsent) != unsent
    }

    pub fn as_holder<Id>(&self, index: Id, is_link: bool) -> Holder<Id> {
        Holder {
            index,
            held: self.charged.held,
            stalled: self.stalled,
            is_link,
        }
    }

    /// Closes a connection whose output is written, and says whether it can be dropped. Dropping it with
    /// unread input would reset it, and the peer could lose the last replies. Call again when woken, and on ticks.
    pub fn close(&mut self, buffers: &mut Buffers, now: Moment) -> bool {
        if self.ended || self.deaf {
            return true;
        }
        if self.closing_by.is_none() {
            let _ = Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(&self.waker));
        }
        self.read(buffers, 0);
        self.input.advance(self.input.bytes().len());
        self.input.rest(&mut buffers.chunks);
        self.ended || now >= *self.closing_by.get_or_insert(now + LINGER)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[tokio::test]
    async fn a_peer_that_reads_too_slowly_to_make_its_socket_writable_is_not_stalled() {
        let (ours, mut peer) = std::os::unix::net::UnixStream::pair().unwrap();
        ours.set_nonblocking(true).unwrap();
        let ours = tokio::net::UnixStream::from_std(ours).unwrap();
        ours.writable().await.unwrap();
        let (mut connection, mut buffers) = (
            Connection::new(Socket::Unix(ours), Waker::noop().clone()),
            Buffers::default(),
        );
        while !connection.is_blocked {
            connection.output.push(&[0; 1000]);
            connection.write(&mut buffers);
        }
        let mut review =
            |connection: &mut Connection| connection.review(&mut buffers, PROGRESS_CHECK, false);
        for _ in 0..10 {
            peer.read_exact(&mut [0; 1000]).unwrap();
            review(&mut connection);
            assert_eq!(connection.stalled, Duration::ZERO);
        }
        (0..4).for_each(|_| review(&mut connection));
        assert_eq!(connection.stalled, 4 * PROGRESS_CHECK);
    }
}
