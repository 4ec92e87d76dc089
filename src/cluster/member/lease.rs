//! A node's lease: the time until which no other node can be given its buckets. The control thread
//! extends it, and the workers check it before they serve.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

use crate::runtime::clock;
use crate::runtime::clock::Moment;

#[derive(Default)]
pub struct Lease {
    /// A `Moment`, or 0 if the lease was never granted or has been revoked.
    until: AtomicU64,
    /// The same, for the last lease whose map version the node has applied.
    backup_until: AtomicU64,
    /// The length of the last lease, in milliseconds.
    millis: AtomicU64,
    is_surrendered: AtomicBool,
    /// The lapses that are over. This lock is held while `until` changes.
    past_lapses: Mutex<u64>,
}

impl Lease {
    /// `now` must be read after the request's bytes were. The request may then be served however
    /// long the thread is held up, because it was already waiting while the lease held.
    #[inline]
    pub fn covers(&self, now: Moment) -> bool {
        now.0 < self.until.load(Acquire)
    }

    /// Whether the node may answer reads as a backup. Its map then has every change that is older
    /// than a lease, so a primary that has removed it need wait no longer than that.
    #[inline]
    pub fn covers_backup_reads(&self, now: Moment) -> bool {
        now.0 < self.backup_until.load(Acquire)
    }

    /// Of the last lease that was granted.
    pub fn duration(&self) -> Duration {
        Duration::from_millis(self.millis.load(Acquire))
    }

    /// How many times the lease has run out before it was renewed or given up.
    pub fn lapses(&self) -> u64 {
        let past = self.past_lapses.lock();
        *past + u64::from(self.has_lapsed(clock::now()))
    }

    /// For the simulation's checks, which run outside any node's clock.
    #[cfg(test)]
    pub fn past_lapses(&self) -> u64 {
        *self.past_lapses.lock()
    }

    pub(super) fn is_valid(&self) -> bool {
        self.covers(clock::now())
    }

    fn has_lapsed(&self, now: Moment) -> bool {
        (1..=now.0).contains(&self.until.load(Acquire))
    }

    pub(super) fn extend(&self, asked: Moment, duration: Duration) {
        let until = asked + duration;
        self.millis.store(duration.as_millis() as u64, Release);
        let mut past = self.past_lapses.lock();
        let now = clock::now();
        if !self.is_surrendered() && now < until {
            *past += u64::from(self.has_lapsed(now));
            self.until.fetch_max(until.0, Release);
        }
    }

    /// For a lease that was just extended to `until` or beyond, unless it has been revoked since.
    pub(super) fn extend_backup_reads(&self, until: Moment) {
        let _changing = self.past_lapses.lock();
        let until = until.0.min(self.until.load(Acquire));
        self.backup_until.fetch_max(until, Release);
    }

    pub(super) fn revoke(&self) {
        let mut past = self.past_lapses.lock();
        *past += u64::from(self.has_lapsed(clock::now()));
        self.until.store(0, Release);
        self.backup_until.store(0, Release);
    }

    /// Revokes the lease for good, so that the leader can take the node out of the map at once.
    pub(super) fn surrender(&self) {
        self.is_surrendered.store(true, Release);
        self.revoke();
    }

    pub(super) fn is_surrendered(&self) -> bool {
        self.is_surrendered.load(Acquire)
    }
}
