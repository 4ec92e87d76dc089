//! How much each bucket counts: by its measured load, or else by its share of the key space. Sizes
//! are in whole units, so that sums are exact in any order.

use super::model::{BucketIndex, Holding, Load};

/// About what all buckets add up to.
const TOTAL_UNITS: i64 = 1 << 32;
/// Fewer bytes than this on a node, and fewer requests a second to it, do not matter.
const MIN_SIGNIFICANT_BYTES: f64 = (4 << 20) as f64;
const MIN_SIGNIFICANT_TRAFFIC: f64 = 200.0;
/// All buckets together count for this part of those amounts besides their loads, so that idle
/// buckets still spread.
const IDLE_FRACTION: f64 = 0.05;

pub struct Sizes {
    stored: Dimension,
    served: Dimension,
    coarsest: i64,
    finest: i64,
}

/// The buckets' sizes in what is stored, or in what is served.
struct Dimension {
    by_bucket: Vec<i64>,
    /// The least difference between nodes that matters. `None` when buckets count by share.
    min_significant: Option<i64>,
}

impl Sizes {
    /// `largest_share` is the heaviest node's fraction of the weight of all `node_count` nodes.
    pub fn new(holdings: &[Holding], node_count: usize, largest_share: f64, copies: usize) -> Self {
        let moduli = holdings
            .iter()
            .map(|holding| i64::from(holding.bucket.modulus()));
        // A multiple of every modulus, so that a bucket is exactly as large as its children
        // together.
        let total = TOTAL_UNITS - TOTAL_UNITS % moduli.clone().max().unwrap_or(1);
        let shares: Vec<i64> = moduli.map(|modulus| total / modulus).collect();
        let dimension =
            |amount: fn(Load) -> u64, min_significant: f64, max_fraction: f64| match estimate(
                holdings,
                amount,
                min_significant * node_count as f64,
            ) {
                Some(amounts) => Dimension::by_load(&amounts, total, min_significant, max_fraction),
                None => Dimension {
                    by_bucket: shares.clone(),
                    min_significant: None,
                },
            };
        Self {
            stored: dimension(
                |load| load.bytes,
                MIN_SIGNIFICANT_BYTES,
                largest_share * copies as f64,
            ),
            served: dimension(|load| load.traffic, MIN_SIGNIFICANT_TRAFFIC, largest_share),
            coarsest: shares.iter().copied().max().unwrap_or(0),
            finest: shares.iter().copied().min().unwrap_or(0),
        }
    }

    /// What the bucket adds to each of its holders.
    pub fn stored(&self, bucket: BucketIndex) -> i64 {
        self.stored.by_bucket[bucket]
    }

    /// What the bucket adds to its primary.
    pub fn served(&self, bucket: BucketIndex) -> i64 {
        self.served.by_bucket[bucket]
    }

    pub fn min_significant_stored(&self) -> Option<i64> {
        self.stored.min_significant
    }

    pub fn min_significant_served(&self) -> Option<i64> {
        self.served.min_significant
    }

    /// The size of the largest bucket by share of the key space.
    pub fn coarsest(&self) -> i64 {
        self.coarsest
    }

    /// The size of the smallest bucket by share of the key space.
    pub fn finest(&self) -> i64 {
        self.finest
    }

    pub fn is_by_load(&self) -> bool {
        self.stored.min_significant.is_some() || self.served.min_significant.is_some()
    }

    /// An improvement no larger than this is not worth a step.
    pub fn noise(&self) -> i64 {
        if self.is_by_load() {
            self.coarsest / 4
        } else {
            0
        }
    }
}

impl Dimension {
    /// Scales `amounts` to add up to about `total`, with none over `max_fraction` of that.
    fn by_load(amounts: &[f64], total: i64, min_significant: f64, max_fraction: f64) -> Self {
        let cap = cap(amounts, max_fraction);
        let capped = amounts.iter().map(|amount| amount.min(cap));
        let scale = total as f64 / capped.clone().sum::<f64>();
        Self {
            by_bucket: capped
                .map(|amount| ((amount * scale) as i64).max(1))
                .collect(),
            min_significant: Some((min_significant * scale) as i64),
        }
    }
}

/// Each bucket's amount, or `None` if the measurements add up to under `min_total`. A bucket
/// without a measurement counts as average for its share.
fn estimate(holdings: &[Holding], amount: fn(Load) -> u64, min_total: f64) -> Option<Vec<f64>> {
    let mut measured_total = 0.0;
    let mut measured_share = 0.0;
    for holding in holdings {
        if let Some(load) = holding.load {
            measured_total += amount(load) as f64;
            measured_share += holding.bucket.share();
        }
    }
    if measured_total < min_total {
        return None;
    }
    let estimate_one = |holding: &Holding| {
        let share = holding.bucket.share();
        let load = match holding.load {
            Some(load) => amount(load) as f64,
            None => share * measured_total / measured_share,
        };
        load + share * min_total * IDLE_FRACTION
    };
    Some(holdings.iter().map(estimate_one).collect())
}

/// The most that a bucket may count for, so that none is over `max_fraction` of the capped total.
///
/// A bucket can do no more than fill a node. Counting the rest of it would set the other nodes a
/// target that they can never reach.
fn cap(amounts: &[f64], max_fraction: f64) -> f64 {
    let mut uncapped_total: f64 = amounts.iter().sum();
    if amounts
        .iter()
        .all(|&amount| amount <= uncapped_total * max_fraction)
    {
        return f64::INFINITY;
    }
    let mut largest_first = amounts.to_vec();
    largest_first.sort_unstable_by(|a, b| b.total_cmp(a));
    for (capped_count, &amount) in largest_first.iter().enumerate() {
        // This solves cap = max_fraction * (uncapped_total + capped_count * cap).
        let cap = max_fraction * uncapped_total / (1.0 - capped_count as f64 * max_fraction);
        if amount <= cap {
            return cap;
        }
        uncapped_total -= amount;
    }
    f64::INFINITY
}
