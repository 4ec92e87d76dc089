//! A built ring, which finds the server for a key.

use std::collections::HashSet;
use std::sync::Arc;

use super::distribution::{Failover, PointScheme, Scheme};
use super::failover;
use super::key_part::KeyPart;
use super::select::Selector;
use super::server::Server;
use super::spec::{Placement, RingError, RingSpec};

/// Immutable, and cheap to clone. Rings are equal when they come from equal settings and have the
/// same servers down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ring {
    spec: RingSpec,
    selector: Selector,
    /// These two are the distribution's, kept here for the data path.
    key_part: KeyPart,
    failover: Failover,
    /// Whether each server is down, if the selector can choose one that is.
    is_down: Option<Arc<[bool]>>,
}

impl Ring {
    /// Validates the settings, and builds their ring.
    pub fn new(placement: Placement, servers: Vec<Server>) -> Result<Self, RingError> {
        Ok(Self::build(&RingSpec::new(placement, servers)?))
    }

    /// Hashes every point, which takes long for a large pool.
    pub fn build(spec: &RingSpec) -> Self {
        Self::with_selector(spec.clone(), Selector::new(spec, |_| true))
    }

    fn with_selector(spec: RingSpec, selector: Selector) -> Self {
        let rules = spec.placement().distribution.rules();
        Self {
            spec,
            selector,
            key_part: rules.key_part,
            failover: rules.failover,
            is_down: None,
        }
    }

    /// The ring of the same servers under another placement. It is quick if only the hash tag
    /// differs, or a hash that the points are not made with. No server of `self` may be down.
    pub fn with_placement(&self, placement: Placement) -> Result<Self, RingError> {
        let spec = RingSpec::new(placement, self.spec.servers().to_vec())?;
        let old = self.spec.placement();
        let are_points_hashed = matches!(
            placement.distribution.rules().scheme,
            Scheme::Points(PointScheme::Hashed(_) | PointScheme::VirtualNodes)
        );
        let has_same_points = old.distribution == placement.distribution
            && old.virtual_nodes == placement.virtual_nodes
            && (old.hash == placement.hash || !are_points_hashed);
        if has_same_points {
            Ok(Self::with_selector(spec, self.selector.clone()))
        } else {
            Ok(Self::build(&spec))
        }
    }

    /// For a pool that does not rehash. Rendezvous hashing is then quicker.
    #[must_use]
    pub fn without_failover(mut self) -> Self {
        if let Selector::Rendezvous(rendezvous) = &mut self.selector {
            rendezvous.record_only_the_winner();
        }
        self
    }

    /// The ring of the servers that are not down, which keep their indexes. With all of them down
    /// it is the whole ring, so that a request still has a server to fail on.
    pub fn without(&self, is_down: impl Fn(usize) -> bool) -> Self {
        let down: Arc<[bool]> = (0..self.spec.servers().len()).map(is_down).collect();
        let are_some_down = down.contains(&true) && down.contains(&false);
        if self.failover == Failover::Rebuild {
            let selector = Selector::new(&self.spec, |index| !(are_some_down && down[index]));
            return Self::with_selector(self.spec.clone(), selector);
        }
        Self {
            is_down: are_some_down.then_some(down),
            ..self.clone()
        }
    }

    pub fn spec(&self) -> &RingSpec {
        &self.spec
    }

    /// The index of the key's server in the list that the ring was built from.
    pub fn server(&self, key: &[u8]) -> usize {
        self.server_of(self.hash(key))
    }

    /// Keys that have this part in common are on the same server.
    #[inline]
    pub fn hashed_part<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        self.key_part.of(key, self.spec.placement().hash_tag)
    }

    /// All that [`Self::server_of`] needs to know of a key. It is the same for every ring of a pool,
    /// whichever servers are down.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        let part = self.hashed_part(key);
        let function = self.spec.placement().hash;
        match &self.selector {
            Selector::Rendezvous(rendezvous) => rendezvous.hash(part, function.key_text()),
            _ => failover::annotate(self.failover, function.of(part), part),
        }
    }

    /// The index of the server for a result of [`Self::hash`].
    #[inline]
    pub fn server_of(&self, hash: u64) -> usize {
        let server = self.selector.server_of(hash);
        match &self.is_down {
            Some(is_down) if is_down[server] => {
                let function = self.spec.placement().hash;
                failover::server_of(self.failover, hash, &self.selector, function, is_down)
            }
            _ => server,
        }
    }

    /// The key's slot, if the distribution numbers its servers. Each server in turn has as many
    /// slots as its weight, so a key's slot does not depend on their order.
    pub fn slot(&self, key: &[u8]) -> Option<u32> {
        self.selector.slot_of(self.hash(key))
    }

    /// Whether the servers' shares are equal by construction, whatever their labels.
    pub(super) fn is_always_even(&self) -> bool {
        self.selector.circle().is_none()
    }

    /// The servers that get no key, because their weight rounded to nothing or they are down.
    pub fn servers_without_points(&self) -> impl Iterator<Item = usize> {
        let owners: Option<HashSet<usize>> = self
            .selector
            .circle()
            .map(|circle| circle.points().map(|(_, owner)| owner.into()).collect());
        (0..self.spec.servers().len()).filter(move |index| {
            self.is_down.as_ref().is_some_and(|is_down| is_down[*index])
                || owners.as_ref().is_some_and(|all| !all.contains(index))
        })
    }

    /// Each position, with its server's index.
    #[cfg(test)]
    pub(super) fn points(&self) -> Vec<(u32, u16)> {
        self.selector.circle().unwrap().points().collect()
    }
}
