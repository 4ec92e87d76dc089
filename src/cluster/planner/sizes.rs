//! How much each bucket counts, in whole units so that sums are exact in any order.

use super::{Holding, Load};

/// About what all buckets add up to.
const WHOLE: i64 = 1 << 32;
/// Bytes on a node, and requests a second to it, that are too few to matter.
const FEW_BYTES: f64 = (4 << 20) as f64;
const FEW_REQUESTS: f64 = 200.0;
/// Idle buckets count for this part of those amounts, so that they still spread.
const IDLE: f64 = 0.05;

pub struct Measure {
    pub of: Vec<i64>,
    /// The least difference between nodes that matters; `None` when buckets count by share.
    pub matters: Option<i64>,
}

pub struct Sizes {
    /// What a bucket adds to each of its holders.
    pub stored: Measure,
    /// What a bucket adds to its primary.
    pub served: Measure,
    /// The size of the largest and the smallest bucket by share of the key space.
    pub coarsest: i64,
    pub finest: i64,
    /// An improvement no larger than this is not worth a step.
    pub noise: i64,
}

impl Sizes {
    /// `heaviest` is the largest node's fraction of the weight of all `nodes`.
    pub fn new(holdings: &[Holding], nodes: usize, heaviest: f64, copies: usize) -> Self {
        let moduli = || {
            holdings
                .iter()
                .map(|holding| i64::from(holding.bucket.modulus()))
        };
        let whole = WHOLE - WHOLE % moduli().max().unwrap_or(1);
        let shares: Vec<i64> = moduli().map(|modulus| whole / modulus).collect();
        let measure = |amount: fn(Load) -> u64, few: f64, room: f64| {
            let Some(amounts) = amounts(holdings, amount, few * nodes as f64) else {
                return Measure {
                    of: shares.clone(),
                    matters: None,
                };
            };
            let ceiling = ceiling(&amounts, room);
            let scale = whole as f64
                / amounts
                    .iter()
                    .map(|amount| amount.min(ceiling))
                    .sum::<f64>();
            let of = amounts
                .iter()
                .map(|amount| ((amount.min(ceiling) * scale) as i64).max(1))
                .collect();
            Measure {
                of,
                matters: Some((few * scale) as i64),
            }
        };
        let mut sizes = Self {
            stored: measure(|load| load.bytes, FEW_BYTES, heaviest * copies as f64),
            served: measure(|load| load.traffic, FEW_REQUESTS, heaviest),
            coarsest: shares.iter().copied().max().unwrap_or(0),
            finest: shares.iter().copied().min().unwrap_or(0),
            noise: 0,
        };
        if sizes.by_load() {
            sizes.noise = sizes.coarsest / 4;
        }
        sizes
    }

    pub fn by_load(&self) -> bool {
        self.stored.matters.is_some() || self.served.matters.is_some()
    }
}

/// Each bucket's amount, or `None` if they total under `few`. Unmeasured buckets count as average.
fn amounts(holdings: &[Holding], amount: fn(Load) -> u64, few: f64) -> Option<Vec<f64>> {
    let (mut total, mut share) = (0.0, 0.0);
    for holding in holdings {
        if let Some(load) = holding.load {
            total += amount(load) as f64;
            share += holding.bucket.share();
        }
    }
    let estimate = |holding: &Holding| {
        let own = holding.bucket.share();
        holding
            .load
            .map_or(own * total / share, |load| amount(load) as f64)
            + own * few * IDLE
    };
    (total >= few).then(|| holdings.iter().map(estimate).collect())
}

/// The most that a bucket may count for, so that none is over `room` of the total.
///
/// A bucket can do no more than fill a node. Counting the rest of it would set the other nodes a
/// target that they can never reach.
fn ceiling(amounts: &[f64], room: f64) -> f64 {
    let mut rest: f64 = amounts.iter().sum();
    if amounts.iter().all(|&amount| amount <= rest * room) {
        return f64::INFINITY;
    }
    let mut sorted = amounts.to_vec();
    sorted.sort_unstable_by(|a, b| b.total_cmp(a));
    for (capped, &amount) in sorted.iter().enumerate() {
        let ceiling = room * rest / (1.0 - capped as f64 * room);
        if amount <= ceiling {
            return ceiling;
        }
        rest -= amount;
    }
    f64::INFINITY
}
