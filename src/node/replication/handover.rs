//! The primary's part in passing a bucket to one of its backups.
//!
//! The primary first sends what reads have changed, and lets its backups catch up. Only then does
//! it stop serving, for as long as the last writes and one commit take.

use parking_lot::MutexGuard;
use tokio::time::sleep;

use super::copy::{Interrupted, RETRY_INTERVAL, scan_primary};
use crate::node::background::BackgroundTasks;
use crate::node::bucket::{BucketState, HeldBucket, ItemChange, SliceSize, SlicedScan};
use crate::node::stream::{BackupWait, Confirmation};
use crate::store::StatusBits;

pub struct HandoverTask<'a> {
    held: &'a HeldBucket,
    /// Tells this handover from a later one of the same bucket.
    number: u64,
}

impl<'a> HandoverTask<'a> {
    pub fn new(held: &'a HeldBucket, number: u64) -> Self {
        Self { held, number }
    }

    /// On success the bucket is no longer served, every backup has all of it, and no request for it
    /// is on its way to the old pool of an import.
    pub async fn run(&self, background: &BackgroundTasks) -> Result<(), Interrupted> {
        self.lock_if_wanted()?.start_streaming_reads();
        // The backups catch up after each slice, which they must do for an empty bucket too.
        let scan = scan_primary(self.held, SliceSize::LARGE).await?;
        let mut scan = scan.with_at_least_one_slice();
        while scan.wait_for_next_slice(background).await {
            if self.send_reads(&mut scan)?.wait().await != Confirmation::Confirmed {
                return Err(Interrupted);
            }
        }
        // If an old server has gone silent, it is waited for while the bucket is still served.
        self.drain_old_pool().await?;
        while self.stop_serving()?.wait().await != Confirmation::Confirmed {
            sleep(RETRY_INTERVAL).await;
        }
        self.drain_old_pool().await
    }

    async fn drain_old_pool(&self) -> Result<(), Interrupted> {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::HandOverDuringRelay) {
            return Ok(());
        }
        let import = self.lock_if_wanted()?.import().clone();
        import.drain_requests().await;
        Ok(())
    }

    /// Sends the status and the last access of the slice's items that have been read.
    fn send_reads(&self, scan: &mut SlicedScan) -> Result<BackupWait, Interrupted> {
        let mut bucket = self.lock_if_wanted()?;
        for item in scan.next_slice(bucket.table()) {
            if item.status().has(StatusBits::FETCHED) {
                bucket.stream_change(ItemChange::Read, item);
            }
        }
        Ok(all_records_of(&bucket))
    }

    fn stop_serving(&self) -> Result<BackupWait, Interrupted> {
        let mut bucket = self.lock_if_wanted()?;
        bucket.stop_serving();
        Ok(all_records_of(&bucket))
    }

    /// Fails unless the map still wants this handover.
    fn lock_if_wanted(&self) -> Result<MutexGuard<'a, BucketState>, Interrupted> {
        let bucket = self.held.lock();
        if bucket.role().is_primary() && bucket.handover() == Some(self.number) {
            Ok(bucket)
        } else {
            Err(Interrupted)
        }
    }
}

fn all_records_of(bucket: &BucketState) -> BackupWait {
    let mut wait = BackupWait::default();
    bucket.backups().wait_for_all_keys(&mut wait);
    wait
}
