//! Limits the rate at which a node copies buckets, over all of its fills and resyncs together.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;

use crate::runtime::clock::{self, Moment};

/// Copies may run this far ahead of the rate, since timers are too coarse for shorter waits.
const MAX_BURST: Duration = Duration::from_millis(2);

pub struct CopyPacer {
    /// 0 for no limit.
    bytes_per_second: u64,
    /// When all that was copied so far would have been sent at that rate.
    busy_until: Mutex<Moment>,
}

impl CopyPacer {
    pub fn new(bytes_per_second: u64) -> Self {
        Self {
            bytes_per_second,
            busy_until: Mutex::default(),
        }
    }

    /// Counts `bytes` as copied, and waits until the rate allows more.
    pub async fn wait_after(&self, bytes: u64) {
        if self.bytes_per_second == 0 {
            return;
        }
        let now = clock::now();
        let duration = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        let ahead = {
            let mut busy_until = self.busy_until.lock();
            *busy_until = now.max(*busy_until) + duration;
            *busy_until - now
        };
        if ahead > MAX_BURST {
            sleep(ahead - MAX_BURST).await;
        }
    }
}
