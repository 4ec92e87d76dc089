//! Works out how far a stream is *stable*: up to which of its records the other backups of the same
//! buckets have confirmed the same changes.

use std::sync::Arc;
use std::task::{Poll, Waker};

use super::outbox::Outbox;
use super::sequence::Sequence;

/// It goes in rounds, so that a busy stream cannot put the answer off for ever.
#[derive(Default)]
pub struct StabilityTracker {
    stable: Sequence,
    /// Becomes stable once `awaited` is confirmed.
    round_end: Sequence,
    awaited: Vec<(Arc<Outbox>, Sequence)>,
}

impl StabilityTracker {
    pub fn stable(&self) -> Sequence {
        self.stable
    }

    /// `waker` is woken when another backup's confirmation may make more of `outbox` stable.
    pub fn advance(&mut self, outbox: &Outbox, waker: &Waker) {
        loop {
            self.awaited.retain(|(other, record)| {
                other.poll_confirmed(*record, waker) != Poll::Ready(true)
            });
            if !self.awaited.is_empty() {
                return;
            }
            self.stable = self.round_end;
            match outbox.take_dependencies(&mut self.awaited) {
                Some(end) => self.round_end = end,
                None => return,
            }
        }
    }
}
