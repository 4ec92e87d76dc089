//! When to close a client while the proxy shuts down. A client is closed only between requests, and
//! only after all that it has sent is answered.

use std::time::Duration;

/// How long a draining proxy goes on taking requests from a client that is busy, or that has only
/// just connected.
pub const DRAIN_GRACE: Duration = Duration::from_secs(1);
/// A client that has been silent for this long has no request on its way.
const QUIET_TIMEOUT: Duration = Duration::from_millis(100);

/// A client that is between requests.
pub struct DrainingClient {
    /// For how long nothing has happened on its connection. It is zero while a reply is owed.
    pub quiet_for: Duration,
    pub has_sent_anything: bool,
    pub has_unwritten_replies: bool,
    /// Whether all that it has sent has been read.
    pub has_no_unread_input: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DrainStep {
    KeepServing,
    /// Take no more requests, and close once the earlier ones are answered.
    StopReading,
    Close,
}

impl DrainingClient {
    pub fn next_step(&self, draining_for: Duration) -> DrainStep {
        let timeout = if self.has_sent_anything {
            QUIET_TIMEOUT
        } else {
            DRAIN_GRACE
        };
        if self.quiet_for >= timeout && !self.has_unwritten_replies {
            DrainStep::Close
        } else if draining_for >= DRAIN_GRACE && self.has_no_unread_input && self.has_sent_anything
        {
            DrainStep::StopReading
        } else {
            DrainStep::KeepServing
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUSY: DrainingClient = DrainingClient {
        quiet_for: Duration::ZERO,
        has_sent_anything: true,
        has_unwritten_replies: false,
        has_no_unread_input: true,
    };

    #[test]
    fn a_busy_client_is_served_until_the_grace_is_over() {
        assert_eq!(BUSY.next_step(DRAIN_GRACE / 2), DrainStep::KeepServing);
        assert_eq!(BUSY.next_step(DRAIN_GRACE), DrainStep::StopReading);
    }

    #[test]
    fn a_quiet_client_is_closed_unless_it_is_new_or_has_replies_to_read() {
        let quiet = DrainingClient {
            quiet_for: QUIET_TIMEOUT,
            ..BUSY
        };
        let new = DrainingClient {
            has_sent_anything: false,
            ..quiet
        };
        let reading = DrainingClient {
            has_unwritten_replies: true,
            ..quiet
        };
        assert_eq!(quiet.next_step(Duration::ZERO), DrainStep::Close);
        assert_eq!(new.next_step(DRAIN_GRACE), DrainStep::KeepServing);
        assert_eq!(reading.next_step(Duration::ZERO), DrainStep::KeepServing);
    }
}
