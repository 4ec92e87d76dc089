//! What an operator has said of a list's placement, and so what is left to detect.

use crate::config::value::{self, ValueError};
use crate::placement::ring::{Distribution, HashFunction, Placement, RingError, RingServerError};

/// The parts of a placement that are not searched for.
#[derive(Clone, Copy, Default)]
pub struct FixedSettings {
    pub hash: Option<HashFunction>,
    pub hash_tag: Option<[u8; 2]>,
}

pub struct StatedPlacement {
    /// With defaults for what was not said. `None` if nothing was.
    pub placement: Option<Placement>,
    /// `None` if the distribution was named, which leaves nothing to detect.
    pub to_detect: Option<FixedSettings>,
}

/// Nothing was said.
impl Default for StatedPlacement {
    fn default() -> Self {
        Self {
            placement: None,
            to_detect: Some(FixedSettings::default()),
        }
    }
}

impl StatedPlacement {
    pub fn parse(
        distribution: Option<&str>,
        hash: Option<&str>,
        hash_tag: Option<&str>,
    ) -> Result<Self, ValueError> {
        let placement = value::placement(distribution, hash, hash_tag)?;
        let fixed = FixedSettings {
            hash: hash.map(|_| placement.hash),
            hash_tag: placement.hash_tag,
        };
        Ok(Self {
            placement: distribution.or(hash).or(hash_tag).map(|_| placement),
            to_detect: distribution.is_none().then_some(fixed),
        })
    }

    /// Some clients weight a server by listing it twice, which the default distribution refuses. If
    /// that is the `error`, this is a placement under which the list can be read and then sampled.
    pub fn for_repeats(&self, error: &ValueError) -> Option<Placement> {
        let ValueError::Ring(RingError::Server {
            cause: RingServerError::RepeatedLabel(_),
            ..
        }) = error
        else {
            return None;
        };
        let FixedSettings { hash, hash_tag } = self.to_detect?;
        let mut takers = [Distribution::PythonMemcached, Distribution::Modulo].into_iter();
        takers.find_map(|distribution| {
            let mut hashes = distribution.hashes();
            Some(Placement {
                hash: hashes.find(|each| hash.is_none_or(|fixed| fixed == *each))?,
                hash_tag,
                ..distribution.into()
            })
        })
    }
}
