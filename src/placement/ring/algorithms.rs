//! The arithmetic of the hash functions that no crate computes as twemproxy, libmemcached,
//! spymemcached and mcrouter do.
//!
//! Several of them read a key through C's `char`, which is signed on x86. `signed` marks each such
//! place.

use md5::{Digest, Md5};
use sha1::Sha1;

/// The parameters of an FNV hash.
pub struct Fnv {
    basis: u32,
    prime: u32,
}

/// Only the low half of a 64-bit FNV hash is kept, and it depends on only the low halves of the
/// parameters.
pub const FNV_64: Fnv = Fnv {
    basis: 0x8422_2325,
    prime: 0x1b3,
};
pub const FNV_32: Fnv = Fnv {
    basis: 0x811c_9dc5,
    prime: 0x0100_0193,
};

/// An MD5 digest as ketama reads it: four little-endian numbers.
pub fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = Md5::digest(bytes);
    std::array::from_fn(|word| little_endian(&digest[4 * word..][..4]))
}

/// The first four bytes of a SHA-1 digest, as a big-endian number.
pub fn sha1_word(bytes: &[u8]) -> u32 {
    little_endian(&Sha1::digest(bytes)[..4]).swap_bytes()
}

/// Fifteen bits of a CRC-32.
pub fn short_crc32(key: &[u8]) -> u32 {
    (crc32fast::hash(key) >> 16) & 0x7fff
}

fn signed(byte: u8) -> u32 {
    byte as i8 as u32
}

/// Reads up to four bytes as one number.
#[inline]
pub fn little_endian(bytes: &[u8]) -> u32 {
    bytes
        .iter()
        .rev()
        .fold(0, |word, &byte| (word << 8) | u32::from(byte))
}

pub fn fnv1(key: &[u8], Fnv { basis, prime }: Fnv) -> u32 {
    key.iter()
        .fold(basis, |hash, &byte| hash.wrapping_mul(prime) ^ signed(byte))
}

pub fn fnv1a(key: &[u8], Fnv { basis, prime }: Fnv) -> u32 {
    key.iter().fold(basis, |hash, &byte| {
        (hash ^ signed(byte)).wrapping_mul(prime)
    })
}

/// Bob Jenkins's one-at-a-time hash.
pub fn one_at_a_time(key: &[u8]) -> u32 {
    let mix = |hash: u32, left: u32, right: u32| {
        let sum = hash.wrapping_add(hash << left);
        sum ^ (sum >> right)
    };
    let body = key.iter().fold(0u32, |hash, &byte| {
        mix(hash.wrapping_add(signed(byte)), 10, 6)
    });
    let hash = mix(body, 3, 11);
    hash.wrapping_add(hash << 15)
}

/// CRC-16/XMODEM in a 32-bit register, whose upper half twemproxy never clears.
pub fn crc16(key: &[u8]) -> u32 {
    key.iter().fold(0, |crc: u32, &byte| {
        // The polynomial 0x1021 has terms 12, 5 and 0, so a byte's remainder is three shifts of it.
        let top = (crc >> 8) as u8 ^ byte;
        let folded = u16::from(top ^ (top >> 4));
        (crc << 8) ^ u32::from((folded << 12) ^ (folded << 5) ^ folded)
    })
}

/// Paul Hsieh's SuperFastHash, started from 0 rather than from the length.
pub fn hsieh(key: &[u8]) -> u32 {
    let carry = |hash: u32, right: u32| hash.wrapping_add(hash >> right);
    let mix =
        |hash: u32, left: u32, extra: u32, right: u32| carry(hash ^ (hash << left) ^ extra, right);
    let (words, tail) = key.as_chunks::<4>();
    let body = words.iter().fold(0u32, |hash, word| {
        mix(
            hash.wrapping_add(little_endian(&word[..2])),
            16,
            little_endian(&word[2..]) << 11,
            11,
        )
    });
    let sum = body.wrapping_add(little_endian(&tail[..tail.len().min(2)]));
    let hash = match *tail {
        [_, _, last] => mix(sum, 16, signed(last) << 18, 11),
        [_, _] => mix(sum, 11, 0, 17),
        [_] => mix(sum, 10, 0, 1),
        _ => sum,
    };
    [(3, 5), (4, 17), (25, 6)]
        .into_iter()
        .fold(hash, |hash, (left, right)| mix(hash, left, 0, right))
}

/// MurmurHash2, seeded from the length.
pub fn murmur2(key: &[u8]) -> u32 {
    let scale = |word: u32| word.wrapping_mul(0x5bd1_e995);
    let xor_shift = |word: u32, right: u32| word ^ (word >> right);
    let length = key.len() as u32;
    let (words, tail) = key.as_chunks::<4>();
    let body = words
        .iter()
        .fold(length.wrapping_mul(0xdead_beef) ^ length, |hash, &word| {
            scale(hash) ^ scale(xor_shift(scale(u32::from_le_bytes(word)), 24))
        });
    let hash = if tail.is_empty() {
        body
    } else {
        scale(body ^ little_endian(tail))
    };
    xor_shift(scale(xor_shift(hash, 13)), 15)
}

/// MurmurHash64A, with mcrouter's seed.
#[inline]
pub fn murmur64a(key: &[u8]) -> u64 {
    const SEED: u64 = 4_193_360_111;
    let scale = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let xor_shift = |word: u64| word ^ (word >> 47);
    let (words, tail) = key.as_chunks::<8>();
    let body = words
        .iter()
        .fold(SEED ^ scale(key.len() as u64), |hash, &word| {
            scale(hash ^ scale(xor_shift(scale(u64::from_le_bytes(word)))))
        });
    let hash = if tail.is_empty() {
        body
    } else {
        let last_first = tail.iter().rev();
        scale(body ^ last_first.fold(0, |word, &byte| (word << 8) | u64::from(byte)))
    };
    xor_shift(scale(xor_shift(hash)))
}

/// Bob Jenkins's lookup3 (`hashlittle`), seeded with 13.
pub fn lookup3(key: &[u8]) -> u32 {
    let mut state = [0xdead_beef_u32
        .wrapping_add(key.len() as u32)
        .wrapping_add(13); 3];
    let mut blocks = key.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        for (register, word) in state.iter_mut().zip(block.chunks(4)) {
            *register = register.wrapping_add(little_endian(word));
        }
        if blocks.peek().is_some() {
            for (step, rotation) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
                let current = step % 3;
                let next = (step + 1) % 3;
                let previous = (step + 2) % 3;
                state[current] = state[current].wrapping_sub(state[previous])
                    ^ state[previous].rotate_left(rotation);
                state[previous] = state[previous].wrapping_add(state[next]);
            }
        } else {
            for (step, rotation) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
                let current = (step + 2) % 3;
                let previous = state[(step + 1) % 3];
                state[current] =
                    (state[current] ^ previous).wrapping_sub(previous.rotate_left(rotation));
            }
        }
    }
    state[2]
}

/// `String.hashCode`, which runs over UTF-16. No Java string encodes to invalid UTF-8, so such
/// bytes count singly.
pub fn java(key: &[u8]) -> u32 {
    key.utf8_chunks()
        .flat_map(|chunk| {
            chunk
                .valid()
                .encode_utf16()
                .chain(chunk.invalid().iter().map(|&byte| byte.into()))
        })
        .fold(0, |hash: u32, unit| {
            hash.wrapping_mul(31).wrapping_add(unit.into())
        })
}
