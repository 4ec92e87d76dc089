//! The array behind a routing table: buckets of mixed widths flattened into one array, so that a
//! lookup is one remainder and one index.

use super::{Bucket, KeyHash};

/// Gives each hash the value of the one bucket that holds it.
#[derive(Clone, Debug)]
pub struct Table<T> {
    slots: Box<[T]>,
}

/// Why a set of buckets does not cover each hash exactly once.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CoverError {
    #[error("bucket {0} overlaps another, or its modulus does not divide the widest")]
    Overlap(Bucket),
    #[error("no bucket covers slot {0}")]
    Gap(usize),
}

impl<T: Clone> Table<T> {
    /// Fails unless the buckets cover each hash exactly once.
    pub fn new(buckets: impl Iterator<Item = (Bucket, T)> + Clone) -> Result<Self, CoverError> {
        let width = buckets
            .clone()
            .map(|(bucket, _)| bucket.modulus())
            .max()
            .unwrap_or(1);
        let mut slots: Vec<Option<T>> = vec![None; width as usize];
        for (bucket, value) in buckets {
            if !width.is_multiple_of(bucket.modulus()) {
                return Err(CoverError::Overlap(bucket));
            }
            for slot in bucket.slots(width) {
                if slots[slot].is_some() {
                    return Err(CoverError::Overlap(bucket));
                }
                slots[slot] = Some(value.clone());
            }
        }
        let filled = slots
            .into_iter()
            .enumerate()
            .map(|(slot, value)| value.ok_or(CoverError::Gap(slot)));
        Ok(Self {
            slots: filled.collect::<Result<_, _>>()?,
        })
    }
}

impl<T> Table<T> {
    #[inline]
    pub fn get(&self, hash: KeyHash) -> &T {
        &self.slots[hash.slot(self.slots.len() as u32) as usize]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn table(buckets: &[(Bucket, usize)]) -> Result<Table<usize>, CoverError> {
        Table::new(buckets.iter().copied())
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn widening_changes_no_owner_and_each_hash_has_one_bucket(
            count in prop::sample::select(vec![1u32, 7, 16, 256, 1440, 4096]),
            splits in prop::collection::vec(any::<prop::sample::Index>(), 0..12),
            hashes in prop::collection::vec(any::<u64>(), 64),
        ) {
            let mut buckets: Vec<_> = Bucket::all(count).zip(0..).collect();
            let narrow = table(&buckets).unwrap();
            for split in splits {
                let index = split.index(buckets.len());
                let (parent, owner) = buckets[index];
                if let Some(children) = parent.children() {
                    buckets.swap_remove(index);
                    buckets.extend(children.map(|child| (child, owner)));
                }
            }
            let wide = table(&buckets).unwrap();
            let named = Table::new(buckets.iter().map(|(bucket, _)| (*bucket, *bucket))).unwrap();
            for hash in hashes.into_iter().map(KeyHash) {
                prop_assert_eq!(wide.get(hash), narrow.get(hash));
                let holders: Vec<_> = buckets.iter().map(|(bucket, _)| bucket).filter(|b| b.holds(hash)).collect();
                prop_assert_eq!(holders, vec![named.get(hash)]);
            }
        }
    }

    #[test]
    fn gaps_and_overlaps_are_refused() {
        let mut buckets: Vec<_> = Bucket::all(16).zip(0..).collect();
        let child = "00FF/0014".parse().unwrap();
        buckets.push((child, 0));
        assert_eq!(table(&buckets).unwrap_err(), CoverError::Overlap(child));
        buckets.remove(4);
        assert_eq!(table(&buckets).unwrap_err(), CoverError::Gap(4));
        assert_eq!(table(&[]).unwrap_err(), CoverError::Gap(0));
    }
}
