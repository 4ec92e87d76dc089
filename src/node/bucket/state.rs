//! One bucket on one node: its role, its items and its backups, all behind one lock. A primary
//! changes an item and queues the record of that change under this lock, so its backups see the
//! changes in the order in which they were made.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};

use super::backup_reads::BackupReads;
use super::backups::{BackupStreams, Backups, ItemChange, SyncState};
use super::generation::Generation;
use super::role::Role;
use super::storage::Storage;
use crate::cluster::{Assignment, Replica};
use crate::node::old_pool::ImportMode;
use crate::node::stream::{Outbox, Record};
use crate::placement::{Bucket, KeyHash, NodeId};
use crate::runtime::clock::{self, Moment};
use crate::store::{
    Attributes, BucketItems, BucketSize, EvictionState, IndexHash, Item, ItemTable, ParentTable,
    TableCursor,
};

/// A record that needs only an item's key keeps no larger value alive than this.
const MAX_UNSENT_VALUE: usize = 512;
/// The weight of the latest measurement in a bucket's request rate.
const RATE_SMOOTHING: f32 = 0.2;

/// A bucket that this node holds. It lasts across map versions.
pub struct HeldBucket {
    id: Bucket,
    state: Mutex<BucketState>,
}

impl HeldBucket {
    /// The bucket starts empty, and serves nothing until [`BucketState::assign`].
    pub fn new(id: Bucket, storage: &Storage) -> Arc<Self> {
        let state = Mutex::new(BucketState::new(id, storage));
        Arc::new(Self { id, state })
    }

    pub fn id(&self) -> Bucket {
        self.id
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, BucketState> {
        self.state.lock()
    }

    #[inline]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, BucketState>> {
        self.state.try_lock()
    }

    #[inline]
    pub fn is_locked(&self) -> bool {
        self.state.is_locked()
    }

    /// Passes the bucket's role, backups and items to its children, and returns the table that they
    /// are to adopt their items from.
    pub fn split_into(&self, children: &[Arc<Self>]) -> ParentTable {
        let mut parent = self.lock();
        let items = parent.items.split();
        for child in children {
            debug_assert!(self.id.covers(child.id));
            let mut child = child.lock();
            let fraction = child.id.share() / parent.id.share();
            items.give_to(&mut child.items, fraction);
            child.role = parent.role;
            child.backups = parent.backups.for_child();
            child.backup_reads = parent.backup_reads.clone();
            child.flush_at = parent.flush_at;
            #[cfg(test)]
            if crate::simulation::has_fault(crate::simulation::PlantedFault::DropFlushInSplit) {
                child.flush_at = Moment::NEVER;
            }
            child.has_evicted_as_backup = parent.has_evicted_as_backup;
            child.import = parent.import.clone();
            child.generation = parent.generation;
            child.created = parent.created;
            child.promoted = parent.promoted;
        }
        parent.unassign();
        items.into_parent_table()
    }
}

/// Work that a primary has to do for a bucket besides serving it.
pub enum ReplicationTask {
    Fill(Replica, Arc<Outbox>),
    Resync(Replica, Arc<Outbox>),
    /// With the map version that asked for it, which names the handover.
    HandOver(u64),
}

pub struct BucketState {
    id: Bucket,
    role: Role,
    items: BucketItems,
    /// Empty unless this node is the primary.
    backups: Backups,
    /// Empty unless this node is a backup.
    backup_reads: BackupReads,
    /// When a delayed `flush_all` is due. Only a primary acts on it.
    flush_at: Moment,
    import: ImportMode,
    generation: Generation,

    // The fields of these names in the bucket's last `Assignment`.
    created: u64,
    promoted: u64,
    handover: Option<u64>,

    /// Reads change an item's status too, but they are streamed only once a handover is near.
    streams_reads: bool,
    /// The bucket lacks items that its other copies may still have.
    has_evicted_as_backup: bool,
    /// A task is working through the bucket's [`ReplicationTask`]s.
    is_replicating: bool,
    /// What the present fill or resync has sent.
    copied_bytes: u64,

    /// Where an unfinished sweep for expired items goes on.
    sweep_cursor: Option<TableCursor>,
    eviction_credit: usize,
    /// Since the request rate was last updated.
    requests: u64,
    /// Requests a second, smoothed.
    request_rate: f32,
}

impl BucketState {
    fn new(id: Bucket, storage: &Storage) -> Self {
        Self {
            id,
            role: Role::Unassigned,
            items: BucketItems::new(storage.new_table()),
            backups: Backups::default(),
            backup_reads: BackupReads::default(),
            flush_at: Moment::NEVER,
            import: ImportMode::Off,
            generation: storage.new_generation(),
            created: 0,
            promoted: 0,
            handover: None,
            streams_reads: false,
            has_evicted_as_backup: false,
            is_replicating: false,
            copied_bytes: 0,
            sweep_cursor: None,
            eviction_credit: 0,
            requests: 0,
            request_rate: 0.0,
        }
    }

    #[inline]
    pub fn role(&self) -> Role {
        self.role
    }

    pub fn size(&self) -> BucketSize {
        self.items.size()
    }

    #[inline]
    pub fn items(&mut self) -> &mut BucketItems {
        &mut self.items
    }

    #[inline]
    pub fn table(&mut self) -> &mut ItemTable {
        self.items.table()
    }

    #[inline]
    pub fn backups(&self) -> &Backups {
        &self.backups
    }

    pub fn backups_mut(&mut self) -> &mut Backups {
        &mut self.backups
    }

    #[inline]
    pub fn backup_reads(&mut self) -> &mut BackupReads {
        &mut self.backup_reads
    }

    /// Whether the primary may have items that this backup lacks.
    pub fn may_lack_items(&self) -> bool {
        self.has_evicted_as_backup
    }

    /// Must follow every change to a primary's backups or to its import. During an import, only a
    /// primary can tell a miss.
    pub fn update_readers(&mut self) {
        self.backups.update_readers(self.id, self.import.is_off());
    }

    /// Must come before a primary looks at a key. Returns the key's hash in the bucket's table.
    #[inline]
    pub fn prepare_key(
        &mut self,
        storage: &Storage,
        key_hash: KeyHash,
        key: &[u8],
        now: Moment,
    ) -> IndexHash {
        let hash = storage.index_hash(key_hash);
        self.flush_if_due(storage, now);
        self.items.adopt(hash, key);
        if self.backups.need_resync() {
            self.resync_key(key_hash, hash, key);
        }
        hash
    }

    pub fn has_live_item(&mut self, hash: IndexHash, key: &[u8], now: u32) -> bool {
        let item = self.table().get(hash, key);
        item.is_some_and(|item| !item.is_expired(now))
    }

    // Imports.

    #[inline]
    pub fn import(&self) -> &ImportMode {
        &self.import
    }

    pub fn generation(&self) -> Generation {
        self.generation
    }

    pub fn set_import(&mut self, mode: &ImportMode, storage: &Storage) {
        if !self.import.is_same_as(mode) {
            self.import = mode.clone();
            self.generation = storage.new_generation();
        }
    }

    /// Empties the bucket for an import, and refuses requests until the next [`Self::set_import`].
    /// A delayed flush stays, since the old pool has it too. Nothing is streamed: each backup
    /// empties its own copy when it takes up the same map version.
    pub fn clear_for_import(&mut self, storage: &Storage) {
        let flush_at = self.flush_at;
        self.clear(storage);
        self.flush_at = flush_at;
        self.import = ImportMode::Suspended;
    }

    // Following the map.

    /// Takes the role and the backups that a new map version gives the bucket. `is_new_here` says
    /// that the node's previous layout had no bucket of this name.
    pub fn assign(
        &mut self,
        assignment: &Assignment,
        own_id: NodeId,
        is_new_here: bool,
        storage: &Storage,
        streams: &mut impl BackupStreams,
    ) {
        // The bucket has started again empty since this copy was made.
        if self.created != assignment.created {
            self.clear(storage);
        }
        self.table()
            .count_as_backup(assignment.primary != Some(own_id));
        match assignment.primary {
            Some(primary) if primary != own_id => {
                let replica = assignment.replicas().find(|replica| replica.node == own_id);
                let has_new_primary =
                    self.role != Role::Backup(primary) || self.promoted != assignment.promoted;
                self.backup_reads.follow_map(replica, has_new_primary);
                self.become_backup(primary, storage);
            }
            _ => self.become_primary(assignment, is_new_here, streams),
        }
        self.created = assignment.created;
        self.promoted = assignment.promoted;
        self.handover = assignment.handover;
    }

    fn become_backup(&mut self, primary: NodeId, storage: &Storage) {
        self.generation = storage.new_generation();
        if self.role.is_primary() {
            self.backup_reads.set_readers(self.backups.readers());
        }
        self.role = Role::Backup(primary);
        self.backups = Backups::default();
        self.streams_reads = false;
        self.sweep_cursor = None;
    }

    fn become_primary(
        &mut self,
        assignment: &Assignment,
        is_new_here: bool,
        streams: &mut impl BackupStreams,
    ) {
        if !self.role.is_primary() {
            // A backup leaves expiry to its primary, so some of its items may be overdue. An expiry
            // time long past makes the next sweep look.
            self.table().note_expiry(1);
        }
        let may_differ = self.has_evicted_as_backup || self.promoted != assignment.promoted;
        self.has_evicted_as_backup = false;

        let is_yielding = matches!(self.role, Role::Yielding { .. });
        // The handover that this node was waiting for has ended, and the node is the primary again.
        let resumes = is_yielding && self.handover != assignment.handover;
        if !is_yielding || resumes || is_new_here {
            self.role = Role::Primary;
        }
        if assignment.handover.is_none() {
            self.streams_reads = false;
        }

        let is_listed = |replica| assignment.replicas().any(|listed| listed == replica);
        self.backups.retain(is_listed, streams);
        for replica in assignment.replicas() {
            if self.backups.get_mut(replica).is_none() {
                let state = if assignment.incoming == Some(replica) {
                    SyncState::AwaitingFill
                } else if may_differ {
                    SyncState::NeedsResync
                } else {
                    SyncState::InSync
                };
                self.backups
                    .add(replica, streams.stream_to(replica.node), state);
            } else if is_new_here || resumes {
                // The backup's map may not have this bucket, or may name another primary. Getting
                // the outbox queues a record that makes the backup wait for the new map version.
                streams.stream_to(replica.node);
                self.backups.forget_access();
            }
        }
        let readers = self.backup_reads.end();
        if self.created == assignment.created {
            self.backups.inherit_readers(&readers, may_differ, streams);
        } else {
            // The bucket has lost every copy that knew who its readers were.
            let readers = streams.possible_readers();
            self.backups.inherit_readers(&readers, true, streams);
        }
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::KeepStaleFlush) {
            return;
        }
        if may_differ {
            // A backup may still have a pending flush that this copy has run or replaced. If it
            // were promoted before its resync, that flush would remove the writes acknowledged from
            // now on.
            self.backups.send_barrier(&self.flush_at_record());
        }
    }

    /// For a bucket that the map has taken from this node.
    pub fn discard(&mut self, storage: &Storage) {
        self.clear(storage);
        self.unassign();
    }

    fn unassign(&mut self) {
        self.role = Role::Unassigned;
        self.backup_reads = BackupReads::default();
        self.backups = Backups::default();
    }

    // Streaming changes to the backups.

    #[inline]
    pub fn stream_change(&mut self, change: ItemChange, item: Item) {
        if self.backups.is_empty() {
            return;
        }
        let hash = item.hash();
        let attributes = item.attributes();
        let record = match change {
            ItemChange::Read | ItemChange::Update => {
                Record::Update(self.without_large_value(item), attributes)
            }
            ItemChange::Put => Record::put(item),
            ItemChange::Remove => Record::Remove(self.without_large_value(item)),
        };
        self.backups.send_change(hash, change, &record);
    }

    /// Streams an item's place in the eviction order, so that a backup that takes over evicts what
    /// this node would have.
    pub fn stream_eviction_state(&mut self, item: Item, was_spared: bool) {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::WithholdEvictionState) {
            return;
        }
        if self.backups.is_empty() {
            return;
        }
        let record = Record::Eviction {
            eviction: EvictionState::of(&item),
            was_spared,
            item: self.without_large_value(item),
        };
        self.backups.send_lazily(&record);
    }

    /// Counts a read that a backup has answered.
    pub fn note_backup_read(&mut self, hash: IndexHash, now: u32) {
        if self.role.is_serving()
            && let Some(item) = self.table().get_by_hash(hash)
            && ItemTable::note_read(&item, now)
        {
            let item = item.into_owned();
            self.stream_eviction_state(item, false);
        }
    }

    /// Streams a key's item, or that the key has none. A backup that needs a resync may differ on
    /// any key. It must agree before a client is told anything about that key, or else its
    /// promotion could contradict the answer.
    #[cold]
    fn resync_key(&mut self, key_hash: KeyHash, hash: IndexHash, key: &[u8]) {
        if !self.backups.note_resynced_key(key_hash) {
            return;
        }
        let (change, item) = match self.table().get(hash, key) {
            Some(item) => (ItemChange::Put, item.into_owned()),
            None => (ItemChange::Remove, self.key_only_item(hash, key)),
        };
        self.stream_change(change, item);
    }

    fn without_large_value(&mut self, item: Item) -> Item {
        if item.value().len() <= MAX_UNSENT_VALUE {
            return item;
        }
        self.key_only_item(item.hash(), item.key())
    }

    fn key_only_item(&mut self, hash: IndexHash, key: &[u8]) -> Item {
        let table = self.table();
        table.new_item(hash, key, 0, [&[]; 2], Attributes::default())
    }

    // Fill, resync and handover.

    /// Returns whether the caller must start a task that calls [`Self::begin_next_task`] until
    /// there is no more to do. A bucket has at most one such task.
    pub fn start_replicating(&mut self) -> bool {
        let must_start = !self.is_replicating && self.next_task().is_some();
        self.is_replicating |= must_start;
        must_start
    }

    pub fn begin_next_task(&mut self) -> Option<ReplicationTask> {
        debug_assert!(self.is_replicating);
        let task = self.next_task();
        self.is_replicating = task.is_some();
        self.copied_bytes = 0;
        task
    }

    /// A handover comes last, so that the backups that it leaves behind are all equal.
    fn next_task(&self) -> Option<ReplicationTask> {
        if !self.role.is_serving() {
            return None;
        }
        if let Some((replica, outbox)) = self.backups.first_in(SyncState::AwaitingFill) {
            return Some(ReplicationTask::Fill(replica, outbox));
        }
        if let Some((replica, outbox)) = self.backups.first_in(SyncState::NeedsResync) {
            return Some(ReplicationTask::Resync(replica, outbox));
        }
        self.handover.map(ReplicationTask::HandOver)
    }

    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes
    }

    pub fn count_copied(&mut self, bytes: u64) {
        self.copied_bytes += bytes;
    }

    /// The handover that the map wants, named by the map version that asked for it.
    pub fn handover(&self) -> Option<u64> {
        self.handover
    }

    #[inline]
    pub fn streams_reads(&self) -> bool {
        self.streams_reads
    }

    pub fn start_streaming_reads(&mut self) {
        self.streams_reads = true;
    }

    /// Only a new map version ends the pause that this begins.
    pub fn stop_serving(&mut self) {
        debug_assert!(self.role.is_primary());
        if self.role.is_serving() {
            let since = clock::now();
            self.role = Role::Yielding { since };
        }
    }

    // Flushes, expiry and eviction.

    /// Whether a delayed flush is pending that is due no sooner than this.
    pub fn flushes_after(&self, time: Moment) -> bool {
        (time..Moment::NEVER).contains(&self.flush_at)
    }

    pub fn flushes_by(&self, time: Moment) -> bool {
        self.flush_at <= time
    }

    pub fn flush_at_record(&self) -> Record {
        Record::FlushAt(self.id, self.flush_at)
    }

    /// A primary streams the new time, and a backup only notes it.
    pub fn schedule_flush(&mut self, due: Moment) {
        self.flush_at = due;
        self.backups.send_barrier(&self.flush_at_record());
    }

    #[inline]
    pub fn flush_if_due(&mut self, storage: &Storage, now: Moment) {
        if self.flush_at <= now {
            self.clear(storage);
            self.backups.send_barrier(&Record::Clear(self.id));
        }
    }

    /// Empties the bucket and cancels a delayed flush. It streams nothing.
    pub fn clear(&mut self, storage: &Storage) {
        storage.garbage().add(self.items.clear());
        self.generation = storage.new_generation();
        self.flush_at = Moment::NEVER;
        self.sweep_cursor = None;
        self.has_evicted_as_backup = false;
    }

    /// An expiry is streamed like any removal, or a backup with a slower clock could bring the item
    /// back.
    pub fn expire(&mut self, storage: &Storage, hash: IndexHash, key: &[u8]) {
        if let Some(item) = self.table().remove(hash, key) {
            storage.removals().count_expiry(&item);
            self.stream_change(ItemChange::Remove, item);
        }
    }

    /// Takes the cursor of an unfinished sweep, or starts a sweep if any item may have expired.
    pub fn take_sweep_cursor(&mut self, now: u32) -> Option<TableCursor> {
        let unfinished = self.sweep_cursor.take();
        unfinished.or_else(|| self.table().start_sweep_if_due(now))
    }

    pub fn suspend_sweep(&mut self, cursor: TableCursor) {
        self.sweep_cursor = Some(cursor);
    }

    /// Adds to the bucket's credit, and returns how many steps of eviction that pays for. The
    /// remainder is kept for the next visit.
    pub fn spend_eviction_credit(&mut self, added: usize, per_step: usize) -> usize {
        let credit = self.eviction_credit + added;
        self.eviction_credit = credit % per_step;
        credit / per_step
    }

    /// For an item that eviction has taken out of the table.
    pub fn note_evicted(&mut self, storage: &Storage, item: Item, now: u32) {
        if self.role.is_serving() {
            storage.removals().count_eviction(&item, now);
        } else {
            storage.removals().backup_evictions.fetch_add(1, Relaxed);
            self.has_evicted_as_backup = true;
        }
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::EvictSilently) {
            return;
        }
        self.stream_change(ItemChange::Remove, item);
    }

    // The request rate, which the planner balances by.

    #[inline]
    pub fn count_request(&mut self) {
        self.requests += 1;
    }

    /// `seconds` have passed since the last call.
    pub fn update_request_rate(&mut self, seconds: f32) {
        let latest = self.requests as f32 / seconds;
        self.requests = 0;
        self.request_rate += RATE_SMOOTHING * (latest - self.request_rate);
    }

    pub fn request_rate(&self) -> f32 {
        self.request_rate
    }
}
