//! One bucket's items: an index, an eviction order, and their charge against the node's memory.

use std::ops::Range;
use std::sync::Arc;

use super::eviction::{EvictionState, Ghosts};
use super::index::Index;
use super::memory::Charge;
use super::queue::{Queue, Sweep};
use super::slot::{Lent, Slot};
use super::{Attributes, IndexHash, Item, Marks, Memory, NEVER};

/// The small queue's share of a table's bytes is one in this many.
const SMALL_SHARE: usize = 10;
/// In a table with fewer items, the small queue is too short to give a new item time to be read.
const SPARSE: usize = 8;
/// In a table with fewer items, one that was stored a moment ago can be next in line.
const SHORT: usize = 64;

pub struct ItemTable {
    index: Index,
    small: Queue,
    main: Queue,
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
pub enum Step {
    Evicted(Item),
    /// It went to the back of a queue.
    Spared(Item),
    /// It met only the entries of items that are gone, or none.
    Skipped,
}

impl ItemTable {
    pub fn new(memory: Arc<Memory>) -> Self {
        Self {
            index: Index::default(),
            small: Queue::default(),
            main: Queue::default(),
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
        self.memory
            .recharge(std::mem::replace(&mut self.charged, charge), charge);
    }

    /// An expired item is returned too: removing it is the caller's to do and to tell its backups.
    #[inline]
    pub fn get(&self, hash: IndexHash, key: &[u8]) -> Option<Lent<'_>> {
        self.index.find(hash, |item| item.key() == key)
    }

    /// Gets the processor ready for a request that is about to run.
    #[inline]
    pub fn prefetch(&self, hash: IndexHash) {
        self.index
            .likeliest(hash)
            .into_iter()
            .for_each(|item| item.prefetch());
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
            EvictionState::of(item).give(&copy);
            *slot = Slot::new(copy);
        }
    }

    /// Counts a read of one of this table's items. Returns whether its backups should be told its new standing,
    /// which is so at most twice in each of its rounds through the queue.
    #[inline]
    pub fn note_read(item: &Item, now: u32) -> bool {
        item.set_marks(item.attributes().marks.with(Marks::FETCHED, true));
        item.set_accessed(now);
        let before = EvictionState::of(item);
        before.hit().give(item);
        before.next_hit_matters()
    }

    /// Gives one of this table's items the standing that it has in another copy of the bucket. It goes to the back of
    /// its queue if it `was_spared` there, or if that is another queue than before.
    pub fn set_standing(&mut self, item: &Item, standing: EvictionState, was_spared: bool) {
        let before = EvictionState::of(item);
        if !was_spared && standing.in_main == before.in_main {
            return standing.give(item);
        }
        self.queue(before).forget(item.hash());
        self.uncount(item);
        standing.give(item);
        self.queue(standing).push(item.hash());
        self.count(item.cost(), standing);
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

    /// Inserts an item with the standing that it has in another table.
    pub fn insert_as(&mut self, standing: EvictionState, item: Item) {
        self.place(item, Some(standing));
    }

    #[inline]
    fn place(&mut self, item: Item, given: Option<EvictionState>) {
        let (hash, cost, attributes) = (item.hash(), item.cost(), item.attributes());
        self.note_expiry(attributes.expires);
        let standing = match self.index.slot(hash, |old| old.key() == item.key()) {
            Some(slot) => {
                let before = EvictionState::of(&slot.item());
                let standing = given.unwrap_or(before.hit());
                standing.give(&item);
                let old = std::mem::replace(slot, Slot::new(item)).into_item();
                self.uncount(&old);
                if standing.in_main != before.in_main {
                    self.queue(before).forget(hash);
                    self.queue(standing).push(hash);
                }
                standing
            }
            None => {
                // An item that comes with no standing, but already fetched, has earned its second chance.
                let hits = u8::from(self.items < SPARSE || attributes.marks.has(Marks::FETCHED));
                let standing = given.unwrap_or_else(|| EvictionState {
                    hits,
                    in_main: self.ghosts.recall(hash),
                });
                standing.give(&item);
                self.queue(standing).push(hash);
                self.index.insert(item);
                standing
            }
        };
        self.count(cost, standing);
        self.recharge();
    }

    pub fn remove(&mut self, hash: IndexHash, key: &[u8]) -> Option<Item> {
        let item = self.index.remove(hash, |item| item.key() == key)?;
        self.queue(EvictionState::of(&item)).forget(hash);
        self.uncount(&item);
        self.recharge();
        Some(item)
    }

    /// Looks at the next item in line, and gives it another round if it has had more than `too_few` reads of late,
    /// of which it counts up to three. Otherwise it evicts it, unless its token is among `recent`: where a table has few
    /// items, its queues are too short to keep one that was just stored.
    pub fn evict_step(&mut self, now: u32, too_few: u8, recent: &Range<u64>) -> Step {
        let step = self
            .judge_next(now, too_few, recent)
            .unwrap_or(Step::Skipped);
        self.recharge();
        step
    }

    /// Gets the processor ready for this many steps of eviction. A lone step has nothing to overlap with.
    pub fn prefetch_next_in_line(&self, steps: usize) {
        if steps < 2 {
            return;
        }
        let queue = if self.evicts_from_main() {
            &self.main
        } else {
            &self.small
        };
        queue
            .entries()
            .take(steps)
            .for_each(|hash| self.prefetch(hash));
    }

    fn evicts_from_main(&self) -> bool {
        self.small_bytes * SMALL_SHARE < self.item_bytes
    }

    fn judge_next(&mut self, now: u32, too_few: u8, recent: &Range<u64>) -> Option<Step> {
        let in_main = self.evicts_from_main();
        let hash = self.queue(EvictionState { hits: 0, in_main }).pop()?;
        let item = self.index.find(hash, queued(hash, in_main))?;
        let (hits, expired) = (EvictionState::of(&item).hits, item.is_expired(now));
        if hits > too_few && !expired {
            let item = item.keep();
            // In a sparse table every new item has one hit, so only the others tell a read one from the rest.
            let keeps_hits = in_main || self.items <= SPARSE;
            let standing = EvictionState {
                hits: if keeps_hits { hits - 1 } else { 0 },
                in_main: true,
            };
            self.uncount(&item);
            standing.give(&item);
            self.main.push(hash);
            self.count(item.cost(), standing);
            return Some(Step::Spared(item));
        }
        if self.items < SHORT && recent.contains(&item.attributes().cas) && !expired {
            let item = item.keep();
            self.queue(EvictionState::of(&item)).push(hash);
            return Some(Step::Spared(item));
        }
        if !in_main && !expired {
            self.ghosts.remember(hash, self.items);
        }
        self.remove_popped(hash, in_main).map(Step::Evicted)
    }

    /// A step in emptying a table, which nearly always removes an item.
    pub fn pop(&mut self) -> Option<Item> {
        let next = self
            .main
            .pop()
            .map(|hash| (hash, true))
            .or_else(|| Some((self.small.pop()?, false)));
        let item = next.and_then(|(hash, in_main)| self.remove_popped(hash, in_main));
        self.recharge();
        item
    }

    fn remove_popped(&mut self, hash: IndexHash, in_main: bool) -> Option<Item> {
        self.index
            .remove(hash, queued(hash, in_main))
            .inspect(|item| self.uncount(item))
    }

    pub fn sweep(&self) -> Sweep {
        let mut sweep = Sweep::default();
        [&self.main, &self.small]
            .into_iter()
            .for_each(|queue| sweep.add(queue));
        sweep
    }

    /// Adds the sweep's next items to `found`, up to a count or a number of bytes.
    pub fn next_slice(&self, sweep: &mut Sweep, items: usize, bytes: usize, found: &mut Vec<Item>) {
        let mut taken = 0;
        for hash in std::iter::from_fn(|| sweep.next_hash()).take(items) {
            found.extend(
                self.index
                    .with_hash(hash)
                    .inspect(|item| taken += item.cost())
                    .map(Lent::keep),
            );
            if taken >= bytes {
                break;
            }
        }
    }

    /// Starts a sweep if any item may have expired. The caller removes each item that it finds expired,
    /// and passes the others' expiry to `note_expiry`.
    pub fn expiry_sweep(&mut self, now: u32) -> Option<Sweep> {
        (self.earliest_expiry <= now).then(|| {
            self.earliest_expiry = u32::MAX;
            self.sweep()
        })
    }

    pub fn note_expiry(&mut self, expires: u32) {
        if expires != NEVER {
            self.earliest_expiry = self.earliest_expiry.min(expires);
        }
    }

    fn queue(&mut self, standing: EvictionState) -> &mut Queue {
        if standing.in_main {
            &mut self.main
        } else {
            &mut self.small
        }
    }

    fn count(&mut self, cost: usize, standing: EvictionState) {
        self.items += 1;
        self.item_bytes += cost;
        if !standing.in_main {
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

    fn recharge(&mut self) {
        if self.items == 0 {
            (self.small, self.main, self.ghosts) = Default::default();
        }
        let tables =
            self.index.bytes() + self.small.bytes() + self.main.bytes() + self.ghosts.bytes();
        let charge = Charge {
            items: self.item_bytes,
            tables,
            ..self.charged
        };
        self.memory
            .recharge(std::mem::replace(&mut self.charged, charge), charge);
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
