//! The queue of records for one backup node. Buckets push records, the stream's sender takes them,
//! and the backup's confirmations come back here.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::record::Record;
use super::sequence::Sequence;
use crate::net::peer::features::{Feature, Features};
use crate::placement::NodeId;
use crate::runtime::clock::Moment;

/// Past this many unconfirmed bytes, writes are refused until the backup catches up.
const MAX_BACKLOG: usize = 64 << 20;
/// See [`Outbox::push_lazily`].
const LAZY_BATCH: usize = 512;
/// How many buckets are copied to one node at a time.
const MAX_COPIES: usize = 4;

/// The records that the sender has yet to take.
#[derive(Default)]
struct RecordQueue {
    records: Vec<Record>,
    last_pushed: Sequence,
    /// The map version that was last required of the backup.
    map_version: u64,
    sender: Option<Waker>,
    is_closed: bool,
    /// The records of other streams that have the same changes as this one's. See `stability.rs`.
    dependencies: Vec<(Arc<Outbox>, Sequence)>,
    /// How many records have been pushed whose dependencies have yet to be added.
    incomplete: usize,
    /// Whether any have been added since the sender last took them, even an empty list.
    has_dependencies: bool,
}

impl RecordQueue {
    #[inline]
    fn wake_sender(&mut self) {
        if let Some(sender) = self.sender.take() {
            sender.wake();
        }
    }
}

pub struct Outbox {
    backup: NodeId,
    queue: Mutex<RecordQueue>,
    /// The [`Sequence`] of the last confirmed record.
    confirmed: AtomicU64,
    /// No wait for an unconfirmed record can succeed any more.
    has_failed: AtomicBool,
    /// Woken by the next confirmation.
    waiters: Mutex<Vec<Waker>>,
    /// The memory that unconfirmed records keep alive.
    backlog: AtomicUsize,
    /// When the sender took the records that it now awaits confirmation of, or 0 if there are none.
    unconfirmed_since: AtomicU64,
    /// From this [`Moment`] on, the backup counts as lost unless it answers.
    out_of_touch_from: AtomicU64,
    /// The backup runs a release that keeps no eviction state.
    ignores_eviction_state: AtomicBool,
    /// The backup is known to run a release that can answer reads.
    knows_backup_reads: AtomicBool,
    copies: Semaphore,
}

impl Outbox {
    pub fn new(backup: NodeId) -> Self {
        Self {
            backup,
            queue: Mutex::default(),
            confirmed: AtomicU64::new(0),
            has_failed: AtomicBool::new(false),
            waiters: Mutex::default(),
            backlog: AtomicUsize::new(0),
            unconfirmed_since: AtomicU64::new(0),
            out_of_touch_from: AtomicU64::new(Moment::NEVER.0),
            ignores_eviction_state: AtomicBool::new(false),
            knows_backup_reads: AtomicBool::new(false),
            copies: Semaphore::new(MAX_COPIES),
        }
    }

    pub fn backup(&self) -> NodeId {
        self.backup
    }

    pub fn push(&self, record: Record) -> Sequence {
        self.enqueue(record, 1)
    }

    /// For a record that only steers eviction. Such a record is dropped if the backup is far
    /// behind. Otherwise it leaves in a batch of [`LAZY_BATCH`], with the next ordinary record, or
    /// at the next [`Outbox::wake_sender_if_queued`].
    pub fn push_lazily(&self, record: Record) {
        if self.backlog() < MAX_BACKLOG / 2 && !self.ignores_eviction_state.load(Relaxed) {
            self.enqueue(record, LAZY_BATCH);
        }
    }

    #[inline]
    fn enqueue(&self, record: Record, wake_at: usize) -> Sequence {
        let mut queue = self.queue.lock();
        queue.last_pushed = queue.last_pushed.plus(1);
        if queue.is_closed {
            return queue.last_pushed;
        }
        self.backlog.fetch_add(record.weight(), Relaxed);
        queue.records.push(record);
        if queue.records.len() >= wake_at {
            queue.wake_sender();
        }
        queue.last_pushed
    }

    /// Comes before a push whose change other backups are sent too. [`Self::add_dependencies`] must
    /// follow that push.
    pub fn expect_dependencies(&self) {
        self.queue.lock().incomplete += 1;
    }

    pub fn add_dependencies<'a>(&self, records: impl Iterator<Item = (&'a Arc<Self>, Sequence)>) {
        let mut queue = self.queue.lock();
        queue.incomplete -= 1;
        if queue.is_closed {
            return;
        }
        queue.has_dependencies = true;
        for (outbox, sequence) in records {
            let mut known = queue.dependencies.iter_mut();
            match known.find(|(other, _)| Arc::ptr_eq(other, outbox)) {
                Some((_, last)) => *last = sequence.max(*last),
                None => queue.dependencies.push((outbox.clone(), sequence)),
            }
        }
        queue.wake_sender();
    }

    /// Moves all new dependencies into `records`, and returns the last record that they cover.
    /// `None` if there are none, or some are still to be added.
    pub(super) fn take_dependencies(
        &self,
        records: &mut Vec<(Arc<Self>, Sequence)>,
    ) -> Option<Sequence> {
        let mut queue = self.queue.lock();
        if !queue.has_dependencies || queue.incomplete > 0 {
            return None;
        }
        queue.has_dependencies = false;
        records.append(&mut queue.dependencies);
        Some(queue.last_pushed)
    }

    /// Makes the backup wait for this map version before it applies any later record.
    pub fn require_map_version(&self, version: u64) {
        let previous = std::mem::replace(&mut self.queue.lock().map_version, version);
        if previous < version {
            self.push(Record::MapVersion(version));
        }
    }

    pub fn wake_sender(&self) {
        self.queue.lock().wake_sender();
    }

    pub fn wake_sender_if_queued(&self) {
        let mut queue = self.queue.lock();
        if !queue.records.is_empty() {
            queue.wake_sender();
        }
    }

    /// Moves the new records into `records`, and arranges for `sender` to be woken when there are
    /// more. Returns whether the stream is still open.
    pub fn take(&self, records: &mut Vec<Record>, sender: &Waker) -> bool {
        debug_assert!(records.is_empty());
        let mut queue = self.queue.lock();
        std::mem::swap(&mut queue.records, records);
        queue.sender.get_or_insert_with(|| sender.clone());
        !queue.is_closed
    }

    /// The backup has applied every record up to `sequence`. `weight` is the sum of
    /// [`Record::weight`] over the records that this confirms for the first time.
    pub fn confirm(&self, sequence: Sequence, weight: usize) {
        self.backlog.fetch_sub(weight, Relaxed);
        self.confirmed.fetch_max(sequence.into(), Release);
        self.wake_waiters();
    }

    #[inline]
    pub fn confirmed(&self) -> Sequence {
        self.confirmed.load(Acquire).into()
    }

    /// Ready with true once the record is confirmed, and with false if the stream fails first.
    pub(super) fn poll_confirmed(&self, sequence: Sequence, waker: &Waker) -> Poll<bool> {
        if self.confirmed() >= sequence {
            return Poll::Ready(true);
        }
        // Checked again under the lock, so that no wake-up is missed.
        let mut waiters = self.waiters.lock();
        if self.confirmed() >= sequence || self.has_failed.load(Acquire) {
            return Poll::Ready(self.confirmed() >= sequence);
        }
        if !waiters.iter().rev().any(|waiter| waiter.will_wake(waker)) {
            waiters.push(waker.clone());
        }
        Poll::Pending
    }

    /// Waits, with no time limit, and returns whether the record was confirmed.
    pub async fn wait_until_confirmed(&self, sequence: Sequence) -> bool {
        std::future::poll_fn(|context| self.poll_confirmed(sequence, context.waker())).await
    }

    /// Ends the stream, and treats every record as confirmed.
    pub(super) fn close_as_confirmed(&self) {
        self.close();
        self.confirm(Sequence::MAX, 0);
    }

    /// Ends the stream, and fails every wait for an unconfirmed record.
    pub(super) fn close_as_failed(&self) {
        self.close();
        self.has_failed.store(true, Release);
        self.wake_waiters();
    }

    /// Ends the stream. Records are still numbered, and can be waited for, but are not kept.
    pub(super) fn close(&self) {
        let mut queue = self.queue.lock();
        queue.is_closed = true;
        // Outboxes that depend on each other would never be freed.
        queue.dependencies.clear();
        queue.wake_sender();
    }

    fn wake_waiters(&self) {
        for waiter in self.waiters.lock().drain(..) {
            waiter.wake();
        }
    }

    pub fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.backlog() > MAX_BACKLOG
    }

    /// Whether nothing will wait for this outbox again.
    pub fn is_all_confirmed(&self) -> bool {
        self.confirmed() == Sequence::MAX
    }

    /// Whether the backup has been silent for too long, or its connection is broken.
    #[inline]
    pub fn is_out_of_touch(&self, now: Moment) -> bool {
        now.0 >= self.out_of_touch_from.load(Relaxed) && !self.is_all_confirmed()
    }

    pub fn set_out_of_touch_from(&self, time: Moment) {
        self.out_of_touch_from.store(time.0, Relaxed);
    }

    pub fn unconfirmed_since(&self) -> Option<Moment> {
        match self.unconfirmed_since.load(Relaxed) {
            0 => None,
            micros => Some(Moment(micros)),
        }
    }

    pub fn set_unconfirmed_since(&self, since: Option<Moment>) {
        let micros = since.map_or(0, |since| since.0);
        self.unconfirmed_since.store(micros, Relaxed);
    }

    pub fn knows_backup_reads(&self) -> bool {
        self.knows_backup_reads.load(Relaxed)
    }

    pub fn set_backup_features(&self, features: Features) {
        self.knows_backup_reads
            .store(features.has(Feature::BackupReads), Relaxed);
        let ignores = !features.has(Feature::EvictionState);
        self.ignores_eviction_state.store(ignores, Relaxed);
    }

    /// Waits until one more bucket may be copied to this backup.
    pub async fn copy_permit(&self) -> SemaphorePermit<'_> {
        let permit = self.copies.acquire().await;
        permit.expect("the semaphore is never closed")
    }
}
