//! Gives each bucket its number of copies, on nodes with weight, in as many zones as possible.

use std::cmp::Reverse;

use super::constraints::{Constraints, ZoneIndex};
use super::draft::DraftPlacement;
use super::model::{BucketIndex, NodeIndex};
use super::ranking::Ranking;

/// How many nodes are compared for a new copy.
const MAX_CANDIDATES: usize = 8;

/// Returns whether any bucket needed repair.
pub fn repair_all(draft: &mut DraftPlacement<'_>) -> bool {
    let constraints = draft.constraints();
    let mut broken = constraints.shuffled_buckets().to_vec();
    broken.retain(|&bucket| needs_repair(draft, bucket));
    // Largest first, so that the small buckets fill the gaps.
    broken.sort_by_key(|&bucket| Reverse(draft.sizes().stored(bucket)));
    let mut ranking = Ranking::new(constraints.eligible_nodes(), |node| {
        draft.stored_surplus(node)
    });
    for &bucket in &broken {
        drop_unwanted_copies(draft, bucket);
        add_missing_copies(draft, &ranking, bucket);
        choose_primary(draft, bucket);
        let old_holders = constraints.initial()[bucket].iter();
        for &node in old_holders.chain(draft.holders(bucket)) {
            ranking.update(node, draft.stored_surplus(node));
        }
    }
    !broken.is_empty()
}

fn needs_repair(draft: &DraftPlacement<'_>, bucket: BucketIndex) -> bool {
    let constraints = draft.constraints();
    let holders = draft.holders(bucket);
    !constraints.is_busy(bucket)
        && (holders.len() != constraints.wanted_copies(bucket)
            || holders.iter().any(|&node| constraints.is_draining(node))
            || holder_in_wrong_zone(draft, bucket).is_some())
}

/// A cordoned node may stay a bucket's primary, but not become it.
fn may_be_primary(constraints: &Constraints<'_>, bucket: BucketIndex, node: NodeIndex) -> bool {
    node == constraints.initial_primary(bucket) || !constraints.is_cordoned(node)
}

fn drop_copy(draft: &mut DraftPlacement<'_>, bucket: BucketIndex, node: NodeIndex) {
    draft.edit(bucket, |holders| holders.retain(|&other| other != node));
}

/// Drops the copies on draining nodes, and any beyond the wanted number.
fn drop_unwanted_copies(draft: &mut DraftPlacement<'_>, bucket: BucketIndex) {
    let constraints = draft.constraints();
    draft.edit(bucket, |holders| {
        holders.retain(|&node| !constraints.is_draining(node))
    });
    let mut holders = draft.holders(bucket).iter().copied();
    let possible_primary = holders.find(|&node| may_be_primary(constraints, bucket, node));
    let mut kept_copies = constraints.wanted_copies(bucket);
    if possible_primary.is_none() {
        // One of the copies must be a new one, on a node that may be the primary.
        kept_copies -= 1;
    }
    while draft.holders(bucket).len() > kept_copies {
        let holders = draft.holders(bucket);
        let droppable = holders
            .iter()
            .filter(|&&node| Some(node) != possible_primary);
        let least_useful = droppable.max_by_key(|&&node| {
            (
                !constraints.is_cordoned(node),
                shares_zone(constraints, holders, node),
                draft.stored_surplus(node),
            )
        });
        let Some(&node) = least_useful else { break };
        drop_copy(draft, bucket, node);
    }
}

/// Adds copies up to the wanted number, and replaces those that are in the wrong zone.
fn add_missing_copies(draft: &mut DraftPlacement<'_>, ranking: &Ranking, bucket: BucketIndex) {
    let wanted = draft.constraints().wanted_copies(bucket);
    loop {
        if draft.holders(bucket).len() < wanted {
            let Some(node) = choose_new_holder(draft, ranking, bucket) else {
                break;
            };
            draft.edit(bucket, |holders| holders.push(node));
        } else if let Some(node) = holder_in_wrong_zone(draft, bucket) {
            drop_copy(draft, bucket, node);
        } else {
            break;
        }
    }
}

/// Keeps the initial primary if it is still a holder, and otherwise promotes the holder that serves
/// least.
fn choose_primary(draft: &mut DraftPlacement<'_>, bucket: BucketIndex) {
    let constraints = draft.constraints();
    let holders = draft.holders(bucket);
    let best = (0..holders.len())
        .filter(|&position| may_be_primary(constraints, bucket, holders[position]))
        .min_by_key(|&position| {
            let node = holders[position];
            let mut surplus = draft.served_surplus(node);
            if position == 0 {
                // The totals already count the first holder as serving this bucket.
                surplus -= draft.sizes().served(bucket);
            }
            (node != constraints.initial_primary(bucket), surplus)
        });
    if let Some(position @ 1..) = best {
        draft.edit(bucket, |holders| holders.swap(0, position));
    }
}

/// Of the emptiest few nodes that stay within their targets, the node that has least in common with
/// the holders.
fn choose_new_holder(
    draft: &DraftPlacement<'_>,
    ranking: &Ranking,
    bucket: BucketIndex,
) -> Option<NodeIndex> {
    let constraints = draft.constraints();
    let holders = draft.holders(bucket);
    let needs_new_zone = lacks_a_zone(constraints, holders);
    let mut candidates = ranking.lowest_first().filter(|&node| {
        if needs_new_zone {
            !has_holder_in(constraints, holders, constraints.zone(node))
        } else {
            !holders.contains(&node)
        }
    });
    // The emptiest node is a candidate even if the copy takes it over its target.
    let emptiest = candidates.next()?;
    let within_target = candidates
        .take(MAX_CANDIDATES - 1)
        .take_while(|&node| draft.stored_surplus(node) + draft.sizes().stored(bucket) <= 0);
    std::iter::once(emptiest)
        .chain(within_target)
        .map(|node| (draft.overlap(bucket, node, node), node))
        .min_by(|(a, _), (b, _)| a.total_cmp(b))
        .map(|(_, node)| node)
}

/// A holder that shares its zone with another while some zone has no copy.
fn holder_in_wrong_zone(draft: &DraftPlacement<'_>, bucket: BucketIndex) -> Option<NodeIndex> {
    let constraints = draft.constraints();
    let holders = draft.holders(bucket);
    let fullest = draft
        .movable_holders(bucket)
        .filter(|&node| shares_zone(constraints, holders, node))
        .max_by_key(|&node| draft.stored_surplus(node))?;
    lacks_a_zone(constraints, holders).then_some(fullest)
}

fn shares_zone(constraints: &Constraints<'_>, holders: &[NodeIndex], node: NodeIndex) -> bool {
    holders
        .iter()
        .any(|&other| other != node && constraints.zone(other) == constraints.zone(node))
}

fn has_holder_in(constraints: &Constraints<'_>, holders: &[NodeIndex], zone: ZoneIndex) -> bool {
    holders.iter().any(|&node| constraints.zone(node) == zone)
}

fn lacks_a_zone(constraints: &Constraints<'_>, holders: &[NodeIndex]) -> bool {
    let mut zones = constraints.eligible_zones().iter();
    zones.any(|&zone| !has_holder_in(constraints, holders, zone))
}
