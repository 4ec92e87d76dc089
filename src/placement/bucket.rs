//! A bucket: the keys whose hash leaves one remainder by one modulus.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::KeyHash;

/// The widest modulus, the mask `FFFF`.
pub const MAX_SLOTS: u32 = 1 << 16;
/// A split widens the mask by one hex digit.
const CHILDREN: u32 = 16;

/// Written `MASK/VALUE` in hex when the modulus is a power of two, and `VALUE%MODULUS` otherwise.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bucket {
    modulus: u32,
    value: u32,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a bucket: write MASK/VALUE in hex, like 00FF/0009, or VALUE%MODULUS, like 9%1440"
)]
pub struct BucketError(String);

impl Bucket {
    pub fn new(modulus: u32, value: u32) -> Option<Self> {
        (value < modulus && modulus <= MAX_SLOTS).then_some(Self { modulus, value })
    }

    /// The `count` equal buckets that a cluster starts with.
    pub fn all(count: u32) -> impl Iterator<Item = Self> {
        (0..count).filter_map(move |value| Self::new(count, value))
    }

    pub fn modulus(self) -> u32 {
        self.modulus
    }

    pub fn value(self) -> u32 {
        self.value
    }

    /// The fraction of all keys that the bucket holds.
    pub fn share(self) -> f64 {
        1.0 / f64::from(self.modulus)
    }

    pub fn holds(self, hash: KeyHash) -> bool {
        hash.slot(self.modulus) == self.value
    }

    /// Whether `other` is this bucket or was split from it.
    pub fn covers(self, other: Self) -> bool {
        other.modulus.is_multiple_of(self.modulus) && other.value % self.modulus == self.value
    }

    /// The 16 buckets that this bucket splits into, or `None` at the widest mask.
    pub fn children(self) -> Option<impl Iterator<Item = Self>> {
        let modulus = self.modulus * CHILDREN;
        (modulus <= MAX_SLOTS).then(|| {
            (0..CHILDREN).map(move |digit| Self {
                modulus,
                value: self.value + digit * self.modulus,
            })
        })
    }

    /// This bucket, then each coarser one that it could have been split from.
    pub fn lineage(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |child| {
            let modulus = child.modulus / CHILDREN;
            child.modulus.is_multiple_of(CHILDREN).then(|| Self {
                modulus,
                value: child.value % modulus,
            })
        })
    }

    /// The bucket's slots in a table of `width` slots. `width` must be a multiple of the bucket's
    /// modulus.
    pub fn slots(self, width: u32) -> impl Iterator<Item = usize> {
        (self.value as usize..width as usize).step_by(self.modulus as usize)
    }
}

impl fmt::Display for Bucket {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.modulus.is_power_of_two() {
            write!(formatter, "{:04X}/{:04X}", self.modulus - 1, self.value)
        } else {
            write!(formatter, "{}%{}", self.value, self.modulus)
        }
    }
}

impl fmt::Debug for Bucket {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl FromStr for Bucket {
    type Err = BucketError;

    fn from_str(text: &str) -> Result<Self, BucketError> {
        let masked = || {
            let (mask, value) = text.split_once('/')?;
            let modulus = u32::from(u16::from_str_radix(mask, 16).ok()?) + 1;
            Self::new(modulus, u32::from_str_radix(value, 16).ok()?)
                .filter(|_| modulus.is_power_of_two())
        };
        let remainder = || {
            let (value, modulus) = text.split_once('%')?;
            Self::new(modulus.parse().ok()?, value.parse().ok()?)
        };
        masked()
            .or_else(remainder)
            .ok_or_else(|| BucketError(text.to_owned()))
    }
}

impl Serialize for Bucket {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Bucket {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bucket(text: &str) -> Bucket {
        text.parse().unwrap()
    }

    #[test]
    fn both_notations_read_back() {
        for text in ["00FF/0009", "FFFF/FFFF", "0000/0000", "9%1440"] {
            assert_eq!(bucket(text).to_string(), text);
        }
        assert_eq!(bucket("ff/a"), bucket("10%256"));
        for text in [
            "",
            "00FE/0001",
            "00FF/0100",
            "1FFFF/0",
            "1440%1440",
            "0%0",
            "1%65537",
            "9",
        ] {
            assert!(text.parse::<Bucket>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_split_widens_the_mask_by_one_digit() {
        let children: Vec<_> = bucket("000F/0004").children().unwrap().collect();
        assert_eq!(children.len(), 16);
        assert_eq!(
            [children[0], children[1], children[15]],
            ["00FF/0004", "00FF/0014", "00FF/00F4"].map(bucket)
        );
        assert!(
            children
                .iter()
                .all(|child| bucket("000F/0004").covers(*child))
        );
        assert!(!children[0].covers(bucket("000F/0004")));
        assert_eq!(children[1].lineage().nth(1), Some(bucket("000F/0004")));
    }

    #[test]
    fn splits_stop_at_65536_slots() {
        assert!(bucket("FFFF/0001").children().is_none());
        assert_eq!(
            bucket("9%1440").children().unwrap().nth(1),
            Some(bucket("1449%23040"))
        );
        assert!(bucket("9%23040").children().is_none());
    }
}
