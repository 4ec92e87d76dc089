//! A model cluster that carries out plans, and checks each one against the rules.

mod loads;
mod properties;
mod scenarios;

use std::collections::{BTreeMap, BTreeSet};

use super::{Holding, Load, PlanStep, PlannerNode, plan};
use crate::placement::Bucket;

#[derive(Clone)]
struct ModelCluster {
    nodes: Vec<PlannerNode>,
    holdings: Vec<Holding>,
    backups: usize,
}

fn node(weight: f64) -> PlannerNode {
    PlannerNode {
        weight,
        zone: None,
        cordoned: false,
    }
}

fn zoned(zone: usize) -> PlannerNode {
    PlannerNode {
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

impl ModelCluster {
    /// Everything is on the first node.
    fn founded(buckets: u32, backups: usize, nodes: Vec<PlannerNode>) -> Self {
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

    fn settled(buckets: u32, backups: usize, nodes: Vec<PlannerNode>) -> Self {
        let mut cluster = Self::founded(buckets, backups, nodes);
        cluster.settle();
        cluster
    }

    fn equal(buckets: u32, backups: usize, nodes: usize) -> Self {
        Self::settled(buckets, backups, vec![node(1.0); nodes])
    }

    fn plan(&self) -> Vec<PlanStep> {
        plan(&self.nodes, &self.holdings, self.backups)
    }

    /// Carries out steps, and returns the share of the key space that was copied.
    fn apply(&mut self, steps: &[PlanStep]) -> f64 {
        let buckets = self.holdings.iter().map(|holding| holding.bucket);
        let mut indexes: BTreeMap<Bucket, usize> = buckets.zip(0..).collect();
        let mut copied = 0.0;
        for step in steps {
            let (PlanStep::Place { bucket, .. } | PlanStep::Split(bucket)) = step;
            let index = indexes
                .remove(bucket)
                .expect("one step at most, for a bucket that exists");
            assert!(!self.holdings[index].busy, "{step:?} is for a busy bucket");
            let PlanStep::Place {
                primary, backups, ..
            } = step
            else {
                self.split(index);
                continue;
            };
            let before = self.holdings[index].clone();
            let after = Holding {
                primary: *primary,
                backups: backups.clone(),
                pinned: before.pinned && *primary == before.primary,
                ..before
            };
            self.assert_allowed(&before, &after);
            for holder in holders(&after) {
                if !holders(&before).contains(&holder) {
                    copied += bucket.share();
                }
            }
            self.holdings[index] = after;
        }
        copied
    }

    fn split(&mut self, index: usize) {
        let parent = self.holdings[index].clone();
        let load = parent.load.map(|load| Load {
            bytes: load.bytes / 16,
            traffic: load.traffic / 16,
        });
        let mut children = parent.bucket.children().unwrap().map(|bucket| Holding {
            bucket,
            load,
            ..parent.clone()
        });
        self.holdings[index] = children.next().unwrap();
        self.holdings.extend(children);
    }

    fn assert_allowed(&self, before: &Holding, after: &Holding) {
        let check =
            |is_kept: bool, breach: &str| assert!(is_kept, "{breach}: {before:?} to {after:?}");
        let is_cordoned = |node: usize| self.nodes[node].cordoned;
        let has_weight = |node: usize| self.nodes[node].weight > 0.0;
        let (old, new) = (holders(before), holders(after));
        check(old != new, "a step changes nothing");
        for (position, &node) in new.iter().enumerate() {
            check(!new[..position].contains(&node), "a holder is repeated");
            check(has_weight(node), "a holder has no weight");
            check(
                old.contains(&node) || !is_cordoned(node),
                "a cordoned node gets a copy",
            );
        }
        for &node in old.iter().filter(|&&node| has_weight(node)) {
            check(
                new.contains(&node) || !is_cordoned(node),
                "a cordoned node loses a copy",
            );
        }
        if after.primary != before.primary {
            check(!is_cordoned(after.primary), "a cordoned node is promoted");
            check(
                !before.pinned || !has_weight(before.primary),
                "a pinned primary moves",
            );
        }
    }

    /// Carries out whole plans. After one that splits nothing, there must be nothing left.
    fn settle(&mut self) -> f64 {
        let mut copied = 0.0;
        for _ in 0..8 {
            let steps = self.plan();
            let buckets = self.holdings.len();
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
                holding.busy = steps.iter().any(
                    |s| matches!(s, PlanStep::Place { bucket, .. } if *bucket == holding.bucket),
                );
            }
            let steps = self.plan();
            copied += self.apply(&steps[..window.min(steps.len())]);
            for holding in &mut self.holdings {
                holding.busy = false;
            }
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
            for &backup in &holding.backups {
                totals[1][backup] += amount(holding);
            }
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

    /// The nodes' counts of primaries are at most one apart, and so are their counts of backups.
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
