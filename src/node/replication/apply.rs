//! What each record does to a backup's buckets.

use std::sync::Arc;

use super::inbox::StreamPosition;
use super::resync::ResyncPhase;
use crate::net::buffer::Input;
use crate::node::bucket::{BucketState, Layout, Role, Storage, prefetch};
use crate::node::memory::Evictor;
use crate::node::stream::{ReceivedRecord, Sequence};
use crate::placement::{Bucket, KeyHash, NodeId};
use crate::protocol::link::Malformed;
use crate::runtime::clock::{self, Moment};
use crate::store::{IndexHash, Item, ItemRef, ItemTable};

/// A record that takes more than one turn. The receiver works it off, and then counts it.
pub enum LongRecord {
    AwaitMapVersion(u64),
    Resync(Bucket, ResyncPhase),
}

/// Where [`RecordApplier::apply_all`] stopped.
pub enum ApplyStop {
    /// At a record that has not all arrived. It has at least this many bytes.
    Incomplete(usize),
    Long(LongRecord),
}

/// The connection that records came on.
#[derive(Clone, Copy)]
pub struct RecordSource {
    pub primary: NodeId,
    /// The primary sends nothing until it has the first confirmation, which leaves after this time.
    pub connected_at: Moment,
}

pub struct RecordApplier {
    storage: Arc<Storage>,
    evictor: Arc<Evictor>,
}

impl RecordApplier {
    pub fn new(storage: Arc<Storage>, evictor: Arc<Evictor>) -> Self {
        Self { storage, evictor }
    }

    /// Takes records from `input` and applies them, up to one that is incomplete or long. `layout`
    /// must agree with the buckets.
    pub(super) fn apply_all(
        &self,
        layout: &Layout,
        source: RecordSource,
        input: &mut Input,
        position: &mut StreamPosition,
    ) -> Result<ApplyStop, Malformed> {
        // The hashes of the next records' keys, last first.
        let mut hashes = Vec::new();
        loop {
            if hashes.is_empty() {
                self.look_ahead(layout, input.bytes(), &mut hashes);
            }
            let (size, record) = ReceivedRecord::decode(input.bytes())?;
            let Some(record) = record else {
                return Ok(ApplyStop::Incomplete(size));
            };
            let hash = hashes.pop().unwrap_or_default();
            let long = self.apply(layout, source, record, hash, position);
            input.advance(size);
            if let Some(long) = long {
                return Ok(ApplyStop::Long(long));
            }
        }
    }

    /// Hashes the keys of the next whole records together, and starts loading their items.
    fn look_ahead(&self, layout: &Layout, mut bytes: &[u8], hashes: &mut Vec<KeyHash>) {
        let mut keys = [&[][..]; KeyHash::AT_ONCE];
        let mut count = 0;
        while count < keys.len()
            && let Ok((size, Some(record))) = ReceivedRecord::decode(bytes)
        {
            keys[count] = record.key();
            count += 1;
            bytes = &bytes[size..];
        }
        KeyHash::of_each(keys[..count].iter().rev().copied(), hashes);
        prefetch(layout, &self.storage, hashes);
    }

    /// Applies and counts one record, or returns it if it is long.
    ///
    /// A record for a bucket that this node no longer backs up is skipped, but still confirmed:
    /// this node's removal from the bucket is committed.
    fn apply(
        &self,
        layout: &Layout,
        source: RecordSource,
        record: ReceivedRecord<'_>,
        hash: KeyHash,
        position: &mut StreamPosition,
    ) -> Option<LongRecord> {
        let buckets = BackedUpBuckets {
            layout,
            storage: &self.storage,
            primary: source.primary,
            sequence: position.applied().plus(1),
        };
        let skew = position.skew().get();
        match record {
            // The primary stored this before it emptied its buckets for an import, as this node has.
            ReceivedRecord::Put { .. } if position.map_version() < layout.cleared() => {}
            ReceivedRecord::Put {
                key,
                attributes,
                eviction,
                flags,
                value,
            } => {
                let cost = Item::cost_of(key.len() + value.len());
                self.evictor.make_space(layout, cost);
                buckets.change_key(hash, key, |table, hash| {
                    let attributes = skew.attributes(attributes);
                    let item = table.new_item(hash, key, flags, [value, &[]], attributes);
                    match eviction {
                        Some(eviction) => table.insert_with_state(item, eviction),
                        None => table.insert(item),
                    }
                });
            }
            ReceivedRecord::Update { key, attributes } => {
                buckets.change_key(hash, key, |table, hash| {
                    // A backup may lack the item, if it has evicted by itself.
                    if let Some(item) = table.get(hash, key).map(ItemRef::into_owned) {
                        table.update(&item, skew.attributes(attributes));
                    }
                });
            }
            ReceivedRecord::Eviction {
                key,
                eviction,
                was_spared,
            } => buckets.with_key(hash, key, |bucket, hash| {
                let table = bucket.table();
                if let Some(item) = table.get(hash, key).map(ItemRef::into_owned) {
                    table.set_eviction_state(&item, eviction, was_spared);
                }
            }),
            ReceivedRecord::Remove { key } => buckets.change_key(hash, key, |table, hash| {
                table.remove(hash, key);
            }),
            ReceivedRecord::Clear(bucket) => {
                buckets.change_bucket(bucket, |bucket| bucket.clear(&self.storage));
            }
            ReceivedRecord::FlushAt(bucket, due) => {
                buckets.change_bucket(bucket, |bucket| bucket.schedule_flush(skew.moment(due)));
            }
            ReceivedRecord::Readers(bucket, access, readers) => {
                let stream = position.feedback();
                buckets.with_bucket(bucket, |bucket| {
                    let reads = bucket.backup_reads();
                    reads.set_access(access, readers.clone(), stream, buckets.sequence);
                });
            }
            // These two have no number, so they are not counted.
            ReceivedRecord::Stable(sequence) => {
                position.feedback().set_stable(sequence);
                return None;
            }
            ReceivedRecord::Clock(theirs) => {
                position
                    .skew()
                    .observe(theirs, source.connected_at, clock::now());
                return None;
            }
            ReceivedRecord::MapVersion(version) => {
                position.note_map_version(version);
                return Some(LongRecord::AwaitMapVersion(version));
            }
            ReceivedRecord::ResyncBegin(bucket) => {
                return Some(LongRecord::Resync(bucket, ResyncPhase::Mark));
            }
            ReceivedRecord::ResyncEnd(bucket) => {
                return Some(LongRecord::Resync(bucket, ResyncPhase::RemoveMarked));
            }
        }
        position.count_applied();
        None
    }
}

/// The buckets that this node backs up for one primary. Its methods leave any other bucket alone.
struct BackedUpBuckets<'a> {
    layout: &'a Layout,
    storage: &'a Storage,
    primary: NodeId,
    /// Of the record that is being applied.
    sequence: Sequence,
}

impl BackedUpBuckets<'_> {
    fn change_key(
        &self,
        hash: KeyHash,
        key: &[u8],
        change: impl FnOnce(&mut ItemTable, IndexHash),
    ) {
        self.with_key(hash, key, |bucket, hash| {
            bucket.backup_reads().note_change(hash, self.sequence);
            change(bucket.table(), hash);
        });
    }

    fn change_bucket(&self, bucket: Bucket, change: impl Fn(&mut BucketState)) {
        self.with_bucket(bucket, |bucket| {
            bucket
                .backup_reads()
                .note_change_of_every_key(self.sequence);
            change(bucket);
        });
    }

    fn with_key(&self, hash: KeyHash, key: &[u8], work: impl FnOnce(&mut BucketState, IndexHash)) {
        let Some(held) = self.layout.bucket_of(hash) else {
            return;
        };
        let mut bucket = held.lock();
        if bucket.role() == Role::Backup(self.primary) {
            let hash = self.storage.index_hash(hash);
            bucket.items().adopt(hash, key);
            work(&mut bucket, hash);
        }
    }

    /// This node's map may be newer than the record, and have split the bucket.
    fn with_bucket(&self, bucket: Bucket, work: impl Fn(&mut BucketState)) {
        for held in self.layout.get_or_descendants(bucket) {
            let mut bucket = held.lock();
            if bucket.role() == Role::Backup(self.primary) {
                work(&mut bucket);
            }
        }
    }
}
