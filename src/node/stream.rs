//! The primary's end of a stream to one backup node: numbered records go in, confirmations come out.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::record::Record;
use crate::placement::NodeId;

/// Past this many unconfirmed bytes, writes are refused until the backup catches up.
const MAX_BACKLOG: usize = 64 << 20;
/// Records that nothing waits for are sent once this many are queued, or with the next other record, or at the next
/// call of [`Outbox::flush`].
const LAZY_BATCH: usize = 512;
/// How many buckets are copied to one node at a time.
const COPIES_AT_ONCE: usize = 4;
/// A reply waits no longer than this for its backups.
pub const MAX_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Queue {
    records: Vec<Record>,
    pushed: u64,
    version: u64,
    sender: Option<Waker>,
    is_closed: bool,
}

pub struct Outbox {
    pub peer: NodeId,
    pub copies: Semaphore,
    /// When the sender took up the records that it now awaits confirmation of, or 0 if there are none.
    pub waiting_since: AtomicU64,
    queue: Mutex<Queue>,
    confirmed: AtomicU64,
    has_failed: AtomicBool,
    /// Set once the backup turns out to be of a release that keeps no standing.
    pub ignores_standing: AtomicBool,
    backlog: AtomicUsize,
    waiters: Mutex<Vec<Waker>>,
}

impl Outbox {
    pub fn new(peer: NodeId) -> Self {
        let (waiting_since, queue, confirmed, has_failed, ignores_standing, backlog, waiters) =
            Default::default();
        Self {
            peer,
            copies: Semaphore::new(COPIES_AT_ONCE),
            waiting_since,
            queue,
            confirmed,
            has_failed,
            ignores_standing,
            backlog,
            waiters,
        }
    }

    /// Returns the record's number. They count from 1.
    pub fn push(&self, record: Record) -> u64 {
        self.enqueue(record, 1)
    }

    /// For a record that only steers eviction. It causes no write of its own, and is dropped if the backup is far behind.
    pub fn push_lazily(&self, record: Record) {
        if self.backlog() < MAX_BACKLOG / 2 && !self.ignores_standing.load(Relaxed) {
            self.enqueue(record, LAZY_BATCH);
        }
    }

    /// Wakes the sender if any record is queued, or `even_if_idle`.
    pub fn flush(&self, even_if_idle: bool) {
        let mut queue = self.queue.lock();
        if even_if_idle || !queue.records.is_empty() {
            queue.sender.take().into_iter().for_each(Waker::wake);
        }
    }

    #[inline]
    fn enqueue(&self, record: Record, batch: usize) -> u64 {
        self.backlog.fetch_add(record.weight(), Relaxed);
        let mut queue = self.queue.lock();
        queue.records.push(record);
        queue.pushed += 1;
        if queue.records.len() >= batch
            && let Some(sender) = queue.sender.take()
        {
            sender.wake();
        }
        queue.pushed
    }

    /// Makes the backup wait for this map version before it reads on.
    pub fn require(&self, version: u64) {
        if std::mem::replace(&mut self.queue.lock().version, version) < version {
            self.push(Record::Version(version));
        }
    }

    /// Swaps the new records into `records`, which is empty, and wakes `sender` when there are more.
    /// Returns false once the stream is closed.
    pub fn take(&self, records: &mut Vec<Record>, sender: &Waker) -> bool {
        let mut queue = self.queue.lock();
        std::mem::swap(&mut queue.records, records);
        queue.sender.get_or_insert_with(|| sender.clone());
        !queue.is_closed
    }

    #[inline]
    pub fn confirmed(&self) -> u64 {
        self.confirmed.load(Acquire)
    }

    pub fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.backlog() > MAX_BACKLOG
    }

    pub fn confirm(&self, sequence: u64, weight: usize) {
        self.backlog.fetch_sub(weight, Relaxed);
        self.confirmed.fetch_max(sequence, Release);
        self.waiters.lock().drain(..).for_each(Waker::wake);
    }

    /// The backup's removal from all of this node's buckets is committed, so nothing need wait for it.
    pub fn release(&self) {
        self.close();
        self.confirm(u64::MAX, 0);
    }

    /// This node has lost its buckets, so what is unconfirmed may be lost too.
    pub fn fail(&self) {
        self.close();
        self.has_failed.store(true, Release);
        self.confirm(0, 0);
    }

    fn close(&self) {
        let mut queue = self.queue.lock();
        queue.is_closed = true;
        queue.sender.take().into_iter().for_each(Waker::wake);
    }

    fn poll_confirmed(&self, sequence: u64, waker: &Waker) -> Poll<bool> {
        if self.confirmed() >= sequence {
            return Poll::Ready(true);
        }
        let mut waiters = self.waiters.lock();
        if self.confirmed() >= sequence || self.has_failed.load(Acquire) {
            return Poll::Ready(self.confirmed() >= sequence);
        }
        if !waiters.iter().rev().any(|waiter| waiter.will_wake(waker)) {
            waiters.push(waker.clone());
        }
        Poll::Pending
    }

    /// Whether the record was confirmed, or no longer needs to be.
    pub async fn until(&self, sequence: u64) -> bool {
        poll_fn(|context| self.poll_confirmed(sequence, context.waker())).await
    }
}

/// The records that must be confirmed before some reply may leave.
#[derive(Default)]
pub struct Waits(Vec<(Arc<Outbox>, u64)>);

impl Waits {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, outbox: &Arc<Outbox>, sequence: u64) {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::AcknowledgeEarly) {
            return;
        }
        match self
            .0
            .iter_mut()
            .find(|(other, _)| Arc::ptr_eq(other, outbox))
        {
            Some((_, awaited)) => *awaited = sequence.max(*awaited),
            None if sequence > outbox.confirmed() => self.0.push((outbox.clone(), sequence)),
            None => {}
        }
    }

    /// Whether both wait for the same backups.
    pub fn is_like(&self, other: &Self) -> bool {
        self.0.len() == other.0.len()
            && self
                .0
                .iter()
                .zip(&other.0)
                .all(|((ours, _), (theirs, _))| Arc::ptr_eq(ours, theirs))
    }

    pub fn absorb(&mut self, other: &mut Self) {
        other
            .0
            .drain(..)
            .for_each(|(outbox, sequence)| self.add(&outbox, sequence));
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Ready with false if a record will never be confirmed.
    pub fn poll(&self, waker: &Waker) -> Poll<bool> {
        let mut outcomes = self
            .0
            .iter()
            .map(|(outbox, sequence)| outbox.poll_confirmed(*sequence, waker));
        outcomes
            .find(|outcome| *outcome != Poll::Ready(true))
            .unwrap_or(Poll::Ready(true))
    }

    pub async fn confirmed(&self) -> bool {
        tokio::time::timeout(MAX_WAIT, poll_fn(|context| self.poll(context.waker())))
            .await
            .unwrap_or(false)
    }
}
