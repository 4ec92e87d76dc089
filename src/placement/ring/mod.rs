//! Which stock memcached server holds a key, in agreement with the proxies and clients that people run.
//!
//! Every distribution comes down to sorted points: a key belongs to the first point at or after its hash.

mod distribution;
mod hash;
mod shares;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::num::NonZeroU32;
use std::sync::Arc;

pub use distribution::Distribution;
use distribution::Member;
pub use hash::HashFunction;

/// Together these two keep a pool's total weight within 32 bits.
pub const MAX_SERVERS: usize = 4096;
pub const MAX_WEIGHT: u32 = 1_000_000;
pub const MAX_POINTS: u32 = 1 << 20;
pub const DEFAULT_VIRTUAL_NODES: u32 = 160;

/// How a pool spreads keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub distribution: Distribution,
    pub hash: HashFunction,
    /// When a key has something between these two bytes, only that is hashed.
    pub hash_tag: Option<[u8; 2]>,
    /// Points for each unit of weight, under `Distribution::Ring`.
    pub virtual_nodes: u32,
}

impl From<Distribution> for Placement {
    fn from(distribution: Distribution) -> Self {
        Self {
            distribution,
            hash: distribution.hashes()[0],
            hash_tag: None,
            virtual_nodes: DEFAULT_VIRTUAL_NODES,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// As the peer was given it, never resolved. Without a port it is a socket's path.
    pub host: String,
    pub port: Option<u16>,
    pub weight: u32,
    /// Stands for the address on the ring, so that the address can change and keep its keys.
    pub name: Option<String>,
    /// Used instead of hashed points, under `Distribution::Ring`.
    pub points: Vec<u32>,
}

impl Server {
    pub fn new(host: impl Into<String>, port: Option<u16>) -> Self {
        Self {
            host: host.into(),
            port,
            weight: 1,
            name: None,
            points: Vec::new(),
        }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct RingError {
    /// The index of the server at fault, if one is.
    pub server: Option<usize>,
    pub cause: String,
}

/// A search for a key's point starts within one arc, which saves most of its steps.
const ARCS: u32 = 1024;
const ARC_BITS: u32 = u32::BITS - ARCS.ilog2();

/// Immutable, and cheap to clone. Rings are equal when they come from equal settings and have the same points.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ring {
    placement: Placement,
    servers: Arc<[Server]>,
    /// Ascending and never empty, with an owner for each.
    points: Arc<[u32]>,
    owners: Arc<[u16]>,
    /// How many points lie before each of `ARCS` equal arcs of the circle, and how many there are in all.
    arcs: Arc<[u32]>,
    modulus: Option<NonZeroU32>,
}

impl Ring {
    pub fn new(placement: Placement, servers: Vec<Server>) -> Result<Self, RingError> {
        validate(&placement, &servers)?;
        Ok(Self::build(placement, servers.into(), |_| false))
    }

    /// The ring of the servers that are not down, which keep their indexes. With all of them down it is the
    /// whole ring, so that a request still has a server to fail on.
    pub fn without(&self, is_down: impl Fn(usize) -> bool) -> Self {
        let down: Vec<bool> = (0..self.servers.len()).map(is_down).collect();
        let any_up = down.contains(&false);
        Self::build(self.placement, self.servers.clone(), |index| {
            any_up && down[index]
        })
    }

    /// The index of the key's server in the list that the ring was built from.
    pub fn server(&self, key: &[u8]) -> usize {
        self.server_of(self.hash(key))
    }

    /// The same for every ring of a pool, whichever servers are down.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> u32 {
        self.placement.hash.of(self
            .placement
            .hash_tag
            .and_then(|tag| tagged(key, tag))
            .unwrap_or(key))
    }

    #[inline]
    pub fn server_of(&self, hash: u32) -> usize {
        self.owner(self.modulus.map_or(hash, |modulus| hash % modulus))
    }

    pub fn placement(&self) -> &Placement {
        &self.placement
    }

    pub fn servers(&self) -> &[Server] {
        &self.servers
    }

    /// The servers that have no point, and so no key: their weight rounded to nothing, or they are down.
    pub fn idle(&self) -> impl Iterator<Item = usize> {
        let busy: HashSet<usize> = self.owners.iter().map(|&owner| owner.into()).collect();
        (0..self.servers.len()).filter(move |index| !busy.contains(index))
    }

    #[inline]
    fn owner(&self, position: u32) -> usize {
        let arc = (position >> ARC_BITS) as usize;
        let (first, end) = (self.arcs[arc] as usize, self.arcs[arc + 1] as usize);
        let at = first + self.points[first..end].partition_point(|&point| point < position);
        usize::from(*self.owners.get(at).unwrap_or(&self.owners[0]))
    }

    fn build(
        placement: Placement,
        servers: Arc<[Server]>,
        is_down: impl Fn(usize) -> bool,
    ) -> Self {
        let distribution = placement.distribution;
        let mut members: Vec<_> = (servers.iter().enumerate())
            .filter(|&(index, _)| !is_down(index))
            .map(|(index, server)| Member {
                index,
                server,
                label: distribution.label(server),
            })
            .collect();
        distribution.rank(&mut members);
        let mut points = distribution::points(&placement, &members);
        // The sort is stable, so a shared point stays with the server of first rank.
        points.sort_by_key(|&(point, _)| point);
        points.dedup_by_key(|&mut (point, _)| point);
        let total_weight = members.iter().map(|member| member.server.weight).sum();
        Self {
            placement,
            points: points.iter().map(|&(point, _)| point).collect(),
            owners: points.iter().map(|&(_, index)| index as u16).collect(),
            arcs: (0..=ARCS)
                .map(|arc| points.partition_point(|(point, _)| point >> ARC_BITS < arc) as u32)
                .collect(),
            modulus: NonZeroU32::new(total_weight).filter(|_| distribution.is_modular()),
            servers,
        }
    }
}

/// What lies between the first opening byte and the next closing one, unless that is nothing.
fn tagged(key: &[u8], [open, close]: [u8; 2]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(open, key)? + 1..];
    Some(&rest[..memchr::memchr(close, rest)?]).filter(|inner| !inner.is_empty())
}

fn validate(placement: &Placement, servers: &[Server]) -> Result<(), RingError> {
    let Placement {
        distribution,
        hash,
        virtual_nodes,
        ..
    } = *placement;
    let kind = distribution.name();
    let refuse = |server, cause| Err(RingError { server, cause });
    if !(1..=MAX_SERVERS).contains(&servers.len()) {
        return refuse(
            None,
            format!(
                "a pool has 1 to {MAX_SERVERS} servers, not {}",
                servers.len()
            ),
        );
    }
    if !distribution.hashes().contains(&hash) {
        return refuse(
            None,
            format!("{kind} does not go with the hash {}", hash.name()),
        );
    }
    let (mut labels, mut given, mut count) = (HashSet::new(), HashSet::new(), 0u64);
    for (index, server) in servers.iter().enumerate() {
        let label = distribution.label(server);
        let by_hand = !server.points.is_empty();
        let cause = if !(1..=MAX_WEIGHT).contains(&server.weight) {
            format!("a weight is from 1 to {MAX_WEIGHT}, not {}", server.weight)
        } else if server.weight != 1 && distribution == Distribution::LibmemcachedConsistent {
            format!(
                "given weights, libmemcached uses another ring: choose libmemcached-weighted, with the hash {}",
                hash.name()
            )
        } else if server.weight != 1 && !distribution.has_weights() {
            format!(
                "{kind} has no weights: remove this one, or choose a distribution that has them"
            )
        } else if by_hand && distribution != Distribution::Ring {
            format!("points can be given only under the distribution ring, not {kind}")
        } else if by_hand && server.weight != 1 {
            "a server takes points or a weight, not both".to_owned()
        } else if let Some(point) = server.points.iter().find(|&&point| !given.insert(point)) {
            format!("the point {point} is given twice")
        } else if server.name.is_none() && distribution.needs_name(server) {
            format!(
                "{kind} hashes the address that {:?} resolves to: write that IPv4 address, or give the server \
                 the name that Java prints for it, like \"cache1/10.0.0.1:11211\"",
                server.host
            )
        } else if !labels.insert(label.clone()) && distribution != Distribution::Modulo {
            format!("the server {label:?} is listed twice")
        } else {
            count += if by_hand {
                server.points.len() as u64
            } else {
                u64::from(virtual_nodes) * u64::from(server.weight)
            };
            continue;
        };
        return refuse(Some(index), cause);
    }
    if distribution == Distribution::Ring && (virtual_nodes == 0 || count > u64::from(MAX_POINTS)) {
        return refuse(
            None,
            format!(
                "a ring has 1 to {MAX_POINTS} points, and virtual nodes times weights make {count}"
            ),
        );
    }
    Ok(())
}
