//! Runs a scenario or a story over seeds: to show that it passes, or to find a seed at which it
//! catches a planted fault.

use std::fmt::{Debug, Display};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use tracing::level_filters::LevelFilter;
use tracing::subscriber::DefaultGuard;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;

use super::failure::{Checked, RunFailure};
use super::hooks::{self, PlantedFault};

/// Every planted fault is caught by a quarter of its seeds or more, so a search of this length
/// fails by chance less than once in ten million times.
const MAX_SEARCHED_SEEDS: usize = 60;
const MAX_FURTHER_SEEDS: u64 = 24;

/// The seeds in `SIMULATION_SEEDS`, if that is set.
pub fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("SIMULATION_SEEDS").ok()?;
    let parse = || {
        let (first, end) = text.split_once("..")?;
        Some(first.parse().ok()?..end.parse().ok()?)
    };
    Some(parse().expect("write SIMULATION_SEEDS as FIRST..END"))
}

/// Runs every seed and returns the results, or panics after naming the seeds that failed.
#[track_caller]
pub fn assert_seeds_pass<T>(seeds: Range<u64>, run: impl Fn(u64) -> Checked<T>) -> Vec<T> {
    assert!(!seeds.is_empty(), "there is no seed in {seeds:?}");
    let mut results = Vec::new();
    let mut failed = Vec::new();
    for seed in seeds {
        match run_seed(seed, &run) {
            Ok(result) => results.push(result),
            Err(failure) => {
                println!("seed {seed} failed: {failure}");
                println!("  replay it with SIMULATION_SEEDS={seed}..{}", seed + 1);
                failed.push(seed);
            }
        }
    }
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    results
}

/// Runs the chosen seeds, or else the default ones, and returns the sum of their results.
///
/// The default seeds are planned to show every case. If a change of timing hides one, a bounded
/// number of further seeds must show it.
#[track_caller]
pub fn assert_seeds_cover<T: Default + Debug, Case: Display>(
    default_seeds: Range<u64>,
    run: impl Fn(u64) -> Checked<T>,
    add: impl Fn(&mut T, T),
    unseen_case: impl Fn(&T) -> Option<Case>,
) -> T {
    let add_seeds = |total: &mut T, seeds| {
        for result in assert_seeds_pass(seeds, &run) {
            add(total, result);
        }
    };
    let seeds = chosen_seeds().unwrap_or(default_seeds.clone());
    let mut total = T::default();
    add_seeds(&mut total, seeds.clone());
    println!("seeds {seeds:?}: {total:?}");
    if !default_seeds.into_iter().all(|seed| seeds.contains(&seed)) {
        return total;
    }
    let mut further_seeds = seeds.end..seeds.end + MAX_FURTHER_SEEDS;
    while let Some(case) = unseen_case(&total) {
        let Some(seed) = further_seeds.next() else {
            panic!("no seed showed {case}");
        };
        println!("running seed {seed} too, to see {case}");
        add_seeds(&mut total, seed..seed + 1);
    }
    total
}

/// Returns the first seed that fails in the expected way with the fault planted. Other failures
/// are printed and do not count, since they do not show that the intended check works.
#[track_caller]
pub fn find_catching_seed<T>(
    fault: PlantedFault,
    is_expected: impl Fn(&RunFailure) -> bool,
    run: impl Fn(u64) -> Checked<T>,
) -> u64 {
    let first = chosen_seeds().map_or(0, |seeds| seeds.start);
    for seed in (first..).take(MAX_SEARCHED_SEEDS) {
        match hooks::with_fault(fault, || run_seed(seed, &run)) {
            Err(failure) if is_expected(&failure) => {
                println!("seed {seed} caught {fault:?}: {failure}");
                return seed;
            }
            Err(failure) => println!("seed {seed} failed in another way: {failure}"),
            Ok(_) => {}
        }
    }
    panic!("{fault:?} went unnoticed in {MAX_SEARCHED_SEEDS} seeds");
}

fn run_seed<T>(seed: u64, run: impl Fn(u64) -> Checked<T>) -> Checked<T> {
    let _log = print_logs();
    catch_unwind(AssertUnwindSafe(|| run(seed))).unwrap_or(Err(RunFailure::Panic))
}

/// Prints logs at the level in `SIMULATION_LOG`, with simulated times, while the guard lives.
fn print_logs() -> DefaultGuard {
    let level = match std::env::var("SIMULATION_LOG") {
        Ok(level) => level.parse().expect("SIMULATION_LOG is a log level"),
        Err(_) => LevelFilter::OFF,
    };
    let write_time: fn(&mut Writer<'_>) -> std::fmt::Result = |writer| {
        if !turmoil::in_simulation() {
            return write!(writer, "-");
        }
        let now = turmoil::sim_elapsed().unwrap_or_default();
        write!(writer, "{:.3}", now.as_secs_f64())
    };
    let printer = tracing_subscriber::fmt::layer()
        .with_test_writer()
        .with_timer(write_time)
        .with_target(false)
        .with_ansi(false);
    let targets = Targets::new()
        .with_target("hashmask", level)
        .with_target("turmoil::sim", level.min(LevelFilter::INFO));
    tracing_subscriber::registry()
        .with(printer)
        .with(targets)
        .set_default()
}
