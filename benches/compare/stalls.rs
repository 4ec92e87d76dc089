//! The longest that a plain client waits while a node of ten million items grows, splits and flushes.
//!
//! The node does the same work in every run, so a stall that this work always causes is in each of them. One
//! that depends on timing need not be, and one of the machine's is as likely while nothing changes.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use crate::Result;
use crate::client::Client;
use crate::cluster::Cluster;
use crate::machine::{resident_bytes, with_cores_awake};
use crate::report::{self, median, millis};
use crate::setup::Launcher;
use crate::socket::Address;
use crate::timed::{fill, under_load};

const STAGES: [&str; 5] =
    ["growth from empty", "no change", "a split of one bucket", "a split of every bucket at once", "a flush"];
/// About as long as a split of every bucket.
const STANDING_BY: Duration = Duration::from_secs(15);
const FREEING_TIME: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value = "10000000")]
    items: usize,
    #[arg(long, default_value = "5")]
    runs: NonZeroUsize,
}

pub fn measure(launcher: Launcher, options: &Options) -> Result<()> {
    let launcher = Launcher { megabytes: options.items as u64 / 4096 + 64, ..launcher };
    let runs: Vec<_> = with_cores_awake(launcher.cores, || {
        (0..options.runs.get()).map(|_| run(launcher, (options.items, 100))).collect()
    })?;
    report::header(&[
        "during",
        "p99, median of the runs",
        "slowest, median of the runs",
        "slowest, in each run",
    ]);
    for (stage, name) in STAGES.into_iter().enumerate() {
        let times = runs.iter().map(|run| &run[stage]);
        let middle = |quantile| median(times.clone().map(|times| times.value_at_quantile(quantile) as f64));
        let slowest: Vec<String> = times.clone().map(|times| millis(times.max())).collect();
        report::row(&[
            name.into(),
            millis(middle(0.99) as u64),
            millis(middle(1.0) as u64),
            slowest.join(", "),
        ]);
    }
    Ok(())
}

/// Each batch's microseconds in each stage, from one node that is alone on its core.
fn run(launcher: Launcher, items: (usize, usize)) -> Result<[Histogram<u64>; STAGES.len()]> {
    let mut cluster = Cluster::new(launcher, "");
    cluster.add(true, "")?;
    cluster.settle()?;
    let (node, address) = (cluster.addresses()[0], Address::Tcp(cluster.addresses()[0]));
    let stand_by = || {
        std::thread::sleep(STANDING_BY);
        Ok(())
    };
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
    Ok([
        fill(&address, items.0, items.1)?,
        under_load(&address, items, false, stand_by)?.1,
        under_load(&address, items, false, || cluster.verb("split 00FF/0009"))?.1,
        under_load(&address, items, false, || cluster.verb(&format!("split --node {node}")))?.1,
        under_load(&address, items, true, flush)?.1,
    ])
}
