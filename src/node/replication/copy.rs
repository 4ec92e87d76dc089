//! Sends all of a bucket's items to one backup, interleaved with the live writes. Fills and resyncs
//! differ only in the records that they send before and after.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use super::pacer::CopyPacer;
use crate::cluster::Replica;
use crate::node::background::BackgroundTasks;
use crate::node::bucket::{BucketState, HeldBucket, SliceSize, SlicedScan, SyncState};
use crate::node::counters::NodeCounters;
use crate::node::stream::{Outbox, Record, Sequence};
use crate::store::Item;

/// A copy has at most two slices unconfirmed, which bounds how long a live write queues behind it.
const SLICE: SliceSize = SliceSize {
    bytes: 256 << 10,
    ..SliceSize::STANDARD
};
/// The pause before a step of a fill, a resync or a handover is tried again.
pub const RETRY_INTERVAL: Duration = Duration::from_millis(2);

/// A fill, a resync or a handover stopped early, because the map no longer wants it or a backup did
/// not confirm. The bucket's state then says what is still to be done.
pub struct Interrupted;

/// The bucket that is copied, and the backup that it is copied to.
pub struct CopyTarget<'a> {
    held: &'a HeldBucket,
    replica: Replica,
    outbox: &'a Outbox,
}

impl<'a> CopyTarget<'a> {
    pub fn new(held: &'a HeldBucket, replica: Replica, outbox: &'a Outbox) -> Self {
        debug_assert_eq!(replica.node, outbox.backup());
        Self {
            held,
            replica,
            outbox,
        }
    }

    pub fn held(&self) -> &HeldBucket {
        self.held
    }

    pub fn outbox(&self) -> &Outbox {
        self.outbox
    }

    /// Under one hold of the bucket's lock, makes a record, sends it, and puts the backup in
    /// `state`.
    pub fn send(
        &self,
        make_record: impl FnOnce(&BucketState) -> Record,
        state: SyncState,
    ) -> Result<Sequence, Interrupted> {
        let mut bucket = self.held.lock();
        let record = make_record(&bucket);
        let backup = bucket.backups_mut().get_mut(self.replica);
        let sequence = backup.ok_or(Interrupted)?.send_and_enter(record, state);
        bucket.update_readers();
        Ok(sequence)
    }

    pub async fn confirmed(&self, sequence: Sequence) -> Result<(), Interrupted> {
        if self.outbox.wait_until_confirmed(sequence).await {
            Ok(())
        } else {
            Err(Interrupted)
        }
    }

    /// Returns the slice's bytes, and raises `last_sent` to its last record.
    ///
    /// Items are read and queued under the bucket's lock, as writes are, so the last record about a
    /// key always has its newest state.
    fn send_slice(
        &self,
        scan: &mut SlicedScan,
        last_sent: &mut Sequence,
    ) -> Result<u64, Interrupted> {
        let mut bucket = self.held.lock();
        let items = scan.next_slice(bucket.table());
        let bytes = items.as_slice().iter().map(Item::cost).sum::<usize>() as u64;
        bucket.count_copied(bytes);
        let backup = bucket.backups_mut().get_mut(self.replica);
        let backup = backup.ok_or(Interrupted)?;
        for item in items {
            *last_sent = backup.send(Record::put(item));
        }
        Ok(bytes)
    }
}

pub struct Copier {
    background: Arc<BackgroundTasks>,
    counters: Arc<NodeCounters>,
    pacer: CopyPacer,
}

impl Copier {
    /// `bytes_per_second` is 0 for no limit.
    pub fn new(
        background: Arc<BackgroundTasks>,
        counters: Arc<NodeCounters>,
        bytes_per_second: u64,
    ) -> Self {
        Self {
            background,
            counters,
            pacer: CopyPacer::new(bytes_per_second),
        }
    }

    pub(super) async fn copy_items(&self, target: &CopyTarget<'_>) -> Result<(), Interrupted> {
        let mut scan = scan_primary(target.held, SLICE).await?;
        let mut last_sent = Sequence::default();
        while scan.wait_for_next_slice(&self.background).await {
            let end_of_previous_slice = last_sent;
            let bytes = target.send_slice(&mut scan, &mut last_sent)?;
            self.counters.copied_bytes.fetch_add(bytes, Relaxed);
            self.pacer.wait_after(bytes).await;
            target.confirmed(end_of_previous_slice).await?;
        }
        Ok(())
    }
}

/// Starts a scan of a bucket that this node serves. After a split, that first waits until the
/// bucket's items are all in its own table.
pub async fn scan_primary(held: &HeldBucket, size: SliceSize) -> Result<SlicedScan, Interrupted> {
    loop {
        {
            let mut bucket = held.lock();
            if !bucket.role().is_serving() {
                return Err(Interrupted);
            }
            if bucket.items().has_adopted_all() {
                return Ok(SlicedScan::new(bucket.table(), size));
            }
        }
        sleep(RETRY_INTERVAL).await;
    }
}
