//! The random scenario: that it passes, that it covers what it should, and that it catches faults.

use std::ops::Range;

use super::checker::TransitionKind;
use super::failure::{Anomaly, RunFailure};
use super::fault::Fault;
use super::hooks::PlantedFault;
use super::plan::{Odds, PlannedChange};
use super::scenario::{self, RunSummary};
use super::seeds::{assert_seeds_cover, assert_seeds_pass, chosen_seeds, find_catching_seed};
use super::workload::{LossCause, Workload};

const DEFAULT_SEEDS: Range<u64> = 0..24;

#[test]
fn seeds_keep_every_promise() {
    let run = |seed| scenario::run(seed, Odds::USUAL);
    let total = assert_seeds_cover(DEFAULT_SEEDS, run, RunSummary::add, unseen_case);
    assert!(total.answers > 0);
}

fn unseen_case(total: &RunSummary) -> Option<String> {
    use TransitionKind::*;
    for cause in LossCause::ALL {
        for kind in [Move, Split, Failover] {
            if !total.losses_across.contains_key(&(cause, kind)) {
                return Some(format!("an item lost to {cause:?} across a {kind:?}"));
            }
        }
    }
    if total.backup_reads < total.answers as u64 / 50 {
        return Some("a fiftieth of the answers come from backups".to_owned());
    }
    (total.backup_evictions == 0).then(|| "a backup that evicts by itself".to_owned())
}

#[test]
fn a_seed_replays_exactly() {
    let odds = Odds {
        workloads: &[Workload(&LossCause::ALL)],
        ..Odds::USUAL
    };
    assert_seeds_pass(chosen_seeds().unwrap_or(0..1), |seed| {
        assert_eq!(scenario::run(seed, odds)?, scenario::run(seed, odds)?);
        Ok(())
    });
}

/// Some seed must fail as expected with the fault planted, and pass without it.
#[track_caller]
fn assert_scenario_catches(
    fault: PlantedFault,
    is_expected: impl Fn(&RunFailure) -> bool,
    odds: Odds,
) {
    let run = |seed| scenario::run(seed, odds);
    let seed = find_catching_seed(fault, is_expected, run);
    assert_seeds_pass(seed..seed + 1, run);
}

#[track_caller]
fn assert_checker_catches(fault: PlantedFault, expected: Anomaly, odds: Odds) {
    let is_expected = |failure: &RunFailure| matches!(failure, RunFailure::NotLinearizable { anomaly, .. } if *anomaly == expected);
    assert_scenario_catches(fault, is_expected, odds);
}

#[test]
fn the_checker_catches_acknowledging_before_the_backup_has_the_write() {
    let odds = Odds {
        faults: &[Some(Fault::DropOutbound)],
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::AcknowledgeEarly, Anomaly::WrongValue, odds);
}

#[test]
fn the_checker_catches_serving_without_a_lease() {
    let odds = Odds {
        faults: &[Some(Fault::Isolate)],
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::ServeWithoutLease, Anomaly::WrongValue, odds);
}

#[test]
fn the_checker_catches_retrying_a_write_of_unknown_outcome() {
    let odds = Odds {
        faults: &[Some(Fault::DropReplies)],
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::RetryUnknownWrite, Anomaly::WrongValue, odds);
}

#[test]
fn the_checker_catches_nodes_that_share_tokens() {
    let is_expected = |failure: &RunFailure| matches!(failure, RunFailure::DuplicateToken { .. });
    assert_scenario_catches(PlantedFault::ShareTokens, is_expected, Odds::QUIET);
}

#[test]
fn the_checker_catches_fetching_a_reply_again_after_a_later_write() {
    assert_checker_catches(
        PlantedFault::RefetchAfterWrite,
        Anomaly::Reordered,
        Odds::QUIET,
    );
}

#[test]
fn the_checker_catches_overtaking_a_write_that_is_being_probed_for() {
    let odds = Odds {
        changes: &[Some(PlannedChange::Restart), Some(PlannedChange::Join)],
        // Long batches have more writes refused when a bucket moves, and more requests behind them.
        max_batch: 20,
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::OvertakeProbedWrite, Anomaly::Reordered, odds);
}

#[test]
fn the_checker_catches_an_evicted_item_that_comes_back_with_a_new_primary() {
    let odds = Odds {
        workloads: &[Workload(&[LossCause::Eviction])],
        changes: &[Some(PlannedChange::Restart)],
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::EvictSilently, Anomaly::WrongValue, odds);
}

#[test]
fn the_checker_catches_a_moved_item_that_has_lost_its_deadline() {
    let odds = Odds {
        workloads: &[Workload(&[LossCause::Expiry])],
        changes: &[Some(PlannedChange::Join)],
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::DropDeadlines, Anomaly::OutlivedExpiry, odds);
}

#[test]
fn the_checker_catches_a_pending_flush_that_is_lost_in_a_split() {
    let odds = Odds {
        workloads: &[Workload(&[LossCause::DelayedFlush])],
        changes: &[Some(PlannedChange::Split)],
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::DropFlushInSplit, Anomaly::OutlivedFlush, odds);
}

#[test]
#[ignore = "searches for minutes; `stories::backup_reads` catches the same fault at once"]
fn the_checker_catches_going_on_without_a_backup_that_still_has_a_lease() {
    let odds = Odds {
        leases: &[3000],
        changes: &[Some(PlannedChange::Join)],
        faults: &[Some(Fault::Isolate)],
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::SkipFence, Anomaly::WrongValue, odds);
}

#[test]
#[ignore = "searches for minutes; `stories::backup_reads` catches the same fault at once"]
fn the_checker_catches_one_of_two_backups_that_answers_early() {
    let odds = Odds {
        sizes: &[(3, 2)],
        zones: &[3],
        faults: &[Some(Fault::PartitionPair), Some(Fault::SlowNetwork)],
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::AnswerUnstableKey, Anomaly::WrongValue, odds);
}

#[test]
#[ignore = "searches for minutes; `stories::backup_reads` catches the same fault at once"]
fn the_checker_catches_a_hedge_that_passes_its_clients_write() {
    let odds = Odds {
        faults: &[Some(Fault::Pause), Some(Fault::SlowNetwork)],
        max_batch: 20,
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::HedgePastWrite, Anomaly::Reordered, odds);
}

#[test]
fn the_checker_catches_a_new_leader_that_does_not_wait_for_the_old_leases() {
    let odds = Odds {
        leases: &[3000],
        faults: &[Some(Fault::Isolate)],
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::ForgetOldLeases, Anomaly::WrongValue, odds);
}

#[test]
fn the_checker_catches_a_leader_that_does_not_wait_for_the_longer_leases() {
    let odds = Odds {
        leases: &[3000],
        changes: &[Some(PlannedChange::SetLease(500))],
        faults: &[Some(Fault::Isolate)],
        ..Odds::QUIET
    };
    assert_checker_catches(PlantedFault::ShortenLeaseAtOnce, Anomaly::WrongValue, odds);
}
