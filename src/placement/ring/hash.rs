//! The 32-bit key hashes of twemproxy, libmemcached and spymemcached, quirks included.
//!
//! Several of them read a key through C's `char`, which is signed on x86. `signed` marks each such place.

use md5::{Digest, Md5};
use sha1::Sha1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HashFunction {
    OneAtATime,
    Md5,
    Crc16,
    Crc32,
    Crc32a,
    Fnv1_64,
    Fnv1a64,
    Fnv1_32,
    Fnv1a32,
    Hsieh,
    Murmur,
    Jenkins,
    Java,
    Sha1,
    Murmur3,
}

/// Offset basis and prime. Only the low half of a 64-bit FNV is kept, and it depends on only the low halves.
const FNV_64: (u32, u32) = (0x8422_2325, 0x1b3);
const FNV_32: (u32, u32) = (0x811c_9dc5, 0x0100_0193);

impl HashFunction {
    pub fn name(self) -> &'static str {
        match self {
            Self::OneAtATime => "one_at_a_time",
            Self::Md5 => "md5",
            Self::Crc16 => "crc16",
            Self::Crc32 => "crc32",
            Self::Crc32a => "crc32a",
            Self::Fnv1_64 => "fnv1_64",
            Self::Fnv1a64 => "fnv1a_64",
            Self::Fnv1_32 => "fnv1_32",
            Self::Fnv1a32 => "fnv1a_32",
            Self::Hsieh => "hsieh",
            Self::Murmur => "murmur",
            Self::Jenkins => "jenkins",
            Self::Java => "java",
            Self::Sha1 => "sha1",
            Self::Murmur3 => "murmur3",
        }
    }

    pub fn of(self, key: &[u8]) -> u32 {
        match self {
            Self::OneAtATime => one_at_a_time(key),
            Self::Md5 => md5_words(key)[0],
            Self::Crc16 => crc16(key),
            Self::Crc32 => (crc32fast::hash(key) >> 16) & 0x7fff,
            Self::Crc32a => crc32fast::hash(key),
            Self::Fnv1_64 => fnv1(key, FNV_64),
            Self::Fnv1a64 => fnv1a(key, FNV_64),
            Self::Fnv1_32 => fnv1(key, FNV_32),
            Self::Fnv1a32 => fnv1a(key, FNV_32),
            Self::Hsieh => hsieh(key),
            Self::Murmur => murmur2(key),
            Self::Jenkins => lookup3(key),
            Self::Java => java(key),
            Self::Sha1 => little_endian(&Sha1::digest(key)[..4]).swap_bytes(),
            Self::Murmur3 => murmur3::murmur3_32_of_slice(key, 0),
        }
    }
}

/// An MD5 digest as ketama reads it: four little-endian numbers.
pub fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = Md5::digest(bytes);
    std::array::from_fn(|word| little_endian(&digest[4 * word..][..4]))
}

fn signed(byte: u8) -> u32 {
    byte as i8 as u32
}

/// Of up to four bytes.
fn little_endian(bytes: &[u8]) -> u32 {
    bytes
        .iter()
        .rev()
        .fold(0, |word, &byte| (word << 8) | u32::from(byte))
}

fn fnv1(key: &[u8], (basis, prime): (u32, u32)) -> u32 {
    key.iter()
        .fold(basis, |hash, &byte| hash.wrapping_mul(prime) ^ signed(byte))
}

fn fnv1a(key: &[u8], (basis, prime): (u32, u32)) -> u32 {
    key.iter().fold(basis, |hash, &byte| {
        (hash ^ signed(byte)).wrapping_mul(prime)
    })
}

fn one_at_a_time(key: &[u8]) -> u32 {
    let stir = |hash: u32, left: u32, right: u32| {
        let sum = hash.wrapping_add(hash << left);
        sum ^ (sum >> right)
    };
    let hash = stir(
        key.iter().fold(0u32, |hash, &byte| {
            stir(hash.wrapping_add(signed(byte)), 10, 6)
        }),
        3,
        11,
    );
    hash.wrapping_add(hash << 15)
}

/// CRC-16/XMODEM in a 32-bit register, whose upper half twemproxy never clears.
fn crc16(key: &[u8]) -> u32 {
    key.iter().fold(0, |crc: u32, &byte| {
        // The polynomial 0x1021 has terms 12, 5 and 0, so a byte's remainder is three shifts of it.
        let top = (crc >> 8) as u8 ^ byte;
        let folded = u16::from(top ^ (top >> 4));
        (crc << 8) ^ u32::from((folded << 12) ^ (folded << 5) ^ folded)
    })
}

/// Paul Hsieh's SuperFastHash, started from 0 rather than from the length.
fn hsieh(key: &[u8]) -> u32 {
    let carry = |hash: u32, right: u32| hash.wrapping_add(hash >> right);
    let stir =
        |hash: u32, left: u32, extra: u32, right: u32| carry(hash ^ (hash << left) ^ extra, right);
    let (words, tail) = key.as_chunks::<4>();
    let body = words.iter().fold(0u32, |hash, word| {
        stir(
            hash.wrapping_add(little_endian(&word[..2])),
            16,
            little_endian(&word[2..]) << 11,
            11,
        )
    });
    let sum = body.wrapping_add(little_endian(&tail[..tail.len().min(2)]));
    let hash = match *tail {
        [_, _, last] => stir(sum, 16, signed(last) << 18, 11),
        [_, _] => stir(sum, 11, 0, 17),
        [_] => stir(sum, 10, 0, 1),
        _ => sum,
    };
    [(3, 5), (4, 17), (25, 6)]
        .into_iter()
        .fold(hash, |hash, (left, right)| stir(hash, left, 0, right))
}

/// MurmurHash2, seeded from the length.
fn murmur2(key: &[u8]) -> u32 {
    let scale = |word: u32| word.wrapping_mul(0x5bd1_e995);
    let fold = |word: u32, right: u32| word ^ (word >> right);
    let length = key.len() as u32;
    let (words, tail) = key.as_chunks::<4>();
    let body = words
        .iter()
        .fold(length.wrapping_mul(0xdead_beef) ^ length, |hash, &word| {
            scale(hash) ^ scale(fold(scale(u32::from_le_bytes(word)), 24))
        });
    let hash = if tail.is_empty() {
        body
    } else {
        scale(body ^ little_endian(tail))
    };
    fold(scale(fold(hash, 13)), 15)
}

/// Bob Jenkins's lookup3 (`hashlittle`), seeded with 13.
fn lookup3(key: &[u8]) -> u32 {
    let mut state = [0xdead_beef_u32
        .wrapping_add(key.len() as u32)
        .wrapping_add(13); 3];
    let mut blocks = key.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        for (lane, word) in state.iter_mut().zip(block.chunks(4)) {
            *lane = lane.wrapping_add(little_endian(word));
        }
        if blocks.peek().is_some() {
            for (step, turn) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
                let (lane, next, previous) = (step % 3, (step + 1) % 3, (step + 2) % 3);
                state[lane] =
                    state[lane].wrapping_sub(state[previous]) ^ state[previous].rotate_left(turn);
                state[previous] = state[previous].wrapping_add(state[next]);
            }
        } else {
            for (step, turn) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
                let (lane, previous) = ((step + 2) % 3, state[(step + 1) % 3]);
                state[lane] = (state[lane] ^ previous).wrapping_sub(previous.rotate_left(turn));
            }
        }
    }
    state[2]
}

/// `String.hashCode`, which runs over UTF-16. No Java string encodes to invalid UTF-8, so such bytes count singly.
fn java(key: &[u8]) -> u32 {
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
