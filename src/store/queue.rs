//! One of S3-FIFO's queues, oldest item first. It holds four-byte hashes, not links in the items,
//! so an item that is removed leaves a dead entry behind. No call works on more than a block of
//! entries, however long the queue is.

use std::collections::VecDeque;
use std::sync::Arc;

use super::hash::IndexHash;
use super::spiral::{Hashed, SpiralTable};

const BLOCK: usize = 1024;
/// The most dead entries that one call takes from the front.
const MAX_DEAD_RUN: usize = 16;
/// Once a quarter of the entries are dead, this many are looked through for each item removed.
const CLEANED_PER_REMOVAL: usize = 16;

/// Never empty. Cursors share its entries, which is why they do not change.
#[derive(Clone)]
struct QueueBlock {
    entries: Arc<[IndexHash]>,
    start: usize,
}

impl QueueBlock {
    fn of(entries: Vec<IndexHash>) -> Option<Self> {
        (!entries.is_empty()).then(|| Self {
            entries: entries.into(),
            start: 0,
        })
    }

    fn rest(&self) -> &[IndexHash] {
        &self.entries[self.start..]
    }
}

/// A position in a scan of a table, which may change between slices. The scan meets every item
/// whose key was there throughout, and may meet one twice.
#[derive(Default)]
pub struct TableCursor(VecDeque<QueueBlock>);

impl TableCursor {
    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn add(&mut self, queue: &EvictionQueue) {
        let newest = QueueBlock::of(queue.newest.iter().copied().collect());
        self.0.extend(queue.blocks.iter().cloned().chain(newest));
    }

    pub(super) fn next_hash(&mut self) -> Option<IndexHash> {
        let block = self.0.front_mut()?;
        let hash = block.rest()[0];
        block.start += 1;
        self.0.pop_front_if(|block| block.rest().is_empty());
        Some(hash)
    }
}

/// How many entries with each hash belong to items that are gone.
#[derive(Default)]
struct DeadEntries {
    counts: SpiralTable<(IndexHash, u32)>,
    total: usize,
}

impl Hashed for (IndexHash, u32) {
    fn hash(&self) -> IndexHash {
        self.0
    }
}

impl DeadEntries {
    fn add(&mut self, hash: IndexHash) {
        self.total += 1;
        match self.counts.find_mut(hash, |(dead, _)| *dead == hash) {
            Some((_, count)) => *count += 1,
            None => self.counts.insert((hash, 1)),
        }
    }

    /// Whether an entry with this hash was dead. If so, the caller drops one.
    #[inline]
    fn take(&mut self, hash: IndexHash) -> bool {
        if self.total == 0 {
            return false;
        }
        let Some((_, count)) = self.counts.find_mut(hash, |(dead, _)| *dead == hash) else {
            return false;
        };
        *count -= 1;
        self.total -= 1;
        if *count == 0 {
            self.counts.remove(hash, |(dead, _)| *dead == hash);
        }
        true
    }
}

/// A scan that drops dead entries, from the oldest block to the newest. If a key is removed and
/// stored again meanwhile, the entry that is left for it may be its older one.
#[derive(Default)]
struct Cleanup {
    next_block: usize,
    /// How many more items must be removed before that block is cleaned.
    wait: usize,
}

#[derive(Default)]
pub(super) struct EvictionQueue {
    blocks: VecDeque<QueueBlock>,
    /// The entries that `blocks` have allocated.
    in_blocks: usize,
    newest: VecDeque<IndexHash>,
    dead: DeadEntries,
    cleanup: Option<Cleanup>,
}

impl EvictionQueue {
    pub fn push(&mut self, hash: IndexHash) {
        if self.newest.len() == BLOCK {
            let entries = Vec::from(std::mem::take(&mut self.newest)).into();
            self.blocks.push_back(QueueBlock { entries, start: 0 });
            self.in_blocks += BLOCK;
        }
        if self.newest.len() == self.newest.capacity() {
            self.newest
                .reserve_exact(4 + (self.in_blocks + self.newest.len()).min(BLOCK) / 8);
        }
        self.newest.push_back(hash);
    }

    /// Takes the oldest live entry. It also gives `None` after a run of dead entries, and the next
    /// call goes on from there.
    pub fn pop(&mut self) -> Option<IndexHash> {
        let hash = self.first_live()?;
        self.drop_first();
        Some(hash)
    }

    /// Notes that an item left other than through `pop`.
    pub fn forget(&mut self, hash: IndexHash) {
        // A split removes items in the queue's order, as expiry often does.
        if self.first_live() == Some(hash) {
            self.drop_first();
        } else {
            self.dead.add(hash);
        }
        let is_due = self.dead.total > (self.in_blocks + self.newest.len()) / 4;
        if is_due && self.cleanup.is_none() {
            self.cleanup = Some(Cleanup::default());
        }
        self.cleanup = match self.cleanup.take() {
            Some(Cleanup {
                next_block,
                wait: 0,
            }) => self.clean_block(next_block),
            Some(Cleanup { next_block, wait }) => Some(Cleanup {
                next_block,
                wait: wait - 1,
            }),
            None => None,
        };
    }

    /// Oldest first, with the dead ones.
    pub fn entries(&self) -> impl Iterator<Item = IndexHash> {
        self.blocks
            .iter()
            .flat_map(QueueBlock::rest)
            .chain(&self.newest)
            .copied()
    }

    pub fn bytes(&self) -> usize {
        (self.in_blocks + self.newest.capacity()) * size_of::<IndexHash>()
            + self.blocks.capacity() * size_of::<QueueBlock>()
            + self.dead.counts.bytes()
    }

    fn first_live(&mut self) -> Option<IndexHash> {
        for _ in 0..MAX_DEAD_RUN {
            let hash = *self
                .blocks
                .front()
                .map_or(self.newest.front(), |block| block.rest().first())?;
            if !self.dead.take(hash) {
                return Some(hash);
            }
            self.drop_first();
        }
        None
    }

    fn drop_first(&mut self) {
        let Some(block) = self.blocks.front_mut() else {
            self.newest.pop_front();
            return self.shrink();
        };
        block.start += 1;
        if block.rest().is_empty() {
            self.take_block(0);
        }
    }

    fn take_block(&mut self, index: usize) -> Option<QueueBlock> {
        let block = self.blocks.remove(index)?;
        self.in_blocks -= block.entries.len();
        if let Some(cleanup) = self
            .cleanup
            .as_mut()
            .filter(|cleanup| cleanup.next_block > index)
        {
            cleanup.next_block -= 1;
        }
        self.shrink();
        Some(block)
    }

    /// Drops the dead entries of one block, or else those among the newest, which ends the cleanup.
    fn clean_block(&mut self, mut index: usize) -> Option<Cleanup> {
        let Some(block) = self.take_block(index) else {
            self.newest.retain(|&hash| !self.dead.take(hash));
            self.shrink();
            return None;
        };
        let mut live = Vec::with_capacity(BLOCK);
        live.extend(block.rest().iter().filter(|&&hash| !self.dead.take(hash)));
        if index > 0 && self.blocks[index - 1].rest().len() + live.len() <= BLOCK {
            index -= 1;
            live = [self.take_block(index)?.rest(), &live].concat();
        }
        if let Some(cleaned) = QueueBlock::of(live) {
            self.in_blocks += cleaned.entries.len();
            self.blocks.insert(index, cleaned);
            index += 1;
        }
        Some(Cleanup {
            next_block: index,
            wait: block.rest().len() / CLEANED_PER_REMOVAL,
        })
    }

    fn shrink(&mut self) {
        if self.newest.len() < self.newest.capacity() / 4 {
            self.newest.shrink_to(self.newest.len() * 2);
        }
        if self.blocks.len() < self.blocks.capacity() / 4 {
            self.blocks.shrink_to(self.blocks.len() * 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hash(number: u32) -> IndexHash {
        IndexHash(number.wrapping_mul(0x9E37_79B9))
    }

    fn listed(queue: &EvictionQueue) -> Vec<IndexHash> {
        let mut cursor = TableCursor::default();
        cursor.add(queue);
        std::iter::from_fn(|| cursor.next_hash()).collect()
    }

    fn emptied(mut queue: EvictionQueue) -> Vec<IndexHash> {
        let live = (0..listed(&queue).len())
            .filter_map(|_| queue.pop())
            .collect();
        assert_eq!(
            (queue.in_blocks, queue.newest.len(), queue.dead.total),
            (0, 0, 0)
        );
        live
    }

    #[test]
    fn what_is_not_forgotten_comes_out_in_order() {
        for seed in 0..8 {
            let (mut random, mut queue) =
                (fastrand::Rng::with_seed(seed), EvictionQueue::default());
            let mut model = VecDeque::new();
            for number in 0..60_000 {
                // It grows and shrinks in turn.
                if random.u8(..10) < [8, 3][number as usize / 10_000 % 2] || model.is_empty() {
                    queue.push(hash(number));
                    model.push_back(hash(number));
                } else if random.u64(..8) < seed {
                    let popped = queue.pop();
                    assert_eq!(popped, popped.and_then(|_| model.pop_front()));
                } else {
                    queue.forget(model.remove(random.usize(..model.len())).unwrap());
                }
            }
            assert!(queue.entries().eq(listed(&queue)));
            assert_eq!(model, emptied(queue));
        }
    }

    #[test]
    fn a_key_that_is_removed_and_stored_again_keeps_one_entry() {
        let (mut random, mut queue) = (fastrand::Rng::with_seed(1), EvictionQueue::default());
        (0..5000).for_each(|number| queue.push(hash(number)));
        for _ in 0..100_000 {
            let keys = if random.bool() { 3 } else { 5000 };
            let hash = hash(random.u32(..keys));
            queue.forget(hash);
            queue.push(hash);
            assert!(queue.in_blocks < 8000 && queue.blocks.len() < 16);
        }
        let (mut left, mut stored) = (emptied(queue), (0..5000).map(hash).collect::<Vec<_>>());
        [&mut left, &mut stored]
            .into_iter()
            .for_each(|hashes| hashes.sort_by_key(|hash| hash.0));
        assert_eq!(left, stored);
    }

    #[test]
    fn dead_entries_are_dropped_a_block_at_a_time_and_do_not_pile_up() {
        let (mut queue, mut numbers) = (EvictionQueue::default(), (0..200_000).collect::<Vec<_>>());
        numbers.iter().for_each(|number| queue.push(hash(*number)));
        fastrand::Rng::with_seed(1).shuffle(&mut numbers);
        while let Some(number) = numbers.pop() {
            let before = queue.dead.total;
            queue.forget(hash(number));
            assert!(queue.dead.total + BLOCK + MAX_DEAD_RUN >= before);
            assert!(
                queue.bytes() < 16 * (numbers.len() + BLOCK),
                "{} for {}",
                queue.bytes(),
                numbers.len()
            );
        }
    }

    #[test]
    fn dead_entries_at_the_back_go_while_the_front_is_removed() {
        let mut queue = EvictionQueue::default();
        (0..100_000).for_each(|number| queue.push(hash(number)));
        (76_000..100_000)
            .chain(0..75_000)
            .for_each(|number| queue.forget(hash(number)));
        assert!(queue.bytes() < 16 * (1000 + BLOCK), "{}", queue.bytes());
    }

    #[test]
    fn a_long_run_of_dead_entries_takes_many_calls() {
        let mut queue = EvictionQueue::default();
        (0..10_000).for_each(|number| queue.push(hash(number)));
        (0..2000)
            .rev()
            .for_each(|number| queue.forget(hash(number)));
        let popped: Vec<_> = (0..2000 / MAX_DEAD_RUN)
            .filter_map(|_| queue.pop())
            .collect();
        assert_eq!(popped, [hash(2000)]);
    }

    #[test]
    fn a_cursor_copies_no_block() {
        let (mut queue, mut cursor) = (EvictionQueue::default(), TableCursor::default());
        (0..10_000).for_each(|number| queue.push(hash(number)));
        cursor.add(&queue);
        assert!(
            queue
                .blocks
                .iter()
                .zip(&cursor.0)
                .all(|(own, shared)| Arc::ptr_eq(&own.entries, &shared.entries))
        );
        (0..5000).for_each(|number| queue.forget(hash(2 * number + 1)));
        assert!(std::iter::from_fn(|| cursor.next_hash()).eq((0..10_000).map(hash)));
    }
}
