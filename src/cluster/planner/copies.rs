//! Evens out what the nodes store. Copies move only from fuller nodes to emptier nodes.

use std::ops::Range;

use super::draft::{DraftPlacement, HolderLists};
use super::model::{BucketIndex, NodeIndex};
use super::ranking::{Ranking, tie_breaker};

/// How many copies that could move are compared, to spread a node's partners.
const MAX_CANDIDATES: usize = 8;
/// How many of its cheaper copies a node looks through before it considers costlier copies.
const SHORT_SCAN: usize = 64;
/// How many nodes may be unable to take any of a node's copies, in one zone and in all, before the
/// node gives up.
const MAX_REFUSALS_IN_ZONE: usize = 4;
const MAX_REFUSALS: usize = 24;

/// What moving a copy costs, cheapest first.
#[derive(Clone, Copy)]
enum MoveCost {
    /// The copy has only been planned, so moving it is free.
    NotYetCopied,
    /// The primary stays in place.
    Backup,
    Primary,
    /// The bucket's roles cannot be swapped later.
    BackupOfFixedPrimary,
}

/// One node's side of the moves.
#[derive(Clone, Default)]
struct Donor {
    /// The copies that the node may give up, by [`MoveCost`].
    offers: [Vec<BucketIndex>; 4],
    has_given: bool,
    /// The nodes that could take none of the offers in this pass. Asking again would scan all the
    /// offers again.
    refused_by: Vec<NodeIndex>,
}

impl Donor {
    /// `node` is this donor.
    fn offer(
        &mut self,
        draft: &DraftPlacement<'_>,
        baseline: &HolderLists,
        bucket: BucketIndex,
        node: NodeIndex,
    ) {
        let cost = if !baseline[bucket].contains(&node) {
            MoveCost::NotYetCopied
        } else if draft.constraints().has_fixed_primary(bucket) {
            MoveCost::BackupOfFixedPrimary
        } else if draft.holders(bucket)[0] == node {
            MoveCost::Primary
        } else {
            MoveCost::Backup
        };
        self.offers[cost as usize].push(bucket);
    }

    fn is_worth_asking(&self, draft: &DraftPlacement<'_>, to: NodeIndex) -> bool {
        let zone = |node| draft.constraints().zone(node);
        let refusals = self.refused_by.iter();
        let in_zone = refusals.filter(|&&node| zone(node) == zone(to)).count();
        in_zone < MAX_REFUSALS_IN_ZONE && !self.refused_by.contains(&to)
    }

    /// Removes and returns a cheap offer that `to` can take.
    fn take_offer(
        &mut self,
        draft: &DraftPlacement<'_>,
        from: NodeIndex,
        to: NodeIndex,
    ) -> Option<BucketIndex> {
        for (start, end) in [(0, SHORT_SCAN), (SHORT_SCAN, usize::MAX)] {
            for buckets in &mut self.offers {
                let scanned = start..end.min(buckets.len());
                if let Some(position) = choose_copy(draft, buckets, scanned, from, to) {
                    return Some(buckets.swap_remove(position));
                }
            }
        }
        self.refused_by.push(to);
        None
    }
}

/// Moves copies from the fullest node to the emptiest until no move brings two nodes closer.
pub fn balance(draft: &mut DraftPlacement<'_>, baseline: &HolderLists) {
    let constraints = draft.constraints();
    let mut donors = vec![Donor::default(); constraints.node_count()];
    for &bucket in constraints.shuffled_buckets() {
        for node in draft.movable_holders(bucket) {
            donors[node].offer(draft, baseline, bucket, node);
        }
    }
    while run_pass(draft, baseline, &mut donors) {}
}

/// Lets the fullest node give until it has no move left, then the next fullest, and so on. Returns
/// whether any gave.
fn run_pass(draft: &mut DraftPlacement<'_>, baseline: &HolderLists, donors: &mut [Donor]) -> bool {
    for donor in donors.iter_mut() {
        donor.refused_by.clear();
    }
    let nodes = draft.constraints().eligible_nodes();
    let mut ranking = Ranking::new(nodes, |node| draft.stored_surplus(node));
    let mut has_moved = false;
    while let Some(from) = ranking.highest() {
        let Some((bucket, to)) = take_move(draft, &ranking, donors, from) else {
            ranking.remove(from);
            continue;
        };
        draft.transfer(bucket, from, to);
        donors[from].has_given = true;
        donors[to].offer(draft, baseline, bucket, to);
        ranking.update(from, draft.stored_surplus(from));
        ranking.update(to, draft.stored_surplus(to));
        has_moved = true;
    }
    has_moved
}

/// Takes from a node's offers a copy that an emptier node can take, and returns the bucket and that
/// node.
fn take_move(
    draft: &DraftPlacement<'_>,
    ranking: &Ranking,
    donors: &mut [Donor],
    from: NodeIndex,
) -> Option<(BucketIndex, NodeIndex)> {
    for to in ranking.lowest_first() {
        let gap = draft.stored_surplus(from) - draft.stored_surplus(to);
        if gap <= draft.sizes().finest() || donors[from].refused_by.len() == MAX_REFUSALS {
            break;
        }
        // Refilling a node that gave a large bucket with small buckets would be two copies for very
        // little.
        let would_refill = donors[to].has_given && gap <= draft.sizes().coarsest();
        if !would_refill
            && donors[from].is_worth_asking(draft, to)
            && let Some(bucket) = donors[from].take_offer(draft, from, to)
        {
            return Some((bucket, to));
        }
    }
    None
}

/// The position in `buckets` of the copy to move. It prefers a copy that takes neither node past
/// its target, and then one that spreads both nodes' partners. `scanned` counts round the list from
/// a start that looks random.
fn choose_copy(
    draft: &DraftPlacement<'_>,
    buckets: &[BucketIndex],
    scanned: Range<usize>,
    from: NodeIndex,
    to: NodeIndex,
) -> Option<usize> {
    let sizes = draft.sizes();
    let surplus = draft.stored_surplus(from);
    let deficit = -draft.stored_surplus(to);
    let gap = surplus + deficit;
    let largest_fit = surplus.min(deficit).max(0) + sizes.finest();
    let start = tie_breaker(gap.cast_unsigned().wrapping_add(to as u64));
    let candidates = scanned
        .map(|offset| (start % buckets.len() + offset) % buckets.len())
        .filter(|&position| {
            let bucket = buckets[position];
            sizes.stored(bucket) < gap && draft.can_move(bucket, from, to)
        });
    let mut best = None;
    for position in candidates.take(MAX_CANDIDATES) {
        let bucket = buckets[position];
        let overshoots = sizes.stored(bucket) > largest_fit;
        let added_overlap = draft.overlap(bucket, to, from) - draft.overlap(bucket, from, from);
        let cost = (overshoots, added_overlap);
        if best.is_none_or(|(least, _)| cost < least) {
            best = Some((cost, position));
        }
    }
    best.map(|(_, position)| position)
}
