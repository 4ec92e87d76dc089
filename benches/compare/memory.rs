//! Resident memory: for a million small items, and under churn while the sizes of values shift.

use std::ops::Range;

use crate::Result;
use crate::client::Client;
use crate::machine::{peak_resident_bytes, resident_bytes};
use crate::report::{self, mebibytes, name, verdict};
use crate::setup::{Launcher, Setup};
use crate::workload::key;

const KEY_BYTES: usize = 29;
const VALUE_BYTES: usize = 100;
const BATCH: usize = 200;
/// Each size in turn takes an equal part of the churn.
const CHURN_SIZES: [usize; 7] = [100, 1 << 10, 10 << 10, 100 << 10, 10 << 10, 1 << 10, 100];
const CHURN_TURNOVERS: usize = 10;
const READ_ONE_IN: usize = 20;

#[derive(clap::Args)]
pub struct Options {
    /// What to compare with one memcached
    #[arg(long, default_value = "node")]
    setup: Setup,
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    items: u32,
    /// The memory limit under churn, in MiB
    #[arg(long, default_value_t = 256)]
    limit: u64,
}

pub fn compare(launcher: Launcher, options: &Options) -> Result<()> {
    let setups = [options.setup, Setup::Memcached];
    let [ours, theirs] = setups.map(|setup| holding(launcher, setup, options.items as usize));
    let ours = ours?;
    let theirs = theirs?;
    let ratio = ours as f64 / theirs as f64;
    report::header(&[
        "items",
        "resident MiB, ours / memcached",
        "bytes an item",
        "ratio",
        "target",
    ]);
    report::row(&[
        options.items.to_string(),
        format!("{} / {}", mebibytes(ours), mebibytes(theirs)),
        format!(
            "{} / {}",
            ours / u64::from(options.items),
            theirs / u64::from(options.items)
        ),
        format!("{ratio:.2}"),
        format!("at most 0.95 {}", verdict(ratio <= 0.95)),
    ]);

    let allowed = (options.limit << 20) * 115 / 100 + (32 << 20);
    report::header(&[
        "under churn",
        "limit MiB",
        "peak resident MiB",
        "target",
        "sets refused",
    ]);
    for (setup, reads) in [false, true]
        .into_iter()
        .flat_map(|reads| setups.map(|setup| (setup, reads)))
    {
        let (peak, refused) = churn(
            Launcher {
                megabytes: options.limit,
                ..launcher
            },
            setup,
            reads,
        )?;
        let label = name(&setup) + if reads { ", some keys read" } else { "" };
        let target = format!(
            "at most {} {}",
            mebibytes(allowed),
            verdict(peak <= allowed)
        );
        report::row(&[
            label,
            options.limit.to_string(),
            mebibytes(peak),
            target,
            refused.to_string(),
        ]);
    }
    Ok(())
}

/// Resident bytes with `items` stored, all of which must then be found.
fn holding(launcher: Launcher, setup: Setup, items: usize) -> Result<u64> {
    let running = Launcher {
        megabytes: 64 + items as u64 / 2000,
        ..launcher
    }
    .start(setup)?;
    let mut client = Client::connect(&running.address)?;
    store(&mut client, 0..items, VALUE_BYTES)?;
    let resident = resident_bytes(running.measured.pid())?;
    for keys in batches(0..items) {
        for key in keys.iter() {
            client.queue("get", key);
        }
        for key in &keys {
            if !client.hit(key, VALUE_BYTES)? {
                return Err(format!("{} lost {key}", running.measured.name).into());
            }
        }
    }
    Ok(resident)
}

/// Peak resident bytes, and the number of sets refused. With `reads`, scattered items are read
/// once, and so outlive their neighbours.
fn churn(launcher: Launcher, setup: Setup, reads: bool) -> Result<(u64, usize)> {
    let running = launcher.start(setup)?;
    let mut client = Client::connect(&running.address)?;
    let phase_bytes = ((launcher.megabytes as usize) << 20) * CHURN_TURNOVERS / CHURN_SIZES.len();
    let (mut next, mut refused) = (0, 0);
    for value_bytes in CHURN_SIZES {
        let end = next + phase_bytes / (KEY_BYTES + value_bytes);
        for start in (next..end).step_by(BATCH) {
            let numbers = start..end.min(start + BATCH);
            refused += store(&mut client, numbers.clone(), value_bytes)?;
            let read: Vec<String> = numbers
                .step_by(READ_ONE_IN)
                .filter(|_| reads)
                .map(|n| key(n, KEY_BYTES))
                .collect();
            for key in read.iter() {
                client.queue("get", key);
            }
            read.iter()
                .try_for_each(|key| client.hit(key, value_bytes).map(drop))?;
        }
        next = end;
    }
    Ok((peak_resident_bytes(running.measured.pid())?, refused))
}

/// Sets the numbered keys, and returns how many were refused for want of memory.
fn store(client: &mut Client, numbers: Range<usize>, value_bytes: usize) -> Result<usize> {
    let mut refused = 0;
    for keys in batches(numbers) {
        for key in keys.iter() {
            client.queue_set(key, value_bytes);
        }
        for _ in &keys {
            refused += usize::from(!client.stored()?);
        }
    }
    Ok(refused)
}

fn batches(numbers: Range<usize>) -> impl Iterator<Item = Vec<String>> {
    let batch = move |start: usize| {
        (start..numbers.end.min(start + BATCH))
            .map(|n| key(n, KEY_BYTES))
            .collect()
    };
    (numbers.start..numbers.end).step_by(BATCH).map(batch)
}
