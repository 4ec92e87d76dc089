//! What ten times the items, connections, nodes or buckets cost, and the longest stall at ten million items.

use std::time::{Duration, Instant};

use crate::client::Client;
use crate::cluster::Cluster;
use crate::machine::resident_bytes;
use crate::report::millis;
use crate::setup::{Launcher, Running};
use crate::throughput::Meter;
use crate::timed::{fill, under_load};
use crate::workload::{Items, Shape, Workload};
use crate::{Result, load, report, seconds};

const FREEING_TIME: Duration = Duration::from_secs(120);
/// About as long as the longest change, so that its slowest batch shows what the machine does by itself.
const STANDING_BY: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Options {
    /// The length of one run
    #[arg(long, default_value = "3", value_parser = seconds)]
    seconds: Duration,
}

#[derive(clap::Args)]
pub struct StallOptions {
    #[arg(long, default_value = "10000000")]
    items: usize,
}

pub fn measure(launcher: Launcher, options: &Options) -> Result<()> {
    let usual = Workload::Pipelined.shape();
    report::header(&["*pipelined*, one backup", "proxy ns a key", "ratio", "nodes ns a key", "ratio"]);
    let mut base = None;
    for (name, shape, nodes, buckets) in [
        ("20,000 items, 32 connections, 3 nodes, 256 buckets", usual, 3, 256),
        ("200,000 items", Shape { keys: 10 * usual.keys, ..usual }, 3, 256),
        ("320 connections", Shape { connections: 10 * usual.connections, ..usual }, 3, 256),
        ("30 nodes", usual, 30, 360),
        ("2,560 buckets", usual, 3, 2560),
    ] {
        let cluster = Cluster::start(launcher, nodes, &format!("--buckets {buckets}"))?;
        let ((measured, address), items) = (cluster.proxy()?, Items::new(shape));
        load::fill(&address, &items)?;
        let running = Running {
            address,
            measured,
            backends: cluster.nodes.into_iter().map(|(node, _)| node).collect(),
        };
        let sample =
            Meter::connect(&running, launcher.cores, &items, &items.script())?.sample(options.seconds)?;
        let costs = [1e9 / sample.keys_per_cpu_second, 1e9 * sample.backends_share / sample.keys_per_second];
        let cells = costs
            .iter()
            .zip(*base.get_or_insert(costs))
            .flat_map(|(cost, base)| [format!("{cost:.0}"), format!("{:.2}", cost / base)]);
        report::row(&std::iter::once(name.to_owned()).chain(cells).collect::<Vec<_>>());
    }
    Ok(())
}

/// One node, alone on its core, with a plain client.
pub fn stalls(launcher: Launcher, options: &StallOptions) -> Result<()> {
    let (launcher, items) =
        (Launcher { megabytes: options.items as u64 / 4096 + 64, ..launcher }, (options.items, 100));
    let mut cluster = Cluster::new(launcher, "");
    cluster.add(true, "")?;
    cluster.settle()?;
    let (node, address) = (cluster.addresses()[0], crate::socket::Address::Tcp(cluster.addresses()[0]));
    let flush = || {
        let (resident, started) = (|| resident_bytes(cluster.nodes[0].0.pid()), Instant::now());
        let before = resident()?;
        Client::connect(&address)?.flush_all()?;
        while resident()? > before / 3 {
            if started.elapsed() > FREEING_TIME {
                return Err("the flushed items' memory was not given back".into());
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    };
    let stand_by = || {
        std::thread::sleep(STANDING_BY);
        Ok(())
    };
    report::header(&["during", "batches", "p99", "slowest"]);
    for (name, times) in [
        ("growth from empty", fill(&address, items.0, items.1)?),
        ("no change", under_load(&address, items, false, stand_by)?.1),
        ("a split of one bucket", under_load(&address, items, false, || cluster.verb("split 00FF/0009"))?.1),
        (
            "a split of every bucket at once",
            under_load(&address, items, false, || cluster.verb(&format!("split --node {node}")))?.1,
        ),
        ("a flush", under_load(&address, items, true, flush)?.1),
    ] {
        report::row(&[
            name.to_owned(),
            times.len().to_string(),
            millis(times.value_at_quantile(0.99)),
            millis(times.max()),
        ]);
    }
    Ok(())
}
