//! The scrub that a proxy runs by itself, when the ring of a pool with `scrub = true` has changed.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use super::pool::{DEFAULT_SCRUB_RATE, Scrub};
use super::survey::ScrubCounts;
use crate::config::StockConfig;

/// Lets requests under the old ring finish first.
const START_DELAY: Duration = Duration::from_secs(2);
const MAX_ATTEMPTS: u32 = 5;
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// Scrubs every server of the pool, and logs the results. Each key that is deleted is added to
/// `total_deleted`.
pub async fn scrub_after_change(pool: String, servers: StockConfig, total_deleted: Arc<AtomicU64>) {
    sleep(START_DELAY).await;
    let mut scrub = Scrub::new(&servers).await;
    let mut remaining = scrub.targets();
    for &index in &remaining {
        // The attempts below report a server that fails.
        let _ = scrub.survey(index, |_| {}).await;
    }
    // This proxy already serves by the new ring, so strays that were spared could only come back as
    // old values.
    if let Some(suspicion) = scrub.suspicion() {
        tracing::warn!(
            pool,
            "{suspicion}; scrubbing them, unless the config is changed back"
        );
    }
    for attempt in 1..=MAX_ATTEMPTS {
        let mut failed = Vec::new();
        for index in remaining {
            let server = servers.addresses[index].to_string();
            let mut already_added = 0;
            let add_to_total = |counts: ScrubCounts| {
                total_deleted.fetch_add(counts.deleted - already_added, Relaxed);
                already_added = counts.deleted;
            };
            match scrub
                .delete_strays(index, DEFAULT_SCRUB_RATE, add_to_total)
                .await
            {
                Ok(ScrubCounts {
                    listed, deleted, ..
                }) => {
                    tracing::info!(pool, server, listed, deleted, "scrubbed");
                }
                Err(error) => {
                    let reason = error.to_string();
                    tracing::warn!(
                        pool,
                        server,
                        reason,
                        "scrub {attempt} of {MAX_ATTEMPTS} failed"
                    );
                    failed.push(index);
                }
            }
        }
        if failed.is_empty() {
            return;
        }
        remaining = failed;
        sleep(RETRY_INTERVAL).await;
    }
}
