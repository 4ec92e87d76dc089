//! The planner: a pure function from nodes and holdings to the steps that repair and balance them.
//!
//! `goal` says what each node should hold. A round then reworks a `layout`, cheapest remedy first:
//! `copies` decides who holds each bucket, `roles` which holder is its primary, and `trades` pays
//! with extra copies for what those two left uneven.

mod copies;
mod fallback;
mod goal;
mod layout;
mod roles;
mod sizes;
mod splits;
#[cfg(test)]
mod tests;
mod trades;

use serde::{Deserialize, Serialize};

use crate::placement::Bucket;
pub use fallback::add_fallback_backups;
use goal::Goal;
use layout::{Gap, Layout};
pub use splits::oversized;

/// Bounds the time of one call. Whatever is left is planned by the next.
const MAX_ROUNDS: usize = 16;
/// Packing may copy this many times the excess that it removes. Where bytes and traffic cannot both
/// be even, reshuffling always gains a little from the noise in new measurements.
const COPIED_PER_GAIN: i64 = 4;
/// The busiest node may carry this many times what the idlest does, by weight.
const LOPSIDED_RATIO: f64 = 1.2;
/// Packing anew must close the gap between those two by this fraction of a fair share.
const WORTHWHILE: f64 = 0.05;

/// A live node.
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    /// At 0 (a witness, or a draining node) it ends up holding nothing.
    pub weight: f64,
    /// A node without one is a zone of its own.
    pub zone: Option<String>,
    /// Keeps what it holds, and is given no new copy and no primary role.
    pub resting: bool,
}

/// A bucket and its holders, as indexes into the nodes.
#[derive(Clone, Debug, PartialEq)]
pub struct Holding {
    pub bucket: Bucket,
    pub primary: usize,
    pub backups: Vec<usize>,
    /// The primary stays, unless its node has no weight.
    pub pinned: bool,
    /// A step is in progress. The holders show where it will end, and it gets no new step.
    pub busy: bool,
    /// When no bucket has one, buckets count by their share of the key space.
    pub load: Option<Load>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Load {
    /// Counts on every holder.
    pub bytes: u64,
    /// Requests a second. Counts on the primary.
    pub traffic: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// A bucket's final holders. Each that is new costs a copy; a swap of roles is free.
    Place {
        bucket: Bucket,
        primary: usize,
        backups: Vec<usize>,
    },
    Split(Bucket),
}

/// At most one step for each bucket, most urgent first. Empty when the cluster is settled.
pub fn plan(nodes: &[Node], holdings: &[Holding], backups: usize) -> Vec<Step> {
    let Some(goal) = Goal::new(nodes, holdings, backups) else {
        return Vec::new();
    };
    let coarse = splits::too_coarse(nodes, holdings);
    let mut layout = Layout::new(&goal);
    let repaired = copies::repair(&mut layout);
    // Balance waits for the splits, or it would copy whole buckets where a part would do.
    if !coarse.contains(&true) {
        layout = balance(layout, repaired);
    }

    let mut steps = Vec::new();
    for &index in &goal.shuffled {
        let holding = &holdings[index];
        match layout.holders[index].split_first() {
            Some((&primary, backups)) if layout.changed(index, &goal.start) => {
                let step = Step::Place {
                    bucket: holding.bucket,
                    primary,
                    backups: backups.to_vec(),
                };
                steps.push((urgency(&layout, index), step));
            }
            _ if coarse[index] && !holding.busy => {
                steps.push((Urgency::Balance, Step::Split(holding.bucket)))
            }
            _ => {}
        }
    }
    steps.sort_by_key(|(urgency, _)| *urgency);
    steps.into_iter().map(|(_, step)| step).collect()
}

/// Whether bytes or traffic by weight are over 20% apart, and packing by these loads would help.
///
/// A gap that no plan can close, such as one hot key's, does not count: freezing new measurements
/// for it again and again would only chase their noise.
pub fn lopsided(nodes: &[Node], holdings: &[Holding]) -> bool {
    let backups = holdings
        .iter()
        .map(|holding| holding.backups.len())
        .max()
        .unwrap_or(0);
    let Some(goal) = Goal::new(nodes, holdings, backups) else {
        return false;
    };
    let layout = Layout::new(&goal);
    let before = layout.gaps();
    if !before.iter().any(|gap| gap.lopsided) {
        return false;
    }
    if splits::too_coarse(nodes, holdings).contains(&true) {
        return false;
    }
    // Both gaps together, or bytes and traffic that cannot both be even would take turns.
    let width = |gaps: [Gap; 2]| gaps[0].width + gaps[1].width;
    width(before) - width(balance(layout, false).gaps()) > WORTHWHILE
}

/// Runs rounds for as long as they bring nodes nearer to tolerance.
///
/// A round depends only on the layout it starts from, so the round that is refused here is refused
/// again by the next call. That is why a settled cluster stays settled even when it cannot be even.
fn balance(mut layout: Layout<'_>, repaired: bool) -> Layout<'_> {
    let goal = layout.goal;
    if repaired {
        round(&mut layout, &goal.start);
    }
    for _ in 0..MAX_ROUNDS {
        let excess = layout.total_excess();
        if excess == 0 {
            break;
        }
        let mut next = layout.clone();
        round(&mut next, &layout.holders);
        let price = if goal.sizes.by_load() {
            next.copied(&layout.holders) / COPIED_PER_GAIN
        } else {
            0
        };
        if excess - next.total_excess() <= goal.sizes.noise + price {
            break;
        }
        layout = next;
    }
    layout
}

fn round(layout: &mut Layout<'_>, origin: &[Vec<usize>]) {
    copies::even_out(layout, origin);
    roles::even_out(layout, origin);
    // A busy bucket may offer a free swap once its step is done.
    if layout.total_excess() > 0 && !layout.goal.holdings.iter().any(|holding| holding.busy) {
        trades::even_out(layout);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    Short { copies: usize },
    Draining,
    Balance,
}

fn urgency(layout: &Layout<'_>, bucket: usize) -> Urgency {
    let before = &layout.goal.start[bucket];
    if before.len() < layout.holders[bucket].len() {
        Urgency::Short {
            copies: before.len(),
        }
    } else if before.iter().any(|&node| layout.goal.weights[node] == 0.0) {
        Urgency::Draining
    } else {
        Urgency::Balance
    }
}
