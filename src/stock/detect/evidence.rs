//! Whether a fit could be chance. Among thousands of placements, some will explain a few keys.

use std::collections::HashSet;

use super::sample::PoolSample;
use super::search::{Fit, ListChange};

/// A wrong placement gets this much evidence at most once in 16 million, and some thousands are
/// tried.
const MIN_BITS: f64 = 24.0;
/// Of the keys that chance would not explain, a fit must explain this share.
const MIN_STRENGTH: f64 = 0.5;
/// So that one leftover is no proof against a fit.
const MAX_STRENGTH: f64 = 0.98;

/// Compares two accounts of the sample: that the fit placed a share of the keys, and that it has
/// nothing to do with them. Each bit of evidence makes the first twice as likely.
pub fn is_beyond_chance(fit: &Fit, sample: &PoolSample) -> bool {
    // Keys that share a hash tag are placed together, and so count as one.
    let mut parts = HashSet::new();
    let keys = sample.keys.iter();
    let trials: Vec<(usize, bool)> = keys
        .filter(|found| parts.insert(fit.ring.hashed_part(&found.key)))
        .map(|found| (found.server, fit.server(&found.key, sample) == found.server))
        .collect();
    let chances = chances(fit, sample, &trials);

    let count = trials.len() as f64;
    let explained = trials.iter().filter(|(_, is_right)| *is_right).count() as f64 / count;
    let by_chance = trials.iter().map(|(on, _)| chances[*on]).sum::<f64>() / count;
    if by_chance >= 1.0 {
        return false;
    }
    let strength = ((explained - by_chance) / (1.0 - by_chance)).min(MAX_STRENGTH);
    let bits = trials.iter().map(|&(server, is_right)| {
        let if_placed = f64::from(is_right) / chances[server];
        (strength * if_placed + 1.0 - strength).log2()
    });
    strength >= MIN_STRENGTH && bits.sum::<f64>() >= MIN_BITS + bits_spent_on_order(fit)
}

/// For each server, how often a wrong placement would put one of its keys on it: its share of the
/// weight, or of the keys if that is more.
fn chances(fit: &Fit, sample: &PoolSample, trials: &[(usize, bool)]) -> Vec<f64> {
    let members = fit.ring.spec().servers();
    let total: f64 = members.iter().map(|member| f64::from(member.weight)).sum();
    let mut by_weight = vec![0.0; members.len()];
    for (member, &origin) in members.iter().zip(&fit.origins) {
        by_weight[sample.canonical[origin]] += f64::from(member.weight) / total;
    }
    let listing = sample
        .servers()
        .filter(|&each| sample.counts[each].is_some());
    let share_of_a_key = listing.map(|each| by_weight[each]).sum::<f64>() / trials.len() as f64;
    let mut by_keys = vec![0.0; members.len()];
    for (server, _) in trials {
        by_keys[*server] += share_of_a_key;
    }
    let both = by_weight.into_iter().zip(by_keys);
    both.map(|(weight, keys)| f64::max(weight, keys)).collect()
}

/// An order that was chosen to suit the keys is one of n! that could have been.
fn bits_spent_on_order(fit: &Fit) -> f64 {
    match fit.change {
        ListChange::None | ListChange::Respelled => 0.0,
        ListChange::Reordered | ListChange::Numbered => {
            let factors = 1..=fit.origins.len();
            factors.map(|factor| (factor as f64).log2()).sum()
        }
    }
}
