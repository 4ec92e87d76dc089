//! Makes a backup that followed an earlier primary equal to its new primary.
//!
//! After a failover, the surviving copies can differ in writes that were never acknowledged, and in
//! items that one of them evicted as a backup. The backup must stay fit for promotion throughout,
//! so it is not emptied. Instead:
//!
//! 1. On `ResyncBegin`, the backup marks every item of the bucket.
//! 2. The primary sends all of its items, each of which replaces a marked one.
//! 3. On `ResyncEnd`, the backup removes the items that are still marked.
//!
//! Meanwhile the primary sends each key ahead of answering for it: see `BucketState::resync_key`.

use std::sync::Arc;

use super::copy::{Copier, CopyTarget, Interrupted};
use crate::node::bucket::{
    BucketState, HeldBucket, Layout, Role, SliceSize, SlicedScan, SyncState,
};
use crate::node::stream::Record;
use crate::placement::{Bucket, NodeId};
use crate::store::{Item, ItemTable, StatusBits};

/// The primary's side.
pub async fn resync(copier: &Copier, target: &CopyTarget<'_>) -> Result<(), Interrupted> {
    let _permit = target.outbox().copy_permit().await;
    let bucket = target.held().id();
    target.send(BucketState::flush_at_record, SyncState::NeedsResync)?;
    target.send(|_| Record::ResyncBegin(bucket), SyncState::NeedsResync)?;
    copier.copy_items(target).await?;
    let end = target.send(|_| Record::ResyncEnd(bucket), SyncState::InSync)?;
    target.held().lock().backups_mut().forget_resynced_keys();
    target.confirmed(end).await
}

/// What a backup does to each item of the bucket.
#[derive(Clone, Copy)]
pub enum ResyncPhase {
    Mark,
    RemoveMarked,
}

impl ResyncPhase {
    fn apply(self, table: &mut ItemTable, item: &Item) {
        match self {
            Self::Mark => item.set_status(item.status().with(StatusBits::AWAITS_RESYNC, true)),
            Self::RemoveMarked => {
                if item.status().has(StatusBits::AWAITS_RESYNC) {
                    table.remove(item.hash(), item.key());
                }
            }
        }
    }
}

/// The backup's side: one phase over one bucket. If the bucket is split meanwhile, the scan starts
/// again with its children.
pub struct ResyncScan {
    phase: ResyncPhase,
    primary: NodeId,
    /// The last is being scanned.
    remaining: Vec<Arc<HeldBucket>>,
    scan: Option<SlicedScan>,
}

/// What came of a call to [`ResyncScan::step`].
pub enum ResyncStep {
    Advanced,
    /// The bucket cannot be scanned until a split has moved all of its items into its own table.
    AwaitsSplit,
}

impl ResyncScan {
    pub fn new(phase: ResyncPhase, primary: NodeId, layout: &Layout, bucket: Bucket) -> Self {
        Self {
            phase,
            primary,
            remaining: layout.get_or_descendants(bucket),
            scan: None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.remaining.is_empty()
    }

    /// Works on at most one slice. `layout` must agree with the buckets.
    pub fn step(&mut self, layout: &Layout) -> ResyncStep {
        let Some(held) = self.remaining.last().cloned() else {
            return ResyncStep::Advanced;
        };
        let mut bucket = held.lock();
        let has_all_items = bucket.items().has_adopted_all();
        if bucket.role() != Role::Backup(self.primary) {
            self.finish_bucket();
            let descendants = layout.get_or_descendants(held.id()).into_iter();
            self.remaining
                .extend(descendants.filter(|child| child.id() != held.id()));
        } else if has_all_items {
            self.scan_slice(bucket.table());
        }
        if has_all_items {
            ResyncStep::Advanced
        } else {
            ResyncStep::AwaitsSplit
        }
    }

    fn scan_slice(&mut self, table: &mut ItemTable) {
        let start = || SlicedScan::new(table, SliceSize::LARGE);
        let scan = self.scan.get_or_insert_with(start);
        for item in scan.next_slice(table) {
            self.phase.apply(table, &item);
        }
        if scan.is_done() {
            self.finish_bucket();
        }
    }

    fn finish_bucket(&mut self) {
        self.remaining.pop();
        self.scan = None;
    }
}
