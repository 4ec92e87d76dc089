//! Decides which of a bucket's holders is its primary. These swaps copy nothing.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::layout::{Layout, Ranking, Shift};

/// Bounds the passes over buckets of measured sizes, whose gains dwindle without ending soon.
const MAX_PASSES: usize = 16;

pub fn even_out(layout: &mut Layout<'_>, origin: &[Vec<usize>]) {
    let goal = layout.goal;
    let sizes = &goal.sizes.served.of;
    let mut buckets: Vec<usize> = (goal.shuffled.iter().copied())
        .filter(|&bucket| {
            !goal.holdings[bucket].busy
                && !goal.anchored(bucket)
                && layout.holders[bucket].len() > 1
        })
        .collect();
    // A bucket that has a step anyway takes a swap without another.
    buckets.sort_by_cached_key(|&bucket| (Reverse(sizes[bucket]), !layout.changed(bucket, origin)));
    swap_directly(layout, &buckets, Aim::Both);
    if goal.sizes.by_load() {
        for _ in 0..MAX_PASSES {
            if !swap_directly(layout, &buckets, Aim::Sum) {
                break;
            }
        }
    } else {
        for equals in buckets.chunk_by(|&a, &b| sizes[a] == sizes[b]) {
            let mut chains = Chains::new(layout, equals);
            chains.swap(layout, Aim::Both);
            chains.swap(layout, Aim::Sum);
        }
    }
}

/// Who a swap must help. Helping both nodes comes first, since no such swap is undone later.
#[derive(Clone, Copy, PartialEq)]
enum Aim {
    Both,
    Sum,
}

/// How much the node should give up in primaries, given the copies that it holds.
fn lean(layout: &Layout<'_>, node: usize) -> i64 {
    // A primary given up becomes a backup, so by share a surplus of copies is divided between the two.
    layout.served[node]
        - if layout.goal.sizes.by_load() {
            0
        } else {
            layout.stored[node] / 2
        }
}

fn helps(layout: &Layout<'_>, from: usize, to: usize, size: i64, aim: Aim) -> bool {
    let (over, under) = (lean(layout, from), -lean(layout, to));
    let wanted = match aim {
        Aim::Both => over.min(under) >= size / 2,
        Aim::Sum => over + under > 0,
    };
    wanted
        && over + under > layout.goal.sizes.noise
        && layout.relief(
            from,
            to,
            Shift {
                stored: 0,
                served: size,
            },
        ) > 0
}

fn swap_directly(layout: &mut Layout<'_>, buckets: &[usize], aim: Aim) -> bool {
    let goal = layout.goal;
    let mut swapped = false;
    for &bucket in buckets {
        let holders = &layout.holders[bucket];
        let from = holders[0];
        let backup = holders[1..]
            .iter()
            .copied()
            .filter(|&node| !goal.resting[node])
            .min_by_key(|&node| lean(layout, node));
        if let Some(to) =
            backup.filter(|&to| helps(layout, from, to, goal.sizes.served.of[bucket], aim))
        {
            layout.hand_over(bucket, from, to);
            swapped = true;
        }
    }
    swapped
}

/// Passes a primary role between nodes that share no bucket, through others that each gain one
/// and give one. All its buckets have one size, so those in between end as they began.
struct Chains {
    size: i64,
    /// By primary, then by backup: their buckets, the best to swap last. No list is empty.
    links: Vec<BTreeMap<usize, Vec<usize>>>,
}

impl Chains {
    fn new(layout: &Layout<'_>, buckets: &[usize]) -> Self {
        let size = layout.goal.sizes.served.of[buckets[0]];
        let mut chains = Self {
            size,
            links: vec![BTreeMap::new(); layout.served.len()],
        };
        for &bucket in buckets.iter().rev() {
            chains.link(layout, bucket);
        }
        chains
    }

    fn link(&mut self, layout: &Layout<'_>, bucket: usize) {
        let holders = &layout.holders[bucket];
        for &backup in holders[1..]
            .iter()
            .filter(|&&node| !layout.goal.resting[node])
        {
            self.links[holders[0]]
                .entry(backup)
                .or_default()
                .push(bucket);
        }
    }

    fn unlink(&mut self, layout: &Layout<'_>, bucket: usize) {
        let holders = &layout.holders[bucket];
        let links = &mut self.links[holders[0]];
        for backup in &holders[1..] {
            let Some(buckets) = links.get_mut(backup) else {
                continue;
            };
            if let Some(position) = buckets.iter().rposition(|&other| other == bucket) {
                buckets.remove(position);
            }
            if buckets.is_empty() {
                links.remove(backup);
            }
        }
    }

    fn swap(&mut self, layout: &mut Layout<'_>, aim: Aim) {
        let mut ranking = Ranking::new(layout.goal, |node| lean(layout, node));
        let mut spent = vec![false; self.links.len()];
        while let Some(source) = ranking.highest() {
            let Some(path) = self.search(layout, source, aim, &mut spent) else {
                ranking.remove(source);
                continue;
            };
            for &(bucket, from, to) in &path {
                self.unlink(layout, bucket);
                layout.hand_over(bucket, from, to);
                self.link(layout, bucket);
            }
            for node in [source, path[0].2] {
                ranking.update(node, lean(layout, node));
            }
        }
    }

    /// The shortest chain that helps, as bucket, primary and backup, from its far end.
    ///
    /// Sources come neediest first, so the nodes of a failed search are `spent` for all later ones.
    fn search(
        &self,
        layout: &Layout<'_>,
        source: usize,
        aim: Aim,
        spent: &mut [bool],
    ) -> Option<Vec<(usize, usize, usize)>> {
        if spent[source] {
            return None;
        }
        spent[source] = true;
        // Each node reached, the entry that it was reached from, and by which bucket.
        let mut reached = vec![(source, 0, 0)];
        let mut next = 0;
        while let Some(&(from, ..)) = reached.get(next) {
            for (&to, buckets) in &self.links[from] {
                if std::mem::replace(&mut spent[to], true) {
                    continue;
                }
                reached.push((to, next, buckets[buckets.len() - 1]));
                if helps(layout, source, to, self.size, aim) {
                    for &(node, ..) in &reached {
                        spent[node] = false;
                    }
                    let entries = std::iter::successors(Some(reached.len() - 1), |&entry| {
                        Some(reached[entry].1)
                    });
                    let hop = |(to, parent, bucket): (usize, usize, usize)| {
                        (bucket, reached[parent].0, to)
                    };
                    return Some(
                        entries
                            .take_while(|&entry| entry != 0)
                            .map(|entry| hop(reached[entry]))
                            .collect(),
                    );
                }
            }
            next += 1;
        }
        None
    }
}
