//! What S3-FIFO remembers. A new item waits in a small queue; if it is read there it joins the main
//! queue, where it goes round once for each recent read. A key evicted from the small queue that
//! soon comes back goes straight to the main one.

use std::sync::atomic::Ordering::Relaxed;

use super::hash::IndexHash;
use super::item::Item;

/// The most reads that count, which is also the mask of their bits.
const HITS: u8 = 3;
const IN_MAIN: u8 = 4;
/// The most slots that one eviction adds to the ghosts.
const GHOSTS_GROWTH: usize = 8;

/// Which queue an item is in, and how many recent reads it has had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EvictionState {
    pub(super) hits: u8,
    pub(super) in_main: bool,
}

impl EvictionState {
    #[inline]
    pub fn of(item: &Item) -> Self {
        Self::from_bits(item.eviction_bits().load(Relaxed))
    }

    /// From the low three bits, as an item's header and a stream's records have them.
    #[inline]
    pub fn from_bits(byte: u8) -> Self {
        Self {
            hits: byte & HITS,
            in_main: byte & IN_MAIN != 0,
        }
    }

    #[inline]
    pub fn bits(self) -> u8 {
        self.hits.min(HITS) | if self.in_main { IN_MAIN } else { 0 }
    }

    #[inline]
    pub(super) fn store_in(self, item: &Item) {
        item.eviction_bits().store(self.bits(), Relaxed);
    }

    #[inline]
    pub(super) fn hit(self) -> Self {
        Self {
            hits: self.hits + 1,
            ..self
        }
    }

    /// Whether another read would change this.
    pub fn counts_more_hits(self) -> bool {
        self.hits < HITS
    }

    /// Whether the next read is one that backups should hear of: the first, or the last that
    /// counts.
    #[inline]
    pub(super) fn next_hit_matters(self) -> bool {
        self.hits == 0 || self.hits == HITS - 1
    }
}

/// Fingerprints of keys lately evicted from the small queue. A newer one overwrites an older one in
/// its slot. It grows a few slots at a time, to one for each item, since other items must be
/// evicted to make space for it.
#[derive(Default)]
pub(super) struct Ghosts(Vec<u16>);

impl Ghosts {
    /// A hash's slot and fingerprint. If the slot does not exist yet, this gives the slot that it
    /// will be copied from.
    fn place(&mut self, hash: IndexHash) -> Option<(&mut u16, u16)> {
        let whole = self.0.len().next_power_of_two();
        let slot = hash.0 as usize & (whole - 1);
        let slot = if slot < self.0.len() {
            slot
        } else {
            slot - whole / 2
        };
        Some((self.0.get_mut(slot)?, (hash.0 >> 16) as u16 | 1))
    }

    pub fn remember(&mut self, hash: IndexHash, items: usize) {
        if self.0.len() > 4 * items {
            self.0.truncate(items);
            self.0.shrink_to_fit();
        }
        for slot in (self.0.len()..items).take(GHOSTS_GROWTH) {
            if slot == self.0.capacity() {
                self.0.reserve_exact(items + items / 8 - slot);
            }
            self.0.push(
                slot.checked_ilog2()
                    .map_or(0, |top| self.0[slot - (1 << top)]),
            );
        }
        if let Some((slot, fingerprint)) = self.place(hash) {
            *slot = fingerprint;
        }
    }

    /// Whether the key was evicted lately. If so, it is now forgotten.
    pub fn recall(&mut self, hash: IndexHash) -> bool {
        match self.place(hash) {
            Some((slot, fingerprint)) if *slot == fingerprint => {
                *slot = 0;
                true
            }
            _ => false,
        }
    }

    pub fn bytes(&self) -> usize {
        self.0.len() * size_of::<u16>()
    }
}
