//! Counts this process's connections to one stock server.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Notify;

#[derive(Default)]
pub struct ConnectionCounts {
    /// Attempts under way, by workers and by probes.
    opening: AtomicU32,
    /// Workers' connections.
    open: AtomicU32,
    closed: Notify,
}

/// Counts as an attempt under way until it is dropped.
pub struct ConnectAttempt<'a>(&'a ConnectionCounts);

impl ConnectionCounts {
    pub fn begin_attempt(&self) -> ConnectAttempt<'_> {
        self.opening.fetch_add(1, Relaxed);
        ConnectAttempt(self)
    }

    pub fn note_opened(&self) {
        self.open.fetch_add(1, Relaxed);
    }

    pub fn note_closed(&self) {
        let open_before = self.open.fetch_sub(1, Relaxed);
        debug_assert!(open_before > 0);
        self.closed.notify_one();
    }

    pub fn any_opening(&self) -> bool {
        self.opening.load(Relaxed) > 0
    }

    pub fn any_open(&self) -> bool {
        self.open.load(Relaxed) > 0
    }

    /// Returns once a worker's connection has closed since the last call.
    pub async fn closed(&self) {
        self.closed.notified().await;
    }
}

impl Drop for ConnectAttempt<'_> {
    fn drop(&mut self) {
        self.0.opening.fetch_sub(1, Relaxed);
    }
}
