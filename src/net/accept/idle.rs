//! Finds clients that are idle, or that have left a request half sent. It looks at a connection's byte
//! counts now and then, so that serving a request costs nothing more.

use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Duration;

use super::timeouts::ClientTimeouts;
use crate::metrics::{LISTENERS, Rejection};
use crate::net::Connection;
use crate::runtime::clock::Moment;
use crate::runtime::{Task, clock};

/// What a client is doing, as far as its worker knows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientActivity {
    /// It is owed an answer.
    Waiting,
    /// It is owed nothing, and its worker has a part of a request.
    Sending,
    /// It is between requests, or has answers to read.
    Nothing,
}

impl ClientActivity {
    /// A client with answers still to read is not being read from, so its part of a request is not its fault.
    pub fn of(is_owed: bool, has_part: bool, connection: &Connection) -> Self {
        match (is_owed, has_part && connection.output.is_empty()) {
            (true, _) => Self::Waiting,
            (false, true) => Self::Sending,
            (false, false) => Self::Nothing,
        }
    }
}

#[derive(Default)]
pub struct IdleTimer {
    /// The low bits of the bytes read and written, and since when.
    moved: u32,
    /// The same of the bytes that made whole requests.
    used: u32,
    quiet_since: Option<Moment>,
    sending_since: Option<Moment>,
}

impl IdleTimer {
    /// How often to look, if at all. A deadline is met up to twice this late.
    fn interval(timeouts: &ClientTimeouts) -> Option<Duration> {
        let shortest = timeouts.read.into_iter().chain(timeouts.idle).min()?;
        Some(Duration::from_secs(1).min(shortest / 4))
    }

    /// Wakes `waker` whenever it is time to look, for as long as the task is kept.
    pub fn remind(waker: Waker, timeouts: &ClientTimeouts) -> Option<Task> {
        let interval = Self::interval(timeouts)?;
        Some(crate::runtime::spawn(async move {
            loop {
                tokio::time::sleep(interval).await;
                waker.wake_by_ref();
            }
        }))
    }

    /// For how long nothing had been seen to happen when its worker `looked`. A stretch starts from the present
    /// instead, since the process may have been paused after that.
    pub fn quiet_for(
        &mut self,
        connection: &Connection,
        doing: ClientActivity,
        looked: Moment,
    ) -> Duration {
        let moved = connection.bytes_read.wrapping_add(connection.bytes_written) as u32;
        if std::mem::replace(&mut self.moved, moved) != moved || doing == ClientActivity::Waiting {
            self.quiet_since = None;
        }
        looked - *self.quiet_since.get_or_insert_with(clock::now)
    }

    /// Whether the client is to be closed. More bytes of the same request buy it no time.
    pub fn is_overdue(
        &mut self,
        connection: &Connection,
        doing: ClientActivity,
        looked: Moment,
        timeouts: &ClientTimeouts,
    ) -> bool {
        let used = connection
            .bytes_read
            .wrapping_sub(connection.input.bytes().len() as u64) as u32;
        if std::mem::replace(&mut self.used, used) != used || doing != ClientActivity::Sending {
            self.sending_since = None;
        }
        let sending = looked - *self.sending_since.get_or_insert_with(clock::now);
        let quiet = self.quiet_for(connection, doing, looked);
        let is_idle = timeouts.idle.is_some_and(|limit| quiet >= limit);
        let is_stuck =
            doing == ClientActivity::Sending && timeouts.read.is_some_and(|limit| sending >= limit);
        if is_idle {
            LISTENERS.idle_clients_closed.fetch_add(1, Relaxed);
        }
        let is_overdue = is_idle || is_stuck;
        if is_overdue {
            Rejection::Deadline.count();
        }
        is_overdue
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::Socket;

    #[tokio::test]
    async fn a_pause_of_this_process_is_not_counted_against_a_client() {
        let (near, _far) = tokio::net::UnixStream::pair().unwrap();
        let (connection, mut idle_timer) = (
            Connection::new(Socket::Unix(near), Waker::noop().clone()),
            IdleTimer::default(),
        );
        let (before, resumed, day) = (Moment(1), clock::now(), Duration::from_secs(24 * 60 * 60));
        for looked in [before, resumed] {
            assert!(!idle_timer.is_overdue(
                &connection,
                ClientActivity::Sending,
                looked,
                &ClientTimeouts::default()
            ));
            assert_eq!(
                idle_timer.quiet_for(&connection, ClientActivity::Sending, looked),
                Duration::ZERO
            );
        }
        assert!(
            idle_timer.quiet_for(&connection, ClientActivity::Sending, clock::now() + day) >= day
        );
    }
}
