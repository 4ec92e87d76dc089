//! All of a primary's outboxes: one for each node that backs up any of its buckets.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::outbox::Outbox;
use crate::placement::NodeId;

type OutboxMap = BTreeMap<NodeId, Arc<Outbox>>;

#[derive(Default)]
pub struct Outboxes(Mutex<OutboxMap>);

/// Why a stream ends, which decides what becomes of the replies that wait for it.
#[derive(Clone, Copy)]
pub enum StreamEnding {
    /// The backup's removal from all of this node's buckets is committed, so no reply need wait.
    BackupRemoved,
    /// This node has lost its buckets, so the unconfirmed changes may be lost too.
    BucketsLost,
}

/// The outboxes for a new map version, while they are collected.
pub struct OutboxUpdate<'a> {
    current: MutexGuard<'a, OutboxMap>,
    next: OutboxMap,
}

impl Outboxes {
    pub fn begin_update(&self) -> OutboxUpdate<'_> {
        OutboxUpdate {
            current: self.0.lock(),
            next: OutboxMap::new(),
        }
    }

    /// Sends the records that were pushed lazily.
    pub fn send_queued(&self) {
        for outbox in self.0.lock().values() {
            outbox.wake_sender_if_queued();
        }
    }

    /// As [`Self::send_queued`], and also lets each idle stream send a reading of the clock.
    pub fn wake_all_senders(&self) {
        for outbox in self.0.lock().values() {
            outbox.wake_sender();
        }
    }

    /// The bytes of changes that backups have yet to confirm.
    pub fn backlog(&self) -> usize {
        self.0.lock().values().map(|outbox| outbox.backlog()).sum()
    }

    /// For how long the slowest backup has had changes without confirming them.
    pub fn lag(&self) -> Duration {
        let outboxes = self.0.lock();
        let oldest = outboxes
            .values()
            .filter_map(|outbox| outbox.unconfirmed_since())
            .min();
        oldest.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl OutboxUpdate<'_> {
    /// Lets the present streams to these nodes go on.
    pub fn keep(&mut self, backups: &BTreeSet<NodeId>) {
        for (backup, outbox) in self.current.iter() {
            if backups.contains(backup) {
                self.next.insert(*backup, outbox.clone());
            }
        }
    }

    pub fn get_or_open(
        &mut self,
        backup: NodeId,
        open: impl FnOnce() -> Arc<Outbox>,
    ) -> Arc<Outbox> {
        self.next.entry(backup).or_insert_with(open).clone()
    }

    /// Ends every stream that was not kept.
    pub fn finish(mut self, ending: StreamEnding) {
        let previous = std::mem::replace(&mut *self.current, self.next);
        for (backup, outbox) in previous {
            let successor = self.current.get(&backup);
            if successor.is_some_and(|successor| Arc::ptr_eq(successor, &outbox)) {
                continue;
            }
            match ending {
                StreamEnding::BackupRemoved => outbox.close_as_confirmed(),
                StreamEnding::BucketsLost => outbox.close_as_failed(),
            }
        }
    }
}
