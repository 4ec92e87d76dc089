//! Nodes in order of a score that changes, and how the planner breaks ties.

use std::collections::BTreeSet;

use super::model::NodeIndex;

pub struct Ranking {
    order: BTreeSet<RankKey>,
    /// By node. `None` for a node that is not ranked.
    scores: Vec<Option<i64>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RankKey {
    score: i64,
    tie_breaker: usize,
    node: NodeIndex,
}

impl RankKey {
    fn new(node: NodeIndex, score: i64) -> Self {
        Self {
            score,
            tie_breaker: tie_breaker(score.cast_unsigned().wrapping_add(node as u64)),
            node,
        }
    }
}

impl Ranking {
    pub fn new(nodes: &[NodeIndex], score: impl Fn(NodeIndex) -> i64) -> Self {
        let mut ranking = Self {
            order: BTreeSet::new(),
            scores: vec![None; nodes.iter().max().map_or(0, |last| last + 1)],
        };
        for &node in nodes {
            ranking.insert(node, score(node));
        }
        ranking
    }

    pub fn lowest_first(&self) -> impl Iterator<Item = NodeIndex> {
        self.order.iter().map(|key| key.node)
    }

    pub fn highest(&self) -> Option<NodeIndex> {
        self.order.last().map(|key| key.node)
    }

    /// Has no effect on a node that is not ranked.
    pub fn update(&mut self, node: NodeIndex, score: i64) {
        if self.score(node).is_some_and(|old| old != score) {
            self.remove(node);
            self.insert(node, score);
        }
    }

    pub fn remove(&mut self, node: NodeIndex) {
        if let Some(score) = self.score(node) {
            self.order.remove(&RankKey::new(node, score));
            self.scores[node] = None;
        }
    }

    fn insert(&mut self, node: NodeIndex, score: i64) {
        self.order.insert(RankKey::new(node, score));
        self.scores[node] = Some(score);
    }

    fn score(&self, node: NodeIndex) -> Option<i64> {
        *self.scores.get(node)?
    }
}

/// A fixed function that looks random, so that regular input does not always pair the same nodes.
pub fn tie_breaker(value: u64) -> usize {
    const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
    let mixed = value.wrapping_add(1).wrapping_mul(GOLDEN_RATIO);
    ((mixed ^ (mixed >> 29)).wrapping_mul(GOLDEN_RATIO) >> 32) as usize
}
