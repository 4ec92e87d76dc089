//! Counts a stock server's failures in a row.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub struct FailureStreak {
    length: AtomicU32,
    last_reason: Mutex<String>,
    extended: Notify,
}

impl FailureStreak {
    pub fn extend(&self, reason: &str) {
        reason.clone_into(&mut self.last_reason.lock());
        self.length.fetch_add(1, Relaxed);
        self.extended.notify_one();
    }

    #[inline]
    pub fn reset(&self) {
        self.length.store(0, Relaxed);
    }

    pub fn has_begun(&self) -> bool {
        self.length.load(Relaxed) > 0
    }

    /// Waits for `limit` failures in a row, and returns the reason for the last.
    pub async fn reach(&self, limit: u32) -> String {
        while self.length.load(Relaxed) < limit.max(1) {
            self.extended.notified().await;
        }
        self.last_reason.lock().clone()
    }
}
