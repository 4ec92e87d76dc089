//! All of a primary's outboxes: one for each node that backs up any of its buckets, and the fences
//! that stand in for removed backups (`replication/fence.rs`).

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::outbox::Outbox;
use crate::placement::NodeId;
use crate::runtime::clock;

/// For this long, writes run and wait for a new fence. After that they are refused.
const FENCE_PATIENCE: Duration = Duration::from_millis(25);

type OutboxMap = BTreeMap<NodeId, Arc<Outbox>>;

#[derive(Default)]
pub struct Outboxes {
    open: Mutex<OpenOutboxes>,
    are_readers_outdated: AtomicBool,
}

#[derive(Default)]
struct OpenOutboxes {
    streams: OutboxMap,
    /// Oldest first.
    fences: Vec<Fence>,
}

struct Fence {
    outbox: Arc<Outbox>,
    /// The streams to its node that have ended, and whose replies wait for the fence.
    ended_streams: Vec<Arc<Outbox>>,
}

impl Fence {
    fn outboxes(&self) -> impl Iterator<Item = &Arc<Outbox>> {
        self.ended_streams.iter().chain([&self.outbox])
    }
}

/// Why a stream ends, which decides what becomes of the replies that wait for it.
#[derive(Clone, Copy)]
pub enum StreamEnding {
    /// The backup's removal from all of this node's buckets is committed, so replies wait at most
    /// for its fence.
    BackupRemoved,
    /// This node has lost its buckets, so the unconfirmed changes may be lost too.
    BucketsLost,
}

/// The outboxes for a new map version, while they are collected.
pub struct OutboxUpdate<'a> {
    current: MutexGuard<'a, OpenOutboxes>,
    next: OutboxMap,
    new_fences: OutboxMap,
}

impl Outboxes {
    pub fn begin_update(&self) -> OutboxUpdate<'_> {
        OutboxUpdate {
            current: self.open.lock(),
            next: OutboxMap::new(),
            new_fences: OutboxMap::new(),
        }
    }

    /// Lets go of every reply that waits for this fence.
    pub fn lift(&self, outbox: &Arc<Outbox>) {
        let mut open = self.open.lock();
        let is_lifted = |fence: &mut Fence| Arc::ptr_eq(&fence.outbox, outbox);
        for fence in open.fences.extract_if(.., is_lifted) {
            fence
                .outboxes()
                .for_each(|outbox| outbox.close_as_confirmed());
        }
        self.outdate_readers();
    }

    /// Notes that which backups may answer reads could have changed, with no new map version.
    pub fn outdate_readers(&self) {
        self.are_readers_outdated.store(true, Release);
    }

    /// Whether [`Self::outdate_readers`] was called since this was.
    pub fn take_outdated_readers(&self) -> bool {
        self.are_readers_outdated.swap(false, Acquire)
    }

    /// Sends the records that were pushed lazily.
    pub fn send_queued(&self) {
        for outbox in self.open.lock().streams.values() {
            outbox.wake_sender_if_queued();
        }
    }

    /// As [`Self::send_queued`], and also lets each idle stream send a reading of the clock.
    pub fn wake_all_senders(&self) {
        for outbox in self.open.lock().streams.values() {
            outbox.wake_sender();
        }
    }

    /// The bytes of changes that backups have yet to confirm.
    pub fn backlog(&self) -> usize {
        let open = self.open.lock();
        open.streams.values().map(|outbox| outbox.backlog()).sum()
    }

    /// For how long the slowest backup has had changes without confirming them.
    pub fn lag(&self) -> Duration {
        let open = self.open.lock();
        let streams = open.streams.values();
        let oldest = streams
            .filter_map(|outbox| outbox.unconfirmed_since())
            .min();
        oldest.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl OutboxUpdate<'_> {
    /// Lets the present streams to these nodes go on.
    pub fn keep(&mut self, backups: &BTreeSet<NodeId>) {
        for (backup, outbox) in &self.current.streams {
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

    /// This map version's fence for `node`. If it is new, `lift_later` must see to its lifting.
    pub fn get_or_raise_fence(
        &mut self,
        node: NodeId,
        lift_later: impl FnOnce(Arc<Outbox>),
    ) -> Arc<Outbox> {
        let raise = || {
            let fence = Arc::new(Outbox::new(node));
            fence.close();
            fence.set_out_of_touch_from(clock::now() + FENCE_PATIENCE);
            lift_later(fence.clone());
            fence
        };
        self.new_fences.entry(node).or_insert_with(raise).clone()
    }

    /// Ends every stream that was not kept.
    pub fn finish(mut self, ending: StreamEnding) {
        let OpenOutboxes { streams, fences } = &mut *self.current;
        if let StreamEnding::BucketsLost = ending {
            for fence in fences.drain(..) {
                fence.outboxes().for_each(|outbox| outbox.close_as_failed());
            }
        }
        fences.extend(self.new_fences.into_values().map(|outbox| Fence {
            outbox,
            ended_streams: Vec::new(),
        }));
        for (backup, outbox) in std::mem::replace(streams, self.next) {
            let successor = streams.get(&backup);
            if successor.is_some_and(|successor| Arc::ptr_eq(successor, &outbox)) {
                continue;
            }
            let fence = fences
                .iter_mut()
                .rfind(|fence| fence.outbox.backup() == backup);
            match (ending, fence) {
                (StreamEnding::BucketsLost, _) => outbox.close_as_failed(),
                (StreamEnding::BackupRemoved, None) => outbox.close_as_confirmed(),
                (StreamEnding::BackupRemoved, Some(fence)) => {
                    outbox.close();
                    fence.ended_streams.push(outbox);
                }
            }
        }
    }
}
