//! The map as proxies and operators see it: which nodes hold each bucket.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::Bucket;

/// Drawn at random when a cluster is founded. Map versions compare only within one cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClusterId(pub u64);

impl fmt::Display for ClusterId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

/// Drawn at random when a node first starts, and kept in its state directory.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct NodeId(pub u64);

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Map {
    pub cluster: ClusterId,
    pub version: u64,
    /// Every member's address, whether or not it holds buckets.
    pub nodes: Vec<String>,
    /// For each member whose address has a host name, the IP address and port that the member
    /// reported.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub sockets: BTreeMap<String, SocketAddr>,
    /// The zone of each member that has one, by its address.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub zones: BTreeMap<String, String>,
    pub buckets: Vec<Owners>,
}

/// A bucket's primary and backups, as indexes into [`Map::nodes`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owners {
    pub bucket: Bucket,
    /// `None` while no live node can hold buckets.
    pub primary: Option<u32>,
    pub backups: Vec<u32>,
}

/// The primaries of one version of the map, in whatever form a node or a proxy keeps them.
pub trait Primaries: Send + Sync {
    fn version(&self) -> (ClusterId, u64);

    /// Every member's address.
    fn nodes(&self) -> Vec<&str>;

    /// Each bucket, with its primary's address.
    fn buckets(&self) -> Vec<(Bucket, Option<&str>)>;

    /// The name of the phase of an import that is under way. Only a node's map has it.
    fn import_phase(&self) -> Option<&'static str> {
        None
    }
}

/// One stretch of a node's being up, named by the map version at which it began. A node starts each
/// with no items, and every lease and stream belongs to one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Incarnation(pub u64);
