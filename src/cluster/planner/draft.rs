//! The placement that is being planned, with running totals of how far each node is from its
//! targets.
//!
//! A node's *surplus* is how far it is over a target, and is negative below it. Its *excess* is how
//! far it is outside the tolerance around its targets, on either side.

use std::ops::{Neg, Sub};

use super::constraints::Constraints;
use super::model::{BucketIndex, NodeIndex};
use super::sizes::Sizes;
use super::targets::Targets;

const TOLERANCE_PERCENT: i64 = 3;
/// Targets are rounded to whole units; with this margin, a node exactly one bucket off is still
/// within tolerance.
const ROUNDING_MARGIN: i64 = 4;
/// How much more being out of tolerance costs than being off target.
const EXCESS_PENALTY: i128 = 64;
/// The busiest node may carry this many times what the idlest does, by weight.
const MAX_BALANCED_RATIO: f64 = 1.2;
/// Past 2,048 nodes, pairs share counters, which only blurs the choice of partners.
const MAX_PAIRS: usize = 1 << 22;

/// Each bucket's holders, primary first.
pub type HolderLists = [Vec<NodeIndex>];

#[derive(Clone)]
pub struct DraftPlacement<'a> {
    constraints: &'a Constraints<'a>,
    targets: &'a Targets,
    holders: Vec<Vec<NodeIndex>>,
    /// By node.
    stored_surplus: Vec<i64>,
    served_surplus: Vec<i64>,
    /// How many buckets each pair of nodes has in common.
    common_buckets: Vec<i32>,
}

/// A change in what one node stores and serves.
#[derive(Clone, Copy)]
pub struct NodeDelta {
    pub stored: i64,
    pub served: i64,
}

impl NodeDelta {
    pub const ZERO: Self = Self {
        stored: 0,
        served: 0,
    };
}

impl Sub for NodeDelta {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            stored: self.stored - other.stored,
            served: self.served - other.served,
        }
    }
}

impl Neg for NodeDelta {
    type Output = Self;

    fn neg(self) -> Self {
        Self::ZERO - self
    }
}

#[derive(Default)]
pub struct Imbalance {
    /// The distance from the idlest node to the busiest, as a fraction of a fair share.
    pub gap: f64,
    pub is_significant: bool,
}

/// How far a node is from one target, and how far it may be.
struct Deviation {
    surplus: i64,
    tolerance: i64,
}

impl Deviation {
    fn excess(&self) -> i64 {
        (self.surplus.abs() - self.tolerance).max(0)
    }

    fn cost(&self) -> i128 {
        let surplus = i128::from(self.surplus);
        surplus * surplus + EXCESS_PENALTY * i128::from(self.excess()) * i128::from(self.tolerance)
    }
}

impl<'a> DraftPlacement<'a> {
    /// Starts from the initial placement.
    pub fn new(constraints: &'a Constraints<'a>, targets: &'a Targets) -> Self {
        let pairs = constraints.node_count().saturating_pow(2).min(MAX_PAIRS);
        let mut draft = Self {
            constraints,
            targets,
            holders: constraints.initial().to_vec(),
            stored_surplus: targets.stored.iter().map(|target| -target).collect(),
            served_surplus: targets.served.iter().map(|target| -target).collect(),
            common_buckets: vec![0; pairs],
        };
        for bucket in 0..constraints.bucket_count() {
            draft.add_to_totals(bucket, 1);
        }
        draft
    }

    pub fn constraints(&self) -> &'a Constraints<'a> {
        self.constraints
    }

    pub fn sizes(&self) -> &'a Sizes {
        self.constraints.sizes()
    }

    pub fn placement(&self) -> &HolderLists {
        &self.holders
    }

    /// Primary first.
    pub fn holders(&self, bucket: BucketIndex) -> &[NodeIndex] {
        &self.holders[bucket]
    }

    /// The holders that may be made to give up their copies.
    pub fn movable_holders(&self, bucket: BucketIndex) -> impl Iterator<Item = NodeIndex> {
        let holders = self.holders[bucket].iter().copied();
        holders.filter(move |&node| self.constraints.is_movable(bucket, node))
    }

    pub fn stored_surplus(&self, node: NodeIndex) -> i64 {
        self.stored_surplus[node]
    }

    pub fn served_surplus(&self, node: NodeIndex) -> i64 {
        self.served_surplus[node]
    }

    /// Whether the bucket has another primary or other holders than in `baseline`. The backups'
    /// order is ignored.
    pub fn differs_from(&self, baseline: &HolderLists, bucket: BucketIndex) -> bool {
        let (now, before) = (&self.holders[bucket], &baseline[bucket]);
        now.first() != before.first()
            || now.len() != before.len()
            || now.iter().any(|node| !before.contains(node))
    }

    /// The size of all the copies that `baseline` lacks.
    pub fn copied_since(&self, baseline: &HolderLists) -> i64 {
        let mut copied = 0;
        for (bucket, holders) in self.holders.iter().enumerate() {
            let new = holders
                .iter()
                .filter(|node| !baseline[bucket].contains(node));
            copied += self.sizes().stored(bucket) * new.count() as i64;
        }
        copied
    }

    /// Every change of holders goes through here, which keeps the totals right.
    pub fn edit(&mut self, bucket: BucketIndex, change: impl FnOnce(&mut Vec<NodeIndex>)) {
        self.add_to_totals(bucket, -1);
        change(&mut self.holders[bucket]);
        self.add_to_totals(bucket, 1);
    }

    /// Gives `to` the role that `from` has in the bucket, and `from` whatever role `to` had, if
    /// any.
    pub fn transfer(&mut self, bucket: BucketIndex, from: NodeIndex, to: NodeIndex) {
        debug_assert!(self.holders[bucket].contains(&from));
        self.edit(bucket, |holders| {
            for holder in holders {
                if *holder == from {
                    *holder = to;
                } else if *holder == to {
                    *holder = from;
                }
            }
        });
    }

    /// Whether the copy on `from` can move to `to`, and leave the bucket in as many zones.
    pub fn can_move(&self, bucket: BucketIndex, from: NodeIndex, to: NodeIndex) -> bool {
        let holders = &self.holders[bucket];
        let zone = |node| self.constraints.zone(node);
        let has_other_copy_in = |wanted| {
            let mut others = holders.iter().filter(|&&holder| holder != from);
            others.any(|&holder| zone(holder) == wanted)
        };
        !holders.contains(&to) && (!has_other_copy_in(zone(to)) || has_other_copy_in(zone(from)))
    }

    /// How many buckets `node` has in common with the bucket's holders other than `except`,
    /// relative to their weights. Keeping this low gives a node many partners, so that its load
    /// spreads when it fails.
    pub fn overlap(&self, bucket: BucketIndex, node: NodeIndex, except: NodeIndex) -> f64 {
        let mut sum = 0.0;
        for &other in &self.holders[bucket] {
            if other != except {
                let common = self.common_buckets[self.pair_index(node, other)];
                sum += f64::from(common) / self.constraints.weight(other);
            }
        }
        sum / self.constraints.weight(node)
    }

    /// The node's excess, were `delta` added to it.
    pub fn excess(&self, node: NodeIndex, delta: NodeDelta) -> i64 {
        let deviations = self.deviations(node, delta);
        deviations.iter().map(Deviation::excess).sum()
    }

    pub fn total_excess(&self) -> i64 {
        let nodes = self.constraints.eligible_nodes().iter();
        nodes.map(|&node| self.excess(node, NodeDelta::ZERO)).sum()
    }

    /// How much nearer to their targets two nodes get if `delta` goes from one to the other.
    ///
    /// This is the fall in a convex cost, so changes that each have some gain cannot go round in a
    /// circle.
    pub fn gain(&self, from: NodeIndex, to: NodeIndex, delta: NodeDelta) -> i128 {
        let before = self.cost(from, NodeDelta::ZERO) + self.cost(to, NodeDelta::ZERO);
        before - self.cost(from, -delta) - self.cost(to, delta)
    }

    /// Of bytes and traffic together. Judged apart, two that cannot both be even would be evened in
    /// turn for ever.
    pub fn imbalance(&self) -> Imbalance {
        let bytes = self.imbalance_of(
            &self.stored_surplus,
            &self.targets.stored,
            self.sizes().min_significant_stored(),
        );
        let traffic = self.imbalance_of(
            &self.served_surplus,
            &self.targets.served,
            self.sizes().min_significant_served(),
        );
        Imbalance {
            gap: bytes.gap + traffic.gap,
            is_significant: bytes.is_significant || traffic.is_significant,
        }
    }

    fn imbalance_of(
        &self,
        surpluses: &[i64],
        targets: &[i64],
        min_significant: Option<i64>,
    ) -> Imbalance {
        let Some(min_significant) = min_significant else {
            return Imbalance::default();
        };
        let (mut min_fullness, mut max_fullness) = (1.0_f64, 1.0_f64);
        let (mut min_surplus, mut max_surplus) = (0, 0);
        for &node in self.constraints.eligible_nodes() {
            if targets[node] > 0 {
                let fullness = 1.0 + surpluses[node] as f64 / targets[node] as f64;
                min_fullness = min_fullness.min(fullness);
                max_fullness = max_fullness.max(fullness);
                min_surplus = min_surplus.min(surpluses[node]);
                max_surplus = max_surplus.max(surpluses[node]);
            }
        }
        Imbalance {
            gap: max_fullness - min_fullness,
            is_significant: max_fullness > min_fullness * MAX_BALANCED_RATIO
                && max_surplus - min_surplus > min_significant,
        }
    }

    fn cost(&self, node: NodeIndex, delta: NodeDelta) -> i128 {
        let deviations = self.deviations(node, delta);
        deviations.iter().map(Deviation::cost).sum()
    }

    /// The two amounts to keep even: traffic and bytes when buckets count by load, or else
    /// primaries and backups.
    fn deviations(&self, node: NodeIndex, delta: NodeDelta) -> [Deviation; 2] {
        let stored = self.stored_surplus[node] + delta.stored;
        let served = self.served_surplus[node] + delta.served;
        let stored_target = self.targets.stored[node];
        let served_target = self.targets.served[node];
        let deviation = |surplus, target: i64| Deviation {
            surplus,
            tolerance: (target * TOLERANCE_PERCENT / 100).max(self.sizes().coarsest())
                + ROUNDING_MARGIN,
        };
        let bytes_or_backups = if self.sizes().is_by_load() {
            deviation(stored, stored_target)
        } else {
            deviation(stored - served, stored_target - served_target)
        };
        [deviation(served, served_target), bytes_or_backups]
    }

    fn pair_index(&self, a: NodeIndex, b: NodeIndex) -> usize {
        (a.min(b) * self.constraints.node_count() + a.max(b)) % MAX_PAIRS
    }

    /// A `sign` of -1 takes the bucket out of the totals.
    fn add_to_totals(&mut self, bucket: BucketIndex, sign: i32) {
        let sizes = self.sizes();
        let holders = &self.holders[bucket];
        if let Some(&primary) = holders.first() {
            self.served_surplus[primary] += i64::from(sign) * sizes.served(bucket);
        }
        for (position, &node) in holders.iter().enumerate() {
            self.stored_surplus[node] += i64::from(sign) * sizes.stored(bucket);
            for &other in &holders[..position] {
                let pair = self.pair_index(node, other);
                self.common_buckets[pair] += sign;
            }
        }
    }
}
