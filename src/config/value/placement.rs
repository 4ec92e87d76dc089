//! The names of distributions and hash functions, and hash tags.

use super::error::ValueError;
use super::scalar::one_of;
use crate::placement::ring::{Distribution, HashFunction};

pub fn distribution(text: &str) -> Result<Distribution, ValueError> {
    one_of(
        text,
        Distribution::ALL.iter().map(|&each| (each.name(), each)),
    )
}

/// One of the hash functions that `distribution` accepts.
pub fn hash(text: &str, distribution: Distribution) -> Result<HashFunction, ValueError> {
    let accepted = distribution.hashes().map(|hash| (hash.name(), hash));
    one_of(text, accepted).map_err(|unknown| {
        match HashFunction::ALL.iter().find(|hash| hash.name() == text) {
            Some(&hash) => ValueError::HashUnsupported(distribution, hash),
            None => unknown,
        }
    })
}

/// The opening and the closing character.
pub fn hash_tag(text: &str) -> Result<[u8; 2], ValueError> {
    match text.as_bytes().try_into() {
        Ok(pair) if text.is_ascii() => Ok(pair),
        _ => Err(ValueError::NotAHashTag(text.to_owned())),
    }
}
