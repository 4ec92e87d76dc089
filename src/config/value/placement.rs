//! The names of distributions and hash functions, and hash tags.

use super::error::ValueError;
use super::scalar::one_of;
use crate::placement::ring::{Distribution, HashFunction, Placement};

/// What is not named is as for `--servers`: ketama, the distribution's own hash, and no hash tag.
pub fn placement(
    distribution_name: Option<&str>,
    hash_name: Option<&str>,
    tag: Option<&str>,
) -> Result<Placement, ValueError> {
    let distribution = distribution_name.map_or(Ok(Distribution::Ketama), distribution)?;
    let mut placement = Placement::from(distribution);
    if let Some(name) = hash_name {
        placement.hash = hash(name, distribution)?;
    }
    placement.hash_tag = tag.map(hash_tag).transpose()?;
    Ok(placement)
}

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
