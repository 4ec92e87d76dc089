//! What tells a busy backend from a silent one.
//!
//! A node that owes replies may only be waiting for a backup. So a quiet node is first sent a ping,
//! which it answers at once if it is running, and counts as silent only if that goes unanswered too.

use std::time::Duration;

use crate::runtime::clock::Moment;

/// A link is busy, as against slow or silent, while it moves this much within each timeout.
pub const BUSY_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct LinkActivity {
    /// When the backend last sent anything.
    heard_at: Moment,
    /// When the link last finished moving [`BUSY_BYTES`], and how much it has moved since.
    busy_at: Moment,
    moved: usize,
    /// The first write since the backend was last heard, if that is later.
    asked_at: Moment,
    presence: Presence,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Presence {
    #[default]
    Heard,
    /// The node was pinged or dialled, and its time to answer runs from here.
    Asked(Moment),
    Silent,
}

/// What a link to a node is waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaiting {
    Nothing,
    Connection,
    Replies,
}

impl LinkActivity {
    pub fn heard_at(&self) -> Moment {
        self.heard_at
    }

    pub fn busy_at(&self) -> Moment {
        self.busy_at
    }

    /// Since when the backend has had something to answer, and has given no sign of life.
    pub fn quiet_since(&self) -> Moment {
        self.heard_at.max(self.busy_at).max(self.asked_at)
    }

    #[inline]
    pub fn is_silent(&self) -> bool {
        self.presence == Presence::Silent
    }

    #[inline]
    pub fn note_heard(&mut self, now: Moment) {
        self.heard_at = now;
        self.asked_at = Moment::default();
        self.presence = Presence::Heard;
    }

    #[inline]
    pub fn note_write(&mut self, now: Moment) {
        if self.asked_at == Moment::default() {
            self.asked_at = now;
        }
    }

    #[inline]
    pub fn note_moved(&mut self, bytes: usize, now: Moment) {
        self.moved += bytes;
        if self.moved >= BUSY_BYTES {
            self.busy_at = now;
            self.moved = 0;
        }
    }

    pub fn forget_silence(&mut self) {
        self.presence = Presence::Heard;
    }

    /// Finds the node silent once it has been quiet for `limit` when the sockets were `polled`.
    /// Returns whether to ping it now, which is halfway there.
    pub fn check(&mut self, awaiting: Awaiting, limit: Duration, polled: Moment) -> bool {
        let half = limit / 2;
        match (self.presence, awaiting) {
            (Presence::Heard, Awaiting::Connection) => {
                self.presence = Presence::Asked(polled + half);
            }
            (Presence::Heard, Awaiting::Replies) if polled - self.quiet_since() >= half => {
                self.presence = Presence::Asked(polled);
                return true;
            }
            (Presence::Asked(at), _) if polled - at.max(self.busy_at) >= half => {
                self.presence = Presence::Silent;
            }
            _ => {}
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_millis(20);

    fn at(millis: u64) -> Moment {
        Moment(millis * 1000)
    }

    #[test]
    fn a_node_is_silent_only_after_an_unanswered_ping() {
        let mut activity = LinkActivity::default();
        activity.note_heard(at(1));
        // A long idle time does not count.
        activity.note_write(at(1000));
        assert!(!activity.check(Awaiting::Replies, LIMIT, at(1009)));
        assert!(activity.check(Awaiting::Replies, LIMIT, at(1010)));
        activity.note_heard(at(1011));
        assert!(!activity.check(Awaiting::Replies, LIMIT, at(1020)));
        assert!(activity.check(Awaiting::Replies, LIMIT, at(1021)));
        activity.check(Awaiting::Replies, LIMIT, at(1030));
        assert!(!activity.is_silent());
        activity.check(Awaiting::Replies, LIMIT, at(1031));
        assert!(activity.is_silent());
    }

    #[test]
    fn a_node_that_is_taking_a_large_value_is_not_silent() {
        let mut activity = LinkActivity::default();
        activity.note_write(at(1));
        assert!(activity.check(Awaiting::Replies, LIMIT, at(11)));
        activity.note_moved(BUSY_BYTES, at(20));
        activity.check(Awaiting::Replies, LIMIT, at(25));
        assert!(!activity.is_silent());
    }
}
