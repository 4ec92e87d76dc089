//! The last record about each key of a bucket that has changed lately, in one stream.

use std::collections::VecDeque;

use crate::node::stream::Sequence;
use crate::store::IndexHash;

#[derive(Clone, Default)]
pub struct RecentChanges {
    /// Oldest first.
    keys: VecDeque<(IndexHash, Sequence)>,
    /// The last record that concerns every key, such as a flush.
    barrier: Sequence,
}

impl RecentChanges {
    /// Every key counts as changed by this record.
    pub fn behind(barrier: Sequence) -> Self {
        Self {
            keys: VecDeque::new(),
            barrier,
        }
    }

    #[inline]
    pub fn add(&mut self, hash: IndexHash, sequence: Sequence) {
        self.keys.push_back((hash, sequence));
    }

    pub fn add_barrier(&mut self, sequence: Sequence) {
        self.keys.clear();
        self.barrier = sequence;
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    pub fn forget_up_to(&mut self, sequence: Sequence) {
        while let Some((_, oldest)) = self.keys.front()
            && *oldest <= sequence
        {
            self.keys.pop_front();
        }
    }

    /// No later record concerns the key.
    #[inline]
    pub fn last_about(&self, hash: IndexHash) -> Sequence {
        let mut newest_first = self.keys.iter().rev();
        match newest_first.find(|(changed, _)| *changed == hash) {
            Some((_, sequence)) => *sequence,
            None => self.barrier,
        }
    }

    /// The changes that follow `done`, as if one record of another stream had made them all.
    /// `record` is called for its number if there are any.
    pub fn renumbered(&self, done: Sequence, record: impl FnOnce() -> Sequence) -> Self {
        let last = self.keys.back().map_or(self.barrier, |(_, last)| *last);
        if last <= done {
            return Self::default();
        }
        let record = record();
        if self.barrier > done {
            return Self::behind(record);
        }
        let undone = self.keys.iter().filter(|(_, sequence)| *sequence > done);
        Self {
            keys: undone.map(|(hash, _)| (*hash, record)).collect(),
            barrier: Sequence::default(),
        }
    }
}
