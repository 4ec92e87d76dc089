//! A model cluster that carries out plans, and checks each one against the rules.

mod loads;
mod properties;
mod scenarios;

use std::collections::{BTreeMap, BTreeSet};

use super::{Holding, Load, Node, Step, plan};
use crate::placement::Bucket;

#[derive(Clone)]
struct Cluster {
    nodes: Vec<Node>,
    holdings: Vec<Holding>,
    backups: usize,
}

fn node(weight: f64) -> Node {
    Node {
        weight,
        zone: None,
        resting: false,
    }
}

fn zoned(zone: usize) -> Node {
    Node {
        zone: Some(format!("zone-{zone}")),
        ..node(1.0)
    }
}

fn holders(holding: &Holding) -> Vec<usize> {
    [&[holding.primary], &holding.backups[..]].concat()
}

fn spread(counts: &[usize]) -> usize {
    counts.iter().max().unwrap() - counts.iter().min().unwrap()
}

impl Cluster {
    /// Everything is on the first node.
    fn founded(buckets: u32, backups: usize, nodes: Vec<Node>) -> Self {
        let holding = |bucket| Holding {
            bucket,
            primary: 0,
            backups: Vec::new(),
            pinned: false,
            busy: false,
            load: None,
        };
        Self {
            nodes,
            holdings: Bucket::all(buckets).map(holding).collect(),
            backups,
        }
    }

    fn settled(buckets: u32, backups: usize, nodes: Vec<Node>) -> Self {
        let mut cluster = Self::founded(buckets, backups, nodes);
        cluster.settle();
        cluster
    }

    fn equal(buckets: u32, backups: usize, nodes: usize) -> Self {
        Self::settled(buckets, backups, vec![node(1.0); nodes])
    }

    fn plan(&self) -> Vec<Step> {
        plan(&self.nodes, &self.holdings, self.backups)
    }

    /// Returns the share of the key space that was copied.
    fn apply(&mut self, steps: &[Step]) -> f64 {
        let mut places: BTreeMap<Bucket, usize> =
            self.holdings.iter().map(|h| h.bucket).zip(0..).collect();
        let mut copied = 0.0;
        for step in steps {
            let (Step::Place { bucket, .. } | Step::Split(bucket)) = step;
            let index = places
                .remove(bucket)
                .expect("one step at most, for a bucket that exists");
            let holding = &mut self.holdings[index];
            assert!(!holding.busy, "{step:?} is for a busy bucket");
            let Step::Place {
                primary, backups, ..
            } = step
            else {
                let load = holding.load.map(|load| Load {
                    bytes: load.bytes / 16,
                    traffic: load.traffic / 16,
                });
                let parent = holding.clone();
                let mut children = bucket.children().unwrap().map(|bucket| Holding {
                    bucket,
                    load,
                    ..parent.clone()
                });
                *holding = children.next().unwrap();
                self.holdings.extend(children);
                continue;
            };
            let before = holders(holding);
            (holding.primary, holding.backups) = (*primary, backups.clone());
            let after = holders(holding);
            assert_ne!(before, after, "{step:?} changes nothing");
            for (position, &holder) in after.iter().enumerate() {
                assert!(
                    !after[..position].contains(&holder) && self.nodes[holder].weight > 0.0,
                    "{step:?}"
                );
                if !before.contains(&holder) {
                    assert!(
                        !self.nodes[holder].resting,
                        "{step:?} copies to a resting node"
                    );
                    copied += bucket.share();
                }
            }
            for &holder in before
                .iter()
                .filter(|&&holder| self.nodes[holder].weight > 0.0)
            {
                assert!(
                    !self.nodes[holder].resting || after.contains(&holder),
                    "{step:?} robs a resting node"
                );
            }
            if *primary != before[0] {
                assert!(
                    !self.nodes[*primary].resting,
                    "{step:?} promotes a resting node"
                );
                assert!(
                    !holding.pinned || self.nodes[before[0]].weight == 0.0,
                    "{step:?} moves a pin"
                );
                holding.pinned = false;
            }
        }
        copied
    }

    /// Carries out whole plans. After one that splits nothing, there must be nothing left.
    fn settle(&mut self) -> f64 {
        let mut copied = 0.0;
        for _ in 0..8 {
            let (steps, buckets) = (self.plan(), self.holdings.len());
            if steps.is_empty() {
                return copied;
            }
            let splitting = super::splits::too_coarse(&self.nodes, &self.holdings).contains(&true);
            copied += self.apply(&steps);
            if !splitting && self.holdings.len() == buckets {
                assert_eq!(self.plan().len(), 0, "a second plan");
                return copied;
            }
        }
        panic!("the splits do not end");
    }

    /// Plans again after each `window` steps, and once more while they are still in progress.
    fn settle_by(&mut self, window: usize) -> f64 {
        let mut copied = 0.0;
        for _ in 0..1000 {
            let steps = self.plan();
            if steps.is_empty() {
                return copied;
            }
            let steps = &steps[..window.min(steps.len())];
            copied += self.apply(steps);
            for holding in &mut self.holdings {
                holding.busy = steps
                    .iter()
                    .any(|s| matches!(s, Step::Place { bucket, .. } if *bucket == holding.bucket));
            }
            let steps = self.plan();
            copied += self.apply(&steps[..window.min(steps.len())]);
            self.holdings
                .iter_mut()
                .for_each(|holding| holding.busy = false);
        }
        panic!("it does not converge");
    }

    /// Removes a node as a failover does. A bucket with no other copy restarts on the first node.
    fn fail(&mut self, lost: usize) {
        self.nodes.remove(lost);
        for holding in &mut self.holdings {
            holding.pinned &= holding.primary != lost;
            let mut left = holders(holding)
                .into_iter()
                .filter(|&n| n != lost)
                .map(|n| n - usize::from(n > lost));
            holding.primary = left.next().unwrap_or(0);
            holding.backups = left.collect();
        }
    }

    /// Each node's total over its primaries, and over its backups.
    fn totals(&self, amount: impl Fn(&Holding) -> f64) -> [Vec<f64>; 2] {
        let mut totals = [vec![0.0; self.nodes.len()], vec![0.0; self.nodes.len()]];
        for holding in &self.holdings {
            totals[0][holding.primary] += amount(holding);
            holding
                .backups
                .iter()
                .for_each(|&backup| totals[1][backup] += amount(holding));
        }
        totals
    }

    fn counts(&self) -> [Vec<usize>; 2] {
        self.totals(|_| 1.0)
            .map(|totals| totals.into_iter().map(|total| total as usize).collect())
    }

    fn held(&self, node: usize) -> f64 {
        self.totals(|holding| holding.bucket.share())
            .iter()
            .map(|totals| totals[node])
            .sum()
    }

    #[track_caller]
    fn assert_within_one(&self) {
        for mut counts in self.counts() {
            let mut nodes = self.nodes.iter();
            counts.retain(|_| nodes.next().unwrap().weight > 0.0);
            assert!(spread(&counts) <= 1, "{counts:?}");
        }
    }

    #[track_caller]
    fn assert_balanced(&self) {
        let weight: f64 = self.nodes.iter().map(|node| node.weight).sum();
        let bucket = self
            .holdings
            .iter()
            .map(|holding| holding.bucket.share())
            .fold(0.0, f64::max);
        for totals in self.totals(|holding| holding.bucket.share()) {
            let all: f64 = totals.iter().sum();
            for (node, total) in self.nodes.iter().zip(totals) {
                let fair = all * node.weight / weight;
                let off = (total - fair).abs();
                assert!(
                    off <= bucket.max(0.03 * fair) + 1e-8,
                    "{} buckets off {}",
                    off / bucket,
                    fair / bucket
                );
            }
        }
    }

    /// Every bucket has all its copies, on nodes with weight, in as many zones as there can be.
    #[track_caller]
    fn assert_safe(&self) {
        let zone = |node: usize| self.nodes[node].zone.as_deref().ok_or(node);
        let eligible: Vec<usize> = (0..self.nodes.len())
            .filter(|&node| self.nodes[node].weight > 0.0)
            .collect();
        let zones = eligible
            .iter()
            .map(|&node| zone(node))
            .collect::<BTreeSet<_>>()
            .len();
        for holding in &self.holdings {
            let holders = holders(holding);
            assert_eq!(
                holders.len(),
                eligible.len().min(self.backups + 1),
                "{holding:?}"
            );
            assert!(
                holders.iter().all(|&node| self.nodes[node].weight > 0.0),
                "{holding:?}"
            );
            let used = holders
                .iter()
                .map(|&node| zone(node))
                .collect::<BTreeSet<_>>()
                .len();
            assert_eq!(used, zones.min(holders.len()), "{holding:?}");
        }
    }
}
