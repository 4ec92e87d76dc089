//! The longest that a plain client waits while a node of ten million items grows, splits, flushes
//! and evicts.
//!
//! A virtual machine can lose a core for longer than the target, so each wait is also given without
//! such pauses.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use crate::Result;
use crate::client::Client;
use crate::cluster::Cluster;
use crate::machine::{resident_bytes, with_cores_awake};
use crate::pauses::Pauses;
use crate::report::{self, median, millis};
use crate::setup::Launcher;
use crate::socket::Address;
use crate::timed::{SLOW, Times, fill, fill_and_read, under_load};

const STAGES: [&str; 6] = [
    "growth from empty",
    "no change",
    "a split of one bucket",
    "a split of every bucket at once",
    "a flush",
    "filling up with items that have all been read",
];
/// About as long as a split of every bucket.
const IDLE_STAGE: Duration = Duration::from_secs(15);
/// A virtual machine may hand the last run's memory back to its host, and be stopped while that is
/// paid for.
const REST: Duration = Duration::from_secs(20);
const TARGET_MICROS: u64 = 10_000;
const FREEING_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value = "10000000")]
    items: usize,
    #[arg(long, default_value = "256")]
    buckets: u32,
    #[arg(long, default_value = "5")]
    runs: NonZeroUsize,
}

/// One stage of one run, in microseconds.
struct Figures {
    p99: u64,
    slowest: u64,
    /// The most that a batch took while both cores were there.
    longest_stall: u64,
}

impl Figures {
    fn of(times: &Times, pauses: &Pauses) -> Self {
        let slowest = times.micros.max();
        let stalls = times
            .slow
            .iter()
            .map(|batch| pauses.left_of(batch).as_micros() as u64);
        let longest_stall = stalls.fold(slowest.min(SLOW.as_micros() as u64), u64::max);
        Self {
            p99: times.micros.value_at_quantile(0.99),
            slowest,
            longest_stall,
        }
    }
}

pub fn measure(launcher: Launcher, options: &Options) -> Result<()> {
    let launcher = Launcher {
        megabytes: options.items as u64 / 4096 + 64,
        ..launcher
    };
    let watched_run = |number| {
        eprintln!("run {number} of {}", options.runs);
        std::thread::sleep(REST);
        let (stages, pauses) = Pauses::during(launcher.cores, || run(launcher, options))?;
        Ok(stages.map(|times| Figures::of(&times, &pauses)))
    };
    let runs: Vec<_> = with_cores_awake(launcher.cores, || {
        (1..=options.runs.get()).map(watched_run).collect()
    })?;
    report::header(&[
        "during",
        "p99, median of the runs",
        "slowest, in each run",
        "the same, less the machine's pauses",
        "target",
    ]);
    for (stage, name) in STAGES.into_iter().enumerate() {
        let figures = || runs.iter().map(|run| &run[stage]);
        let list =
            |figure: fn(&Figures) -> u64| figures().map(figure).map(millis).collect::<Vec<_>>();
        report::row(&[
            name.into(),
            millis(median(figures().map(|figures| figures.p99 as f64)) as u64),
            list(|figures| figures.slowest).join(", "),
            list(|figures| figures.longest_stall).join(", "),
            report::verdict(figures().all(|figures| figures.longest_stall <= TARGET_MICROS)).into(),
        ]);
    }
    Ok(())
}

/// The times of each stage, from one node that is alone on its core.
fn run(launcher: Launcher, options: &Options) -> Result<[Times; STAGES.len()]> {
    let items = (options.items, 100);
    let mut cluster = Cluster::new(launcher, &format!("--buckets {}", options.buckets));
    cluster.add(true, "")?;
    cluster.settle()?;
    let node = cluster.addresses()[0];
    let address = Address::Tcp(cluster.addresses()[0]);
    let place = cluster.verb("locate any")?;
    let bucket = place["bucket"].as_str().ok_or("no bucket was named")?;
    let stay_idle = || {
        std::thread::sleep(IDLE_STAGE);
        Ok(())
    };
    let flush = || {
        let resident = || resident_bytes(cluster.nodes[0].0.pid());
        let started = Instant::now();
        let before = resident()?;
        Client::connect(&address)?.flush_all()?;
        while resident()? > before / 3 {
            if started.elapsed() > FREEING_TIMEOUT {
                return Err("the flushed items' memory was not given back".into());
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    };
    Ok([
        fill(&address, items.0, items.1)?,
        under_load(&address, items, false, stay_idle)?.1,
        under_load(&address, items, false, || {
            cluster.verb(&format!("split {bucket}"))
        })?
        .1,
        under_load(&address, items, false, || {
            cluster.verb(&format!("split --node {node}"))
        })?
        .1,
        under_load(&address, items, true, flush)?.1,
        // An item takes over 160 bytes, so the last of these evict.
        fill_and_read(
            &address,
            (launcher.megabytes as usize) * (1 << 20) / 160,
            items.1,
        )?,
    ])
}
