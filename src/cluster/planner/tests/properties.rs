//! Seeded histories of change. A failure prints its seed.

use fastrand::Rng;

use super::*;

fn seeded(seeds: u64, test: fn(&mut Rng)) {
    for seed in 0..seeds {
        assert!(
            std::panic::catch_unwind(|| test(&mut Rng::with_seed(seed))).is_ok(),
            "seed {seed}"
        );
    }
}

fn split_one(cluster: &mut ModelCluster, rng: &mut Rng) {
    let bucket = cluster.holdings[rng.usize(..cluster.holdings.len())].bucket;
    if bucket.children().is_some() {
        cluster.apply(&[PlanStep::Split(bucket)]);
    }
}

#[test]
fn feasible_weights_are_met_with_few_copies_after_every_change() {
    seeded(60, |rng| {
        // Of 7 or more such nodes none has over a third of the weight, so three copies fit.
        let weighted = |rng: &mut Rng| node(1.0 + 2.0 * rng.f64());
        let nodes = (0..rng.usize(12..16)).map(|_| weighted(rng)).collect();
        let mut cluster = ModelCluster::settled(
            rng.choice([16, 256, 360, 1440]).unwrap(),
            rng.usize(..3),
            nodes,
        );
        for _ in 0..5 {
            let chosen = rng.usize(..cluster.nodes.len());
            match rng.u8(..5) {
                0 => cluster.nodes.push(weighted(rng)),
                1 => cluster.nodes[chosen] = weighted(rng),
                2 => cluster.nodes[chosen].weight = 0.0,
                3 => cluster.fail(chosen),
                _ => (0..8).for_each(|_| split_one(&mut cluster, rng)),
            }
            let held = |cluster: &ModelCluster| {
                (0..cluster.nodes.len())
                    .map(|node| cluster.held(node))
                    .collect::<Vec<_>>()
            };
            let before = held(&cluster);
            let copied = if rng.bool() {
                cluster.settle()
            } else {
                cluster.settle_by(rng.usize(16..200))
            };
            cluster.assert_safe();
            cluster.assert_balanced();
            let minimum: f64 = held(&cluster)
                .iter()
                .zip(before)
                .map(|(now, then)| (now - then).max(0.0))
                .sum();
            assert!(
                copied <= 1.1 * minimum + 2.0 / 256.0,
                "{copied} for {minimum}"
            );
        }
    });
}

#[test]
fn equal_zones_balance_to_within_one() {
    seeded(40, |rng| {
        let (zones, backups) = (rng.usize(2..6), rng.usize(..3));
        let mut cluster =
            ModelCluster::founded(rng.choice([256, 360]).unwrap(), backups, Vec::new());
        for _ in 0..4 {
            cluster.nodes.extend((0..zones).map(zoned));
            cluster.settle();
            cluster.assert_safe();
            cluster.assert_within_one();
        }
    });
}

#[test]
fn any_history_keeps_the_rules_and_settles() {
    seeded(80, |rng| {
        let zones = rng.usize(..5);
        let any = |rng: &mut Rng| PlannerNode {
            weight: rng.choice([0.0, 0.1, 1.0, 1.0, 1.0, 2.0, 100.0]).unwrap(),
            zone: (zones > 0 && rng.u8(..8) > 0).then(|| rng.usize(..zones).to_string()),
            cordoned: rng.u8(..6) == 0,
        };
        let buckets = rng.choice([1, 7, 16, 100, 256]).unwrap();
        let mut cluster = ModelCluster::founded(buckets, rng.usize(..3), vec![node(1.0)]);
        for _ in 0..8 {
            let chosen = rng.usize(..cluster.nodes.len());
            match rng.u8(..8) {
                0..3 => (0..rng.usize(1..4)).for_each(|_| cluster.nodes.push(any(rng))),
                3 => cluster.nodes[chosen] = any(rng),
                4 if cluster.nodes.len() > 1 => cluster.fail(chosen),
                5 => cluster
                    .holdings
                    .iter_mut()
                    .for_each(|holding| holding.pinned = rng.u8(..5) == 0),
                6 => cluster.holdings.iter_mut().for_each(|holding| {
                    let (bytes, traffic) =
                        ((1 << 30) / rng.u64(1..200), 100_000 / rng.u64(1..2000));
                    holding.load = (rng.u8(..20) > 0).then_some(Load { bytes, traffic });
                }),
                _ => split_one(&mut cluster, rng),
            }
            assert_eq!(cluster.plan(), cluster.plan());
            let _ = if rng.bool() {
                cluster.settle()
            } else {
                cluster.settle_by(rng.usize(16..100))
            };
        }
        cluster.nodes.push(node(1.0));
        for node in &mut cluster.nodes {
            node.cordoned = false;
        }
        cluster.settle();
        cluster.assert_safe();
    });
}

#[test]
fn a_thousand_nodes_balance_65536_buckets() {
    let mut cluster = ModelCluster::equal(65_536, 1, 1000);
    cluster.assert_within_one();
    cluster.nodes.push(node(1.0));
    assert!(cluster.settle() <= 1.1 * 2.0 / 1001.0);
    cluster.assert_within_one();
    let lost = cluster.held(17);
    cluster.fail(17);
    assert!(cluster.settle() <= 1.1 * lost);
    cluster.assert_safe();
    cluster.assert_within_one();
}

#[test]
fn a_thousand_weighted_nodes_in_zones_balance_two_backups() {
    let mut rng = Rng::with_seed(1);
    let nodes = (0..1000)
        .map(|index| PlannerNode {
            weight: 1.0 + 3.0 * rng.f64(),
            ..zoned(index % 5)
        })
        .collect();
    let cluster = ModelCluster::settled(65_536, 2, nodes);
    cluster.assert_safe();
    cluster.assert_balanced();
}
