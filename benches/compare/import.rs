//! How fast an import copies, what memory it takes, how well it keeps a rate, and what it costs the
//! clients meanwhile.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::Result;
use crate::client::Client;
use crate::cluster::Cluster;
use crate::load;
use crate::machine::peak_resident_bytes;
use crate::pairs::in_turn;
use crate::process::Process;
use crate::report::{self, mebibytes, median, verdict};
use crate::setup::{Launcher, Running};
use crate::socket::Address;
use crate::throughput::Meter;
use crate::workload::{Items, KEY_BYTES, Workload, key};

const VALUE_BYTES: usize = 100;
/// Of the old pool, and of the cluster.
const SERVERS: usize = 3;
/// About what a node or a server takes for an item, with room to spare.
const ITEM_BYTES: u64 = 260;
/// Pipelined sets come from this many connections, each with this many in one write.
const FILLERS: usize = 8;
const SETS_PER_WRITE: usize = 256;
/// How many of the copied items are read back.
const CHECKED_ITEMS: usize = 10_000;
/// The imported keys follow those of the single workload.
const FIRST_KEY: usize = 1 << 20;

const MIN_SHARE_OF_FILL: f64 = 0.2;
const LIMITED_RATE: f64 = 20_000.0;
const MAX_RATE_ERROR: f64 = 0.1;
const MIN_SHARE_OF_THROUGHPUT: f64 = 0.7;
const LIMITED_ITEMS: usize = 500_000;
const RUN: Duration = Duration::from_secs(2);
const LISTING_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Options {
    /// The sizes of old pool to copy with no limit on the rate
    #[arg(long, value_delimiter = ',', default_value = "1000000,10000000")]
    items: Vec<NonZeroUsize>,
    /// Pairs of runs of the single workload, with and without a copy
    #[arg(long, default_value = "9")]
    rounds: usize,
    /// In those runs, put the old servers on the proxy's core, and not on the nodes'
    #[arg(long)]
    old_pool_apart: bool,
}

/// Stock servers, and a proxy in front of them.
struct OldPool {
    _processes: Vec<Process>,
    servers: Vec<SocketAddr>,
    proxy: Address,
}

impl OldPool {
    fn start(launcher: Launcher, items: usize, is_apart: bool) -> Result<Self> {
        let started = (0..SERVERS).map(|_| launcher.memcached(is_apart));
        let (mut processes, servers): (Vec<_>, Vec<_>) = started.collect::<Result<_>>()?;
        let (proxy_process, proxy) = launcher.proxy("--servers", &servers)?;
        processes.push(proxy_process);
        fill(&proxy, items)?;
        Ok(Self {
            _processes: processes,
            servers,
            proxy,
        })
    }

    fn import_into(&self, cluster: &Cluster) -> Result<()> {
        let servers: Vec<String> = self.servers.iter().map(SocketAddr::to_string).collect();
        let start = format!("import start --servers {}", servers.join(","));
        cluster.verb(&start).map(drop)
    }
}

pub fn measure(launcher: Launcher, options: &Options) -> Result<()> {
    let sized_for = |items: usize| Launcher {
        megabytes: ((2 * ITEM_BYTES * items as u64 / SERVERS as u64) >> 20) + 64,
        ..launcher
    };
    report::header(&[
        "items",
        "k items/s, copy / pipelined sets",
        "ratio",
        "target",
        "largest node's peak MiB, copy / sets",
    ]);
    for items in &options.items {
        unlimited_copy(sized_for(items.get()), items.get())?;
    }
    if options.rounds > 0 {
        limited_copy(sized_for(LIMITED_ITEMS), options)?;
    }
    Ok(())
}

/// Fills one cluster with sets, and another by an import. The import's time is that of the command,
/// and so includes the listing.
fn unlimited_copy(launcher: Launcher, items: usize) -> Result<()> {
    let old_pool = OldPool::start(launcher, items, false)?;
    let [(copy_rate, copy_peak), (fill_rate, fill_peak)] = in_turn(0, |side| {
        let cluster = Cluster::start(launcher, SERVERS, "--backups 1")?;
        let (_proxy, address) = cluster.proxy()?;
        let is_import = side == 0;
        if is_import {
            old_pool.import_into(&cluster)?;
        }
        let started = Instant::now();
        if is_import {
            cluster.verb("import copy")?;
        } else {
            fill(&address, items)?;
        }
        let rate = items as f64 / started.elapsed().as_secs_f64();
        if is_import {
            cluster.verb("import finish")?;
        }
        check_items(&cluster, &address, items)?;
        let mut peak = 0;
        for (node, _) in &cluster.nodes {
            peak = peak.max(peak_resident_bytes(node.pid())?);
        }
        Ok((rate, peak))
    })?;
    let ratio = copy_rate / fill_rate;
    report::row(&[
        items.to_string(),
        format!("{:.0} / {:.0}", copy_rate / 1e3, fill_rate / 1e3),
        format!("{ratio:.2}"),
        format!(
            "{MIN_SHARE_OF_FILL} {}",
            verdict(ratio >= MIN_SHARE_OF_FILL)
        ),
        format!("{} / {}", mebibytes(copy_peak), mebibytes(fill_peak)),
    ]);
    Ok(())
}

/// Runs the single workload on one cluster, by turns with a copy under way and with no import.
fn limited_copy(launcher: Launcher, options: &Options) -> Result<()> {
    let old_pool = OldPool::start(launcher, LIMITED_ITEMS, options.old_pool_apart)?;
    let cluster = Cluster::start(launcher, SERVERS, "--backups 1")?;
    let (measured, address) = cluster.proxy()?;
    let running = Running {
        address,
        measured,
        backends: Vec::new(),
    };
    let items = Items::new(Workload::Single.shape());
    let script = items.script();
    let run = || Meter::connect(&running, launcher.cores, &items, &script)?.sample(RUN);

    let mut rates = Vec::new();
    let mut first_runs = Vec::new();
    let mut pairs = Vec::new();
    for round in 0..options.rounds {
        pairs.push(in_turn(round, |side| {
            Client::connect(&running.address)?.flush_all()?;
            if side == 1 {
                load::fill(&running.address, &items)?;
                return Ok(run()?.keys_per_second / 1e3);
            }
            load::fill(&old_pool.proxy, &items)?;
            old_pool.import_into(&cluster)?;
            // The workload's items start in the old pool, so its first run pulls most of them.
            let first_and_later = || {
                let first = run()?;
                load::fill(&running.address, &items)?;
                Ok((first, run()?))
            };
            let ((first, sample), rate) = during_copy(&cluster, first_and_later)?;
            rates.push(rate);
            first_runs.push(first.keys_per_second / 1e3);
            Ok(sample.keys_per_second / 1e3)
        })?);
    }
    let error = |rate: &f64| (rate / LIMITED_RATE - 1.0).abs();
    let largest_error = rates.iter().map(error).fold(0.0, f64::max);
    let mut cells = vec![
        format!("{:.0}", median(rates)),
        format!("{:.1}%", 100.0 * largest_error),
        verdict(largest_error <= MAX_RATE_ERROR).to_owned(),
    ];
    let ratio = report::push_comparison(&mut cells, pairs.iter().copied());
    let is_met = verdict(ratio >= MIN_SHARE_OF_THROUGHPUT);
    cells.push(format!("{MIN_SHARE_OF_THROUGHPUT} {is_met}"));
    let first_pairs = first_runs.iter().zip(&pairs);
    let first_pairs = first_pairs.map(|(first, [_, no_import])| [*first, *no_import]);
    report::push_comparison(&mut cells, first_pairs);
    report::header(&[
        "items/s under --rate 20000",
        "largest error",
        "within 10%",
        "single, k keys/s, with the copy / no import",
        "ratio (95% interval)",
        "target",
        "the same, while its own items are pulled",
        "ratio (95% interval)",
    ]);
    report::row(&cells);
    Ok(())
}

/// Starts a copy at the limited rate, does `work` once every server is listed, and calls the import
/// off. Also returns the items that were copied a second meanwhile.
fn during_copy<T>(cluster: &Cluster, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let copied = || -> Result<(f64, Instant)> {
        let copied = cluster.verb("status")?["import"]["copied"].as_f64();
        Ok((copied.ok_or("the import is gone")?, Instant::now()))
    };
    let measure = || {
        await_listings(cluster)?;
        let (before, started) = copied()?;
        let result = work()?;
        let (after, ended) = copied()?;
        Ok((result, (after - before) / (ended - started).as_secs_f64()))
    };
    std::thread::scope(|scope| {
        // This command fails when the import is called off.
        scope.spawn(|| {
            cluster
                .verb(&format!("import copy --rate {LIMITED_RATE}"))
                .is_ok()
        });
        let measured = measure();
        cluster.verb("import finish --force")?;
        measured
    })
}

fn await_listings(cluster: &Cluster) -> Result<()> {
    let started = Instant::now();
    while started.elapsed() < LISTING_TIMEOUT {
        let status = cluster.verb("status")?;
        let is_copying = |server: &Value| server["state"] == "copying";
        let servers = status["import"]["servers"].as_array();
        if servers.is_some_and(|servers| servers.iter().all(is_copying)) {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Err("the old servers were not listed in time".into())
}

fn fill(address: &Address, items: usize) -> Result<()> {
    let share = items.div_ceil(FILLERS);
    std::thread::scope(|scope| {
        let fill_share = |first: usize| {
            let numbers = first..items.min(first + share);
            scope.spawn(|| store(address, numbers).map_err(|error| error.to_string()))
        };
        let fillers: Vec<_> = (0..items).step_by(share).map(fill_share).collect();
        for filler in fillers {
            filler.join().map_err(|_| "a filler panicked")??;
        }
        Ok(())
    })
}

fn store(address: &Address, numbers: Range<usize>) -> Result<()> {
    let mut client = Client::connect(address)?;
    for first in numbers.clone().step_by(SETS_PER_WRITE) {
        let batch = first..numbers.end.min(first + SETS_PER_WRITE);
        for number in batch.clone() {
            client.queue_set(&key(FIRST_KEY + number, KEY_BYTES), VALUE_BYTES);
        }
        for _ in batch {
            if !client.stored()? {
                return Err("a set was refused".into());
            }
        }
    }
    Ok(())
}

fn check_items(cluster: &Cluster, address: &Address, items: usize) -> Result<()> {
    let held = &cluster.verb("status")?["items"];
    if *held != items {
        return Err(format!("the cluster holds {held} items, and not {items}").into());
    }
    let mut client = Client::connect(address)?;
    for number in (0..items).step_by(items.div_ceil(CHECKED_ITEMS)) {
        let key = key(FIRST_KEY + number, KEY_BYTES);
        client.queue("get", &key);
        if !client.hit(&key, VALUE_BYTES)? {
            return Err(format!("{key} is missing").into());
        }
    }
    Ok(())
}
