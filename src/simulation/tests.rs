use std::panic::catch_unwind;
use std::time::Duration;

use tracing::level_filters::LevelFilter;
use tracing::subscriber::DefaultGuard;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;

use super::hooks;
use super::hooks::{FAULT, PlantedFault};
use super::scenario::{self, Summary};
use super::world::{Checked, World, addr};
use crate::cluster::call::AdminCommand;
use crate::cluster::status::{ClusterStatus, NodeState};

/// Prints the nodes' logs at the level in `SIMULATION_LOG`, for as long as the guard lives.
pub(super) fn log() -> DefaultGuard {
    let level =
        std::env::var("SIMULATION_LOG").map_or(LevelFilter::OFF, |level| level.parse().unwrap());
    let time: fn(&mut Writer<'_>) -> std::fmt::Result = |writer| {
        write!(
            writer,
            "{:.3}",
            if turmoil::in_simulation() {
                turmoil::sim_elapsed().unwrap_or_default().as_secs_f64()
            } else {
                0.0
            }
        )
    };
    let log = tracing_subscriber::fmt::layer()
        .with_test_writer()
        .with_timer(time)
        .with_target(false)
        .with_ansi(false);
    let targets = Targets::new()
        .with_target("hashmask", level)
        .with_target("turmoil::sim", level.min(LevelFilter::INFO));
    tracing_subscriber::registry()
        .with(log)
        .with(targets)
        .set_default()
}

fn run(seed: u64) -> Checked<Summary> {
    let _log = log();
    catch_unwind(|| scenario::run(seed)).unwrap_or_else(|_| Err("a panic".to_owned()))
}

#[test]
fn seeds_keep_every_promise() {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or_else(|_| "0..24".to_owned());
    let (first, end) = seeds.split_once("..").expect("write FIRST..END");
    let (mut failed, mut answers, mut promotions, mut seconds) = (Vec::new(), 0, 0, 0);
    for seed in first.parse().unwrap()..end.parse::<u64>().unwrap() {
        match run(seed) {
            Ok(summary) => {
                (answers, promotions, seconds) = (
                    answers + summary.answers,
                    promotions + summary.promotions,
                    seconds + summary.simulated.as_secs(),
                )
            }
            Err(reason) => {
                println!(
                    "seed {seed} failed: {reason}\n  replay it with SIMULATION_SEEDS={seed}..{}",
                    seed + 1
                );
                failed.push(seed);
            }
        }
    }
    println!(
        "seeds {seeds}: {answers} requests answered and {promotions} buckets failed over in {seconds} simulated seconds"
    );
    assert!(
        failed.is_empty() && answers > 0,
        "these seeds failed: {failed:?}"
    );
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(1).unwrap(), run(1).unwrap());
}

#[test]
fn a_node_that_cannot_be_connected_to_is_the_one_declared_down_even_if_it_leads() {
    // The founder leads.
    for victim in [0, 1] {
        fastrand::seed(1);
        let mut world = World::new(1, 1, 16);
        (0..3).for_each(|_| world.add_node());
        let status = world.settle().unwrap();
        assert!(
            status
                .nodes
                .iter()
                .any(|node| node.leader && node.addr == addr(0))
        );
        hooks::bar(victim);
        world.members.retain(|member| *member != victim);
        world.run_for(Duration::from_secs(8)).unwrap();
        let status: ClusterStatus = world.order(AdminCommand::Status).unwrap().unwrap();
        assert!(
            status
                .nodes
                .iter()
                .all(|node| (node.state == NodeState::Down) == (node.addr == addr(victim)))
        );
        assert_eq!((status.totals.emptied, status.unprotected), (0, 0));
    }
}

fn assert_caught(fault: PlantedFault) {
    FAULT.set(Some(fault));
    let is_caught =
        (0..60).any(|seed| run(seed).is_err_and(|reason| reason.ends_with("not linearizable")));
    FAULT.set(None);
    assert!(is_caught, "{fault:?} went unnoticed");
}

#[test]
fn the_checker_catches_acknowledging_before_the_backup_has_the_write() {
    assert_caught(PlantedFault::AcknowledgeEarly);
}

#[test]
fn the_checker_catches_serving_without_a_lease() {
    assert_caught(PlantedFault::ServeWithoutLease);
}

#[test]
fn the_checker_catches_retrying_a_write_of_unknown_outcome() {
    assert_caught(PlantedFault::RetryUnknownWrite);
}

#[test]
fn the_checker_catches_nodes_that_share_tokens() {
    super::story::assert_caught(PlantedFault::ShareTokens, "not unique", || run(0).map(drop));
}

#[test]
fn the_checker_catches_fetching_a_reply_again_after_a_later_write() {
    assert_caught(PlantedFault::RefetchAfterWrite);
}

#[test]
fn the_checker_catches_passing_a_write_that_is_being_probed_for() {
    assert_caught(PlantedFault::PassProbedWrite);
}
