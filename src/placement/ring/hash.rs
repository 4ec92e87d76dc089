//! The table of hash functions that a pool of stock servers can apply to its keys. A new function
//! is one more row.

use twox_hash::{XxHash3_64, XxHash64};

use super::algorithms::{
    FNV_32, FNV_64, crc16, fnv1, fnv1a, hsieh, java, lookup3, md5_words, murmur2, murmur64a,
    one_at_a_time, sha1_word, short_crc32,
};
use super::python::KeyText;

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
    PythonMemcached,
    Pymemcache,
}

/// Turns the table into an enum, so that hashing a key is a `match` and no indirect call.
macro_rules! hash_functions {
    ($($variant:ident, $name:literal, [$($family:ident),*], |$key:ident| $hash:expr;)+) => {
        /// A hash of a key, of 32 or 64 bits, with the quirks of the program that it comes from.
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
                    $(Self::$variant => &[$(HashFamily::$family),*],)+
                }
            }

            /// For rendezvous hashing, which hashes a key together with each server's label.
            #[inline]
            pub(super) fn key_text(self) -> KeyText {
                match self {
                    Self::Murmur3Bytes => KeyText::Bytes,
                    _ => KeyText::Str,
                }
            }

            pub fn of(self, key: &[u8]) -> u64 {
                match self {
                    $(Self::$variant => {
                        let $key = key;
                        u64::from($hash)
                    })+
                }
            }
        }
    };
}

hash_functions! {
    // Variant, name in config files, the programs that offer it besides their default, and the
    // function.
    OneAtATime, "one_at_a_time", [Twemproxy, Libmemcached], |key| one_at_a_time(key);
    Md5, "md5", [Twemproxy, Libmemcached, PlainRing], |key| md5_words(key)[0];
    Crc16, "crc16", [Twemproxy], |key| crc16(key);
    Crc32, "crc32", [Twemproxy, Libmemcached], |key| short_crc32(key);
    Crc32a, "crc32a", [Twemproxy, PythonMemcached], |key| crc32fast::hash(key);
    Fnv1_64, "fnv1_64", [Twemproxy, Libmemcached], |key| fnv1(key, FNV_64);
    Fnv1a64, "fnv1a_64", [Twemproxy, Libmemcached], |key| fnv1a(key, FNV_64);
    Fnv1_32, "fnv1_32", [Twemproxy, Libmemcached], |key| fnv1(key, FNV_32);
    Fnv1a32, "fnv1a_32", [Twemproxy, Libmemcached], |key| fnv1a(key, FNV_32);
    Hsieh, "hsieh", [Twemproxy], |key| hsieh(key);
    Murmur, "murmur", [Twemproxy, Libmemcached], |key| murmur2(key);
    Jenkins, "jenkins", [Twemproxy, Libmemcached], |key| lookup3(key);
    Java, "java", [JavaDefault], |key| java(key);
    Sha1, "sha1", [PlainRing], |key| sha1_word(key);
    Murmur3, "murmur3", [PlainRing], |key| murmur3::murmur3_32_of_slice(key, 0);
    Murmur3Bytes, "murmur3_bytes", [Pymemcache], |key| {
        KeyText::Bytes.with(key, |text| murmur3::murmur3_32_of_slice(text, 0))
    };
    Crc32Nonzero, "crc32_nonzero", [PythonMemcached], |key| short_crc32(key).max(1);
    Xxh64, "xxh64", [], |key| XxHash64::oneshot(0, key);
    Xxh3, "xxh3", [], |key| XxHash3_64::oneshot(key);
    Murmur64a, "murmur64a", [], |key| murmur64a(key);
}
