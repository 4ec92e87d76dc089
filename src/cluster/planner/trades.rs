//! The last resort, for primaries or traffic that no swap of roles can even out: one node's primary
//! is copied to another node, which may hand back a backup or a quieter bucket to keep bytes even.

use std::cmp::Reverse;

use super::draft::{DraftPlacement, NodeDelta};
use super::model::{BucketIndex, NodeIndex};
use super::ranking::Ranking;

/// How many of the idlest nodes a busy node tries to trade with.
const MAX_PARTNERS: usize = 4;
/// About how many of its buckets each side offers.
const SAMPLE_SIZE: usize = 8;

/// By node: the copies that it may trade, with those that it serves most first. A copy is traded
/// once at most.
type TradableCopies = [Vec<BucketIndex>];

/// The buckets are positions in the two nodes' tradable copies.
struct Trade {
    to: NodeIndex,
    given: usize,
    returned: Option<usize>,
}

pub fn balance(draft: &mut DraftPlacement<'_>) {
    let mut tradable = tradable_copies(draft);
    let nodes = draft.constraints().eligible_nodes();
    let mut ranking = Ranking::new(nodes, |node| draft.served_surplus(node));
    while let Some(from) = ranking.highest() {
        let trade = ranking
            .lowest_first()
            .take_while(|&to| to != from)
            .take(MAX_PARTNERS)
            .find_map(|to| best_trade(draft, &tradable, from, to));
        let Some(Trade {
            to,
            given,
            returned,
        }) = trade
        else {
            ranking.remove(from);
            continue;
        };
        draft.transfer(tradable[from].remove(given), from, to);
        if let Some(returned) = returned {
            draft.transfer(tradable[to].remove(returned), to, from);
        }
        ranking.update(from, draft.served_surplus(from));
        ranking.update(to, draft.served_surplus(to));
    }
}

fn tradable_copies(draft: &DraftPlacement<'_>) -> Vec<Vec<BucketIndex>> {
    let constraints = draft.constraints();
    let mut tradable = vec![Vec::new(); constraints.node_count()];
    for &bucket in constraints.shuffled_buckets() {
        for node in draft.movable_holders(bucket) {
            tradable[node].push(bucket);
        }
    }
    for (node, buckets) in tradable.iter_mut().enumerate() {
        buckets.sort_by_cached_key(|&bucket| Reverse(size_of_copy(draft, bucket, node).served));
    }
    tradable
}

/// What its copy of the bucket adds to `node`.
fn size_of_copy(draft: &DraftPlacement<'_>, bucket: BucketIndex, node: NodeIndex) -> NodeDelta {
    let sizes = draft.sizes();
    let is_primary = draft.holders(bucket)[0] == node;
    NodeDelta {
        stored: sizes.stored(bucket),
        served: if is_primary { sizes.served(bucket) } else { 0 },
    }
}

/// Some of the copies that can move from one node to the other, each as its position and its size.
fn sample_offers(
    draft: &DraftPlacement<'_>,
    tradable: &TradableCopies,
    from: NodeIndex,
    to: NodeIndex,
) -> impl Iterator<Item = (usize, NodeDelta)> {
    let buckets = &tradable[from];
    // The busiest few may be the whole cause of the imbalance. The rest are sampled evenly.
    let busiest = 0..buckets.len().min(SAMPLE_SIZE / 2);
    let rest = (SAMPLE_SIZE / 2..buckets.len()).step_by(buckets.len() / SAMPLE_SIZE + 1);
    busiest
        .chain(rest)
        .filter(move |&position| draft.can_move(buckets[position], from, to))
        .map(move |position| (position, size_of_copy(draft, buckets[position], from)))
}

/// Of the trades that lower the two nodes' excess, the trade that gains most for each copy that it
/// makes.
fn best_trade(
    draft: &DraftPlacement<'_>,
    tradable: &TradableCopies,
    from: NodeIndex,
    to: NodeIndex,
) -> Option<Trade> {
    let excess_after = |delta: NodeDelta| draft.excess(from, -delta) + draft.excess(to, delta);
    let excess = excess_after(NodeDelta::ZERO);
    if excess == 0 {
        return None;
    }
    let mut returns = vec![(None, NodeDelta::ZERO)];
    for (position, size) in sample_offers(draft, tradable, to, from) {
        returns.push((Some(position), size));
    }
    let primaries = sample_offers(draft, tradable, from, to).filter(|(_, size)| size.served > 0);
    let mut best = None;
    let mut best_gain = 0;
    for (given, given_size) in primaries {
        for &(returned, returned_size) in &returns {
            let delta = given_size - returned_size;
            if delta.served <= 0 || excess_after(delta) >= excess {
                continue;
            }
            let copies = if returned.is_some() { 2 } else { 1 };
            let gain = draft.gain(from, to, delta) / copies;
            if gain > best_gain {
                best_gain = gain;
                best = Some(Trade {
                    to,
                    given,
                    returned,
                });
            }
        }
    }
    best
}
