//! Finds clients that are idle, or that have left a request half sent. It looks at a connection's byte
//! counts now and then, so that serving a request costs nothing more.

use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Duration;

use super::clock::{self, Moment};
use super::counter::LISTENERS;
use super::security::{Guard, Security};
use super::{Connection, Task};

/// What a client is doing, as far as its worker knows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Doing {
    /// It is owed an answer.
    Waiting,
    /// It is owed nothing, and its worker has a part of a request.
    Sending,
    /// It is between requests, or has answers to read.
    Nothing,
}

impl Doing {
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
pub struct Vigil {
    /// The low bits of the bytes read and written, and since when.
    moved: u32,
    /// The same of the bytes that made whole requests.
    used: u32,
    quiet_since: Option<Moment>,
    sending_since: Option<Moment>,
}

impl Vigil {
    /// How often to look, if at all. A deadline is met up to twice this late.
    fn interval() -> Option<Duration> {
        let security = Security::get();
        let shortest = security
            .read_timeout
            .into_iter()
            .chain(security.idle_timeout)
            .min()?;
        Some(Duration::from_secs(1).min(shortest / 4))
    }

    /// Wakes `waker` whenever it is time to look, for as long as the task is kept.
    pub fn remind(waker: Waker) -> Option<Task> {
        let interval = Self::interval()?;
        Some(super::spawn(async move {
            loop {
                tokio::time::sleep(interval).await;
                waker.wake_by_ref();
            }
        }))
    }

    /// For how long nothing had been seen to happen when its worker `looked`. A stretch starts from the present
    /// instead, since the process may have been paused after that.
    pub fn quiet_for(&mut self, connection: &Connection, doing: Doing, looked: Moment) -> Duration {
        let moved = connection.bytes_read.wrapping_add(connection.bytes_written) as u32;
        if std::mem::replace(&mut self.moved, moved) != moved || doing == Doing::Waiting {
            self.quiet_since = None;
        }
        looked - *self.quiet_since.get_or_insert_with(clock::now)
    }

    /// Whether the client is to be closed. More bytes of the same request buy it no time.
    pub fn is_overdue(&mut self, connection: &Connection, doing: Doing, looked: Moment) -> bool {
        let used = connection
            .bytes_read
            .wrapping_sub(connection.input.bytes().len() as u64) as u32;
        if std::mem::replace(&mut self.used, used) != used || doing != Doing::Sending {
            self.sending_since = None;
        }
        let (sending, security) = (
            looked - *self.sending_since.get_or_insert_with(clock::now),
            Security::get(),
        );
        let quiet = self.quiet_for(connection, doing, looked);
        let is_idle = security.idle_timeout.is_some_and(|limit| quiet >= limit);
        let is_stuck =
            doing == Doing::Sending && security.read_timeout.is_some_and(|limit| sending >= limit);
        if is_idle {
            LISTENERS.idle_clients_closed.fetch_add(1, Relaxed);
        }
        let is_overdue = is_idle || is_stuck;
        if is_overdue {
            Guard::Deadline.count();
        }
        is_overdue
    }
}

#[cfg(test)]
mod tests {
    use super::super::Stream;
    use super::*;

    #[tokio::test]
    async fn a_pause_of_this_process_is_not_counted_against_a_client() {
        let (near, _far) = tokio::net::UnixStream::pair().unwrap();
        let (connection, mut vigil) = (
            Connection::new(Stream::Unix(near), Waker::noop().clone()),
            Vigil::default(),
        );
        let (before, resumed, day) = (Moment(1), clock::now(), Duration::from_secs(24 * 60 * 60));
        for looked in [before, resumed] {
            assert!(!vigil.is_overdue(&connection, Doing::Sending, looked));
            assert_eq!(
                vigil.quiet_for(&connection, Doing::Sending, looked),
                Duration::ZERO
            );
        }
        assert!(vigil.quiet_for(&connection, Doing::Sending, clock::now() + day) >= day);
    }
}
