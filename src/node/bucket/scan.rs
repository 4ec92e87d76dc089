//! Goes through a table's items in slices, so that no lock is held for long and requests run in
//! between. Fills, resyncs, handovers, splits and the sweep all use a [`SlicedScan`], most like so:
//!
//! ```text
//! while scan.wait_for_next_slice(background).await {
//!     let mut bucket = held.lock();
//!     for item in scan.next_slice(bucket.table()) { ... }
//! }
//! ```
//!
//! A scan meets every item whose key is in the table throughout, and may meet an item twice.

use std::vec::Drain;

use crate::node::background::BackgroundTasks;
use crate::store::{Item, ItemTable, TableCursor};

/// A slice ends at whichever limit it reaches first.
#[derive(Clone, Copy)]
pub struct SliceSize {
    pub items: usize,
    pub bytes: usize,
}

impl SliceSize {
    pub const STANDARD: Self = Self::of_items(256);
    /// For a scan that does next to nothing with most items.
    pub const LARGE: Self = Self::of_items(4 * Self::STANDARD.items);

    pub const fn of_items(items: usize) -> Self {
        Self {
            items,
            bytes: usize::MAX,
        }
    }
}

pub struct SlicedScan {
    cursor: TableCursor,
    size: SliceSize,
    is_done: bool,
    /// Empty between slices, and kept for its capacity.
    slice: Vec<Item>,
}

impl SlicedScan {
    pub fn new(table: &ItemTable, size: SliceSize) -> Self {
        Self::resume(table.cursor(), size)
    }

    pub fn resume(cursor: TableCursor, size: SliceSize) -> Self {
        Self {
            is_done: cursor.is_done(),
            cursor,
            size,
            slice: Vec::new(),
        }
    }

    /// Makes the scan of an empty table have one empty slice, instead of none.
    #[must_use]
    pub fn with_at_least_one_slice(mut self) -> Self {
        self.is_done = false;
        self
    }

    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// Lets requests and other background work run. Returns false at once if no slice is left.
    pub async fn wait_for_next_slice(&self, background: &BackgroundTasks) -> bool {
        if self.is_done {
            return false;
        }
        background.wait_for_turn().await;
        true
    }

    /// The caller may change the table while it goes through the result.
    pub fn next_slice<'a>(&'a mut self, table: &ItemTable) -> Drain<'a, Item> {
        let SliceSize { items, bytes } = self.size;
        table.next_slice(&mut self.cursor, items, bytes, &mut self.slice);
        self.is_done = self.cursor.is_done();
        self.slice.drain(..)
    }

    pub fn into_cursor(self) -> TableCursor {
        self.cursor
    }
}
