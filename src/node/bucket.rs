//! One bucket on one node, behind one lock: its role, its items, and how far each backup has followed it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashSet;
use parking_lot::{Mutex, MutexGuard};

use super::record::Record;
use super::shared::Shared;
use super::stream::{Outbox, Waits};
use crate::cluster::Replica;
use crate::placement::{Bucket, KeyHash, NodeId};
use crate::runtime::clock::Moment;
use crate::store::{Attributes, Contents, EvictionState, IndexHash, Item, Sweep};

/// Forgetting that a key was vouched for only costs sending it again.
const MAX_VOUCHED: usize = 1024;
/// A record that needs only an item's key keeps no larger value alive than this.
const MAX_UNSENT_VALUE: usize = 512;

pub struct Held {
    pub id: Bucket,
    state: Mutex<BucketState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    /// A primary that has stopped serving, so that its backups can draw level for a handover.
    Yielding,
    /// Of this primary.
    Backup(NodeId),
    /// Dropped or split.
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Its copy has not begun, so it is sent nothing.
    Queued,
    /// It is sent every change, but no reply waits for it.
    Filling,
    InSync,
    /// In sync, but it followed an earlier primary, and may hold writes that this one never got, or items
    /// that this one evicted as a backup.
    Doubted,
}

/// A backup, as its primary tracks it.
#[derive(Clone)]
pub struct Follower {
    pub replica: Replica,
    pub outbox: Arc<Outbox>,
    pub stage: Stage,
    /// The keys that changed lately, each with the record that the backup must confirm.
    unconfirmed: VecDeque<(IndexHash, u64)>,
    /// The last record that concerns every key, and the last of any kind.
    barrier: u64,
    last: u64,
}

pub struct BucketState {
    pub id: Bucket,
    pub role: Role,
    pub contents: Contents,
    pub followers: Vec<Follower>,
    /// When a delayed `flush_all` falls due. Only a primary acts on it.
    pub flush_at: Moment,
    /// From the bucket's placement.
    pub born: u64,
    pub promoted: u64,
    pub handover: Option<u64>,
    pub yielded_at: Moment,
    /// Reads change an item's marks too. They are streamed only once a handover is near.
    pub streams_reads: bool,
    /// As a backup it has evicted items that the other copies may still have.
    pub has_gaps: bool,
    /// Keys on which doubted backups have been set right ahead of the rest of the bucket.
    pub vouched: HashSet<KeyHash>,
    pub has_chore: bool,
    pub expiry_sweep: Option<Sweep>,
    pub eviction_credit: usize,
    pub requests: u64,
    /// Requests a second, smoothed.
    pub traffic: f32,
    pub copied: u64,
}

/// What happened to an item. Each kind outranks those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// Only its marks and last access are new, and nothing waits for those.
    Read,
    Update,
    Put,
    Remove,
}

impl Role {
    pub fn is_primary(self) -> bool {
        matches!(self, Self::Primary | Self::Yielding)
    }
}

impl Held {
    pub fn new(state: BucketState) -> Arc<Self> {
        Arc::new(Self {
            id: state.id,
            state: Mutex::new(state),
        })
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
}

impl Follower {
    pub fn new(replica: Replica, outbox: Arc<Outbox>, stage: Stage) -> Self {
        Self {
            replica,
            outbox,
            stage,
            unconfirmed: VecDeque::new(),
            barrier: 0,
            last: 0,
        }
    }

    /// For a child of this follower's bucket, all of whose keys wait for what the parent had sent.
    pub fn for_child(&self) -> Self {
        Self {
            barrier: self.last,
            last: self.last,
            ..Self::new(self.replica, self.outbox.clone(), self.stage)
        }
    }

    #[inline]
    fn holds_replies(&self) -> bool {
        matches!(self.stage, Stage::InSync | Stage::Doubted)
    }

    /// Sends the record that brings it to `stage`. The one that ends a doubt concerns every key.
    pub fn enter(&mut self, stage: Stage, record: Record) -> u64 {
        let sequence = self.send(record);
        if (std::mem::replace(&mut self.stage, stage), stage) == (Stage::Doubted, Stage::InSync) {
            self.barrier = sequence;
        }
        sequence
    }

    pub fn send(&mut self, record: Record) -> u64 {
        self.last = self.outbox.push(record);
        self.last
    }
}

impl BucketState {
    pub fn new(id: Bucket, contents: Contents) -> Self {
        Self {
            id,
            role: Role::Gone,
            contents,
            followers: Vec::new(),
            flush_at: Moment::NEVER,
            born: 0,
            promoted: 0,
            handover: None,
            yielded_at: Moment::default(),
            streams_reads: false,
            has_gaps: false,
            vouched: HashSet::default(),
            has_chore: false,
            expiry_sweep: None,
            eviction_credit: 0,
            requests: 0,
            traffic: 0.0,
            copied: 0,
        }
    }

    pub fn follower(&mut self, replica: Replica) -> Option<&mut Follower> {
        self.followers
            .iter_mut()
            .find(|follower| follower.replica == replica)
    }

    #[inline]
    fn listeners(&mut self) -> impl Iterator<Item = &mut Follower> {
        self.followers
            .iter_mut()
            .filter(|follower| follower.stage != Stage::Queued)
    }

    fn key_of(&mut self, item: Item) -> Item {
        if item.value().len() <= MAX_UNSENT_VALUE {
            return item;
        }
        self.contents
            .table()
            .new_item(item.hash(), item.key(), 0, [&[]; 2], Attributes::default())
    }

    /// Streams what happened to an item. Unless that was a read, requests for its key wait until it is confirmed.
    #[inline]
    pub fn publish(&mut self, change: Change, item: Item) {
        if self.followers.is_empty() {
            return;
        }
        let (hash, attributes) = (item.hash(), item.attributes());
        let record = match change {
            Change::Read | Change::Update => Record::Update(self.key_of(item), attributes),
            Change::Put => Record::put(item),
            Change::Remove => Record::Remove(self.key_of(item)),
        };
        for follower in self.listeners() {
            let (sequence, confirmed) =
                (follower.send(record.clone()), follower.outbox.confirmed());
            while follower
                .unconfirmed
                .pop_front_if(|(_, sequence)| *sequence <= confirmed)
                .is_some()
            {}
            if follower.holds_replies() && change != Change::Read {
                follower.unconfirmed.push_back((hash, sequence));
            }
        }
    }

    /// Streams an item's place in the eviction order, so that a backup that takes over evicts what this node would.
    pub fn publish_standing(&mut self, item: Item, was_spared: bool) {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::WithholdStanding) {
            return;
        }
        if self.followers.is_empty() {
            return;
        }
        let record = Record::Standing {
            standing: EvictionState::of(&item),
            was_spared,
            item: self.key_of(item),
        };
        self.listeners()
            .for_each(|follower| follower.outbox.push_lazily(record.clone()));
    }

    #[inline]
    pub fn has_doubts(&self) -> bool {
        self.followers
            .iter()
            .any(|follower| follower.stage == Stage::Doubted)
    }

    /// Streams a key's item, or that it has none. A doubted backup may differ on any key, and must agree
    /// before a client is told anything about it, or its promotion could contradict that.
    #[cold]
    pub fn vouch_for(&mut self, full_hash: KeyHash, hash: IndexHash, key: &[u8]) {
        if self.vouched.len() >= MAX_VOUCHED {
            self.vouched.clear();
        }
        if self.vouched.insert(full_hash) {
            let table = self.contents.table();
            let (change, item) = match table.get(hash, key) {
                Some(item) => (Change::Put, item.keep()),
                None => (
                    Change::Remove,
                    table.new_item(hash, key, 0, [&[]; 2], Attributes::default()),
                ),
            };
            self.publish(change, item);
        }
    }

    fn publish_to_all_keys(&mut self, record: Record) {
        self.listeners()
            .for_each(|follower| follower.barrier = follower.send(record.clone()));
    }

    /// Adds what a reply about this key must wait for.
    #[inline]
    pub fn await_key(&self, hash: IndexHash, waits: &mut Waits) {
        for follower in self.followers.iter().filter(|follower| {
            follower.last > follower.outbox.confirmed() && follower.holds_replies()
        }) {
            let own = follower
                .unconfirmed
                .iter()
                .rev()
                .find(|(changed, _)| *changed == hash)
                .map_or(0, |(_, sequence)| *sequence);
            waits.add(&follower.outbox, own.max(follower.barrier));
        }
    }

    pub fn await_all(&self, waits: &mut Waits) {
        self.followers
            .iter()
            .filter(|follower| follower.holds_replies())
            .for_each(|follower| waits.add(&follower.outbox, follower.last));
    }

    pub fn is_backlogged(&self) -> bool {
        self.followers
            .iter()
            .any(|follower| follower.stage != Stage::Queued && follower.outbox.is_full())
    }

    pub fn schedule_flush(&mut self, due: Moment) {
        self.flush_at = due;
        self.publish_to_all_keys(Record::FlushAt(self.id, due));
    }

    #[inline]
    pub fn flush_if_due(&mut self, node: &Shared, now: Moment) {
        if self.flush_at <= now {
            self.clear(node);
            self.publish_to_all_keys(Record::Clear(self.id));
        }
    }

    pub fn clear(&mut self, node: &Shared) {
        node.discard(self.contents.clear());
        (self.flush_at, self.expiry_sweep, self.has_gaps) = (Moment::NEVER, None, false);
    }

    /// An expiry is streamed like any removal, or a backup with a slower clock could bring the item back.
    pub fn expire(&mut self, node: &Shared, hash: IndexHash, key: &[u8]) {
        if let Some(item) = self.contents.table().remove(hash, key) {
            node.counters.expirations.fetch_add(1, Relaxed);
            node.counters.removals.note_expiry(&item);
            self.publish(Change::Remove, item);
        }
    }
}
