//! Backups on nodes that a plan gives nothing to, for buckets that would otherwise lack them.

use std::collections::BTreeMap;

use super::model::{Holding, NodeIndex, PlanStep, PlannerNode};

/// Adds to `steps` so that each bucket that would be short of backups gets them on `candidates`,
/// which are listed best first. No primary changes.
pub fn add_fallback_backups(
    steps: &mut Vec<PlanStep>,
    nodes: &[PlannerNode],
    holdings: &[Holding],
    backups: usize,
    candidates: &[NodeIndex],
) {
    if candidates.is_empty() {
        return;
    }
    let mut fallbacks = FallbackNodes {
        nodes,
        candidates,
        wanted_backups: backups,
        copies_given: vec![0.0; nodes.len()],
    };
    let mut without_step: BTreeMap<_, _> = holdings
        .iter()
        .filter(|holding| !holding.busy)
        .map(|holding| (holding.bucket, holding))
        .collect();
    for step in steps.iter_mut() {
        let (PlanStep::Place { bucket, .. } | PlanStep::Split(bucket)) = step;
        without_step.remove(bucket);
        if let PlanStep::Place {
            primary, backups, ..
        } = step
        {
            fallbacks.add_backups(*primary, backups);
        }
    }
    let mut repairs = Vec::new();
    for holding in without_step.into_values() {
        let mut backups = holding.backups.clone();
        fallbacks.add_backups(holding.primary, &mut backups);
        if backups.len() > holding.backups.len() {
            repairs.push(PlanStep::Place {
                bucket: holding.bucket,
                primary: holding.primary,
                backups,
            });
        }
    }
    // Missing backups are the most urgent.
    steps.splice(0..0, repairs);
}

struct FallbackNodes<'a> {
    nodes: &'a [PlannerNode],
    candidates: &'a [NodeIndex],
    wanted_backups: usize,
    /// By node.
    copies_given: Vec<f64>,
}

impl FallbackNodes<'_> {
    fn add_backups(&mut self, primary: NodeIndex, backups: &mut Vec<NodeIndex>) {
        while backups.len() < self.wanted_backups
            && let Some(node) = self.best_new_holder(primary, backups)
        {
            self.copies_given[node] += 1.0;
            backups.push(node);
        }
    }

    /// Prefers a zone that has no copy, then the node that has been given least for its weight,
    /// then the first listed.
    fn best_new_holder(&self, primary: NodeIndex, backups: &[NodeIndex]) -> Option<NodeIndex> {
        let holders = || backups.iter().copied().chain([primary]);
        let cost = |node: NodeIndex| {
            let PlannerNode { zone, weight, .. } = &self.nodes[node];
            let shares_zone =
                zone.is_some() && holders().any(|holder| self.nodes[holder].zone == *zone);
            (shares_zone, self.copies_given[node] / weight)
        };
        self.candidates
            .iter()
            .copied()
            .filter(|&node| holders().all(|holder| holder != node))
            .reduce(|best, node| if cost(node) < cost(best) { node } else { best })
    }
}
