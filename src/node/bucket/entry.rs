//! One request's access to one key, with the key's bucket locked.
//!
//! A [`KeyEntry`] is a command's only way to touch an item, so every change is streamed. All of a
//! request's changes are streamed as one record, so that a crash cannot leave a backup with half of
//! them.

use std::sync::atomic::Ordering::Relaxed;

use super::backups::ItemChange;
use super::expiry::expiry_time;
use super::role::Role;
use super::state::BucketState;
use super::storage::Storage;
use crate::node::tokens::CasTokens;
use crate::store::{Attributes, IndexHash, Item, ItemRef, ItemTable, StatusBits};

pub struct KeyEntry<'a> {
    bucket: &'a mut BucketState,
    storage: &'a Storage,
    tokens: &'a CasTokens,
    hash: IndexHash,
    key: &'a [u8],
    now: u32,
    /// What the request has done so far, and the item as the request left it.
    changed: Option<(ItemChange, Item)>,
}

/// The answer of [`KeyEntry::peek`].
pub enum Peeked<'a> {
    Missing,
    Found(ItemRef<'a>),
    /// The read or the item's expiry must be streamed, so the caller must use [`KeyEntry::item`].
    NeedsStreaming,
}

impl<'a> KeyEntry<'a> {
    /// The caller must end with [`Self::finish`].
    #[inline]
    pub fn new(
        bucket: &'a mut BucketState,
        storage: &'a Storage,
        tokens: &'a CasTokens,
        hash: IndexHash,
        key: &'a [u8],
        now: u32,
    ) -> Self {
        debug_assert!(matches!(bucket.role(), Role::Primary | Role::Backup(_)));
        Self {
            bucket,
            storage,
            tokens,
            hash,
            key,
            now,
            changed: None,
        }
    }

    /// Streams the request's changes.
    #[inline]
    pub fn finish(self) {
        if let Some((change, item)) = self.changed {
            self.bucket.stream_change(change, item);
        }
    }

    #[inline]
    pub fn key(&self) -> &'a [u8] {
        self.key
    }

    /// In seconds.
    #[inline]
    pub fn now(&self) -> u32 {
        self.now
    }

    pub fn max_item(&self) -> usize {
        self.storage.max_item()
    }

    /// When an item expires that is given this expiry field now.
    pub fn expiry_time(&self, expiry: i32) -> u32 {
        expiry_time(expiry, self.now)
    }

    /// The key's item. If that has expired, it is removed instead.
    pub fn item(&mut self) -> Option<Item> {
        let item = self.bucket.table().get(self.hash, self.key)?;
        if !item.is_expired(self.now) {
            return Some(item.into_owned());
        }
        let removals = self.storage.removals();
        removals.expired_on_request.fetch_add(1, Relaxed);
        self.bucket.expire(self.storage, self.hash, self.key);
        None
    }

    /// The fast path of a read, which does not change the item's reference count.
    #[inline]
    pub fn peek(&mut self) -> Peeked<'_> {
        let streams_reads = self.bucket.streams_reads();
        match self.bucket.table().get(self.hash, self.key) {
            None => Peeked::Missing,
            Some(item) if streams_reads || item.is_expired(self.now) => Peeked::NeedsStreaming,
            Some(item) => Peeked::Found(item),
        }
    }

    pub fn note_read(&mut self, item: &Item) {
        let before = item.attributes();
        if ItemTable::note_read(item, self.now) {
            self.stream_eviction_state(item.clone());
        }
        if self.bucket.streams_reads() && item.attributes() != before {
            self.note_change(ItemChange::Read, item.clone());
        }
    }

    pub fn stream_eviction_state(&mut self, item: Item) {
        self.bucket.stream_eviction_state(item, false);
    }

    pub fn new_token(&mut self) -> u64 {
        self.tokens.take()
    }

    /// Attributes for an item that is written now, with a new CAS token.
    pub fn new_attributes(&mut self, expires: u32) -> Attributes {
        Attributes {
            cas: self.new_token(),
            expires,
            accessed: self.now,
            status: StatusBits::NONE,
        }
    }

    /// Stores an item whose value is the two parts joined.
    pub fn put(&mut self, flags: u32, value: [&[u8]; 2], attributes: Attributes) -> Item {
        let table = self.bucket.table();
        let item = table.new_item(self.hash, self.key, flags, value, attributes);
        table.insert(item.clone());
        self.note_change(ItemChange::Put, item.clone());
        item
    }

    pub fn update(&mut self, item: &Item, attributes: Attributes) {
        if item.attributes() != attributes {
            self.bucket.table().update(item, attributes);
            self.note_change(ItemChange::Update, item.clone());
        }
    }

    pub fn remove(&mut self) {
        if let Some(item) = self.bucket.table().remove(self.hash, self.key) {
            self.note_change(ItemChange::Remove, item);
        }
    }

    /// No request puts an item after removing one, so the highest kind of change describes them
    /// all.
    #[inline]
    fn note_change(&mut self, change: ItemChange, item: Item) {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::StreamEachStep) {
            return self.bucket.stream_change(change, item);
        }
        let earlier = self.changed.take().map_or(change, |(earlier, _)| earlier);
        debug_assert!(earlier != ItemChange::Remove || change == ItemChange::Remove);
        self.changed = Some((change.max(earlier), item));
    }
}
