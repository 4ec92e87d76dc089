//! The settings that a ring is built from, and the checks that let building never fail.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use super::distribution::{Distribution, Weights};
use super::hash::HashFunction;
use super::server::Server;

/// With `MAX_WEIGHT`, this keeps a pool's total weight within 32 bits.
const MAX_SERVERS: usize = 4096;
pub const MAX_WEIGHT: u32 = 1_000_000;
pub const MAX_POINTS: u32 = 1 << 20;
pub const DEFAULT_VIRTUAL_NODES: u32 = 160;

/// How a pool spreads keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub distribution: Distribution,
    pub hash: HashFunction,
    /// When a key has text between these two bytes, only that text is hashed.
    pub hash_tag: Option<[u8; 2]>,
    /// Points for each unit of weight, under `Distribution::Ring`.
    pub virtual_nodes: u32,
}

impl From<Distribution> for Placement {
    fn from(distribution: Distribution) -> Self {
        Self {
            distribution,
            hash: distribution.default_hash(),
            hash_tag: None,
            virtual_nodes: DEFAULT_VIRTUAL_NODES,
        }
    }
}

impl fmt::Display for Placement {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (distribution, hash) = (self.distribution.name(), self.hash.name());
        write!(formatter, "{distribution} with the hash {hash}")?;
        match self.hash_tag {
            Some(tag) => write!(formatter, " and the hash tag {}", tag.escape_ascii()),
            None => Ok(()),
        }
    }
}

/// A placement and servers that are known to make a ring. Equal specs make equal rings. Cheap to
/// clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RingSpec {
    placement: Placement,
    servers: Arc<[Server]>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RingError {
    #[error("a pool has 1 to {MAX_SERVERS} servers, not {0}")]
    ServerCount(usize),
    #[error("{} does not go with the hash {}", .0.name(), .1.name())]
    UnsupportedHash(Distribution, HashFunction),
    #[error("a ring has 1 to {MAX_POINTS} points, and virtual nodes times weights make {0}")]
    PointCount(u64),
    #[error("{cause}")]
    Server {
        index: usize,
        cause: RingServerError,
    },
}

/// What is wrong with one server of a ring.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RingServerError {
    #[error("a weight is from 1 to {MAX_WEIGHT}, not {0}")]
    WeightOutOfRange(u32),
    #[error(
        "given weights, libmemcached uses another ring: choose libmemcached-weighted, with the hash {}",
        .0.name()
    )]
    WeightNeedsWeightedRing(HashFunction),
    #[error("{} has no weights: remove this one, or choose a distribution that has them", .0.name())]
    WeightUnsupported(Distribution),
    #[error("{} has no weights: list the server again, just as its clients do", .0.name())]
    WeightNeedsRepeats(Distribution),
    #[error("points can be given only under the distribution ring, not {}", .0.name())]
    PointsUnsupported(Distribution),
    #[error("a server takes points or a weight, not both")]
    PointsAndWeight,
    #[error("the point {0} is given twice")]
    RepeatedPoint(u32),
    #[error(
        "{} hashes the address that {host:?} resolves to: write that IPv4 address, or give the server \
         the name that Java prints for it, like \"cache1/10.0.0.1:11211\"",
        distribution.name()
    )]
    NeedsName {
        distribution: Distribution,
        host: String,
    },
    #[error("the server {0:?} is listed twice")]
    RepeatedLabel(String),
}

impl RingSpec {
    /// Takes time in proportion to the servers, and hashes nothing.
    pub fn new(placement: Placement, servers: Vec<Server>) -> Result<Self, RingError> {
        let Placement {
            distribution, hash, ..
        } = placement;
        if !(1..=MAX_SERVERS).contains(&servers.len()) {
            return Err(RingError::ServerCount(servers.len()));
        }
        if !distribution.hashes().any(|accepted| accepted == hash) {
            return Err(RingError::UnsupportedHash(distribution, hash));
        }
        let mut checker = ServerChecker {
            placement,
            labels: HashSet::new(),
            points: HashSet::new(),
        };
        for (index, server) in servers.iter().enumerate() {
            checker
                .check(server)
                .map_err(|cause| RingError::Server { index, cause })?;
        }
        if distribution.rules().has_virtual_nodes() {
            check_point_count(placement.virtual_nodes, &servers)?;
        }
        Ok(Self {
            placement,
            servers: servers.into(),
        })
    }

    #[inline]
    pub fn placement(&self) -> &Placement {
        &self.placement
    }

    pub fn servers(&self) -> &[Server] {
        &self.servers
    }
}

/// Checks each server of a list, by itself and against the servers before it.
struct ServerChecker {
    placement: Placement,
    labels: HashSet<String>,
    points: HashSet<u32>,
}

impl ServerChecker {
    fn check(&mut self, server: &Server) -> Result<(), RingServerError> {
        self.check_weight(server.weight)?;
        self.check_points(server)?;
        self.check_label(server)
    }

    fn check_weight(&self, weight: u32) -> Result<(), RingServerError> {
        let Placement {
            distribution, hash, ..
        } = self.placement;
        if !(1..=MAX_WEIGHT).contains(&weight) {
            return Err(RingServerError::WeightOutOfRange(weight));
        }
        match distribution.rules().weights {
            _ if weight == 1 => Ok(()),
            Weights::Supported => Ok(()),
            Weights::Unsupported => Err(RingServerError::WeightUnsupported(distribution)),
            Weights::ByRepeats => Err(RingServerError::WeightNeedsRepeats(distribution)),
            Weights::OnlyInLibmemcachedWeighted => {
                Err(RingServerError::WeightNeedsWeightedRing(hash))
            }
        }
    }

    fn check_points(&mut self, server: &Server) -> Result<(), RingServerError> {
        let distribution = self.placement.distribution;
        if server.points.is_empty() {
            return Ok(());
        }
        if !distribution.rules().has_virtual_nodes() {
            return Err(RingServerError::PointsUnsupported(distribution));
        }
        if server.weight != 1 {
            return Err(RingServerError::PointsAndWeight);
        }
        for &point in &server.points {
            if !self.points.insert(point) {
                return Err(RingServerError::RepeatedPoint(point));
            }
        }
        Ok(())
    }

    fn check_label(&mut self, server: &Server) -> Result<(), RingServerError> {
        let distribution = self.placement.distribution;
        let rules = distribution.rules();
        if server.needs_name(rules.label) {
            let host = server.host.clone();
            return Err(RingServerError::NeedsName { distribution, host });
        }
        let label = server.label(rules.label);
        if self.labels.contains(&label) && !rules.allows_repeats() {
            return Err(RingServerError::RepeatedLabel(label));
        }
        self.labels.insert(label);
        Ok(())
    }
}

fn check_point_count(virtual_nodes: u32, servers: &[Server]) -> Result<(), RingError> {
    let points_of = |server: &Server| match server.points.len() {
        0 => u64::from(virtual_nodes) * u64::from(server.weight),
        explicit => explicit as u64,
    };
    let count = servers.iter().map(points_of).sum();
    if virtual_nodes == 0 || count > u64::from(MAX_POINTS) {
        return Err(RingError::PointCount(count));
    }
    Ok(())
}
