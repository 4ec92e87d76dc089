//! Chunks: the read buffers that a worker lends to its connections.
//!
//! A large value leaves a buffer as a slice of it, and keeps all of it alive. That is harmless
//! while slices are written promptly. A buffer that slices keep alive after it has left the pool is
//! *pinned*: it is counted, and the worker soon replaces its slices by copies.

use bytes::{Buf, Bytes, BytesMut};

pub const CHUNK: usize = 256 << 10;
pub const PAGE: usize = 4 << 10;
/// A chunk's allocation, which has a page to spare for aligning its start.
const ALLOCATED: usize = CHUNK + PAGE;
const MAX_SPARE: usize = 16;
/// With this many pinned, their slices are copied without waiting for the next review.
const MAX_PINNED: usize = 64;

/// An empty buffer with at least this capacity.
pub fn new_buffer(bytes: usize) -> BytesMut {
    let mut buffer = BytesMut::with_capacity(bytes + PAGE);
    align_to_mid_page(&mut buffer);
    buffer
}

/// Moves an empty buffer's start to the middle of a page. The kernel's buffers mostly start at a
/// page and the allocator's large ones 16 bytes after, and AMD's Zen 3 copies 25 times slower to a
/// place that is 1 to 31 bytes further into its page than the source is.
fn align_to_mid_page(buffer: &mut BytesMut) {
    let skipped = (PAGE / 2).wrapping_sub(buffer.as_ptr().addr()) % PAGE;
    buffer.resize(skipped, 0);
    buffer.advance(skipped);
}

#[derive(Default)]
pub struct Chunks {
    /// The chunks that no connection is using. Slices of them may still be on their way out.
    spare: Vec<BytesMut>,
    pinned: Vec<BytesMut>,
}

impl Chunks {
    /// Reuses the most recently returned chunk that is large enough, which is the likeliest to be
    /// in the cache.
    pub(super) fn take(&mut self, min_capacity: usize) -> BytesMut {
        let free = self.spare.iter_mut().rposition(|chunk| {
            let is_as_new = chunk.capacity() >= CHUNK && chunk.as_ptr().addr() % PAGE == PAGE / 2;
            if !is_as_new && chunk.try_reclaim(ALLOCATED) {
                align_to_mid_page(chunk);
            }
            chunk.capacity() >= min_capacity.max(CHUNK / 2)
        });
        free.map_or_else(|| new_buffer(CHUNK), |index| self.spare.remove(index))
    }

    pub(super) fn give_back(&mut self, mut chunk: BytesMut) {
        if self.spare.len() == MAX_SPARE {
            let oldest = self.spare.remove(0);
            self.pinned.push(oldest);
            self.free_unpinned();
        }
        chunk.clear();
        self.spare.push(chunk);
    }

    fn free_unpinned(&mut self) {
        self.pinned
            .retain_mut(|chunk| !chunk.try_reclaim(ALLOCATED));
    }

    pub fn spare_bytes(&self) -> usize {
        self.spare.len() * ALLOCATED
    }

    pub fn pinned_bytes(&self) -> usize {
        self.pinned.len() * ALLOCATED
    }

    #[inline]
    pub fn has_many_pinned(&self) -> bool {
        self.pinned.len() >= MAX_PINNED
    }

    /// Frees the pinned buffers. `visit` must call [`Pinned::copy_out`] on every slice that may be
    /// part of one.
    pub fn unpin(&mut self, visit: impl FnOnce(&Pinned)) {
        self.free_unpinned();
        if self.pinned.is_empty() {
            return;
        }
        // Slices are cut from the front, so what is left of a buffer still ends where the whole
        // did.
        let mut ends: Vec<usize> = self
            .pinned
            .iter()
            .map(|chunk| chunk.as_ptr().addr() + chunk.capacity())
            .collect();
        ends.sort_unstable();
        visit(&Pinned { ends });
        self.free_unpinned();
    }
}

/// Where the pinned buffers are.
pub struct Pinned {
    /// The address at which each ends, in ascending order.
    ends: Vec<usize>,
}

impl Pinned {
    /// Replaces `slice` by a copy if it is part of a pinned buffer.
    pub fn copy_out(&self, slice: &mut Bytes) {
        let start = slice.as_ptr().addr();
        let next_end = self
            .ends
            .get(self.ends.partition_point(|end| *end <= start));
        if next_end.is_some_and(|end| end - start <= ALLOCATED) {
            *slice = Bytes::copy_from_slice(slice);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_that_slices_keep_alive_are_counted_until_the_slices_are_copied() {
        let mut chunks = Chunks::default();
        let mut slices = Vec::new();
        for round in 0..MAX_SPARE + 10 {
            let mut chunk = chunks.take(CHUNK);
            chunk.resize(CHUNK, round as u8);
            slices.push(
                chunk
                    .split_to(CHUNK)
                    .freeze()
                    .slice(round * 9000..(round + 1) * 9000),
            );
            chunks.give_back(chunk);
        }
        slices.push(Bytes::from(vec![slices.len() as u8; 9000]));
        assert_eq!(chunks.pinned_bytes(), 10 * ALLOCATED);
        let before: Vec<_> = slices.iter().map(|slice| slice.as_ptr()).collect();
        chunks.unpin(|pinned| slices.iter_mut().for_each(|slice| pinned.copy_out(slice)));
        assert_eq!(chunks.pinned_bytes(), 0);
        for (round, slice) in slices.iter().enumerate() {
            assert_eq!(
                (&slice[..], slice.as_ptr() != before[round]),
                (&[round as u8; 9000][..], round < 10)
            );
        }
    }
}
