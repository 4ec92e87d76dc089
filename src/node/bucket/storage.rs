//! What the tables of all buckets have in common: the memory that they charge, the secret that they
//! are indexed with, and the place where they go to be freed.

use std::collections::LinkedList;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::generation::{Generation, Generations};
use crate::node::counters::RemovalCounters;
use crate::placement::KeyHash;
use crate::store::{IndexHash, ItemTable, Memory, Mixer};

pub struct Storage {
    memory: Arc<Memory>,
    max_item: usize,
    mixer: Mixer,
    garbage: Garbage,
    removals: RemovalCounters,
    generations: Generations,
}

impl Storage {
    pub fn new(memory_limit: usize, max_item: usize, mixer: Mixer) -> Self {
        Self {
            memory: Arc::new(Memory::new(memory_limit)),
            max_item,
            mixer,
            garbage: Garbage::default(),
            removals: RemovalCounters::default(),
            generations: Generations::default(),
        }
    }

    pub fn new_table(&self) -> ItemTable {
        ItemTable::new(self.memory.clone())
    }

    pub fn new_generation(&self) -> Generation {
        self.generations.next()
    }

    #[inline]
    pub fn index_hash(&self, hash: KeyHash) -> IndexHash {
        self.mixer.mix(hash)
    }

    pub fn mixer(&self) -> Mixer {
        self.mixer
    }

    #[inline]
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// The size of the largest item that a client may store.
    #[inline]
    pub fn max_item(&self) -> usize {
        self.max_item
    }

    #[inline]
    pub fn garbage(&self) -> &Garbage {
        &self.garbage
    }

    #[inline]
    pub fn removals(&self) -> &RemovalCounters {
        &self.removals
    }
}

/// Tables that were flushed or dropped. They are freed in slices, since freeing a large table at
/// once would stall a worker.
#[derive(Default)]
pub struct Garbage {
    /// A flush adds a table for each bucket. A vector would copy them as it grew, and keep its size
    /// afterwards.
    tables: Mutex<LinkedList<ItemTable>>,
    /// Lets eviction skip the lock.
    has_tables: AtomicBool,
}

impl Garbage {
    pub fn is_empty(&self) -> bool {
        !self.has_tables.load(Relaxed)
    }

    pub fn add(&self, table: ItemTable) {
        if table.items() > 0 {
            let mut tables = self.tables.lock();
            tables.push_back(table);
            self.has_tables.store(true, Relaxed);
        }
    }

    /// Frees up to this many items. Returns their bytes, or `None` if there was no garbage.
    pub fn free(&self, items: usize) -> Option<usize> {
        if self.is_empty() {
            return None;
        }
        let mut tables = self.tables.lock();
        let table = tables.back_mut()?;
        let before = table.bytes();
        for _ in 0..items.min(table.items()) {
            table.pop();
        }
        let freed = before.saturating_sub(table.bytes());
        if table.items() == 0 {
            tables.pop_back();
            self.has_tables.store(!tables.is_empty(), Relaxed);
        }
        Some(freed)
    }
}
