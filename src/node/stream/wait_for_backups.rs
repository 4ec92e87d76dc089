//! Where a write waits for its backups.
//!
//! No reply may show a change that a failover could undo. So a request runs at once, but its reply
//! is held until every in-sync backup has confirmed the last record about the request's key. That
//! is the request's own record for a write, and usually none for a read.
//!
//! 1. `Backups::wait_for_key` (`bucket/backups.rs`) adds those records to a [`BackupWait`].
//! 2. The connection holds the reply. A link sets it aside and goes on with other requests
//!    (`connection/link/deferred.rs`). A plain client holds all of its output
//!    (`PlainClient::finish_turn`).
//! 3. The backup confirms, and [`Outbox::confirm`] wakes the connection.
//! 4. [`BackupWait::poll`] lets the reply go.
//!
//! No thread blocks, and no lock is held meanwhile.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use tokio::time::timeout;

use super::outbox::Outbox;
use super::sequence::Sequence;

/// A reply waits no longer than this for its backups.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// How a wait for backups ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Confirmation {
    /// Every backup has the records, or is no longer a backup.
    Confirmed,
    /// The changes were made here, but may not survive a failover.
    OutcomeUnknown,
}

/// The records that must be confirmed before some reply may leave: the last for each backup.
#[derive(Default)]
pub struct BackupWait(Vec<(Arc<Outbox>, Sequence)>);

impl BackupWait {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds a record, unless it is already confirmed.
    pub fn add(&mut self, outbox: &Arc<Outbox>, sequence: Sequence) {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::AcknowledgeEarly) {
            return;
        }
        let mut known = self.0.iter_mut();
        match known.find(|(other, _)| Arc::ptr_eq(other, outbox)) {
            Some((_, awaited)) => *awaited = sequence.max(*awaited),
            None if sequence > outbox.confirmed() => self.0.push((outbox.clone(), sequence)),
            None => {}
        }
    }

    /// Adds the records of `other`, which is left empty.
    pub fn append(&mut self, other: &mut Self) {
        for (outbox, sequence) in other.0.drain(..) {
            self.add(&outbox, sequence);
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn has_same_backups(&self, other: &Self) -> bool {
        let mut pairs = self.0.iter().zip(&other.0);
        self.0.len() == other.0.len()
            && pairs.all(|((ours, _), (theirs, _))| Arc::ptr_eq(ours, theirs))
    }

    /// If the wait is not over, `waker` is woken when it may be. The caller enforces
    /// [`REPLY_TIMEOUT`].
    pub fn poll(&self, waker: &Waker) -> Poll<Confirmation> {
        for (outbox, sequence) in &self.0 {
            match outbox.poll_confirmed(*sequence, waker) {
                Poll::Ready(true) => {}
                Poll::Ready(false) => return Poll::Ready(Confirmation::OutcomeUnknown),
                Poll::Pending => return Poll::Pending,
            }
        }
        Poll::Ready(Confirmation::Confirmed)
    }

    /// For a task, which can await. It gives up after [`REPLY_TIMEOUT`].
    pub async fn wait(&self) -> Confirmation {
        timeout(REPLY_TIMEOUT, poll_fn(|context| self.poll(context.waker())))
            .await
            .unwrap_or(Confirmation::OutcomeUnknown)
    }
}
