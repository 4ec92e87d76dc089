//! What each distribution costs a proxy with many stock servers, against `ketama`, on *pipelined*.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use hashmask::internals::placement::ring::Distribution;

use crate::report::{self, verdict};
use crate::setup::{Launcher, Running};
use crate::throughput::{self, Sample};
use crate::workload::{Items, Workload};
use crate::{Result, load, seconds};

/// Of `ketama`'s keys per second. Rendezvous hashing has no target.
const MIN_SHARE: f64 = 0.9;

#[derive(clap::Args)]
pub struct Options {
    /// Those to compare with ketama. Against itself, it shows the noise
    #[arg(
        long,
        value_delimiter = ',',
        value_parser = distribution,
        default_value = "ketama,dalli,pymemcache,python-memcached,gomemcache,jump,ch3,memcached-proxy"
    )]
    distributions: Vec<Distribution>,
    /// How many memcached servers to start
    #[arg(long, default_value = "100")]
    servers: NonZeroUsize,
    /// The length of one run
    #[arg(long, default_value = "0.1", value_parser = seconds)]
    seconds: Duration,
    /// Rounds for each figure, each of four pairs of runs
    #[arg(long, default_value = "16")]
    rounds: NonZeroUsize,
}

fn distribution(name: &str) -> std::result::Result<Distribution, &'static str> {
    let known = Distribution::ALL.iter().find(|each| each.name() == name);
    known
        .copied()
        .ok_or("docs/placement.md lists the distributions")
}

pub fn compare(launcher: Launcher, options: &Options) -> Result<()> {
    // Every proxy uses the same servers. A key has the same value wherever it is stored.
    let (_servers, addresses): (Vec<_>, Vec<SocketAddr>) = (0..options.servers.get())
        .map(|_| launcher.memcached(false))
        .collect::<Result<_>>()?;
    let items = Items::new(Workload::Pipelined.shape());
    println!(
        "With {} servers. A pair of figures is the distribution's / ketama's.",
        options.servers
    );
    report::header(&[
        "distribution",
        "k keys/s",
        "ratio (95% interval)",
        "k keys/CPU s",
        "ratio (95% interval)",
        "target",
    ]);
    for &distribution in &options.distributions {
        let start = |side: usize| {
            let name = [distribution, Distribution::Ketama][side].name();
            let (measured, address) = launcher.placed_proxy(name, &addresses)?;
            load::fill(&address, &items)?;
            Ok(Running {
                address,
                measured,
                backends: Vec::new(),
            })
        };
        let (rounds, length) = (options.rounds.get(), options.seconds);
        let pairs = throughput::paired_runs(launcher.cores, &items, rounds, length, start)?;
        print_row(distribution, &pairs);
    }
    Ok(())
}

fn print_row(distribution: Distribution, pairs: &[[Sample; 2]]) {
    let mut cells = vec![distribution.name().to_owned()];
    let mut compare = |rate: fn(&Sample) -> f64| {
        let thousands = |pair: &[Sample; 2]| pair.each_ref().map(|run| rate(run) / 1000.0);
        report::push_comparison(&mut cells, pairs.iter().map(thousands))
    };
    let ratio = compare(|run| run.keys_per_second);
    compare(|run| run.keys_per_cpu_second);
    cells.push(match distribution {
        Distribution::Ketama | Distribution::Pymemcache => "-".to_owned(),
        _ => format!("{MIN_SHARE} {}", verdict(ratio >= MIN_SHARE)),
    });
    report::row(&cells);
}
