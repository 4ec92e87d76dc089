//! Random imports: that they pass, that they meet what they should, and that they catch faults.

use std::ops::Range;

use super::plan::ImportOdds;
use super::scenario::{self, ImportSummary};
use crate::simulation::failure::{Anomaly, RunFailure};
use crate::simulation::hooks::PlantedFault;
use crate::simulation::plan::Odds;
use crate::simulation::seeds::{
    assert_seeds_cover, assert_seeds_pass, chosen_seeds, find_catching_seed,
};

/// Each cause of loss alone, and all of them together.
const DEFAULT_SEEDS: Range<u64> = 0..6;

/// Nothing happens but requests and the import.
const QUIET: ImportOdds = ImportOdds {
    episodes: Odds::QUIET,
    rollbacks: &[false],
    flushes: &[false],
    ..ImportOdds::USUAL
};

#[test]
fn imports_keep_every_promise() {
    let run = |seed| scenario::run(seed, ImportOdds::USUAL);
    let total = assert_seeds_cover(DEFAULT_SEEDS, run, ImportSummary::add, unseen_case);
    assert!(total.run.answers > 0);
}

fn unseen_case(total: &ImportSummary) -> Option<&'static str> {
    let cases = [
        (total.failovers_in_copy > 0, "a crash during the copy"),
        (total.moves_in_copy > 0, "a move during the copy"),
        (total.splits_in_copy > 0, "a split during the copy"),
        (total.rollbacks > 0, "a rollback"),
        (
            total.resting_items_kept > 0,
            "untouched items that outlast the old pool",
        ),
    ];
    let unseen = cases.into_iter().find(|(is_seen, _)| !is_seen);
    unseen.map(|(_, case)| case)
}

#[test]
fn an_import_replays_exactly() {
    assert_seeds_pass(chosen_seeds().unwrap_or(0..1), |seed| {
        assert_eq!(scenario::run(seed, QUIET)?, scenario::run(seed, QUIET)?);
        Ok(())
    });
}

/// Some seed must show a wrong or old value with the fault planted, and pass without it.
#[track_caller]
fn assert_checker_catches(fault: PlantedFault, odds: ImportOdds) {
    let is_expected = |failure: &RunFailure| matches!(failure, RunFailure::NotLinearizable { anomaly, .. } if *anomaly == Anomaly::WrongValue);
    let run = |seed| scenario::run(seed, odds);
    let seed = find_catching_seed(fault, is_expected, run);
    assert_seeds_pass(seed..seed + 1, run);
}

#[test]
fn the_checker_catches_a_write_that_skips_the_old_copys_delete() {
    assert_checker_catches(PlantedFault::KeepOldCopy, QUIET);
}

#[test]
fn the_checker_catches_a_pull_that_lands_after_a_write() {
    assert_checker_catches(PlantedFault::StorePullLate, QUIET);
}
