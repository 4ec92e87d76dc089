//! One node's memory: the heap that its items are on, and the budget that every table charges.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::heap::{Heap, PAGE};
use super::mapping::trim_system_heap;

/// Beyond the limit, holes in the heap may take one part in this many of it, and one page.
const SLACK: usize = 16;
/// The system's heap is trimmed only once tables have shrunk by this much.
const MIN_TRIM: usize = 4 << 20;

pub struct Memory {
    pub(super) heap: &'static Heap,
    limit: usize,
    used: AtomicUsize,
    /// The part of `used` that is in backups.
    backups: AtomicUsize,
    /// The part of `used` that is on the system allocator's heap, and the most that it has been
    /// since a trim.
    tables: AtomicUsize,
    peak_tables: AtomicUsize,
}

/// What one table adds to the memory in use.
#[derive(Clone, Copy, Default)]
pub(super) struct Charge {
    pub items: usize,
    pub tables: usize,
    pub is_backup: bool,
}

impl Charge {
    #[inline]
    pub fn bytes(self) -> usize {
        self.items + self.tables
    }

    #[inline]
    fn backup_bytes(self) -> usize {
        if self.is_backup { self.bytes() } else { 0 }
    }
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        Self {
            heap: Heap::new(),
            limit,
            used: AtomicUsize::new(0),
            backups: AtomicUsize::new(0),
            tables: AtomicUsize::new(0),
            peak_tables: AtomicUsize::new(0),
        }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Items with their headers, and the tables that hold them.
    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn used_by_backups(&self) -> usize {
        self.backups.load(Relaxed)
    }

    /// The part of [`Self::used`] that is tables.
    pub fn tables(&self) -> usize {
        self.tables.load(Relaxed)
    }

    #[inline]
    pub fn has_space_for(&self, bytes: usize) -> bool {
        self.used() + bytes <= self.limit
    }

    /// Whether items should be moved to close holes: see [`super::Item::next_to_move`].
    #[inline]
    pub fn needs_compacting(&self) -> bool {
        self.used().min(self.limit) + self.heap.holes() > self.limit + self.limit / SLACK + PAGE
            || self.heap.is_evacuating()
    }

    /// Gives an empty page back to the kernel, if there is one.
    pub fn release_empty_page(&self) -> bool {
        self.heap.release_empty_page()
    }

    /// Gives up on emptying the pages whose items could not all be moved.
    pub fn reopen_pages(&self) {
        self.heap.reopen();
    }

    /// The system's allocator keeps what shrinking tables free. That is left to it while memory is
    /// plentiful, since taking it back holds up the allocator's other callers.
    pub fn trim_if_full(&self) {
        let tables = self.tables.load(Relaxed);
        if !self.has_space_for(self.limit / 8) && self.peak_tables.load(Relaxed) > tables + MIN_TRIM
        {
            self.peak_tables.store(tables, Relaxed);
            trim_system_heap();
        }
    }

    /// Changes one table's charge. A wrapping addition also subtracts.
    #[inline]
    pub(super) fn recharge(&self, old: Charge, new: Charge) {
        if old.bytes() != new.bytes() {
            self.used
                .fetch_add(new.bytes().wrapping_sub(old.bytes()), Relaxed);
        }
        if old.backup_bytes() != new.backup_bytes() {
            self.backups
                .fetch_add(new.backup_bytes().wrapping_sub(old.backup_bytes()), Relaxed);
        }
        if old.tables != new.tables {
            let change = new.tables.wrapping_sub(old.tables);
            let tables = self.tables.fetch_add(change, Relaxed).wrapping_add(change);
            self.peak_tables.fetch_max(tables, Relaxed);
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        self.heap.abandon();
    }
}
