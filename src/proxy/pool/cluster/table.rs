//! The routing table: one version of a cluster's map, flattened so that finding a key's primary is
//! one index.

use std::collections::BTreeMap;
use std::error::Error;

use crate::cluster::Sockets;
use crate::cluster::rpc::addresses;
use crate::placement::{Bucket, ClusterId, KeyHash, Map, Primaries, Table};
use crate::proxy::ids::LinkId;
use crate::proxy::pool::interface::LinkOpener;

/// A bucket has more only for a moment, during a move.
const MAX_BACKUPS: usize = 2;

/// The default is the empty table, which a pool has until its first map arrives.
#[derive(Default)]
pub struct RoutingTable {
    cluster: Option<ClusterId>,
    version: u64,
    nodes: Vec<String>,
    sockets: Sockets,
    buckets: Vec<Bucket>,
    /// Indexes into `nodes`.
    primaries: Option<Table<Option<u32>>>,
    /// The same, apart from the primaries so that those take few cache lines.
    backups: Option<Table<[Option<u32>; MAX_BACKUPS]>>,
    zones: BTreeMap<String, String>,
}

impl RoutingTable {
    /// Fails unless the map's buckets cover each hash exactly once.
    pub(super) fn new(map: Map) -> Result<Self, impl Error> {
        let is_listed = |node: &u32| (*node as usize) < map.nodes.len();
        let owners = map.buckets.iter();
        let primaries =
            Table::new(owners.map(|owners| (owners.bucket, owners.primary.filter(is_listed))));
        let backups = Table::new(map.buckets.iter().map(|owners| {
            let mut nodes = owners.backups.iter().copied().filter(is_listed);
            (owners.bucket, std::array::from_fn(|_| nodes.next()))
        }));
        primaries.map(|primaries| Self {
            backups: backups.ok(),
            zones: map.zones,
            cluster: Some(map.cluster),
            version: map.version,
            buckets: map.buckets.iter().map(|owners| owners.bucket).collect(),
            nodes: map.nodes,
            sockets: map.sockets,
            primaries: Some(primaries),
        })
    }

    /// `None` for the empty table.
    pub fn cluster(&self) -> Option<ClusterId> {
        self.cluster
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// The nodes' addresses.
    pub fn nodes(&self) -> &[String] {
        &self.nodes
    }

    pub fn buckets(&self) -> &[Bucket] {
        &self.buckets
    }

    /// A key's primary, as an index into [`RoutingTable::nodes`].
    #[inline]
    pub fn primary(&self, hash: KeyHash) -> Option<usize> {
        let node = (*self.primaries.as_ref()?.get(hash))?;
        Some(node as usize)
    }

    /// A key's backups, as indexes into [`RoutingTable::nodes`].
    pub fn backups(&self, hash: KeyHash) -> impl Iterator<Item = usize> + Clone {
        let backups = self.backups.as_ref().map(|backups| *backups.get(hash));
        let nodes = backups.unwrap_or_default().into_iter().flatten();
        nodes.map(|node| node as usize)
    }

    pub fn zone_of(&self, addr: &str) -> Option<&str> {
        self.zones.get(addr).map(String::as_str)
    }

    /// The primary of one of the bucket's keys. That is the whole bucket's, unless it has been
    /// split.
    pub fn primary_of_bucket(&self, bucket: Bucket) -> Option<usize> {
        // A bucket's value is one of the hashes that it holds.
        self.primary(KeyHash(bucket.value().into()))
    }

    /// The worker's link to a node of this cluster. The table need not list the node yet.
    pub(super) fn link_to(&self, addr: &str, links: &mut impl LinkOpener) -> LinkId {
        links.link_to_node(addr, self.sockets.get(addr).copied(), self.cluster)
    }

    /// Tells the resolver where the map says that the nodes are.
    pub(super) fn share_addresses(&self) {
        addresses::learn(&self.nodes, &self.sockets);
    }
}

impl Primaries for RoutingTable {
    fn version(&self) -> (ClusterId, u64) {
        (self.cluster.unwrap_or(ClusterId(0)), self.version)
    }

    fn nodes(&self) -> Vec<&str> {
        self.nodes.iter().map(String::as_str).collect()
    }

    fn buckets(&self) -> Vec<(Bucket, Option<&str>)> {
        let primary = |bucket| Some(self.nodes[self.primary_of_bucket(bucket)?].as_str());
        self.buckets
            .iter()
            .map(|&bucket| (bucket, primary(bucket)))
            .collect()
    }
}
