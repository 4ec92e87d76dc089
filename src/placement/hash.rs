//! A key's hash in a hashmask cluster: the MD5 of its bytes, read as a big-endian number.
//!
//! The hash functions of stock pools are in `ring/hash.rs`.

use md5::{Digest, Md5};

#[cfg(target_arch = "x86_64")]
use super::md5_lanes::{self, Avx2, LANES};

/// The low 64 bits of a key's hash, which is all that placement reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyHash(pub u64);

impl KeyHash {
    /// How many keys [`Self::of_each`] hashes at once, where it can.
    pub const AT_ONCE: usize = 16;

    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(digest(key) as u64)
    }

    /// Appends each key's hash. Short keys are hashed many at a time where the processor allows.
    #[inline]
    pub fn of_each<'a>(keys: impl ExactSizeIterator<Item = &'a [u8]>, hashes: &mut Vec<Self>) {
        // A batch takes about as long as two keys hashed singly.
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = Avx2::detect()
            && keys.len() > 2
        {
            return hash_in_batches(avx2, keys, hashes);
        }
        hashes.extend(keys.map(Self::of));
    }

    /// The hash's remainder by `modulus`: one AND when that is a power of two.
    #[inline]
    pub fn slot(self, modulus: u32) -> u32 {
        if modulus.is_power_of_two() {
            self.0 as u32 & (modulus - 1)
        } else {
            (self.0 % u64::from(modulus)) as u32
        }
    }
}

/// Appends each key's hash. Short keys fill a batch, and a long key is hashed by itself.
#[cfg(target_arch = "x86_64")]
fn hash_in_batches<'a>(
    avx2: Avx2,
    keys: impl Iterator<Item = &'a [u8]>,
    hashes: &mut Vec<KeyHash>,
) {
    const { assert!(LANES == KeyHash::AT_ONCE) };
    let mut blocks = [[0; 64]; LANES];
    // Where in `hashes` each block's result goes.
    let mut indexes = [0; LANES];
    let mut filled = 0;
    let mut keys = keys.peekable();
    while let Some(key) = keys.next() {
        if key.len() <= md5_lanes::MAX_KEY {
            md5_lanes::pad(key, &mut blocks[filled]);
            indexes[filled] = hashes.len();
            filled += 1;
            hashes.push(KeyHash::default());
        } else {
            hashes.push(KeyHash::of(key));
        }
        if filled == LANES || (filled > 0 && keys.peek().is_none()) {
            for (&index, low_bits) in indexes[..filled].iter().zip(avx2.digest(&blocks)) {
                hashes[index] = KeyHash(low_bits);
            }
            filled = 0;
        }
    }
}

/// All 128 bits of a key's hash.
#[inline]
pub fn digest(key: &[u8]) -> u128 {
    u128::from_be_bytes(Md5::digest(key).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_hashes_as_its_keys_do_one_by_one() {
        let mut random = fastrand::Rng::with_seed(5);
        for count in 0..200 {
            let longest = [55, 60, 250][count % 3];
            let keys: Vec<Vec<u8>> = (0..count)
                .map(|_| {
                    (0..random.usize(..=longest))
                        .map(|_| random.u8(..))
                        .collect()
                })
                .collect();
            let mut hashes = vec![KeyHash(7)];
            KeyHash::of_each(keys.iter().map(Vec::as_slice), &mut hashes);
            assert_eq!(
                hashes,
                [KeyHash(7)]
                    .into_iter()
                    .chain(keys.iter().map(|key| KeyHash::of(key)))
                    .collect::<Vec<_>>()
            );
        }
    }

    #[test]
    fn masks_take_the_last_hex_digits_of_the_digest() {
        assert_eq!(
            digest(b"CustomerDetails:45543"),
            0x91638bc1c82264945dbb5fe8f3985cff
        );
        let hash = KeyHash::of(b"InvoiceMarkup:45543");
        assert_eq!(
            [16, 256, 4096].map(|modulus| hash.slot(modulus)),
            [0xF, 0xCF, 0x7CF]
        );
        assert_eq!(u64::from(hash.slot(1440)), 0x44cddce516b847cf_u64 % 1440);
    }
}
