//! Which buckets to split: those too coarse for the number of nodes, and those far over the rest.

use std::collections::BTreeMap;

use super::{Holding, Load, Node};
use crate::placement::Bucket;

/// The average node should have room for as many buckets as there are nodes, within these bounds.
const MIN_PER_NODE: usize = 4;
const MAX_PER_NODE: usize = 12;
/// A bucket is oversized at this many times the typical one, and at least one of the amounts below.
const FAR_LARGER: u64 = 4;
const MANY_BYTES: u64 = 64 << 20;
const MANY_REQUESTS: u64 = 2_000;

/// For each bucket, whether it is too large a part of one node's share, and can be split.
pub fn too_coarse(nodes: &[Node], holdings: &[Holding]) -> Vec<bool> {
    let count = nodes.iter().filter(|node| node.weight > 0.0).count();
    let needed = if count > 1 {
        count * count.clamp(MIN_PER_NODE, MAX_PER_NODE)
    } else {
        0
    };
    let coarse =
        |bucket: Bucket| (bucket.modulus() as usize) < needed && bucket.children().is_some();
    holdings
        .iter()
        .map(|holding| coarse(holding.bucket))
        .collect()
}

/// The buckets whose bytes or traffic are far over the rest, and that a split might divide.
pub fn oversized(holdings: &[Holding]) -> Vec<Bucket> {
    let mut buckets = outliers(holdings, |load| load.bytes, MANY_BYTES);
    buckets.extend(outliers(holdings, |load| load.traffic, MANY_REQUESTS));
    buckets.sort_unstable();
    buckets.dedup();
    buckets
}

fn outliers(holdings: &[Holding], amount: fn(Load) -> u64, many: u64) -> Vec<Bucket> {
    let mut measured: Vec<(u64, &Holding)> = holdings
        .iter()
        .filter_map(|holding| Some((amount(holding.load?), holding)))
        .collect();
    if measured.iter().all(|&(amount, _)| amount < many) {
        return Vec::new();
    }
    measured.sort_unstable_by_key(|&(amount, holding)| (amount, holding.bucket));
    // The bucket of the median key. The median bucket would shrink with each split, and cause more.
    let mut below = measured
        .iter()
        .map(|(_, holding)| holding.bucket.share())
        .sum::<f64>()
        / 2.0;
    let median = measured.iter().find(|(_, holding)| {
        below -= holding.bucket.share();
        below < 0.0
    });
    let limit = median
        .map_or(0, |(amount, _)| amount.saturating_mul(FAR_LARGER))
        .max(many);

    let coarsest = holdings
        .iter()
        .map(|holding| holding.bucket.modulus())
        .min()
        .unwrap_or(0);
    let parent = |bucket: Bucket| {
        bucket
            .lineage()
            .nth(1)
            .filter(|parent| parent.modulus() >= coarsest)
    };
    let mut families = BTreeMap::<Bucket, u128>::new();
    for &(amount, holding) in &measured {
        if let Some(parent) = parent(holding.bucket) {
            *families.entry(parent).or_default() += u128::from(amount);
        }
    }
    // Keys hash evenly, so a child that kept most of its parent's load holds one hot key or huge item.
    let indivisible = |amount: u64, bucket| {
        parent(bucket).is_some_and(|parent| u128::from(amount) * 2 > families[&parent])
    };
    (measured.into_iter())
        .filter(|&(amount, holding)| {
            amount >= limit && !holding.busy && !indivisible(amount, holding.bucket)
        })
        .map(|(_, holding)| holding.bucket)
        .filter(|bucket| bucket.children().is_some())
        .collect()
}
