//! The hash that a bucket's table and queues know a key by.

use crate::placement::KeyHash;

/// A key's hash after a [`Mixer`] has mixed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexHash(pub(super) u32);

/// A secret that keeps clients from choosing keys that collide: MD5 has no key, and its low bits
/// are equal within a bucket.
#[derive(Clone, Copy)]
pub struct Mixer(pub [u64; 2]);

impl Mixer {
    #[inline]
    pub fn mix(&self, hash: KeyHash) -> IndexHash {
        let fold = |left: u64, right: u64| {
            let product = u128::from(left) * u128::from(right);
            (product >> 64) as u64 ^ product as u64
        };
        IndexHash(fold(
            fold(hash.0 ^ self.0[0], 0x9E37_79B9_7F4A_7C15) ^ self.0[1],
            0xD6E8_FEB8_6659_FD93,
        ) as u32)
    }
}
