//! What operators do, with buckets counted by share.

use super::*;

#[test]
fn ten_to_eleven_nodes_and_back_copies_near_the_minimum() {
    for (buckets, backups, window) in [
        (256, 0, 4),
        (256, 1, 4),
        (256, 2, 8),
        (256, 1, 999),
        (1440, 1, 32),
        (4096, 1, 256),
        (4096, 2, 9999),
    ] {
        let mut cluster = ModelCluster::equal(buckets, backups, 10);
        cluster.nodes.push(node(1.0));
        let copied = cluster.settle_by(window);
        cluster.assert_balanced();
        assert!(
            copied <= 1.1 * (backups + 1) as f64 / 11.0,
            "{buckets} {backups}: {copied}"
        );
        for leaving in [3, 10] {
            let mut cluster = cluster.clone();
            let minimum = cluster.held(leaving);
            cluster.nodes[leaving].weight = 0.0;
            let copied = cluster.settle_by(window);
            cluster.assert_safe();
            cluster.assert_balanced();
            assert!(
                copied <= 1.1 * minimum,
                "{buckets} {backups}: {}",
                copied / minimum
            );
        }
    }
}

#[test]
fn growing_and_shrinking_keeps_counts_within_one_and_splits_only_when_coarse() {
    for (buckets, backups) in [(16, 0), (16, 1), (16, 2), (256, 1), (256, 2), (1440, 1)] {
        let mut cluster = ModelCluster::equal(buckets, backups, 1);
        for count in 2..=20 {
            cluster.nodes.push(node(1.0));
            cluster.settle();
            cluster.assert_safe();
            cluster.assert_within_one();
            assert_eq!(
                cluster.holdings.len() as u32,
                if buckets == 16 && count > 4 {
                    256
                } else {
                    buckets
                }
            );
        }
        for leaving in 0..19 {
            cluster.nodes[leaving].weight = 0.0;
            cluster.settle();
            cluster.assert_safe();
            cluster.assert_within_one();
        }
    }
}

#[test]
fn a_joining_node_takes_primaries_whose_old_primary_stays_as_backup() {
    let mut cluster = ModelCluster::equal(256, 1, 4);
    let before = cluster.clone();
    cluster.nodes.push(node(1.0));
    cluster.settle();
    let taken: Vec<_> = before
        .holdings
        .iter()
        .zip(&cluster.holdings)
        .filter(|(_, new)| new.primary == 4)
        .collect();
    assert!(taken.len() >= 51);
    assert!(taken.iter().all(|(old, new)| new.backups == [old.primary]));
}

#[test]
fn a_failover_spreads_over_the_other_nodes() {
    let mut grown = ModelCluster::equal(1440, 1, 1);
    for _ in 1..10 {
        grown.nodes.push(node(1.0));
        grown.settle();
    }
    for cluster in [grown, ModelCluster::equal(1440, 1, 10)] {
        let mut inherited = BTreeMap::new();
        for holding in &cluster.holdings {
            *inherited
                .entry((holding.primary, holding.backups[0]))
                .or_insert(0) += 1;
        }
        // An even spread is 16 for each pair.
        assert_eq!(inherited.len(), 90);
        assert!(
            inherited.values().all(|&count| count <= 24),
            "{inherited:?}"
        );
    }
}

#[test]
fn a_cluster_within_tolerance_is_left_alone() {
    let mut cluster = ModelCluster::equal(4096, 1, 8);
    cluster.nodes[0].weight = 1.02;
    assert_eq!(cluster.plan(), []);
    cluster.nodes[0].weight = 1.05;
    assert!(cluster.settle() > 0.0);
    cluster.assert_balanced();
}

#[test]
fn an_operators_split_plans_nothing() {
    for (buckets, nodes) in [(16, 3), (16, 4), (256, 7), (256, 20), (1440, 11)] {
        let mut cluster = ModelCluster::equal(buckets, 1, nodes);
        cluster.apply(&[PlanStep::Split(cluster.holdings[5].bucket)]);
        assert_eq!(cluster.plan(), []);
    }
}

#[test]
fn primaries_handed_over_for_a_restart_come_back_without_copies() {
    for backups in [1, 2] {
        let mut cluster = ModelCluster::equal(256, backups, 7);
        for restarting in 0..7 {
            for holding in cluster
                .holdings
                .iter_mut()
                .filter(|holding| holding.primary == restarting)
            {
                std::mem::swap(&mut holding.primary, &mut holding.backups[0]);
            }
            cluster.nodes[restarting].cordoned = true;
            assert_eq!(cluster.settle(), 0.0);
            cluster.nodes[restarting].cordoned = false;
            assert_eq!(cluster.settle(), 0.0);
            cluster.assert_within_one();
        }
    }
}

#[test]
fn a_node_that_comes_back_empty_costs_only_what_it_lost() {
    for backups in [1, 2] {
        let mut cluster = ModelCluster::equal(256, backups, 7);
        let lost = cluster.held(2);
        cluster.fail(2);
        cluster.nodes.push(node(1.0));
        let copied = cluster.settle();
        cluster.assert_within_one();
        assert!(copied <= lost + 1e-9, "{}", copied / lost);
    }
}

#[test]
fn missing_backups_come_first_then_draining_then_balance() {
    let mut cluster = ModelCluster::equal(256, 1, 8);
    cluster.fail(0);
    cluster.nodes[0].weight = 0.0;
    cluster.nodes.extend(vec![node(1.0); 4]);
    let rank = |step: &PlanStep| {
        let PlanStep::Place { bucket, .. } = step else {
            panic!("{step:?}")
        };
        let holding = &cluster.holdings[bucket.value() as usize];
        if holding.backups.is_empty() {
            0
        } else {
            2 - usize::from(holders(holding).contains(&0))
        }
    };
    let mut ranks: Vec<usize> = cluster.plan().iter().map(rank).collect();
    ranks.dedup();
    assert_eq!(ranks, [0, 1, 2]);
}

#[test]
fn zones_outrank_balance() {
    let mut cluster = ModelCluster::equal(256, 1, 5);
    cluster.nodes = [0, 0, 0, 0, 1].map(zoned).into();
    cluster.settle();
    cluster.assert_safe();
    let [primaries, backups] = cluster.counts();
    assert_eq!(primaries[4] + backups[4], 256);
    assert!(
        spread(&primaries) <= 1 && spread(&backups[..4]) <= 1,
        "{primaries:?} {backups:?}"
    );
}

#[test]
fn weights_that_cannot_be_met_come_as_close_as_they_can() {
    let pair = ModelCluster::settled(256, 1, vec![node(1.0), node(3.0)]);
    assert_eq!(pair.counts(), [[64, 192], [192, 64]]);
    let giant = ModelCluster::settled(256, 1, [1.0, 1.0, 100.0, 1.0, 1.0].map(node).into());
    let [primaries, backups] = giant.counts();
    assert_eq!(giant.holdings.len(), 256);
    // Its target is every bucket, and the tolerance is one.
    assert!(
        primaries[2] + backups[2] >= 255,
        "{primaries:?} {backups:?}"
    );
    assert!((246..=247).contains(&primaries[2]), "{primaries:?}");
    for weights in [
        [1e-300, 1.0, 1e300],
        [f64::INFINITY, 1.0, 1.0],
        [f64::NAN, -1.0, 1.0],
    ] {
        ModelCluster::settled(256, 1, weights.map(node).into()).assert_safe();
    }
}

#[test]
fn a_pin_holds_until_its_node_drains() {
    let mut cluster = ModelCluster::founded(256, 1, vec![node(1.0); 4]);
    cluster.holdings[..100]
        .iter_mut()
        .for_each(|holding| holding.pinned = true);
    cluster.settle();
    assert_eq!(cluster.counts()[0], [100, 52, 52, 52]);
    cluster.nodes[0].weight = 0.0;
    cluster.settle();
    cluster.assert_safe();
    cluster.assert_within_one();
}

#[test]
fn nothing_is_planned_without_a_node_to_take_it() {
    assert_eq!(ModelCluster::founded(16, 1, vec![node(0.0); 2]).plan(), []);
    assert_eq!(
        ModelCluster::founded(
            16,
            1,
            vec![
                node(0.0),
                PlannerNode {
                    cordoned: true,
                    ..node(1.0)
                }
            ]
        )
        .plan(),
        []
    );
    assert_eq!(
        ModelCluster::founded(16, 1, vec![node(1.0), node(0.0)]).plan(),
        []
    );
    assert_eq!(plan(&[], &[], 1), []);
    assert_eq!(plan(&[node(1.0)], &[], 1), []);
}

#[test]
fn the_others_balance_what_a_cordoned_node_does_not_hold() {
    let mut cluster = ModelCluster::equal(256, 1, 4);
    cluster.nodes[0].cordoned = true;
    cluster.nodes.extend([
        node(1.0),
        PlannerNode {
            cordoned: true,
            ..node(1.0)
        },
    ]);
    cluster.settle();
    assert_eq!(cluster.counts(), [[64, 48, 48, 48, 48, 0]; 2]);
}
