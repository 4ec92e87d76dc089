//! A built ring, which finds the server for a key.

use std::collections::HashSet;
use std::num::NonZeroU32;
use std::sync::Arc;

use super::points;
use super::server::Server;
use super::spec::{Placement, RingError, RingSpec};

/// The circle is cut into this many equal arcs. A search for a point stays within one, which saves
/// most of its steps.
const ARCS: u32 = 1024;
const ARC_BITS: u32 = u32::BITS - ARCS.ilog2();

/// Immutable, and cheap to clone. Rings are equal when they come from equal settings and have the
/// same points.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ring {
    spec: RingSpec,
    /// Ascending, and never empty.
    positions: Arc<[u32]>,
    /// The index of the server at each position.
    owners: Arc<[u16]>,
    /// How many positions lie before each arc, and lastly how many there are in all.
    arcs: Arc<[u32]>,
    /// The total weight, under a modular distribution.
    modulus: Option<NonZeroU32>,
}

impl Ring {
    /// Validates the settings, and builds their ring.
    pub fn new(placement: Placement, servers: Vec<Server>) -> Result<Self, RingError> {
        Ok(Self::build(&RingSpec::new(placement, servers)?))
    }

    /// Hashes every point, which takes long for a large pool.
    pub fn build(spec: &RingSpec) -> Self {
        Self::build_with(spec, |_| true)
    }

    /// The ring of the servers that are not down, which keep their indexes. With all of them down
    /// it is the whole ring, so that a request still has a server to fail on.
    pub fn without(&self, is_down: impl Fn(usize) -> bool) -> Self {
        let down: Vec<bool> = (0..self.spec.servers().len()).map(is_down).collect();
        let are_all_down = !down.contains(&false);
        Self::build_with(&self.spec, |index| are_all_down || !down[index])
    }

    fn build_with(spec: &RingSpec, is_included: impl Fn(usize) -> bool) -> Self {
        let points = points::make(spec, &is_included);
        debug_assert!(!points.is_empty(), "the heaviest server always has a point");
        let servers = spec.servers();
        let total_weight = (0..servers.len())
            .filter(|&index| is_included(index))
            .map(|index| servers[index].weight)
            .sum();
        let is_modular = spec.placement().distribution.rules().is_modular();
        let points_before =
            |arc| points.partition_point(|point| point.position >> ARC_BITS < arc) as u32;
        Self {
            spec: spec.clone(),
            positions: points.iter().map(|point| point.position).collect(),
            owners: points.iter().map(|point| point.server as u16).collect(),
            arcs: (0..=ARCS).map(points_before).collect(),
            modulus: if is_modular {
                NonZeroU32::new(total_weight)
            } else {
                None
            },
        }
    }

    pub fn spec(&self) -> &RingSpec {
        &self.spec
    }

    /// The index of the key's server in the list that the ring was built from.
    pub fn server(&self, key: &[u8]) -> usize {
        self.server_of(self.hash(key))
    }

    /// A key's hash, which is the same for every ring of a pool, whichever servers are down.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> u32 {
        let placement = self.spec.placement();
        let tagged = placement.hash_tag.and_then(|tag| tagged_part(key, tag));
        placement.hash.of(tagged.unwrap_or(key))
    }

    /// The index of the server for a result of [`Self::hash`].
    #[inline]
    pub fn server_of(&self, hash: u32) -> usize {
        let position = self.modulus.map_or(hash, |modulus| hash % modulus);
        let arc = (position >> ARC_BITS) as usize;
        let first = self.arcs[arc] as usize;
        let end = self.arcs[arc + 1] as usize;
        let next = first + self.positions[first..end].partition_point(|&point| point < position);
        // Past the last point, the circle wraps to the first.
        usize::from(*self.owners.get(next).unwrap_or(&self.owners[0]))
    }

    /// The servers that get no key, because their weight rounded to nothing or they are down.
    pub fn servers_without_points(&self) -> impl Iterator<Item = usize> {
        let owners: HashSet<usize> = self.owners.iter().map(|&owner| owner.into()).collect();
        (0..self.spec.servers().len()).filter(move |index| !owners.contains(index))
    }

    /// Each position, with its server's index.
    #[cfg(test)]
    pub(super) fn points(&self) -> Vec<(u32, u16)> {
        std::iter::zip(self.positions.iter().copied(), self.owners.iter().copied()).collect()
    }
}

/// What lies between the first opening byte and the next closing one, unless that is nothing.
fn tagged_part(key: &[u8], [open, close]: [u8; 2]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(open, key)? + 1..];
    let inner = &rest[..memchr::memchr(close, rest)?];
    if inner.is_empty() { None } else { Some(inner) }
}
