//! The list of keys to delete, which all workers share. While it is empty, a request only reads its
//! length.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::proxy::ids::{DeleteTicket, LinkId};
use crate::runtime::clock::Moment;

/// Past this many keys, the oldest are dropped.
pub const MAX_PENDING: usize = 65_536;
/// The pause before a delete that did not run is sent again.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct PendingDeletes {
    entries: Mutex<DeleteEntries>,
    length: AtomicUsize,
    replayed: AtomicU64,
    overflowed: AtomicU64,
    expired: AtomicU64,
}

#[derive(Default)]
struct DeleteEntries {
    /// By serial number, and so oldest first.
    queue: BTreeMap<u64, PendingDelete>,
    /// Each key's serial number, by pool.
    serials: HashMap<Arc<str>, HashMap<Arc<[u8]>, u64>>,
    last_serial: u64,
    /// Where the next visit goes on.
    cursor: u64,
    replayer: Option<Waker>,
    next_warning: Moment,
}

pub struct PendingDelete {
    pub pool: Arc<str>,
    pub key: Arc<[u8]>,
    /// When the proxy gives up on it.
    until: Moment,
    pub not_before: Moment,
    /// Where and when its delete was sent, while that is unanswered.
    pub sent: Option<(LinkId, Moment)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DeleteOutcome {
    Deleted,
    Failed,
}

/// An entry as one proxy passes it to the next.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct ListedDelete {
    pub pool: String,
    pub key: Vec<u8>,
    pub millis_left: u64,
}

impl PendingDeletes {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.length.load(Acquire)
    }

    pub fn replayed(&self) -> u64 {
        self.replayed.load(Relaxed)
    }

    /// How many keys were dropped to make room.
    pub fn overflowed(&self) -> u64 {
        self.overflowed.load(Relaxed)
    }

    /// How many keys could not be deleted in time.
    pub fn expired(&self) -> u64 {
        self.expired.load(Relaxed)
    }

    /// `waker` is woken whenever the list stops being empty.
    pub fn set_replayer(&self, waker: Waker) {
        self.entries.lock().replayer = Some(waker);
    }

    pub fn contains(&self, pool: &str, key: &[u8]) -> bool {
        self.entries.lock().serial_of(pool, key).is_some()
    }

    pub fn add(&self, pool: &str, key: &[u8], time_left: Duration, now: Moment) {
        let mut entries = self.entries.lock();
        let was_empty = entries.queue.is_empty();
        if let Some(earlier) = entries.serial_of(pool, key) {
            entries.remove(earlier);
        } else if entries.queue.len() >= MAX_PENDING
            && let Some(&oldest) = entries.queue.keys().next()
        {
            entries.remove(oldest);
            self.overflowed.fetch_add(1, Relaxed);
            if entries.is_warning_due(now) {
                tracing::warn!(
                    "over {MAX_PENDING} deletes wait to be replayed; dropping the oldest, whose \
                     keys may be read with old values"
                );
            }
        }
        entries.insert(pool, key, now + time_left);
        self.length.store(entries.queue.len(), Release);
        if was_empty && let Some(replayer) = &entries.replayer {
            replayer.wake_by_ref();
        }
    }

    /// For a write that was never sent. A delete that is already on its way does for that one too,
    /// and must still take the key off the list: a key that is written often would never leave it.
    pub fn add_or_extend(&self, pool: &str, key: &[u8], time_left: Duration, now: Moment) {
        let mut entries = self.entries.lock();
        let serial = entries.serial_of(pool, key);
        if let Some(entry) = serial.and_then(|serial| entries.queue.get_mut(&serial)) {
            entry.until = now + time_left;
        } else {
            drop(entries);
            self.add(pool, key, time_left, now);
        }
    }

    /// Shows `visit` up to `count` entries, going on from the last call. Those whose time is up are
    /// dropped instead.
    pub fn visit(
        &self,
        count: usize,
        now: Moment,
        mut visit: impl FnMut(DeleteTicket, &mut PendingDelete),
    ) {
        let mut guard = self.entries.lock();
        let entries = &mut *guard;
        let mut expired = Vec::new();
        for (&serial, entry) in entries.queue.range_mut(entries.cursor..).take(count) {
            entries.cursor = serial + 1;
            if entry.until <= now {
                expired.push(serial);
            } else {
                visit(DeleteTicket(serial as u32), entry);
            }
        }
        if entries.queue.range(entries.cursor..).next().is_none() {
            entries.cursor = 0;
        }
        if !expired.is_empty() && entries.is_warning_due(now) {
            tracing::warn!(
                "deletes could not be replayed within --replay-deletes; their keys may be read \
                 with old values"
            );
        }
        self.expired.fetch_add(expired.len() as u64, Relaxed);
        for serial in expired {
            entries.remove(serial);
        }
        self.length.store(entries.queue.len(), Release);
    }

    /// Records what came of a delete that was sent on `link`.
    pub fn finish(&self, ticket: DeleteTicket, link: LinkId, outcome: DeleteOutcome, now: Moment) {
        let mut entries = self.entries.lock();
        let age = (entries.last_serial as u32).wrapping_sub(ticket.0);
        let serial = entries.last_serial.saturating_sub(age.into());
        if outcome == DeleteOutcome::Deleted {
            self.replayed.fetch_add(1, Relaxed);
            entries.remove(serial);
            self.length.store(entries.queue.len(), Release);
        } else if let Some(entry) = entries.queue.get_mut(&serial) {
            entry.sent.take_if(|(sent_on, _)| *sent_on == link);
            entry.not_before = now + RETRY_PAUSE;
        }
    }

    /// The entries that were added since the last call with this `position`, which starts at 0.
    pub fn listed_since(&self, position: &mut u64, now: Moment) -> Vec<ListedDelete> {
        let entries = self.entries.lock();
        let new = entries.queue.range(*position + 1..);
        *position = entries.last_serial;
        new.map(|(_, entry)| ListedDelete {
            pool: entry.pool.to_string(),
            key: entry.key.to_vec(),
            millis_left: (entry.until - now).as_millis() as u64,
        })
        .collect()
    }
}

impl DeleteEntries {
    fn serial_of(&self, pool: &str, key: &[u8]) -> Option<u64> {
        self.serials.get(pool)?.get(key).copied()
    }

    fn insert(&mut self, pool: &str, key: &[u8], until: Moment) {
        let known = self.serials.get_key_value(pool);
        let pool = known.map_or_else(|| pool.into(), |(name, _)| name.clone());
        let key: Arc<[u8]> = key.into();
        self.last_serial += 1;
        let serials = self.serials.entry(pool.clone()).or_default();
        serials.insert(key.clone(), self.last_serial);
        let entry = PendingDelete {
            pool,
            key,
            until,
            not_before: Moment::default(),
            sent: None,
        };
        self.queue.insert(self.last_serial, entry);
    }

    fn remove(&mut self, serial: u64) {
        if let Some(entry) = self.queue.remove(&serial)
            && let Some(serials) = self.serials.get_mut(&entry.pool)
        {
            serials.remove(&entry.key);
            if serials.is_empty() {
                self.serials.remove(&entry.pool);
            }
        }
    }

    fn is_warning_due(&mut self, now: Moment) -> bool {
        let is_due = now >= self.next_warning;
        if is_due {
            self.next_warning = now + WARNING_INTERVAL;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);
    const START: Moment = Moment(1);

    fn tickets(list: &PendingDeletes, count: usize, now: Moment) -> Vec<DeleteTicket> {
        let mut tickets = Vec::new();
        list.visit(count, now, |ticket, _| tickets.push(ticket));
        tickets
    }

    #[test]
    fn a_delete_from_before_a_second_failure_does_not_unlist_the_key() {
        let list = PendingDeletes::default();
        let delete = |ticket| list.finish(ticket, LinkId::new(0), DeleteOutcome::Deleted, START);
        list.add("pool", b"key", MINUTE, START);
        let first = tickets(&list, 9, START)[0];
        list.add("pool", b"key", MINUTE, START);
        delete(first);
        assert!(list.contains("pool", b"key") && !list.contains("other", b"key"));
        delete(tickets(&list, 9, START)[0]);
        assert!(list.is_empty() && !list.contains("pool", b"key"));
    }

    #[test]
    fn a_write_that_was_never_sent_extends_the_time_and_keeps_the_delete_in_flight() {
        let list = PendingDeletes::default();
        list.add_or_extend("pool", b"key", MINUTE, START);
        let first = tickets(&list, 9, START)[0];
        list.add_or_extend("pool", b"key", 2 * MINUTE, START);
        assert_eq!(tickets(&list, 9, START + MINUTE).len(), 1);
        list.finish(first, LinkId::new(0), DeleteOutcome::Deleted, START);
        assert!(list.is_empty());
    }

    #[test]
    fn the_oldest_keys_make_room_and_the_rest_expire() {
        let list = PendingDeletes::default();
        for number in 0..MAX_PENDING + 2 {
            list.add("pool", &number.to_le_bytes(), MINUTE, START);
        }
        let is_listed = |number: usize| list.contains("pool", &number.to_le_bytes());
        assert_eq!([0, 1, 2].map(is_listed), [false, false, true]);
        assert_eq!((list.len(), list.overflowed()), (MAX_PENDING, 2));
        assert_eq!(
            tickets(&list, MAX_PENDING - 1, START).len(),
            MAX_PENDING - 1
        );
        assert_eq!(tickets(&list, MAX_PENDING, START).len(), 1);
        assert!(tickets(&list, MAX_PENDING, START + MINUTE).is_empty());
        assert_eq!((list.len(), list.expired()), (0, MAX_PENDING as u64));
    }
}
