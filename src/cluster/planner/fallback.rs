//! Backups on nodes that the planner proper gives nothing to, for buckets that would otherwise lack them.

use std::collections::BTreeMap;

use super::{Holding, Node, Step};

/// Adds to `steps` so that each bucket that would be short of backups gets them on `candidates`, best first.
/// No primary changes.
pub fn add_fallback_backups(
    steps: &mut Vec<Step>,
    nodes: &[Node],
    holdings: &[Holding],
    backups: usize,
    candidates: &[usize],
) {
    if candidates.is_empty() {
        return;
    }
    let mut given = vec![0.0; nodes.len()];
    let mut fill = |primary: usize, chosen: &mut Vec<usize>| {
        while chosen.len() < backups {
            let holders = || std::iter::once(primary).chain(chosen.iter().copied());
            let cost = |node: usize| {
                let zone = &nodes[node].zone;
                let shares_zone =
                    zone.is_some() && holders().any(|holder| nodes[holder].zone == *zone);
                (shares_zone, given[node] / nodes[node].weight)
            };
            let free = candidates
                .iter()
                .copied()
                .filter(|node| holders().all(|holder| holder != *node));
            let Some(node) =
                free.reduce(|best, node| if cost(node) < cost(best) { node } else { best })
            else {
                return;
            };
            given[node] += 1.0;
            chosen.push(node);
        }
    };
    let mut unplanned: BTreeMap<_, _> = holdings
        .iter()
        .filter(|holding| !holding.busy)
        .map(|holding| (holding.bucket, holding))
        .collect();
    for step in steps.iter_mut() {
        match step {
            Step::Place {
                bucket,
                primary,
                backups,
            } => {
                unplanned.remove(bucket);
                fill(*primary, backups);
            }
            Step::Split(bucket) => _ = unplanned.remove(bucket),
        }
    }
    let repairs = unplanned.into_values().filter_map(|holding| {
        let mut chosen = holding.backups.clone();
        fill(holding.primary, &mut chosen);
        let is_repair = chosen.len() > holding.backups.len();
        is_repair.then_some(Step::Place {
            bucket: holding.bucket,
            primary: holding.primary,
            backups: chosen,
        })
    });
    steps.splice(0..0, repairs);
}
