//! What a plan aims at and may not break: each node's targets, the zones, and what must stay put.

use std::collections::BTreeMap;

use super::sizes::Sizes;
use super::{Holding, Node};

const TOLERANCE_PERCENT: i64 = 3;
/// Targets are rounded to whole units; a node exactly one bucket off is still within tolerance.
const ROUNDING: i64 = 4;
/// Keeps the ratio of two weights within what a bisection can resolve.
const MIN_WEIGHT: f64 = 1e-9;

pub struct Goal<'a> {
    pub holdings: &'a [Holding],
    /// Each bucket's holders before the plan, primary first.
    pub start: Vec<Vec<usize>>,
    /// Every bucket, in a fixed order that is unrelated to who holds it.
    pub shuffled: Vec<usize>,
    /// Relative to the heaviest node.
    pub weights: Vec<f64>,
    pub resting: Vec<bool>,
    pub zones: Vec<usize>,
    /// The nodes that may be given copies and roles, and the zones that have one.
    pub eligible: Vec<usize>,
    pub open_zones: Vec<usize>,
    wanted_copies: usize,
    pub sizes: Sizes,
    /// Each node's targets.
    pub stored: Vec<i64>,
    pub served: Vec<i64>,
}

impl<'a> Goal<'a> {
    /// `None` when no node can be given anything.
    pub fn new(nodes: &[Node], holdings: &'a [Holding], backups: usize) -> Option<Self> {
        let weights = weights(nodes);
        let resting: Vec<bool> = nodes
            .iter()
            .map(|node| node.resting && node.weight > 0.0)
            .collect();
        let eligible: Vec<usize> = (0..nodes.len())
            .filter(|&node| weights[node] > 0.0 && !resting[node])
            .collect();
        let heaviest = eligible
            .iter()
            .map(|&node| weights[node])
            .reduce(f64::max)?;
        let total_weight: f64 = eligible.iter().map(|&node| weights[node]).sum();

        let mut named = BTreeMap::new();
        let zones: Vec<usize> = (nodes.iter().enumerate())
            .map(|(index, node)| {
                node.zone
                    .as_ref()
                    .map_or(index, |zone| *named.entry(zone).or_insert(index))
            })
            .collect();
        let mut open_zones: Vec<usize> = eligible.iter().map(|&node| zones[node]).collect();
        open_zones.sort_unstable();
        open_zones.dedup();

        let mut shuffled: Vec<usize> = (0..holdings.len()).collect();
        for index in 1..shuffled.len() {
            shuffled.swap(index, scramble(index as u64) % (index + 1));
        }
        let wanted_copies = backups.min(nodes.len()) + 1;
        let mut goal = Self {
            holdings,
            start: holdings
                .iter()
                .map(|holding| holders(holding, nodes.len()))
                .collect(),
            shuffled,
            sizes: Sizes::new(
                holdings,
                eligible.len(),
                heaviest / total_weight,
                wanted_copies,
            ),
            weights,
            resting,
            zones,
            eligible,
            open_zones,
            wanted_copies,
            stored: Vec::new(),
            served: Vec::new(),
        };
        goal.stored = goal.stored_targets();
        goal.served = goal.served_targets();
        Some(goal)
    }

    /// How many holders the bucket should have.
    pub fn copies(&self, bucket: usize) -> usize {
        self.wanted_copies
            .min(self.eligible.len() + self.resting_holders(bucket).count())
    }

    /// Whether the bucket must keep the primary that it started with.
    pub fn anchored(&self, bucket: usize) -> bool {
        let holding = &self.holdings[bucket];
        self.weights
            .get(holding.primary)
            .is_some_and(|&weight| weight > 0.0)
            && (holding.pinned || self.resting[holding.primary])
    }

    /// Whether `node` may be made to give up its copy.
    pub fn movable(&self, bucket: usize, node: usize) -> bool {
        let holding = &self.holdings[bucket];
        !(holding.busy || self.resting[node] || (node == holding.primary && self.anchored(bucket)))
    }

    /// How far a node may be from `target`.
    pub fn tolerance(&self, target: i64) -> i64 {
        (target * TOLERANCE_PERCENT / 100).max(self.sizes.coarsest) + ROUNDING
    }

    fn resting_holders(&self, bucket: usize) -> impl Iterator<Item = usize> {
        self.start[bucket]
            .iter()
            .copied()
            .filter(|&node| self.resting[node])
    }

    fn pinned_amounts(&self, sizes: &[i64]) -> Vec<f64> {
        let mut amounts = vec![0.0; self.weights.len()];
        for bucket in (0..sizes.len()).filter(|&bucket| self.anchored(bucket)) {
            amounts[self.holdings[bucket].primary] += sizes[bucket] as f64;
        }
        amounts
    }

    /// By weight, except that a node holds a bucket once at most, and a zone only its part of the copies.
    fn stored_targets(&self) -> Vec<i64> {
        let per_zone = (self.wanted_copies + 1)
            .saturating_sub(self.open_zones.len())
            .max(1);
        let (mut total, mut node_room, mut zone_room) = (0.0, 0.0, 0.0);
        let mut taken = vec![0.0; self.weights.len()];
        for (bucket, &size) in self.sizes.stored.of.iter().enumerate() {
            let resting: Vec<usize> = self
                .resting_holders(bucket)
                .map(|node| self.zones[node])
                .collect();
            let free = self.copies(bucket).saturating_sub(resting.len());
            let times = |count: usize| size as f64 * count as f64;
            total += times(free);
            node_room += times(free.min(1));
            zone_room += times(free.min(per_zone));
            for (position, &zone) in resting.iter().enumerate() {
                let earlier = resting[..position]
                    .iter()
                    .filter(|&&other| other == zone)
                    .count();
                if (1..=free).contains(&per_zone.saturating_sub(earlier)) {
                    taken[zone] += times(1);
                }
            }
        }

        let floors = self.pinned_amounts(&self.sizes.stored.of);
        let mut ceilings = vec![node_room; self.weights.len()];
        let mut by_zone = self.eligible.clone();
        by_zone.sort_by_key(|&node| self.zones[node]);
        for members in by_zone.chunk_by(|&a, &b| self.zones[a] == self.zones[b]) {
            let amounts = self.fill(
                members,
                zone_room - taken[self.zones[members[0]]],
                &floors,
                &ceilings,
            );
            for (&node, amount) in members.iter().zip(amounts) {
                ceilings[node] = amount;
            }
        }
        self.targets(total, &floors, &ceilings)
    }

    fn served_targets(&self) -> Vec<i64> {
        let sizes = &self.sizes.served.of;
        let kept = |bucket: usize| self.resting.get(self.holdings[bucket].primary) == Some(&true);
        let total = (0..sizes.len())
            .filter(|&bucket| !kept(bucket))
            .map(|bucket| sizes[bucket] as f64)
            .sum();
        let ceiling = |&stored: &i64| {
            if self.sizes.by_load() {
                total
            } else {
                stored as f64
            }
        };
        let ceilings: Vec<f64> = self.stored.iter().map(ceiling).collect();
        self.targets(total, &self.pinned_amounts(sizes), &ceilings)
    }

    fn targets(&self, total: f64, floors: &[f64], ceilings: &[f64]) -> Vec<i64> {
        let mut targets = vec![0; self.weights.len()];
        for (&node, amount) in
            self.eligible
                .iter()
                .zip(self.fill(&self.eligible, total, floors, ceilings))
        {
            targets[node] = amount.round() as i64;
        }
        targets
    }

    /// Shares `total` among `nodes` by weight, each between its floor and its ceiling.
    fn fill(&self, nodes: &[usize], total: f64, floors: &[f64], ceilings: &[f64]) -> Vec<f64> {
        let at = |level: f64| {
            nodes.iter().map(move |&node| {
                (level * self.weights[node])
                    .min(ceilings[node])
                    .max(floors[node])
            })
        };
        let (mut low, mut high) = (0.0, total / MIN_WEIGHT);
        for _ in 0..80 {
            let level = f64::midpoint(low, high);
            if at(level).sum::<f64>() < total {
                low = level;
            } else {
                high = level;
            }
        }
        at(high).collect()
    }
}

fn weights(nodes: &[Node]) -> Vec<f64> {
    let heaviest = nodes.iter().map(|node| node.weight).fold(0.0, f64::max);
    let relative = |weight: f64| {
        if weight >= heaviest {
            1.0
        } else {
            (weight / heaviest).max(MIN_WEIGHT)
        }
    };
    nodes
        .iter()
        .map(|node| {
            if node.weight > 0.0 {
                relative(node.weight)
            } else {
                0.0
            }
        })
        .collect()
}

/// Primary first. An index that is repeated or names no node is a lost copy.
fn holders(holding: &Holding, nodes: usize) -> Vec<usize> {
    let mut holders = Vec::with_capacity(holding.backups.len() + 1);
    for &node in std::iter::once(&holding.primary).chain(&holding.backups) {
        if node < nodes && !holders.contains(&node) {
            holders.push(node);
        }
    }
    holders
}

/// A fixed function that looks random. It breaks ties, so that regular input does not pair the same nodes.
pub fn scramble(value: u64) -> usize {
    const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
    let mixed = value.wrapping_add(1).wrapping_mul(GOLDEN_RATIO);
    ((mixed ^ (mixed >> 29)).wrapping_mul(GOLDEN_RATIO) >> 32) as usize
}
