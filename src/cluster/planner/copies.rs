//! Decides which nodes hold each bucket. Copies go only from fuller nodes to emptier ones.

use std::cmp::Reverse;

use super::goal::{Goal, scramble};
use super::layout::{Layout, Ranking};

/// How many candidates are compared to spread a node's partners.
const CHOICES: usize = 8;
/// How many of its cheaper copies a node looks through before it offers a dearer one.
const GLANCE: usize = 64;
/// How many nodes may refuse all of a node's copies, in one zone and in all, before it gives up.
const ZONE_REFUSALS: usize = 4;
const REFUSALS: usize = 24;

/// Gives each bucket its number of copies, on nodes with weight, in as many zones as possible.
/// Returns whether any needed it.
pub fn repair(layout: &mut Layout<'_>) -> bool {
    let goal = layout.goal;
    let mut broken: Vec<usize> = (goal.shuffled.iter().copied())
        .filter(|&bucket| {
            let holders = &layout.holders[bucket];
            !goal.holdings[bucket].busy
                && (holders.len() != goal.copies(bucket)
                    || holders.iter().any(|&node| goal.weights[node] == 0.0)
                    || misplaced(layout, bucket).is_some())
        })
        .collect();
    broken.sort_by_key(|&bucket| Reverse(goal.sizes.stored.of[bucket]));
    let mut ranking = Ranking::new(goal, |node| layout.stored[node]);
    for &bucket in &broken {
        mend(layout, &ranking, bucket);
        for &node in goal.start[bucket].iter().chain(&layout.holders[bucket]) {
            ranking.update(node, layout.stored[node]);
        }
    }
    !broken.is_empty()
}

fn mend(layout: &mut Layout<'_>, ranking: &Ranking, bucket: usize) {
    let goal = layout.goal;
    let (copies, primary) = (goal.copies(bucket), goal.holdings[bucket].primary);
    let release = |layout: &mut Layout<'_>, node| {
        layout.edit(bucket, |holders| holders.retain(|&other| other != node))
    };
    let can_lead = |node: usize| node == primary || !goal.resting[node];

    layout.edit(bucket, |holders| {
        holders.retain(|&node| goal.weights[node] > 0.0)
    });
    let room = copies - usize::from(!layout.holders[bucket].iter().any(|&node| can_lead(node)));
    while layout.holders[bucket].len() > room {
        let holders = &layout.holders[bucket];
        let leader = holders.iter().copied().find(|&node| can_lead(node));
        let spare =
            (holders.iter().copied().filter(|&node| Some(node) != leader)).max_by_key(|&node| {
                (
                    !goal.resting[node],
                    doubled(goal, holders, node),
                    layout.stored[node],
                )
            });
        let Some(spare) = spare else { break };
        release(layout, spare);
    }
    loop {
        if layout.holders[bucket].len() < copies {
            let Some(node) = recruit(layout, ranking, bucket) else {
                break;
            };
            layout.edit(bucket, |holders| holders.push(node));
        } else if let Some(node) = misplaced(layout, bucket) {
            release(layout, node);
        } else {
            break;
        }
    }
    let holders = &layout.holders[bucket];
    let heir = (0..holders.len())
        .filter(|&position| can_lead(holders[position]))
        .min_by_key(|&position| {
            let counted = if position == 0 {
                goal.sizes.served.of[bucket]
            } else {
                0
            };
            (
                holders[position] != primary,
                layout.served[holders[position]] - counted,
            )
        });
    if let Some(heir @ 1..) = heir {
        layout.edit(bucket, |holders| holders.swap(0, heir));
    }
}

fn doubled(goal: &Goal<'_>, holders: &[usize], node: usize) -> bool {
    holders
        .iter()
        .any(|&other| other != node && goal.zones[other] == goal.zones[node])
}

fn in_zone(goal: &Goal<'_>, holders: &[usize], zone: usize) -> bool {
    holders.iter().any(|&holder| goal.zones[holder] == zone)
}

fn lacks_a_zone(goal: &Goal<'_>, holders: &[usize]) -> bool {
    goal.open_zones
        .iter()
        .any(|&zone| !in_zone(goal, holders, zone))
}

/// A holder that shares its zone with another while some zone has no copy.
fn misplaced(layout: &Layout<'_>, bucket: usize) -> Option<usize> {
    let (goal, holders) = (layout.goal, &layout.holders[bucket]);
    (holders.iter().copied())
        .filter(|&node| doubled(goal, holders, node) && goal.movable(bucket, node))
        .max_by_key(|&node| layout.stored[node])
        .filter(|_| lacks_a_zone(goal, holders))
}

/// A node for a new copy: of the emptiest few that have room, the one that knows the holders least.
fn recruit(layout: &Layout<'_>, ranking: &Ranking, bucket: usize) -> Option<usize> {
    let (goal, holders) = (layout.goal, &layout.holders[bucket]);
    let new_zone = lacks_a_zone(goal, holders);
    let mut candidates = ranking.nodes().filter(|&node| {
        if new_zone {
            !in_zone(goal, holders, goal.zones[node])
        } else {
            !holders.contains(&node)
        }
    });
    let emptiest = candidates.next()?;
    let roomy = candidates
        .take(CHOICES - 1)
        .take_while(|&node| layout.stored[node] + goal.sizes.stored.of[bucket] <= 0);
    (std::iter::once(emptiest).chain(roomy))
        .map(|node| (layout.familiarity(bucket, node, node), node))
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, node)| node)
}

/// The copies that a node may give up, best first: those it was only just assigned, which move for
/// free; backups, which leave the primary in place; primaries; and those whose role cannot change.
type Offers = [Vec<usize>; 4];

fn offer(
    layout: &Layout<'_>,
    origin: &[Vec<usize>],
    offers: &mut Offers,
    bucket: usize,
    node: usize,
) {
    let kind = if !origin[bucket].contains(&node) {
        0
    } else if layout.goal.anchored(bucket) {
        3
    } else {
        1 + usize::from(layout.holders[bucket][0] == node)
    };
    offers[kind].push(bucket);
}

/// One node's side of the moves.
#[derive(Clone, Default)]
struct Giver {
    offers: Offers,
    gave: bool,
    /// The nodes that accepted none of its offers in this sweep. Asking again would scan them all again.
    refused: Vec<usize>,
}

/// Moves copies from the fullest node to the emptiest until no move brings two nodes closer.
pub fn even_out(layout: &mut Layout<'_>, origin: &[Vec<usize>]) {
    let goal = layout.goal;
    let mut givers = vec![Giver::default(); goal.weights.len()];
    for &bucket in &goal.shuffled {
        for &node in layout.holders[bucket]
            .iter()
            .filter(|&&node| goal.movable(bucket, node))
        {
            offer(layout, origin, &mut givers[node].offers, bucket, node);
        }
    }
    let mut moved = true;
    while std::mem::take(&mut moved) {
        givers.iter_mut().for_each(|giver| giver.refused.clear());
        let mut ranking = Ranking::new(goal, |node| layout.stored[node]);
        while let Some(from) = ranking.highest() {
            let Some((bucket, to)) = take_move(layout, &ranking, &mut givers, from) else {
                ranking.remove(from);
                continue;
            };
            layout.hand_over(bucket, from, to);
            offer(layout, origin, &mut givers[to].offers, bucket, to);
            ranking.update(from, layout.stored[from]);
            ranking.update(to, layout.stored[to]);
            givers[from].gave = true;
            moved = true;
        }
    }
}

/// Takes from a node's offers a copy that an emptier node accepts, and names that node.
fn take_move(
    layout: &Layout<'_>,
    ranking: &Ranking,
    givers: &mut [Giver],
    from: usize,
) -> Option<(usize, usize)> {
    let goal = layout.goal;
    for to in ranking.nodes() {
        let gap = layout.stored[from] - layout.stored[to];
        if gap <= goal.sizes.finest || givers[from].refused.len() == REFUSALS {
            break;
        }
        // Refilling a node that gave a wide bucket with narrow ones is two copies for very little.
        if givers[to].gave && gap <= goal.sizes.coarsest {
            continue;
        }
        let Giver {
            offers, refused, ..
        } = &mut givers[from];
        let from_its_zone = refused
            .iter()
            .filter(|&&node| goal.zones[node] == goal.zones[to])
            .count();
        if from_its_zone == ZONE_REFUSALS || refused.contains(&to) {
            continue;
        }
        for (skip, reach) in [(0, GLANCE), (GLANCE, usize::MAX)] {
            for buckets in offers.iter_mut() {
                if let Some(position) =
                    choose(layout, buckets, skip..reach.min(buckets.len()), from, to)
                {
                    return Some((buckets.swap_remove(position), to));
                }
            }
        }
        refused.push(to);
    }
    None
}

/// The position of the bucket that overshoots neither target and best spreads both nodes' partners.
fn choose(
    layout: &Layout<'_>,
    buckets: &[usize],
    span: std::ops::Range<usize>,
    from: usize,
    to: usize,
) -> Option<usize> {
    let sizes = &layout.goal.sizes;
    let gap = layout.stored[from] - layout.stored[to];
    let fits = layout.stored[from].min(-layout.stored[to]).max(0) + sizes.finest;
    let start = scramble(gap.cast_unsigned().wrapping_add(to as u64));
    let (mut best, mut seen) = (None, 0);
    for step in span {
        let position = (start % buckets.len() + step) % buckets.len();
        let bucket = buckets[position];
        let size = sizes.stored.of[bucket];
        if size >= gap || !layout.accepts(bucket, from, to) {
            continue;
        }
        let cost = (
            size > fits,
            layout.familiarity(bucket, to, from) - layout.familiarity(bucket, from, from),
        );
        if best.is_none_or(|(least, _)| cost < least) {
            best = Some((cost, position));
        }
        seen += 1;
        if seen == CHOICES {
            break;
        }
    }
    best.map(|(_, position)| position)
}
