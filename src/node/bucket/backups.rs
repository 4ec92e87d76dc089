//! A bucket's backups, as its primary tracks them: which records each is sent, and which of those a
//! reply must wait for.

use std::sync::Arc;

use hashbrown::HashSet;

use super::recent_changes::RecentChanges;
use crate::cluster::Replica;
use crate::node::stream::{BackupWait, Outbox, ReadAccess, Record, Sequence};
use crate::placement::{Bucket, KeyHash, NodeId};
use crate::runtime::clock::Moment;
use crate::store::IndexHash;

/// Forgetting that a key was resynced only costs sending it again.
const MAX_RESYNCED_KEYS: usize = 1024;

/// How closely a backup follows its primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncState {
    /// Its fill has not begun, so the backup is sent no changes.
    AwaitingFill,
    /// The backup is sent every change, but no reply waits for it.
    Filling,
    InSync,
    /// Replies wait for the backup, but it followed an earlier primary. So it may hold writes that
    /// this primary never got, or items that this node evicted while it was a backup itself.
    NeedsResync,
    /// The map has removed it, but it may still be answering reads. Its outbox is a fence.
    Fenced,
}

/// The streams of a node that is taking up a new map version.
pub trait BackupStreams {
    /// The outbox for a backup node. This also makes that node wait for the new version.
    fn stream_to(&mut self, backup: NodeId) -> Arc<Outbox>;

    /// The fence for a copy that the map no longer has. `None` if that copy is known to answer no
    /// more reads.
    fn fence(&mut self, removed: Replica) -> Option<Arc<Outbox>>;

    /// For a bucket of which nothing is known: a copy on each node that may have had one.
    fn possible_readers(&self) -> Box<[Replica]>;
}

/// What happened to an item. Each kind outranks those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ItemChange {
    /// Only its status and its last access are new, and no reply waits for those.
    Read,
    Update,
    Put,
    Remove,
}

pub struct TrackedBackup {
    replica: Replica,
    outbox: Arc<Outbox>,
    state: SyncState,
    recent_changes: RecentChanges,
    /// What it was last told, if anything.
    access: Option<ReadAccess>,
    /// Whether this or an earlier primary has ever let it answer reads.
    is_reader: bool,
    /// The last record about the bucket, apart from those that were sent lazily.
    last: Sequence,
}

impl TrackedBackup {
    fn new(replica: Replica, outbox: Arc<Outbox>, state: SyncState) -> Self {
        Self {
            replica,
            outbox,
            state,
            recent_changes: RecentChanges::default(),
            access: None,
            is_reader: false,
            last: Sequence::default(),
        }
    }

    pub fn send(&mut self, record: Record) -> Sequence {
        self.last = self.outbox.push(record);
        self.last
    }

    /// Sends the record that brings the backup into `state`.
    pub fn send_and_enter(&mut self, record: Record, state: SyncState) -> Sequence {
        let sequence = self.send(record);
        // The record that ends a resync may remove any key.
        if self.state == SyncState::NeedsResync && state == SyncState::InSync {
            self.recent_changes.add_barrier(sequence);
        }
        self.state = state;
        sequence
    }

    #[inline]
    fn gets_changes(&self) -> bool {
        self.state != SyncState::AwaitingFill
    }

    #[inline]
    fn delays_replies(&self) -> bool {
        !matches!(self.state, SyncState::AwaitingFill | SyncState::Filling)
    }

    #[inline]
    fn is_fenced(&self) -> bool {
        self.state == SyncState::Fenced
    }

    #[inline]
    fn awaits_others(&self) -> bool {
        self.access == Some(ReadAccess::StableKeys)
    }

    /// Replies go on waiting for the changes that the backup has not confirmed.
    fn replace_with_fence(&mut self, fence: Arc<Outbox>) {
        let confirmed = self.outbox.confirmed();
        let changes = std::mem::take(&mut self.recent_changes);
        *self = Self::fenced(self.replica, fence);
        self.recent_changes = changes.renumbered(confirmed, || self.send(Record::NOTHING));
    }

    fn fenced(replica: Replica, fence: Arc<Outbox>) -> Self {
        Self {
            is_reader: true,
            ..Self::new(replica, fence, SyncState::Fenced)
        }
    }
}

#[derive(Default)]
pub struct Backups {
    tracked: Vec<TrackedBackup>,
    /// Keys that were resynced ahead of the rest of the bucket, because a client asked for them.
    resynced_keys: HashSet<KeyHash>,
}

impl Backups {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tracked.is_empty()
    }

    pub fn replicas(&self) -> impl Iterator<Item = Replica> {
        let listed = self.tracked.iter().filter(|backup| !backup.is_fenced());
        listed.map(|backup| backup.replica)
    }

    pub fn get_mut(&mut self, replica: Replica) -> Option<&mut TrackedBackup> {
        let mut tracked = self.tracked.iter_mut();
        tracked.find(|backup| backup.replica == replica && !backup.is_fenced())
    }

    pub fn first_in(&self, state: SyncState) -> Option<(Replica, Arc<Outbox>)> {
        let backup = self.tracked.iter().find(|backup| backup.state == state)?;
        Some((backup.replica, backup.outbox.clone()))
    }

    pub fn add(&mut self, replica: Replica, outbox: Arc<Outbox>, state: SyncState) {
        debug_assert!(self.replicas().all(|known| known != replica));
        self.tracked
            .push(TrackedBackup::new(replica, outbox, state));
    }

    /// Drops the backups that the map no longer lists, or fences those that may be answering reads.
    pub fn retain(
        &mut self,
        is_listed: impl Fn(Replica) -> bool,
        streams: &mut impl BackupStreams,
    ) {
        let before = self.tracked.len();
        self.tracked.retain_mut(|backup| {
            if backup.is_fenced() || is_listed(backup.replica) {
                return true;
            }
            let fence = backup.is_reader.then(|| streams.fence(backup.replica));
            fence
                .flatten()
                .map(|fence| backup.replace_with_fence(fence))
                .is_some()
        });
        // The others are told again who the readers are. Otherwise a later primary would fence one
        // that has long left the cluster, and might have no address at which to ask it.
        if self.tracked.len() < before {
            self.forget_access();
        }
    }

    /// For a new primary: `readers` are the copies that may have been answering reads until now.
    /// If its own copy `may_differ` from theirs, every reply waits for the fences of those that
    /// are gone.
    pub fn inherit_readers(
        &mut self,
        readers: &[Replica],
        may_differ: bool,
        streams: &mut impl BackupStreams,
    ) {
        for &reader in readers {
            if let Some(backup) = self
                .get_mut(reader)
                .filter(|backup| backup.delays_replies())
            {
                backup.is_reader = true;
            } else if let Some(fence) = streams.fence(reader) {
                let mut fenced = TrackedBackup::fenced(reader, fence);
                if may_differ {
                    fenced.recent_changes = RecentChanges::behind(fenced.send(Record::NOTHING));
                }
                self.tracked.push(fenced);
            }
        }
    }

    /// The copies that may be answering reads.
    pub fn readers(&self) -> Box<[Replica]> {
        let readers = self.tracked.iter().filter(|backup| backup.is_reader);
        readers.map(|backup| backup.replica).collect()
    }

    /// For when the backups may have forgotten what they were told.
    pub fn forget_access(&mut self) {
        for backup in &mut self.tracked {
            backup.access = None;
        }
    }

    /// Whether replies wait for a backup that would not fence the readers if it were promoted.
    pub fn include_older_release(&self) -> bool {
        let mut waited_for = self.tracked.iter().filter(|backup| backup.delays_replies());
        waited_for.any(|backup| !backup.is_fenced() && !backup.outbox.knows_backup_reads())
    }

    /// Tells the backups which of them may answer reads, if that has changed. Each learns of all
    /// the readers before any of them may answer for a key.
    pub fn update_readers(&mut self, bucket: Bucket, allows_reads: bool) {
        let before = self.tracked.len();
        self.tracked
            .retain(|backup| !backup.is_fenced() || !backup.outbox.is_all_confirmed());
        let mut has_changed = self.tracked.len() != before;

        let waited_for = self.tracked.iter().filter(|backup| backup.delays_replies());
        let access = match waited_for.count() {
            _ if !allows_reads || self.include_older_release() => ReadAccess::Denied,
            1 => ReadAccess::AllKeys,
            _ => ReadAccess::StableKeys,
        };
        for backup in self.receiving().filter(|backup| !backup.is_fenced()) {
            let access = match backup.state {
                SyncState::InSync => access,
                _ => ReadAccess::Denied,
            };
            has_changed |= backup.access.replace(access) != Some(access);
            backup.is_reader |= access != ReadAccess::Denied;
        }
        if !has_changed {
            return;
        }
        let readers = self.readers();
        self.send_to_each(|backup| {
            if let Some(access) = backup.access {
                backup.send(Record::Readers(bucket, access, readers.clone()));
            }
        });
        // What an import relays is not streamed, so nothing else would wait for the readers.
        if !allows_reads && !readers.is_empty() {
            self.send_barrier(&Record::NOTHING);
        }
    }

    /// The backups of a child that is split from this bucket. Every key of the child waits for all
    /// that the parent has sent. A fill that is under way is not passed on.
    pub fn for_child(&self) -> Self {
        let complete = self.tracked.iter().filter(|backup| backup.delays_replies());
        let tracked = complete.map(|parent| TrackedBackup {
            recent_changes: RecentChanges::behind(parent.last),
            is_reader: parent.is_reader,
            last: parent.last,
            ..TrackedBackup::new(parent.replica, parent.outbox.clone(), parent.state)
        });
        Self {
            tracked: tracked.collect(),
            resynced_keys: HashSet::default(),
        }
    }

    #[inline]
    fn receiving(&mut self) -> impl Iterator<Item = &mut TrackedBackup> {
        self.tracked
            .iter_mut()
            .filter(|backup| backup.gets_changes())
    }

    /// Has `send` tell each backup of one change. Where a backup answers only for stable keys, its
    /// record then depends on the others'.
    #[inline]
    fn send_to_each(&mut self, mut send: impl FnMut(&mut TrackedBackup)) {
        let mut has_dependencies = false;
        for backup in self.receiving() {
            if backup.awaits_others() {
                backup.outbox.expect_dependencies();
                has_dependencies = true;
            }
            send(backup);
        }
        if has_dependencies {
            self.add_dependencies();
        }
    }

    fn add_dependencies(&self) {
        for backup in self.tracked.iter().filter(|backup| backup.awaits_others()) {
            let waited_for = self.tracked.iter().filter(|other| other.delays_replies());
            let others = waited_for.filter(|other| !std::ptr::eq(*other, backup));
            let records = others.map(|other| (&other.outbox, other.last));
            backup.outbox.add_dependencies(records);
        }
    }

    /// Unless the change is a read, replies about the key wait from now on until the record is
    /// confirmed.
    #[inline]
    pub fn send_change(&mut self, hash: IndexHash, change: ItemChange, record: &Record) {
        self.send_to_each(|backup| {
            let sequence = backup.send(record.clone());
            backup
                .recent_changes
                .forget_up_to(backup.outbox.confirmed());
            if backup.delays_replies() && change != ItemChange::Read {
                backup.recent_changes.add(hash, sequence);
            }
        });
    }

    /// Replies about every key wait from now on until the record is confirmed.
    pub fn send_barrier(&mut self, record: &Record) {
        self.send_to_each(|backup| {
            let sequence = backup.send(record.clone());
            backup.recent_changes.add_barrier(sequence);
        });
    }

    /// No reply waits for the record: see [`Outbox::push_lazily`].
    pub fn send_lazily(&mut self, record: &Record) {
        for backup in self.receiving() {
            backup.outbox.push_lazily(record.clone());
        }
    }

    /// Adds the records that a reply about this key must wait for.
    #[inline]
    pub fn wait_for_key(&self, hash: IndexHash, wait: &mut BackupWait) {
        for backup in &self.tracked {
            if backup.last > backup.outbox.confirmed() && backup.delays_replies() {
                wait.add(&backup.outbox, backup.recent_changes.last_about(hash));
            }
        }
    }

    /// Adds the records that a reply about the whole bucket must wait for.
    pub fn wait_for_all_keys(&self, wait: &mut BackupWait) {
        for backup in &self.tracked {
            if backup.delays_replies() {
                wait.add(&backup.outbox, backup.last);
            }
        }
    }

    /// Whether a backup is too far behind to be sent more changes.
    pub fn are_backlogged(&self) -> bool {
        let mut tracked = self.tracked.iter();
        tracked.any(|backup| backup.gets_changes() && backup.outbox.is_full())
    }

    /// Whether a write would add to a full backlog, or wait for a backup that seems to be lost.
    #[inline]
    pub fn refuse_writes(&self, now: Moment) -> bool {
        self.tracked.iter().any(|backup| {
            (backup.gets_changes() && backup.outbox.is_full())
                || (backup.delays_replies() && backup.outbox.is_out_of_touch(now))
        })
    }

    #[inline]
    pub fn need_resync(&self) -> bool {
        let mut tracked = self.tracked.iter();
        tracked.any(|backup| backup.state == SyncState::NeedsResync)
    }

    /// Returns whether the key has yet to be sent.
    pub fn note_resynced_key(&mut self, hash: KeyHash) -> bool {
        if self.resynced_keys.len() >= MAX_RESYNCED_KEYS {
            self.resynced_keys.clear();
        }
        self.resynced_keys.insert(hash)
    }

    pub fn forget_resynced_keys(&mut self) {
        self.resynced_keys = HashSet::default();
    }
}
