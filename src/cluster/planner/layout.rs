//! A draft placement, with running totals of how far each node is from its targets.

use std::collections::BTreeSet;

use super::LOPSIDED_RATIO;
use super::goal::{Goal, scramble};
use super::sizes::Measure;

/// Past 2,048 nodes pairs share counters, which only blurs the choice of partners.
const MAX_PAIRS: usize = 1 << 22;
/// How much more being out of tolerance costs than being off target.
const PENALTY: i128 = 64;

#[derive(Clone)]
pub struct Layout<'a> {
    pub goal: &'a Goal<'a>,
    /// Each bucket's holders, primary first.
    pub holders: Vec<Vec<usize>>,
    /// How far each node is over its targets.
    pub stored: Vec<i64>,
    pub served: Vec<i64>,
    /// How many buckets each pair of nodes has in common.
    shared: Vec<i32>,
}

/// A change in what one node carries.
#[derive(Clone, Copy, Default)]
pub struct Shift {
    pub stored: i64,
    pub served: i64,
}

impl std::ops::Neg for Shift {
    type Output = Self;

    fn neg(self) -> Self {
        Self {
            stored: -self.stored,
            served: -self.served,
        }
    }
}

/// The distance from the idlest node to the busiest, as a fraction of a fair share.
#[derive(Default)]
pub struct Gap {
    pub width: f64,
    pub lopsided: bool,
}

impl<'a> Layout<'a> {
    pub fn new(goal: &'a Goal<'a>) -> Self {
        let mut layout = Self {
            goal,
            holders: goal.start.clone(),
            stored: goal.stored.iter().map(|target| -target).collect(),
            served: goal.served.iter().map(|target| -target).collect(),
            shared: vec![0; goal.weights.len().saturating_pow(2).min(MAX_PAIRS)],
        };
        for bucket in 0..goal.start.len() {
            layout.count(bucket, 1);
        }
        layout
    }

    pub fn changed(&self, bucket: usize, origin: &[Vec<usize>]) -> bool {
        let (now, before) = (&self.holders[bucket], &origin[bucket]);
        now.first() != before.first()
            || now.len() != before.len()
            || now.iter().any(|node| !before.contains(node))
    }

    /// The size of all the copies that `origin` lacks.
    pub fn copied(&self, origin: &[Vec<usize>]) -> i64 {
        let new = |bucket: usize| {
            self.holders[bucket]
                .iter()
                .filter(|node| !origin[bucket].contains(node))
                .count()
        };
        self.goal
            .sizes
            .stored
            .of
            .iter()
            .enumerate()
            .map(|(bucket, size)| size * new(bucket) as i64)
            .sum()
    }

    pub fn edit(&mut self, bucket: usize, change: impl FnOnce(&mut Vec<usize>)) {
        self.count(bucket, -1);
        change(&mut self.holders[bucket]);
        self.count(bucket, 1);
    }

    /// Gives `to` the role of `from`, and `from` whatever role `to` had.
    pub fn hand_over(&mut self, bucket: usize, from: usize, to: usize) {
        self.edit(bucket, |holders| {
            for holder in holders {
                if *holder == from {
                    *holder = to;
                } else if *holder == to {
                    *holder = from;
                }
            }
        });
    }

    /// Whether the copy on `from` can go to `to` and leave the bucket in as many zones.
    pub fn accepts(&self, bucket: usize, from: usize, to: usize) -> bool {
        let zones = &self.goal.zones;
        let (mut enters, mut leaves) = (true, true);
        for &holder in &self.holders[bucket] {
            if holder == to {
                return false;
            }
            if holder != from {
                enters &= zones[holder] != zones[to];
                leaves &= zones[holder] != zones[from];
            }
        }
        enters || !leaves
    }

    /// How much `node` already shares with the bucket's holders other than `except`, for their weights.
    pub fn familiarity(&self, bucket: usize, node: usize, except: usize) -> f64 {
        let weights = &self.goal.weights;
        let mut sum = 0.0;
        for &other in &self.holders[bucket] {
            if other != except {
                sum += f64::from(self.shared[self.pair(node, other)]) / weights[other];
            }
        }
        sum / weights[node]
    }

    /// How far out of tolerance the node would be after `shift`.
    pub fn excess(&self, node: usize, shift: Shift) -> i64 {
        let [(first, first_limit), (second, second_limit)] = self.errors(node, shift);
        (first.abs() - first_limit).max(0) + (second.abs() - second_limit).max(0)
    }

    pub fn total_excess(&self) -> i64 {
        self.goal
            .eligible
            .iter()
            .map(|&node| self.excess(node, Shift::default()))
            .sum()
    }

    /// How much nearer to their targets two nodes get if `shift` goes from one to the other.
    ///
    /// It is the fall in a convex cost, so steps that each have some relief cannot go round in a circle.
    pub fn relief(&self, from: usize, to: usize, shift: Shift) -> i128 {
        self.strain(from, Shift::default()) + self.strain(to, Shift::default())
            - self.strain(from, -shift)
            - self.strain(to, shift)
    }

    /// The gaps in bytes and in traffic.
    pub fn gaps(&self) -> [Gap; 2] {
        let goal = self.goal;
        [
            self.gap(&goal.sizes.stored, &self.stored, &goal.stored),
            self.gap(&goal.sizes.served, &self.served, &goal.served),
        ]
    }

    fn gap(&self, measure: &Measure, over: &[i64], targets: &[i64]) -> Gap {
        let Some(matters) = measure.matters else {
            return Gap::default();
        };
        let (mut low, mut high, mut least, mut most) = (1.0_f64, 1.0_f64, 0, 0);
        for &node in self.goal.eligible.iter().filter(|&&node| targets[node] > 0) {
            let fullness = 1.0 + over[node] as f64 / targets[node] as f64;
            (low, high) = (low.min(fullness), high.max(fullness));
            (least, most) = (least.min(over[node]), most.max(over[node]));
        }
        Gap {
            width: high - low,
            lopsided: high > low * LOPSIDED_RATIO && most - least > matters,
        }
    }

    fn strain(&self, node: usize, shift: Shift) -> i128 {
        let mut strain = 0;
        for (error, limit) in self.errors(node, shift) {
            let excess = (error.abs() - limit).max(0);
            strain += i128::from(error) * i128::from(error)
                + PENALTY * i128::from(excess) * i128::from(limit);
        }
        strain
    }

    /// The two things to keep even, each with its tolerance: primaries and backups, or traffic and bytes.
    fn errors(&self, node: usize, shift: Shift) -> [(i64, i64); 2] {
        let goal = self.goal;
        let (stored, served) = (
            self.stored[node] + shift.stored,
            self.served[node] + shift.served,
        );
        let second = if goal.sizes.by_load() {
            (stored, goal.tolerance(goal.stored[node]))
        } else {
            (
                stored - served,
                goal.tolerance(goal.stored[node] - goal.served[node]),
            )
        };
        [(served, goal.tolerance(goal.served[node])), second]
    }

    fn pair(&self, a: usize, b: usize) -> usize {
        (a.min(b) * self.stored.len() + a.max(b)) % MAX_PAIRS
    }

    fn count(&mut self, bucket: usize, sign: i32) {
        let (sizes, holders) = (&self.goal.sizes, &self.holders[bucket]);
        if let Some(&primary) = holders.first() {
            self.served[primary] += i64::from(sign) * sizes.served.of[bucket];
        }
        for (position, &node) in holders.iter().enumerate() {
            self.stored[node] += i64::from(sign) * sizes.stored.of[bucket];
            for &other in &holders[..position] {
                let pair = self.pair(node, other);
                self.shared[pair] += sign;
            }
        }
    }
}

/// The eligible nodes in order of a score that changes.
pub struct Ranking {
    order: BTreeSet<(i64, usize, usize)>,
    scores: Vec<i64>,
}

impl Ranking {
    pub fn new(goal: &Goal<'_>, score: impl Fn(usize) -> i64) -> Self {
        let scores: Vec<i64> = (0..goal.weights.len()).map(score).collect();
        Self {
            order: goal
                .eligible
                .iter()
                .map(|&node| Self::key(node, scores[node]))
                .collect(),
            scores,
        }
    }

    /// Lowest score first.
    pub fn nodes(&self) -> impl DoubleEndedIterator<Item = usize> {
        self.order.iter().map(|key| key.2)
    }

    pub fn highest(&self) -> Option<usize> {
        self.order.last().map(|key| key.2)
    }

    /// Has no effect on a node that is not ranked.
    pub fn update(&mut self, node: usize, score: i64) {
        if score != self.scores[node] && self.remove(node) {
            self.scores[node] = score;
            self.order.insert(Self::key(node, score));
        }
    }

    pub fn remove(&mut self, node: usize) -> bool {
        self.order.remove(&Self::key(node, self.scores[node]))
    }

    fn key(node: usize, score: i64) -> (i64, usize, usize) {
        (
            score,
            scramble(score.cast_unsigned().wrapping_add(node as u64)),
            node,
        )
    }
}
