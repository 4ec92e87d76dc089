//! The last resort, for primaries or traffic that no swap of roles can even out: one node's primary
//! is copied to another, which may hand back a backup or a quieter bucket to keep bytes even.

use std::cmp::Reverse;

use super::layout::{Layout, Ranking, Shift};

/// How many of the idlest nodes a busy one tries.
const PARTNERS: usize = 4;
/// How many of its buckets each side offers.
const SAMPLES: usize = 8;

pub fn even_out(layout: &mut Layout<'_>) {
    let goal = layout.goal;
    // Each node's movable copies, those that it serves most first. A copy is traded once at most.
    let mut held = vec![Vec::new(); goal.weights.len()];
    for &bucket in &goal.shuffled {
        for &node in layout.holders[bucket]
            .iter()
            .filter(|&&node| goal.movable(bucket, node))
        {
            held[node].push(bucket);
        }
    }
    for (node, buckets) in held.iter_mut().enumerate() {
        buckets.sort_by_cached_key(|&bucket| Reverse(burden(layout, bucket, node).served));
    }
    let mut ranking = Ranking::new(goal, |node| layout.served[node]);
    while let Some(from) = ranking.highest() {
        let mut partners = ranking.nodes().take_while(|&to| to != from).take(PARTNERS);
        let found = partners.find_map(|to| Some((to, best_trade(layout, &held, from, to)?)));
        drop(partners);
        let Some((to, (given, returned))) = found else {
            ranking.remove(from);
            continue;
        };
        layout.hand_over(held[from].remove(given), from, to);
        if let Some(returned) = returned {
            layout.hand_over(held[to].remove(returned), to, from);
        }
        ranking.update(from, layout.served[from]);
        ranking.update(to, layout.served[to]);
    }
}

fn burden(layout: &Layout<'_>, bucket: usize, node: usize) -> Shift {
    let sizes = &layout.goal.sizes;
    let served = if layout.holders[bucket][0] == node {
        sizes.served.of[bucket]
    } else {
        0
    };
    Shift {
        stored: sizes.stored.of[bucket],
        served,
    }
}

/// Positions in `held` of the bucket that `from` gives and of the one that it gets back.
fn best_trade(
    layout: &Layout<'_>,
    held: &[Vec<usize>],
    from: usize,
    to: usize,
) -> Option<(usize, Option<usize>)> {
    let excess = |shift: Shift| layout.excess(from, -shift) + layout.excess(to, shift);
    let before = excess(Shift::default());
    if before == 0 {
        return None;
    }
    let offers = |giver: usize, taker: usize| {
        let buckets = &held[giver];
        // The busiest few, which may be the whole cause, then an even sample of the rest.
        let rest = (SAMPLES / 2..buckets.len()).step_by(buckets.len() / SAMPLES + 1);
        ((0..buckets.len().min(SAMPLES / 2)).chain(rest))
            .filter(move |&position| layout.accepts(buckets[position], giver, taker))
            .map(move |position| (position, burden(layout, buckets[position], giver)))
    };
    let returns: Vec<_> = std::iter::once((None, Shift::default()))
        .chain(offers(to, from).map(|(position, shift)| (Some(position), shift)))
        .collect();
    let (mut best, mut most) = (None, 0);
    for (given, out) in offers(from, to).filter(|(_, shift)| shift.served > 0) {
        for &(returned, back) in &returns {
            let shift = Shift {
                stored: out.stored - back.stored,
                served: out.served - back.served,
            };
            if shift.served <= 0 || excess(shift) >= before {
                continue;
            }
            let relief = layout.relief(from, to, shift) / if returned.is_some() { 2 } else { 1 };
            if relief > most {
                (best, most) = (Some((given, returned)), relief);
            }
        }
    }
    best
}
