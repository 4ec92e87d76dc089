//! A bucket's backups, as its primary tracks them: which records each is sent, and which of those a
//! reply must wait for.

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashSet;

use crate::cluster::Replica;
use crate::node::stream::{BackupWait, Outbox, Record, Sequence};
use crate::placement::KeyHash;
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
    /// The keys that changed lately, oldest first, each with the record of its change.
    recent_changes: VecDeque<(IndexHash, Sequence)>,
    /// The last record that concerns every key of the bucket, such as a flush.
    barrier: Sequence,
    /// The last record about the bucket, apart from those that were sent lazily.
    last: Sequence,
}

impl TrackedBackup {
    fn new(replica: Replica, outbox: Arc<Outbox>, state: SyncState) -> Self {
        Self {
            replica,
            outbox,
            state,
            recent_changes: VecDeque::new(),
            barrier: Sequence::default(),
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
            self.barrier = sequence;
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
        matches!(self.state, SyncState::InSync | SyncState::NeedsResync)
    }

    #[inline]
    fn forget_confirmed_changes(&mut self) {
        let confirmed = self.outbox.confirmed();
        while let Some((_, oldest)) = self.recent_changes.front()
            && *oldest <= confirmed
        {
            self.recent_changes.pop_front();
        }
    }

    /// Once this record is confirmed, so is every record that concerns the key.
    #[inline]
    fn last_record_about(&self, hash: IndexHash) -> Sequence {
        let mut newest_first = self.recent_changes.iter().rev();
        match newest_first.find(|(changed, _)| *changed == hash) {
            Some((_, sequence)) => self.barrier.max(*sequence),
            None => self.barrier,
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
        self.tracked.iter().map(|backup| backup.replica)
    }

    pub fn get_mut(&mut self, replica: Replica) -> Option<&mut TrackedBackup> {
        let mut tracked = self.tracked.iter_mut();
        tracked.find(|backup| backup.replica == replica)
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

    pub fn retain(&mut self, keep: impl Fn(Replica) -> bool) {
        self.tracked.retain(|backup| keep(backup.replica));
    }

    /// The backups of a child that is split from this bucket. Every key of the child waits for all
    /// that the parent has sent. A fill that is under way is not passed on.
    pub fn for_child(&self) -> Self {
        let complete = self.tracked.iter().filter(|backup| backup.delays_replies());
        let tracked = complete.map(|parent| TrackedBackup {
            barrier: parent.last,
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

    /// Unless the change is a read, replies about the key wait from now on until the record is
    /// confirmed.
    #[inline]
    pub fn send_change(&mut self, hash: IndexHash, change: ItemChange, record: &Record) {
        for backup in self.receiving() {
            let sequence = backup.send(record.clone());
            backup.forget_confirmed_changes();
            if backup.delays_replies() && change != ItemChange::Read {
                backup.recent_changes.push_back((hash, sequence));
            }
        }
    }

    /// Replies about every key wait from now on until the record is confirmed.
    pub fn send_barrier(&mut self, record: &Record) {
        for backup in self.receiving() {
            backup.barrier = backup.send(record.clone());
        }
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
                wait.add(&backup.outbox, backup.last_record_about(hash));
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
