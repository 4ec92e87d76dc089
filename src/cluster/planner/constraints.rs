//! The fixed facts of one plan: weights, zones, the buckets' sizes, and what must stay where it is.

use std::collections::BTreeMap;

use super::model::{BucketIndex, Holding, NodeIndex, PlannerNode};
use super::ranking::tie_breaker;
use super::sizes::Sizes;

/// Keeps the ratio of two weights within what a bisection can resolve.
pub const MIN_WEIGHT: f64 = 1e-9;

/// A zone, named by its first node.
pub type ZoneIndex = usize;

pub struct Constraints<'a> {
    holdings: &'a [Holding],
    /// Each bucket's holders before the plan, primary first.
    initial: Vec<Vec<NodeIndex>>,
    shuffled_buckets: Vec<BucketIndex>,
    /// By node. Weights are relative to the heaviest node's.
    weights: Vec<f64>,
    cordoned: Vec<bool>,
    zones: Vec<ZoneIndex>,
    eligible_nodes: Vec<NodeIndex>,
    eligible_zones: Vec<ZoneIndex>,
    max_copies: usize,
    sizes: Sizes,
}

impl<'a> Constraints<'a> {
    /// `None` when no node can be given anything.
    pub fn new(nodes: &[PlannerNode], holdings: &'a [Holding], backups: usize) -> Option<Self> {
        let weights = relative_weights(nodes);
        let cordoned: Vec<bool> = nodes
            .iter()
            .map(|node| node.cordoned && node.weight > 0.0)
            .collect();
        let eligible_nodes: Vec<NodeIndex> = (0..nodes.len())
            .filter(|&node| weights[node] > 0.0 && !cordoned[node])
            .collect();
        let eligible_weights = || eligible_nodes.iter().map(|&node| weights[node]);
        let largest_share = eligible_weights().reduce(f64::max)? / eligible_weights().sum::<f64>();

        let zones = zone_indexes(nodes);
        let mut eligible_zones: Vec<_> = eligible_nodes.iter().map(|&node| zones[node]).collect();
        eligible_zones.sort_unstable();
        eligible_zones.dedup();

        let max_copies = backups.min(nodes.len()) + 1;
        Some(Self {
            holdings,
            initial: holdings
                .iter()
                .map(|holding| live_holders(holding, nodes.len()))
                .collect(),
            shuffled_buckets: fixed_shuffle(holdings.len()),
            sizes: Sizes::new(holdings, eligible_nodes.len(), largest_share, max_copies),
            weights,
            cordoned,
            zones,
            eligible_nodes,
            eligible_zones,
            max_copies,
        })
    }

    pub fn sizes(&self) -> &Sizes {
        &self.sizes
    }

    /// Each bucket's holders before the plan, primary first.
    pub fn initial(&self) -> &[Vec<NodeIndex>] {
        &self.initial
    }

    /// The primary that the bucket came with, which may name no node.
    pub fn initial_primary(&self, bucket: BucketIndex) -> NodeIndex {
        self.holdings[bucket].primary
    }

    pub fn bucket_count(&self) -> usize {
        self.holdings.len()
    }

    /// Every bucket, in a fixed order that is unrelated to who holds it.
    pub fn shuffled_buckets(&self) -> &[BucketIndex] {
        &self.shuffled_buckets
    }

    pub fn node_count(&self) -> usize {
        self.weights.len()
    }

    pub fn weight(&self, node: NodeIndex) -> f64 {
        self.weights[node]
    }

    pub fn zone(&self, node: NodeIndex) -> ZoneIndex {
        self.zones[node]
    }

    /// Whether the node is to end up holding nothing.
    pub fn is_draining(&self, node: NodeIndex) -> bool {
        self.weights[node] == 0.0
    }

    /// False of an index that names no node.
    pub fn is_cordoned(&self, node: NodeIndex) -> bool {
        self.cordoned.get(node) == Some(&true)
    }

    /// The nodes that may be given copies and roles.
    pub fn eligible_nodes(&self) -> &[NodeIndex] {
        &self.eligible_nodes
    }

    /// The zones that have an eligible node.
    pub fn eligible_zones(&self) -> &[ZoneIndex] {
        &self.eligible_zones
    }

    /// How many holders a bucket has when there are enough nodes.
    pub fn max_copies(&self) -> usize {
        self.max_copies
    }

    /// How many holders this bucket should have.
    pub fn wanted_copies(&self, bucket: BucketIndex) -> usize {
        let possible = self.eligible_nodes.len() + self.cordoned_holders(bucket).count();
        self.max_copies.min(possible)
    }

    pub fn cordoned_holders(&self, bucket: BucketIndex) -> impl Iterator<Item = NodeIndex> {
        let holders = self.initial[bucket].iter().copied();
        holders.filter(|&node| self.is_cordoned(node))
    }

    pub fn is_busy(&self, bucket: BucketIndex) -> bool {
        self.holdings[bucket].busy
    }

    pub fn has_busy_bucket(&self) -> bool {
        self.holdings.iter().any(|holding| holding.busy)
    }

    /// Whether the bucket must keep its initial primary.
    pub fn has_fixed_primary(&self, bucket: BucketIndex) -> bool {
        let Holding {
            primary, pinned, ..
        } = self.holdings[bucket];
        let has_weight = self
            .weights
            .get(primary)
            .is_some_and(|&weight| weight > 0.0);
        has_weight && (pinned || self.is_cordoned(primary))
    }

    /// Whether `node` may be made to give up its copy of the bucket.
    pub fn is_movable(&self, bucket: BucketIndex, node: NodeIndex) -> bool {
        let is_fixed_primary =
            node == self.initial_primary(bucket) && self.has_fixed_primary(bucket);
        !(self.is_busy(bucket) || self.is_cordoned(node) || is_fixed_primary)
    }
}

/// A weight that is negative or not a number counts as 0.
fn relative_weights(nodes: &[PlannerNode]) -> Vec<f64> {
    let heaviest = nodes.iter().map(|node| node.weight).fold(0.0, f64::max);
    let relative = |node: &PlannerNode| match node.weight {
        // Not by division, since the heaviest may be infinite.
        weight if weight > 0.0 && weight >= heaviest => 1.0,
        weight if weight > 0.0 => (weight / heaviest).max(MIN_WEIGHT),
        _ => 0.0,
    };
    nodes.iter().map(relative).collect()
}

fn zone_indexes(nodes: &[PlannerNode]) -> Vec<ZoneIndex> {
    let mut first_nodes = BTreeMap::new();
    let mut zones = Vec::with_capacity(nodes.len());
    for (index, node) in nodes.iter().enumerate() {
        zones.push(match &node.zone {
            Some(name) => *first_nodes.entry(name).or_insert(index),
            None => index,
        });
    }
    zones
}

/// Primary first. An index that is repeated or names no node is a lost copy.
fn live_holders(holding: &Holding, node_count: usize) -> Vec<NodeIndex> {
    let mut holders = Vec::with_capacity(holding.backups.len() + 1);
    for &node in std::iter::once(&holding.primary).chain(&holding.backups) {
        if node < node_count && !holders.contains(&node) {
            holders.push(node);
        }
    }
    holders
}

fn fixed_shuffle(count: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..count).collect();
    for index in 1..count {
        order.swap(index, tie_breaker(index as u64) % (index + 1));
    }
    order
}
