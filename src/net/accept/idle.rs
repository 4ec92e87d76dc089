//! Finds clients that are idle, or that have left a request half sent. A connection's byte counts
//! are checked now and then, so that serving a request costs nothing more.

use std::task::Waker;
use std::time::Duration;

use super::timeouts::ClientTimeouts;
use crate::metrics::{LISTENERS, Rejection};
use crate::net::Connection;
use crate::runtime::clock::{self, Moment};
use crate::runtime::{self, Task};

const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// What a client is doing, as far as its worker knows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientActivity {
    /// The client is owed a reply.
    Waiting,
    /// The client is owed nothing, and its worker has part of a request.
    Sending,
    /// The client is between requests, or has replies to read.
    Idle,
}

impl ClientActivity {
    pub fn of(is_owed_reply: bool, has_partial_request: bool, connection: &Connection) -> Self {
        if is_owed_reply {
            Self::Waiting
        } else if has_partial_request && connection.output.is_empty() {
            // A client with replies still to read is not being read from, so a partial request is
            // not its fault.
            Self::Sending
        } else {
            Self::Idle
        }
    }
}

/// One client's timers for the idle timeout and the read timeout.
///
/// Each method takes `polled_at`, the time at which the worker last polled its sockets. A period is
/// measured up to then, but starts at the present, since the process may have been paused in
/// between.
#[derive(Default)]
pub struct IdleTimer {
    /// The low bits of the bytes read and written, at the last check.
    transferred: u32,
    /// The low bits of the count of bytes parsed into whole requests, at the last check.
    consumed: u32,
    idle_since: Option<Moment>,
    sending_since: Option<Moment>,
}

impl IdleTimer {
    /// Wakes `waker` whenever clients are to be checked, for as long as the task is kept. A timeout
    /// is noticed up to two intervals late. `None` if there is no timeout.
    pub fn spawn_ticker(waker: Waker, timeouts: &ClientTimeouts) -> Option<Task> {
        let shortest = timeouts.read.into_iter().chain(timeouts.idle).min()?;
        let interval = MAX_CHECK_INTERVAL.min(shortest / 4);
        Some(runtime::spawn(async move {
            loop {
                tokio::time::sleep(interval).await;
                waker.wake_by_ref();
            }
        }))
    }

    /// For how long the client has neither sent, read nor waited for anything.
    pub fn idle_for(
        &mut self,
        connection: &Connection,
        activity: ClientActivity,
        polled_at: Moment,
    ) -> Duration {
        let transferred = connection.bytes_transferred() as u32;
        if transferred != self.transferred || activity == ClientActivity::Waiting {
            self.transferred = transferred;
            self.idle_since = None;
        }
        polled_at - *self.idle_since.get_or_insert_with(clock::now)
    }

    /// For how long the client has been sending one request. More bytes of the same request do not
    /// restart this.
    fn sending_for(
        &mut self,
        connection: &Connection,
        activity: ClientActivity,
        polled_at: Moment,
    ) -> Duration {
        let consumed = connection.bytes_consumed() as u32;
        if consumed != self.consumed || activity != ClientActivity::Sending {
            self.consumed = consumed;
            self.sending_since = None;
        }
        polled_at - *self.sending_since.get_or_insert_with(clock::now)
    }

    /// Whether the client is to be closed. If so, this counts it in the statistics.
    pub fn check_overdue(
        &mut self,
        connection: &Connection,
        activity: ClientActivity,
        polled_at: Moment,
        timeouts: &ClientTimeouts,
    ) -> bool {
        let sending_for = self.sending_for(connection, activity, polled_at);
        let idle_for = self.idle_for(connection, activity, polled_at);
        let is_idle = timeouts.idle.is_some_and(|limit| idle_for >= limit);
        let is_too_slow = activity == ClientActivity::Sending
            && timeouts.read.is_some_and(|limit| sending_for >= limit);
        if is_idle {
            LISTENERS.count_idle_client_closed();
        }
        let is_overdue = is_idle || is_too_slow;
        if is_overdue {
            Rejection::Deadline.count();
        }
        is_overdue
    }
}

#[cfg(test)]
mod tests {
    use super::ClientActivity::Sending;
    use super::*;
    use crate::net::Socket;

    #[tokio::test]
    async fn a_pause_of_this_process_is_not_counted_against_a_client() {
        const DAY: Duration = Duration::from_secs(24 * 60 * 60);
        let (near, _far) = tokio::net::UnixStream::pair().unwrap();
        let connection = Connection::new(Socket::Unix(near), Waker::noop().clone());
        let mut timer = IdleTimer::default();
        let before_pause = Moment(1);
        for polled_at in [before_pause, clock::now()] {
            assert!(!timer.check_overdue(
                &connection,
                Sending,
                polled_at,
                &ClientTimeouts::default()
            ));
            assert!(timer.idle_for(&connection, Sending, polled_at).is_zero());
        }
        assert!(timer.idle_for(&connection, Sending, clock::now() + DAY) >= DAY);
    }
}
