//! Runs hashmask beside twemproxy and memcached on two pinned cores of a Linux machine, and prints
//! Markdown tables. `cargo bench --bench compare -- --help` lists the modes.

mod chart;
mod client;
mod cluster;
mod delay;
mod failover;
mod growth;
mod hit_ratio;
mod import;
mod latency;
mod load;
mod machine;
mod memory;
mod moves;
mod outage;
mod overhead;
mod pairs;
mod pauses;
mod placements;
mod process;
mod relay;
mod report;
mod round_trips;
mod setup;
mod socket;
mod stalls;
mod throughput;
mod timed;
mod workload;

use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};

use crate::machine::Cores;
use crate::setup::{Launcher, Programs};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Compares hashmask with twemproxy and memcached. With no mode, measures throughput.
#[derive(Parser)]
#[command(name = "compare", args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    mode: Option<Mode>,
    #[command(flatten)]
    throughput: throughput::Options,
    #[command(flatten)]
    programs: Programs,
    /// Passed by `cargo bench`
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

#[derive(Subcommand)]
enum Mode {
    /// Keep one setup under load and print its process ids, for profiling
    Hold(throughput::HoldOptions),
    /// p50 and p99 at a fixed rate, in an open loop
    Latency(latency::Options),
    /// Long gets and pipelines, with the server a few milliseconds away
    RoundTrips(round_trips::Options),
    /// Resident memory for a million items, and under churn
    Memory(memory::Options),
    /// Hit ratio at equal resident memory
    HitRatio(hit_ratio::Options),
    /// CPU per key at ten times the items, connections, nodes and buckets
    Growth(growth::Options),
    /// The slowest request during growth, a split and a flush of ten million items
    Stalls(stalls::Options),
    /// Each distribution against ketama, with 100 stock servers
    Placements(placements::Options),
    /// What metrics and key sampling cost the proxy
    Overhead,
    /// The rate of moves, and the pause of a handover
    Moves(moves::Options),
    /// The rate of an import's copy, its memory, and its cost to clients
    Import(import::Options),
    /// What clients see when a node is lost
    Failover(failover::Options),
    /// Map changes and resident memory under ten minutes of saturating load
    Soak(failover::SoakOptions),
    #[command(hide = true)]
    Relay { server: SocketAddr },
}

fn seconds(text: &str) -> std::result::Result<Duration, String> {
    let duration = text
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration
        .filter(|duration| !duration.is_zero())
        .ok_or_else(|| "expected a positive number of seconds".into())
}

fn run(arguments: &Arguments) -> Result<()> {
    let launcher = || -> Result<_> {
        let programs = &arguments.programs;
        Ok(Launcher {
            programs,
            cores: Cores::claim()?,
            megabytes: 512,
            unix: false,
            value_bytes: 0,
        })
    };
    match &arguments.mode {
        Some(Mode::Relay { server }) => relay::serve(*server),
        // `cargo test --all-targets` runs this too, unoptimised and without the flag.
        None if !arguments.bench && cfg!(debug_assertions) => Ok(()),
        None => throughput::compare(launcher()?, &arguments.throughput),
        Some(Mode::Hold(options)) => throughput::hold(launcher()?, options),
        Some(Mode::Latency(options)) => latency::compare(launcher()?, options),
        Some(Mode::RoundTrips(options)) => round_trips::compare(launcher()?, options),
        Some(Mode::Memory(options)) => memory::compare(launcher()?, options),
        Some(Mode::HitRatio(options)) => hit_ratio::compare(launcher()?, options),
        Some(Mode::Growth(options)) => growth::measure(launcher()?, options),
        Some(Mode::Stalls(options)) => stalls::measure(launcher()?, options),
        Some(Mode::Placements(options)) => placements::compare(launcher()?, options),
        Some(Mode::Overhead) => overhead::measure(launcher()?),
        Some(Mode::Moves(options)) => moves::measure(launcher()?, options),
        Some(Mode::Import(options)) => import::measure(launcher()?, options),
        Some(Mode::Failover(options)) => failover::measure(launcher()?, options),
        Some(Mode::Soak(options)) => failover::soak(launcher()?, options),
    }
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
