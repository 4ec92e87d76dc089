//! Which buckets to split: those too coarse for the number of nodes, and those with far more load
//! than the rest.

use std::collections::BTreeMap;

use super::model::{Holding, Load, PlannerNode};
use crate::placement::Bucket;

/// The average node's share should be as many buckets as there are nodes, within these bounds.
const MIN_BUCKETS_PER_NODE: usize = 4;
const MAX_BUCKETS_PER_NODE: usize = 12;
/// A bucket is oversized at this many times the typical bucket, if it also has one of the amounts
/// below.
const OVERSIZE_RATIO: u64 = 4;
const MIN_OVERSIZED_BYTES: u64 = 64 << 20;
const MIN_OVERSIZED_TRAFFIC: u64 = 2_000;

/// For each bucket, whether it is too large a part of one node's share, and can be split.
pub fn too_coarse(nodes: &[PlannerNode], holdings: &[Holding]) -> Vec<bool> {
    let min_modulus = match nodes.iter().filter(|node| node.weight > 0.0).count() {
        0 | 1 => 0,
        count => count * count.clamp(MIN_BUCKETS_PER_NODE, MAX_BUCKETS_PER_NODE),
    };
    let is_too_coarse = |Holding { bucket, .. }: &Holding| {
        (bucket.modulus() as usize) < min_modulus && bucket.children().is_some()
    };
    holdings.iter().map(is_too_coarse).collect()
}

/// The buckets whose bytes or traffic are far over the rest, and that a split might divide.
pub fn oversized(holdings: &[Holding]) -> Vec<Bucket> {
    let mut buckets = outliers(holdings, |load| load.bytes, MIN_OVERSIZED_BYTES);
    buckets.extend(outliers(
        holdings,
        |load| load.traffic,
        MIN_OVERSIZED_TRAFFIC,
    ));
    buckets.sort_unstable();
    buckets.dedup();
    buckets
}

/// A bucket's bytes or traffic.
struct BucketAmount {
    bucket: Bucket,
    amount: u64,
    is_busy: bool,
}

fn outliers(holdings: &[Holding], amount: fn(Load) -> u64, min_amount: u64) -> Vec<Bucket> {
    let measure = |holding: &Holding| {
        Some(BucketAmount {
            bucket: holding.bucket,
            amount: amount(holding.load?),
            is_busy: holding.busy,
        })
    };
    let mut measured: Vec<BucketAmount> = holdings.iter().filter_map(measure).collect();
    if measured.iter().all(|each| each.amount < min_amount) {
        return Vec::new();
    }
    measured.sort_unstable_by_key(|each| (each.amount, each.bucket));
    let threshold = typical_amount(&measured)
        .saturating_mul(OVERSIZE_RATIO)
        .max(min_amount);
    let siblings = SiblingTotals::new(holdings, &measured);
    measured
        .iter()
        .filter(|each| each.amount >= threshold && !each.is_busy && !siblings.is_dominated_by(each))
        .map(|each| each.bucket)
        .filter(|bucket| bucket.children().is_some())
        .collect()
}

/// The amount of the bucket that holds the median key. The median bucket would shrink with each
/// split, and so cause more splits.
fn typical_amount(ascending: &[BucketAmount]) -> u64 {
    let total_share: f64 = ascending.iter().map(|each| each.bucket.share()).sum();
    let mut share_to_median = total_share / 2.0;
    for each in ascending {
        share_to_median -= each.bucket.share();
        if share_to_median < 0.0 {
            return each.amount;
        }
    }
    0
}

/// For each bucket that was split, the sum of its children's amounts.
struct SiblingTotals {
    /// The modulus of the coarsest bucket. No bucket with this modulus counts as the result of a
    /// split.
    min_modulus: u32,
    by_parent: BTreeMap<Bucket, u128>,
}

impl SiblingTotals {
    fn new(holdings: &[Holding], measured: &[BucketAmount]) -> Self {
        let moduli = holdings.iter().map(|holding| holding.bucket.modulus());
        let mut totals = Self {
            min_modulus: moduli.min().unwrap_or(0),
            by_parent: BTreeMap::new(),
        };
        for child in measured {
            if let Some(parent) = totals.parent(child.bucket) {
                *totals.by_parent.entry(parent).or_default() += u128::from(child.amount);
            }
        }
        totals
    }

    fn parent(&self, bucket: Bucket) -> Option<Bucket> {
        let parent = bucket.lineage().nth(1)?;
        (parent.modulus() >= self.min_modulus).then_some(parent)
    }

    /// Keys hash evenly, so a child that kept most of its parent's load holds one hot key or huge
    /// item, which no further split would divide.
    fn is_dominated_by(&self, child: &BucketAmount) -> bool {
        self.parent(child.bucket)
            .is_some_and(|parent| u128::from(child.amount) * 2 > self.by_parent[&parent])
    }
}
