//! The table of hash functions that a pool of stock servers can apply to its keys. A new function
//! is one more row.

use sha1::{Digest, Sha1};

use super::algorithms::{
    FNV_32, FNV_64, crc16, fnv1, fnv1a, hsieh, java, little_endian, lookup3, md5_words, murmur2,
    one_at_a_time,
};

/// The hash functions that one program offers. A distribution accepts those of the program that it
/// agrees with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HashFamily {
    Twemproxy,
    Libmemcached,
    /// What spymemcached uses when it is not told to use ketama.
    JavaDefault,
    /// hashmask's own `ring` distribution.
    PlainRing,
}

/// Turns the table into an enum, so that hashing a key is a `match` and no indirect call.
macro_rules! hash_functions {
    ($($variant:ident, $name:literal, [$($family:ident),+], |$key:ident| $hash:expr;)+) => {
        /// A 32-bit hash of a key, with the quirks of the program that it comes from.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum HashFunction {
            $($variant,)+
        }

        impl HashFunction {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            /// The name in config files.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            pub(super) fn families(self) -> &'static [HashFamily] {
                match self {
                    $(Self::$variant => &[$(HashFamily::$family),+],)+
                }
            }

            pub fn of(self, key: &[u8]) -> u32 {
                match self {
                    $(Self::$variant => {
                        let $key = key;
                        $hash
                    })+
                }
            }
        }
    };
}

hash_functions! {
    // Variant, name in config files, the programs that offer it, and the function.
    OneAtATime, "one_at_a_time", [Twemproxy, Libmemcached], |key| one_at_a_time(key);
    Md5, "md5", [Twemproxy, Libmemcached, PlainRing], |key| md5_words(key)[0];
    Crc16, "crc16", [Twemproxy], |key| crc16(key);
    Crc32, "crc32", [Twemproxy, Libmemcached], |key| (crc32fast::hash(key) >> 16) & 0x7fff;
    Crc32a, "crc32a", [Twemproxy], |key| crc32fast::hash(key);
    Fnv1_64, "fnv1_64", [Twemproxy, Libmemcached], |key| fnv1(key, FNV_64);
    Fnv1a64, "fnv1a_64", [Twemproxy, Libmemcached], |key| fnv1a(key, FNV_64);
    Fnv1_32, "fnv1_32", [Twemproxy, Libmemcached], |key| fnv1(key, FNV_32);
    Fnv1a32, "fnv1a_32", [Twemproxy, Libmemcached], |key| fnv1a(key, FNV_32);
    Hsieh, "hsieh", [Twemproxy], |key| hsieh(key);
    Murmur, "murmur", [Twemproxy, Libmemcached], |key| murmur2(key);
    Jenkins, "jenkins", [Twemproxy, Libmemcached], |key| lookup3(key);
    Java, "java", [JavaDefault], |key| java(key);
    Sha1, "sha1", [PlainRing], |key| little_endian(&Sha1::digest(key)[..4]).swap_bytes();
    Murmur3, "murmur3", [PlainRing], |key| murmur3::murmur3_32_of_slice(key, 0);
}
