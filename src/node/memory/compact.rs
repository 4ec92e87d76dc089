//! Moves items off the heap's sparsest pages, so that those pages can go back to the kernel.

use crate::node::bucket::Layout;
use crate::store::{Item, Memory};

/// The bytes of sparse pages that are looked through for each byte written. Such a page is at least
/// a sixteenth holes, and a write makes as many bytes of holes as it evicts.
const COMPACTED_PER_BYTE: usize = 20;

/// Does the share of compaction that falls to a write of `written` bytes. The caller must hold no
/// bucket's lock.
#[cold]
pub fn compact(layout: &Layout, memory: &Memory, written: usize) {
    let mut bytes_left = written * COMPACTED_PER_BYTE;
    let mut items = Vec::new();
    while bytes_left > 0 && memory.needs_compacting() {
        let covered = Item::next_to_move(memory, &mut items);
        if covered == 0 {
            return;
        }
        bytes_left = bytes_left.saturating_sub(covered);
        layout.with_bucket_of_each(items.drain(..), |bucket, item| {
            bucket.table().relocate(item)
        });
    }
}
