//! The furc hash, which mcrouter calls Ch3: consistent hashing by a walk down a binary tree.
//!
//! Level `n` of the tree has the slots whose numbers are `n` bits long. A key's hash is stretched
//! into a stream of bits, in which each level owns every 23rd, starting at bit `n`. A level's bits
//! are read in groups of `n`: the first says whether the key is on this level, and the rest spell
//! its slot there.

use crate::placement::ring::algorithms::murmur64a;

const LEVELS: u32 = 23;
/// After this many slots that do not exist, the key goes to slot 0.
const MAX_TRIES: u32 = 32;

/// Reads the stream forwards. Each of its words is the hash of the word before.
struct BitStream {
    word: u64,
    /// Of the next bit, counted from the start of `word`.
    offset: u32,
}

impl BitStream {
    #[inline]
    fn of_level(hash: u64, level: u32) -> Self {
        Self {
            word: hash,
            offset: level,
        }
    }

    #[inline]
    fn next(&mut self) -> u32 {
        if self.offset >= u64::BITS {
            self.word = murmur64a(&self.word.to_le_bytes());
            self.offset -= u64::BITS;
        }
        let bit = (self.word >> self.offset) as u32 & 1;
        self.offset += LEVELS;
        bit
    }

    /// The rest of a group, whose first bit was set.
    #[inline]
    fn slot(&mut self, level: u32) -> u32 {
        (1..level).fold(1, |slot, _| (slot << 1) | self.next())
    }
}

/// A slot below `slots`, of which there are 1 to 2^23.
#[inline]
pub fn furc(hash: u64, slots: u32) -> u32 {
    let top = slots.next_power_of_two().ilog2();
    if top == 0 {
        return 0;
    }
    // Only the top level can lack some of its slots, so only there is a key tried again.
    let mut bits = BitStream::of_level(hash, top);
    let mut tries = 0;
    while bits.next() == 1 {
        let slot = bits.slot(top);
        tries += 1;
        if slot < slots {
            return slot;
        } else if tries == MAX_TRIES {
            return 0;
        }
    }
    // The lower levels' first bits lie side by side, and the highest that is set takes the key.
    let lower_levels = hash & ((1 << top) - 2);
    lower_levels.checked_ilog2().map_or(0, |level| {
        BitStream::of_level(hash, level + LEVELS).slot(level)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slot(key: &[u8], slots: u32) -> u32 {
        furc(murmur64a(key), slots)
    }

    /// The figures are those of mcrouter's `Ch3HashTest.cpp`.
    #[test]
    fn keys_get_the_slots_that_mcrouter_publishes() {
        for (slots, sample, empty) in [(1, 0, 0), (100, 97, 72), (1 << 23, 5_167_780, 6_173_600)] {
            assert_eq!([slot(b"sample", slots), slot(b"", slots)], [sample, empty]);
        }
        let mut every_byte: Vec<u8> = (i8::MIN..=i8::MAX).map(|byte| byte as u8).collect();
        assert_eq!(slot(&every_byte, 99_999), 31_015);
        every_byte.reverse();
        assert_eq!(slot(&every_byte, 99_999), 67_101);

        let counts = |keys: u32, slots: u32| {
            let mut counts = vec![0; slots as usize];
            for number in 0..keys {
                counts[slot(number.to_string().as_bytes(), slots) as usize] += 1;
            }
            counts
        };
        assert_eq!(counts(1000, 3), [307, 342, 351]);
        assert_eq!(
            counts(10_000, 10),
            [995, 955, 1046, 968, 1032, 972, 1016, 1038, 1010, 968]
        );
    }
}
