//! Packing by bytes and traffic, and the checks of live measurements for imbalance and oversized
//! buckets.

use fastrand::Rng;

use super::super::{is_imbalanced, oversized};
use super::*;

const MIB: u64 = 1 << 20;

impl ModelCluster {
    fn measure(&mut self, mut load: impl FnMut(&Holding) -> (u64, u64)) {
        for holding in &mut self.holdings {
            let (bytes, traffic) = load(holding);
            holding.load = Some(Load { bytes, traffic });
        }
    }

    fn is_imbalanced(&self) -> bool {
        is_imbalanced(&self.nodes, &self.holdings)
    }

    /// The busiest node's bytes over the idlest's, and the same for traffic.
    fn ratios(&self) -> [f64; 2] {
        let [primaries, backups] = self.totals(|holding| holding.load.unwrap().bytes as f64);
        let bytes = primaries.iter().zip(backups).map(|(a, b)| a + b).collect();
        let [traffic, _] = self.totals(|holding| holding.load.unwrap().traffic as f64);
        [bytes, traffic].map(|totals: Vec<f64>| {
            totals.iter().copied().fold(0.0, f64::max)
                / totals.iter().copied().fold(f64::MAX, f64::min)
        })
    }
}

#[test]
fn skewed_bytes_and_traffic_are_both_packed() {
    for seed in 0..30 {
        let mut rng = Rng::with_seed(seed);
        let mut cluster = ModelCluster::equal(256, rng.usize(..3), rng.usize(4..8));
        cluster.measure(|holding| {
            let skew = |node| if holding.primary == node { 4 } else { 1 };
            (rng.u64(MIB..20 * MIB) * skew(0), rng.u64(10..500) * skew(1))
        });
        assert!(cluster.is_imbalanced(), "seed {seed}");
        cluster.settle();
        assert!(
            cluster.ratios().iter().all(|&ratio| ratio < 1.08),
            "seed {seed}: {:?}",
            cluster.ratios()
        );
        assert!(!cluster.is_imbalanced(), "seed {seed}");
    }
}

#[test]
fn traffic_alone_is_evened_by_swapping_roles() {
    let mut cluster = ModelCluster::equal(256, 1, 4);
    cluster.measure(|holding| (10 * MIB, if holding.primary == 0 { 200 } else { 100 }));
    assert_eq!(cluster.settle(), 0.0);
    assert!(cluster.ratios()[1] < 1.07);
}

#[test]
fn small_amounts_and_small_gaps_are_not_imbalanced() {
    let mut cluster = ModelCluster::equal(256, 1, 4);
    assert!(!cluster.is_imbalanced());
    cluster.measure(|holding| {
        if holding.primary == 0 {
            (40_000, 4)
        } else {
            (0, 0)
        }
    });
    assert!(!cluster.is_imbalanced());
    assert_eq!(
        (cluster.plan(), oversized(&cluster.holdings)),
        (vec![], vec![])
    );
    for (traffic, expected) in [(115, false), (125, true)] {
        cluster.measure(|holding| (MIB, if holding.primary == 0 { traffic } else { 100 }));
        assert_eq!(cluster.is_imbalanced(), expected);
    }
}

#[test]
fn a_node_joining_a_cluster_measured_empty_gets_its_share() {
    let mut cluster = ModelCluster::equal(256, 1, 4);
    cluster.measure(|_| (0, 0));
    cluster.nodes.push(node(1.0));
    cluster.settle();
    cluster.assert_within_one();
}

#[test]
fn one_hot_key_or_huge_item_causes_one_split_and_one_packing_at_most() {
    for (backups, extra) in [0, 1, 2]
        .into_iter()
        .flat_map(|n| [(n, (0, 500_000)), (n, (4096 * MIB, 0))])
    {
        let mut rng = Rng::with_seed(7);
        let key = Bucket::new(65_536, 0x1234).unwrap();
        let mut cluster = ModelCluster::equal(256, backups, 6);
        let mut packings = 0;
        for minute in 0..60 {
            cluster.measure(|holding| {
                let mut noisy = |whole: u64| {
                    (whole as f64 * holding.bucket.share() * (0.9 + 0.2 * rng.f64())) as u64
                };
                let extra = if holding.bucket.covers(key) {
                    extra
                } else {
                    (0, 0)
                };
                (noisy(2048 * MIB) + extra.0, noisy(50_000) + extra.1)
            });
            let splits: Vec<PlanStep> = oversized(&cluster.holdings)
                .into_iter()
                .map(PlanStep::Split)
                .collect();
            assert_eq!(splits.len(), usize::from(minute == 0));
            if !splits.is_empty() {
                cluster.apply(&splits);
            } else if cluster.is_imbalanced() {
                packings += 1;
                cluster.settle();
            }
        }
        assert!(
            packings <= 1,
            "{backups} backups, {extra:?}: packed {packings} times"
        );
    }
}

#[test]
fn a_large_bucket_of_many_keys_is_split_until_it_fits() {
    let mut cluster = ModelCluster::equal(16, 1, 2);
    cluster.measure(|holding| {
        (
            if holding.bucket.value() == 3 {
                16_000 * MIB
            } else {
                100 * MIB
            },
            0,
        )
    });
    for expected in [1, 16, 0] {
        let splits: Vec<PlanStep> = oversized(&cluster.holdings)
            .into_iter()
            .map(PlanStep::Split)
            .collect();
        assert_eq!(splits.len(), expected);
        cluster.apply(&splits);
    }
}
