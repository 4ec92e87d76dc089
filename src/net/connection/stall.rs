//! Measures for how long a peer has kept its connection waiting, which decides who is closed when
//! memory is short.

use std::time::Duration;

use crate::net::Socket;

/// How often the kernel is asked whether a peer that seems stalled is in fact reading.
pub const SEND_QUEUE_INTERVAL: Duration = Duration::from_millis(250);

/// What a connection needs its peer to do.
#[derive(Clone, Copy)]
pub enum AwaitedFromPeer {
    Nothing,
    /// To send the rest of a request.
    Send,
    /// To read, because the socket is full.
    Read,
}

#[derive(Default)]
pub struct StallTimer {
    /// The bytes read and written, at the last review.
    transferred: u64,
    stalled_for: Duration,
    /// The length of the kernel's send queue, when last asked.
    unsent: Option<u32>,
}

impl StallTimer {
    pub fn stalled_for(&self) -> Duration {
        self.stalled_for
    }

    /// Restarts the timer and returns true if any bytes were transferred since the last call.
    pub fn note_progress(&mut self, transferred: u64) -> bool {
        let has_progressed = transferred != self.transferred;
        if has_progressed {
            self.transferred = transferred;
            self.stalled_for = Duration::ZERO;
        }
        has_progressed
    }

    /// Accounts for an `interval` in which no bytes were transferred.
    pub fn note_no_progress(
        &mut self,
        interval: Duration,
        awaited: AwaitedFromPeer,
        socket: &Socket,
    ) {
        let is_stalled = match awaited {
            AwaitedFromPeer::Nothing => false,
            AwaitedFromPeer::Send => true,
            AwaitedFromPeer::Read => !(self.is_check_due(interval) && self.has_peer_read(socket)),
        };
        if is_stalled {
            self.stalled_for += interval;
        } else {
            self.stalled_for = Duration::ZERO;
        }
    }

    fn is_check_due(&self, interval: Duration) -> bool {
        let checks_in = |time: Duration| time.as_millis() / SEND_QUEUE_INTERVAL.as_millis();
        checks_in(self.stalled_for + interval) > checks_in(self.stalled_for)
    }

    /// Whether the peer has taken anything from the kernel since this was last called.
    fn has_peer_read(&mut self, socket: &Socket) -> bool {
        let before = self.unsent;
        self.unsent = socket.unsent_bytes();
        self.unsent != before
    }
}
