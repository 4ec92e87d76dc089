//! One bucket's items: an index, an eviction order, and their charge against the node's memory.

use std::ops::Range;
use std::sync::Arc;

use super::eviction::{EvictionState, Ghosts};
use super::hash::IndexHash;
use super::index::Index;
use super::item::{Attributes, Item, NEVER, StatusBits};
use super::memory::{Charge, Memory};
use super::queue::{EvictionQueue, TableCursor};
use super::slot::{ItemRef, Slot};

/// The small queue's share of a table's bytes is one in this many.
const SMALL_SHARE: usize = 10;
/// In a table with fewer items, the small queue is too short to give a new item time to be read.
const SPARSE_ITEMS: usize = 8;
/// In a table with fewer items, one that was stored a moment ago can be next in line.
const SHORT_ITEMS: usize = 64;

pub struct ItemTable {
    index: Index,
    small: EvictionQueue,
    main: EvictionQueue,
    ghosts: Ghosts,
    items: usize,
    item_bytes: usize,
    small_bytes: usize,
    /// No item expires before this, unless a sweep for expired items is under way.
    earliest_expiry: u32,
    charged: Charge,
    memory: Arc<Memory>,
}

/// What a step of eviction did.
pub enum EvictionStep {
    Evicted(Item),
    /// The item went to the back of a queue.
    Spared(Item),
    /// The step met only the entries of items that are gone, or none.
    Skipped,
}

impl ItemTable {
    pub fn new(memory: Arc<Memory>) -> Self {
        Self {
            index: Index::default(),
            small: EvictionQueue::default(),
            main: EvictionQueue::default(),
            ghosts: Ghosts::default(),
            items: 0,
            item_bytes: 0,
            small_bytes: 0,
            earliest_expiry: u32::MAX,
            charged: Charge::default(),
            memory,
        }
    }

    pub fn items(&self) -> usize {
        self.items
    }

    pub fn bytes(&self) -> usize {
        self.charged.bytes()
    }

    /// Leaves an empty table in its place.
    pub fn take(&mut self) -> Self {
        let mut empty = Self::new(self.memory.clone());
        empty.charged.is_backup = self.charged.is_backup;
        std::mem::replace(self, empty)
    }

    /// Says which part of the node's memory the table counts towards.
    pub fn count_as_backup(&mut self, is_backup: bool) {
        let charge = Charge {
            is_backup,
            ..self.charged
        };
        self.memory.recharge(self.charged, charge);
        self.charged = charge;
    }

    /// An expired item is returned too, since the caller must remove it and tell the backups.
    #[inline]
    pub fn get(&self, hash: IndexHash, key: &[u8]) -> Option<ItemRef<'_>> {
        self.index.find(hash, |item| item.key() == key)
    }

    /// An item with this hash, for a caller that does not know the key and can bear a wrong guess.
    pub fn get_by_hash(&self, hash: IndexHash) -> Option<ItemRef<'_>> {
        self.index.with_hash(hash).next()
    }

    /// Starts loading the item of a request that is about to run.
    #[inline]
    pub fn prefetch(&self, hash: IndexHash) {
        if let Some(item) = self.index.likeliest(hash) {
            item.prefetch();
        }
    }

    /// An item on this table's heap, which is not yet in the table.
    #[inline]
    pub fn new_item(
        &self,
        hash: IndexHash,
        key: &[u8],
        flags: u32,
        value: [&[u8]; 2],
        attributes: Attributes,
    ) -> Item {
        Item::new(&self.memory, hash, key, flags, value, attributes)
    }

    /// Replaces the item with a copy elsewhere on the heap, if this table has it.
    pub fn relocate(&mut self, item: &Item) {
        if let Some(slot) = self.index.slot(item.hash(), |held| held.is(item)) {
            let copy = Item::new(
                &self.memory,
                item.hash(),
                item.key(),
                item.flags(),
                [item.value(), &[]],
                item.attributes(),
            );
            EvictionState::of(item).store_in(&copy);
            *slot = Slot::new(copy);
        }
    }

    /// Counts a read of one of this table's items. Returns whether its backups should be told its
    /// new eviction state, which is so at most twice in each of its rounds through the queue.
    #[inline]
    pub fn note_read(item: &Item, now: u32) -> bool {
        item.set_status(item.status().with(StatusBits::FETCHED, true));
        item.set_accessed(now);
        let before = EvictionState::of(item);
        before.hit().store_in(item);
        before.next_hit_matters()
    }

    /// Gives one of this table's items the eviction state that it has in another copy of the
    /// bucket. It goes to the back of its queue if it `was_spared` there, or if that is another
    /// queue than before.
    pub fn set_eviction_state(&mut self, item: &Item, state: EvictionState, was_spared: bool) {
        let before = EvictionState::of(item);
        if !was_spared && state.in_main == before.in_main {
            return state.store_in(item);
        }
        self.queue(before).forget(item.hash());
        self.uncount(item);
        state.store_in(item);
        self.queue(state).push(item.hash());
        self.count(item.cost(), state);
        self.recharge();
    }

    /// Changes one of this table's items in place.
    pub fn update(&mut self, item: &Item, attributes: Attributes) {
        item.set_attributes(attributes);
        self.note_expiry(attributes.expires);
    }

    /// An item that replaces another takes its place in the queues, and counts as a use of it.
    pub fn insert(&mut self, item: Item) {
        self.place(item, None);
    }

    /// Inserts an item with the eviction state that it has in another table.
    pub fn insert_with_state(&mut self, item: Item, state: EvictionState) {
        self.place(item, Some(state));
    }

    #[inline]
    fn place(&mut self, item: Item, given: Option<EvictionState>) {
        let hash = item.hash();
        let cost = item.cost();
        let attributes = item.attributes();
        self.note_expiry(attributes.expires);
        let state = match self.index.slot(hash, |old| old.key() == item.key()) {
            Some(slot) => {
                let before = EvictionState::of(&slot.item());
                let state = given.unwrap_or(before.hit());
                state.store_in(&item);
                let old = std::mem::replace(slot, Slot::new(item)).into_item();
                self.uncount(&old);
                if state.in_main != before.in_main {
                    self.queue(before).forget(hash);
                    self.queue(state).push(hash);
                }
                state
            }
            None => {
                // An item that comes with no eviction state, but already fetched, has earned its
                // second chance.
                let hits = u8::from(
                    self.items < SPARSE_ITEMS || attributes.status.has(StatusBits::FETCHED),
                );
                let state = given.unwrap_or_else(|| EvictionState {
                    hits,
                    in_main: self.ghosts.recall(hash),
                });
                state.store_in(&item);
                self.queue(state).push(hash);
                self.index.insert(item);
                state
            }
        };
        self.count(cost, state);
        self.recharge();
    }

    pub fn remove(&mut self, hash: IndexHash, key: &[u8]) -> Option<Item> {
        let item = self.index.remove(hash, |item| item.key() == key)?;
        self.queue(EvictionState::of(&item)).forget(hash);
        self.uncount(&item);
        self.recharge();
        Some(item)
    }

    /// Looks at the next item in line, and spares it if it has had more than `ignored_hits` recent
    /// reads, which are counted up to three. In a short table an item is also spared if its CAS
    /// token is among `recent`, since the queues cannot keep an item that was just stored. Any
    /// other item is evicted.
    pub fn evict_step(&mut self, now: u32, ignored_hits: u8, recent: &Range<u64>) -> EvictionStep {
        let step = self
            .evict_or_spare_next(now, ignored_hits, recent)
            .unwrap_or(EvictionStep::Skipped);
        self.recharge();
        step
    }

    /// Starts loading the items for this many steps of eviction. A lone step has nothing to overlap
    /// with.
    pub fn prefetch_next_to_evict(&self, steps: usize) {
        if steps < 2 {
            return;
        }
        let queue = if self.evicts_from_main() {
            &self.main
        } else {
            &self.small
        };
        for hash in queue.entries().take(steps) {
            self.prefetch(hash);
        }
    }

    fn evicts_from_main(&self) -> bool {
        self.small_bytes * SMALL_SHARE < self.item_bytes
    }

    fn evict_or_spare_next(
        &mut self,
        now: u32,
        ignored_hits: u8,
        recent: &Range<u64>,
    ) -> Option<EvictionStep> {
        let in_main = self.evicts_from_main();
        let hash = self.queue(EvictionState { hits: 0, in_main }).pop()?;
        let item = self.index.find(hash, queued(hash, in_main))?;
        let hits = EvictionState::of(&item).hits;
        let expired = item.is_expired(now);
        if hits > ignored_hits && !expired {
            let item = item.into_owned();
            // In a sparse table every new item has one hit, so only the others tell a read one from
            // the rest.
            let keeps_hits = in_main || self.items <= SPARSE_ITEMS;
            let state = EvictionState {
                hits: if keeps_hits { hits - 1 } else { 0 },
                in_main: true,
            };
            self.uncount(&item);
            state.store_in(&item);
            self.main.push(hash);
            self.count(item.cost(), state);
            return Some(EvictionStep::Spared(item));
        }
        if self.items < SHORT_ITEMS && recent.contains(&item.attributes().cas) && !expired {
            let item = item.into_owned();
            self.queue(EvictionState::of(&item)).push(hash);
            return Some(EvictionStep::Spared(item));
        }
        if !in_main && !expired {
            self.ghosts.remember(hash, self.items);
        }
        self.remove_popped(hash, in_main).map(EvictionStep::Evicted)
    }

    /// A step in emptying a table, which nearly always removes an item.
    pub fn pop(&mut self) -> Option<Item> {
        let item = match self.main.pop() {
            Some(hash) => self.remove_popped(hash, true),
            None => self
                .small
                .pop()
                .and_then(|hash| self.remove_popped(hash, false)),
        };
        self.recharge();
        item
    }

    fn remove_popped(&mut self, hash: IndexHash, in_main: bool) -> Option<Item> {
        let item = self.index.remove(hash, queued(hash, in_main))?;
        self.uncount(&item);
        Some(item)
    }

    pub(super) fn index(&self) -> &Index {
        &self.index
    }

    /// Starts a scan of the items, in about the order of their eviction.
    pub fn cursor(&self) -> TableCursor {
        let mut cursor = TableCursor::default();
        cursor.add(&self.main);
        cursor.add(&self.small);
        cursor
    }

    /// Adds the cursor's next items to `found`, up to a count or a number of bytes.
    pub fn next_slice(
        &self,
        cursor: &mut TableCursor,
        items: usize,
        bytes: usize,
        found: &mut Vec<Item>,
    ) {
        let mut taken = 0;
        for hash in std::iter::from_fn(|| cursor.next_hash()).take(items) {
            for item in self.index.with_hash(hash) {
                taken += item.cost();
                found.push(item.into_owned());
            }
            if taken >= bytes {
                break;
            }
        }
    }

    /// Starts a sweep for expired items if any item may have expired. The caller removes each item
    /// that it finds expired, and passes the others' expiry to `note_expiry`.
    pub fn start_sweep_if_due(&mut self, now: u32) -> Option<TableCursor> {
        if self.earliest_expiry > now {
            return None;
        }
        self.earliest_expiry = u32::MAX;
        Some(self.cursor())
    }

    /// Makes a sweep due no later than `expires`.
    pub fn note_expiry(&mut self, expires: u32) {
        if expires != NEVER {
            self.earliest_expiry = self.earliest_expiry.min(expires);
        }
    }

    fn queue(&mut self, state: EvictionState) -> &mut EvictionQueue {
        if state.in_main {
            &mut self.main
        } else {
            &mut self.small
        }
    }

    fn count(&mut self, cost: usize, state: EvictionState) {
        self.items += 1;
        self.item_bytes += cost;
        if !state.in_main {
            self.small_bytes += cost;
        }
    }

    fn uncount(&mut self, item: &Item) {
        self.items -= 1;
        self.item_bytes -= item.cost();
        if !EvictionState::of(item).in_main {
            self.small_bytes -= item.cost();
        }
    }

    /// Brings the table's charge up to date. An empty table frees its queues, and so costs nothing.
    fn recharge(&mut self) {
        debug_assert!(self.small_bytes <= self.item_bytes);
        debug_assert_eq!(self.items == 0, self.item_bytes == 0);
        if self.items == 0 {
            self.small = EvictionQueue::default();
            self.main = EvictionQueue::default();
            self.ghosts = Ghosts::default();
        }
        let tables =
            self.index.bytes() + self.small.bytes() + self.main.bytes() + self.ghosts.bytes();
        let charge = Charge {
            items: self.item_bytes,
            tables,
            ..self.charged
        };
        self.memory.recharge(self.charged, charge);
        self.charged = charge;
    }
}

/// Whether an item is one that a queue's entry can stand for.
fn queued(hash: IndexHash, in_main: bool) -> impl Fn(&Item) -> bool {
    move |item| item.hash() == hash && EvictionState::of(item).in_main == in_main
}

impl Drop for ItemTable {
    fn drop(&mut self) {
        self.memory.recharge(self.charged, Charge::default());
    }
}
