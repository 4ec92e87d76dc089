//! What metrics and key sampling cost the proxy on *pipelined*.
//!
//! Two builds could not be told apart, since runs vary by more than that cost. So the calls that
//! the proxy makes for each key are timed by themselves, and a scrape is timed on the idle proxy.

use std::hint::black_box;
use std::time::{Duration, Instant};

use hashmask::internals::metrics::{Latency, Traffic};
use hashmask::internals::protocol::Verb;
use hashmask::internals::protocol::link::ReplyStatus;

use crate::report::{self, verdict};
use crate::setup::{Launcher, Setup};
use crate::throughput::{Meter, start_filled};
use crate::workload::{Items, KEY_BYTES, Workload, key};
use crate::{Result, machine};

const RUN: Duration = Duration::from_secs(3);
const SCRAPES: u32 = 200;

pub fn measure(launcher: Launcher) -> Result<()> {
    let items = Items::new(Workload::Pipelined.shape());
    let mut running = start_filled(launcher, Setup::Backup, &items)?;
    let run = Meter::connect(&running, launcher.cores, &items, &items.script())?.sample(RUN)?;
    let before = machine::cpu_time(running.measured.pid())?;
    (0..SCRAPES).try_for_each(|_| running.measured.scrape().map(drop))?;
    let scrape = (machine::cpu_time(running.measured.pid())? - before) / SCRAPES;

    let whole = 1e9 / run.keys_per_cpu_second;
    let counting = counting(items.shape.keys, run.keys_per_second);
    let scraping = scrape.as_nanos() as f64 / run.keys_per_second;
    let percent = 100.0 * (counting + scraping) / whole;
    report::header(&[
        "proxy ns a key",
        "counting and sampling",
        "a scrape each second",
        "share",
        "target",
    ]);
    let mut cells = [whole, counting, scraping]
        .map(|nanoseconds| format!("{nanoseconds:.1}"))
        .to_vec();
    cells.extend([
        format!("{percent:.1}%"),
        format!("under 3% {}", verdict(percent < 3.0)),
    ]);
    report::row(&cells);
    Ok(())
}

/// Nanoseconds a key, with the sampler's clock running as it would at `rate` keys a second.
fn counting(keys: usize, rate: f64) -> f64 {
    const CALLS: usize = 20_000_000;
    let traffic = Traffic::default();
    let latency = Latency::default();
    let keys: Vec<String> = (0..keys).map(|number| key(number, KEY_BYTES)).collect();
    let started = Instant::now();
    let gap = 1e6 / rate;
    for (number, key) in keys.iter().cycle().take(CALLS).enumerate() {
        traffic
            .keys
            .record(key.as_bytes(), (number as f64 * gap) as u64);
        traffic.count(black_box(Verb::Get), black_box(ReplyStatus::Done));
        // A batch of requests has one duration.
        latency.record(black_box(((number / 32 * 37) % 3000) as u64));
    }
    started.elapsed().as_nanos() as f64 / CALLS as f64
}
