//! Hit ratio at equal resident memory, on generated look-aside workloads.
//!
//! Their sizes, skews and mixes are those of three production caches in Twitter's published
//! statistics (<https://github.com/twitter/cache-trace>, CC BY 4.0). The requests themselves are
//! made up here.

use crate::Result;
use crate::client::Client;
use crate::machine::resident_bytes;
use crate::report::{self, mebibytes, verdict};
use crate::setup::{Launcher, Setup};
use crate::workload::key;

const BATCH: usize = 64;
const RESIZES: usize = 4;

struct Mix {
    key_bytes: usize,
    value_bytes: usize,
    zipf: f64,
    read_percent: u32,
    delete_percent: u32,
}

const MIXES: [Mix; 3] = [
    Mix {
        key_bytes: 20,
        value_bytes: 273,
        zipf: 1.21,
        read_percent: 93,
        delete_percent: 0,
    },
    Mix {
        key_bytes: 36,
        value_bytes: 799,
        zipf: 1.23,
        read_percent: 86,
        delete_percent: 0,
    },
    Mix {
        key_bytes: 96,
        value_bytes: 414,
        zipf: 1.30,
        read_percent: 65,
        delete_percent: 22,
    },
];

#[derive(clap::Args)]
pub struct Options {
    /// What to compare with one memcached
    #[arg(long, default_value = "node")]
    setup: Setup,
    /// memcached's memory limit in MiB; ours is then chosen to be resident in no more than it is
    #[arg(long, default_value_t = 32)]
    limit: u64,
    #[arg(long, default_value_t = 10_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    keys: u32,
    /// Requests in a run, of which the first half only warm the cache
    #[arg(long, default_value_t = 6_000_000, value_parser = clap::value_parser!(u32).range(1000..))]
    requests: u32,
}

struct Outcome {
    hit_ratio: f64,
    resident: u64,
}

pub fn compare(launcher: Launcher, options: &Options) -> Result<()> {
    println!("A pair of figures is ours / memcached's.");
    report::header(&[
        "key B",
        "value B",
        "Zipf",
        "limit MiB",
        "resident MiB",
        "hit ratio",
        "target",
    ]);
    for mix in &MIXES {
        let popularity = cumulative_zipf(options.keys, mix.zipf);
        let run = |setup, megabytes| {
            replay(
                Launcher {
                    megabytes,
                    ..launcher
                },
                setup,
                mix,
                &popularity,
                options.requests,
            )
        };
        let theirs = run(Setup::Memcached, options.limit)?;
        let mut limit = options.limit;
        let mut ours = run(options.setup, limit)?;
        for resize in 0..RESIZES {
            let spare_megabytes = (theirs.resident as i64 - ours.resident as i64) >> 20;
            // The limit may rise once; after that it only falls, so that the search ends on a fair
            // run.
            if spare_megabytes == 0 || (spare_megabytes > 0 && resize > 0) {
                break;
            }
            limit = limit.saturating_add_signed(spare_megabytes).max(1);
            ours = run(options.setup, limit)?;
        }
        let target = if theirs.resident < options.limit << 20 {
            "none: too few requests to fill the cache"
        } else {
            verdict(ours.hit_ratio >= theirs.hit_ratio && ours.resident <= theirs.resident)
        };
        report::row(&[
            mix.key_bytes.to_string(),
            mix.value_bytes.to_string(),
            mix.zipf.to_string(),
            format!("{limit} / {}", options.limit),
            format!(
                "{} / {}",
                mebibytes(ours.resident),
                mebibytes(theirs.resident)
            ),
            format!("{:.4} / {:.4}", ours.hit_ratio, theirs.hit_ratio),
            target.into(),
        ]);
    }
    Ok(())
}

/// For each rank, the weight of the keys up to it.
fn cumulative_zipf(keys: u32, exponent: f64) -> Vec<f64> {
    let add = |sum: &mut f64, rank| {
        *sum += f64::from(rank).powf(-exponent);
        Some(*sum)
    };
    (1..=keys).scan(0.0, add).collect()
}

/// Sends the same requests in every run, and sets each key that a get missed, as an application
/// would.
fn replay(
    launcher: Launcher,
    setup: Setup,
    mix: &Mix,
    popularity: &[f64],
    requests: u32,
) -> Result<Outcome> {
    let running = launcher.start(setup)?;
    let mut client = Client::connect(&running.address)?;
    let mut random = fastrand::Rng::with_seed(3);
    let total_weight = popularity[popularity.len() - 1];
    let batches = requests as usize / BATCH;
    let (mut reads, mut hits) = (0u32, 0u32);
    let mut missed: Vec<String> = Vec::new();
    for number in 0..batches {
        if number == batches / 2 {
            (reads, hits) = (0, 0);
        }
        for key in missed.iter() {
            client.queue_set(key, mix.value_bytes);
        }
        let mut batch = Vec::with_capacity(BATCH);
        for _ in 0..BATCH {
            let weight = random.f64() * total_weight;
            let key = key(
                popularity.partition_point(|&sum| sum < weight),
                mix.key_bytes,
            );
            let verb = match random.u32(..100) {
                roll if roll < mix.read_percent => "get",
                roll if roll < mix.read_percent + mix.delete_percent => "delete",
                _ => "set",
            };
            if verb == "set" {
                client.queue_set(&key, mix.value_bytes)
            } else {
                client.queue(verb, &key)
            }
            batch.push((verb, key));
        }
        missed
            .drain(..)
            .try_for_each(|_| client.stored().map(drop))?;
        for (verb, key) in batch {
            match verb {
                "get" => {
                    reads += 1;
                    if client.hit(&key, mix.value_bytes)? {
                        hits += 1
                    } else {
                        missed.push(key)
                    }
                }
                "delete" => _ = client.deleted()?,
                _ => _ = client.stored()?,
            }
        }
    }
    Ok(Outcome {
        hit_ratio: f64::from(hits) / f64::from(reads),
        resident: resident_bytes(running.measured.pid())?,
    })
}
