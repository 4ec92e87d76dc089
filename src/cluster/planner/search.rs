//! Runs the remedies in rounds, and turns the draft that they leave into steps.

use super::constraints::Constraints;
use super::draft::{DraftPlacement, HolderLists};
use super::model::{BucketIndex, Holding, PlanStep, PlannerNode};
use super::targets::Targets;
use super::{copies, repair, roles, splits, trades};

/// Bounds the time of one call. Whatever is left is planned by the next call.
const MAX_ROUNDS: usize = 16;
/// Packing by load may copy this many times the excess that it removes. Where bytes and traffic
/// cannot both be even, reshuffling always gains a little from the noise in new measurements.
const MAX_COPIED_PER_GAIN: i64 = 4;
/// Packing by new loads must narrow the gap between the busiest and the idlest node by this part of
/// a fair share.
const MIN_NARROWING: f64 = 0.05;

/// Most urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    MissingCopies { copies_left: usize },
    Draining,
    Balance,
}

/// At most one step for each bucket, most urgent first. Empty when the cluster is settled.
pub fn plan(nodes: &[PlannerNode], holdings: &[Holding], backups: usize) -> Vec<PlanStep> {
    let Some(constraints) = Constraints::new(nodes, holdings, backups) else {
        return Vec::new();
    };
    let targets = Targets::new(&constraints);
    let mut draft = DraftPlacement::new(&constraints, &targets);
    let needs_split = splits::too_coarse(nodes, holdings);
    let was_repaired = repair::repair_all(&mut draft);
    // Balancing waits for the splits, or it would copy whole buckets where a part would do.
    if !needs_split.contains(&true) {
        if was_repaired {
            // The copies that the repair assigned have not been made yet, so this round can move
            // them for free.
            run_round(&mut draft, constraints.initial());
        }
        draft = balance(draft);
    }

    let mut steps = Vec::new();
    for &index in constraints.shuffled_buckets() {
        let Holding { bucket, busy, .. } = holdings[index];
        if let Some((&primary, backups)) = draft.holders(index).split_first()
            && draft.differs_from(constraints.initial(), index)
        {
            let step = PlanStep::Place {
                bucket,
                primary,
                backups: backups.to_vec(),
            };
            steps.push((urgency(&draft, index), step));
        } else if needs_split[index] && !busy {
            steps.push((Urgency::Balance, PlanStep::Split(bucket)));
        }
    }
    steps.sort_by_key(|(urgency, _)| *urgency);
    steps.into_iter().map(|(_, step)| step).collect()
}

/// Whether bytes or traffic by weight are over 20% apart, and packing by these loads would help.
///
/// A gap that no plan can close, such as one hot key's, does not count: freezing new measurements
/// for it again and again would only chase their noise.
pub fn is_imbalanced(nodes: &[PlannerNode], holdings: &[Holding]) -> bool {
    let backups = holdings.iter().map(|holding| holding.backups.len()).max();
    let Some(constraints) = Constraints::new(nodes, holdings, backups.unwrap_or(0)) else {
        return false;
    };
    let targets = Targets::new(&constraints);
    let draft = DraftPlacement::new(&constraints, &targets);
    let before = draft.imbalance();
    if !before.is_significant || splits::too_coarse(nodes, holdings).contains(&true) {
        return false;
    }
    before.gap - balance(draft).imbalance().gap > MIN_NARROWING
}

/// Runs rounds for as long as they bring the nodes nearer to tolerance.
///
/// A round depends only on the draft that it starts from, so the round that is rejected here is
/// rejected again by the next call. That is why a settled cluster stays settled even when it cannot
/// be even.
fn balance(mut draft: DraftPlacement<'_>) -> DraftPlacement<'_> {
    let sizes = draft.sizes();
    for _ in 0..MAX_ROUNDS {
        let excess = draft.total_excess();
        if excess == 0 {
            break;
        }
        let mut next = draft.clone();
        run_round(&mut next, draft.placement());
        let mut min_gain = sizes.noise();
        if sizes.is_by_load() {
            min_gain += next.copied_since(draft.placement()) / MAX_COPIED_PER_GAIN;
        }
        if excess - next.total_excess() <= min_gain {
            break;
        }
        draft = next;
    }
    draft
}

/// Changes to the placement `baseline` cost a step or a copy. Changing again what already differs
/// from it is free.
fn run_round(draft: &mut DraftPlacement<'_>, baseline: &HolderLists) {
    copies::balance(draft, baseline);
    roles::balance(draft, baseline);
    // A busy bucket may allow a free swap once its step is done, so trades wait for it.
    if draft.total_excess() > 0 && !draft.constraints().has_busy_bucket() {
        trades::balance(draft);
    }
}

fn urgency(draft: &DraftPlacement<'_>, bucket: BucketIndex) -> Urgency {
    let constraints = draft.constraints();
    let before = &constraints.initial()[bucket];
    if before.len() < draft.holders(bucket).len() {
        Urgency::MissingCopies {
            copies_left: before.len(),
        }
    } else if before.iter().any(|&node| constraints.is_draining(node)) {
        Urgency::Draining
    } else {
        Urgency::Balance
    }
}
