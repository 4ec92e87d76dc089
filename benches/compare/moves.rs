//! How fast buckets move under load, how long a handover pauses one, and whether the time to move
//! one depends on what the others hold.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hashmask::internals::placement::KeyHash;

use crate::Result;
use crate::client::Client;
use crate::cluster::Cluster;
use crate::pairs::in_turn;
use crate::report::{self, millis};
use crate::setup::Launcher;
use crate::socket::Address;
use crate::timed::{fill, under_load};
use crate::workload::{KEY_BYTES, key};

const VALUE_BYTES: usize = 1024;
const UNTHROTTLED: &str = "--backups 0 --move-rate 0";
const MOVES: usize = 60;
const PAUSES: &str = "node_handover_pause_seconds";

#[derive(clap::Args)]
pub struct Options {
    /// Items of 1 KiB to move
    #[arg(long, default_value = "1048576")]
    items: usize,
}

pub fn measure(launcher: Launcher, options: &Options) -> Result<()> {
    let launcher = Launcher {
        megabytes: 2 * options.items as u64 / 1024 + 64,
        ..launcher
    };
    let mut cluster = Cluster::start(launcher, 1, UNTHROTTLED)?;
    cluster.add(true, "--weight 0")?;
    cluster.settle()?;
    let (_proxy, address) = cluster.proxy()?;
    let nodes = cluster.addresses();
    fill(&address, options.items, VALUE_BYTES)?;
    let (seconds, times) = under_load(&address, (options.items, VALUE_BYTES), false, || {
        let started = Instant::now();
        cluster.verb(&format!("weight {} 1", nodes[1]))?;
        cluster.verb(&format!("weight {} 0", nodes[0]))?;
        Ok(started.elapsed().as_secs_f64())
    })?;
    let all = cluster.metric(&[PAUSES, "_count"])?;
    let mut p99 = "over 1".to_owned();
    for bound in ["1", "0.25", "0.1", "0.05", "0.025", "0.01", "0.005"] {
        if cluster.metric(&[PAUSES, &format!("le=\"{bound}\"")])? >= 0.99 * all {
            p99 = format!("under {bound}");
        }
    }
    report::header(&[
        "moved",
        "MB/s",
        "handovers",
        "mean pause",
        "p99 pause",
        "client requests/s",
        "client p99",
        "client slowest",
    ]);
    report::row(&[
        report::mebibytes((options.items * VALUE_BYTES) as u64),
        format!(
            "{:.0}",
            (options.items * VALUE_BYTES) as f64 / seconds / 1e6
        ),
        all.to_string(),
        millis((cluster.metric(&[PAUSES, "_sum"])? / all * 1e6) as u64),
        format!("{p99} s"),
        format!("{:.0}", 16.0 * times.micros.len() as f64 / seconds),
        millis(times.micros.value_at_quantile(0.99)),
        millis(times.micros.max()),
    ]);
    drop(cluster);
    println!();
    one_bucket(launcher, options.items)
}

/// Moves the same bucket back and forth in two clusters: one whose other buckets are full, and one
/// where they are empty.
fn one_bucket(launcher: Launcher, items: usize) -> Result<()> {
    let is_in_bucket = |key: &String| KeyHash::of(key.as_bytes()).slot(256) == 9;
    let keys: Vec<String> = (0..items)
        .map(|number| key(number, KEY_BYTES))
        .filter(is_in_bucket)
        .collect();
    let probe = keys.first().ok_or("too few items")?;
    let clusters = in_turn(0, |side| {
        let cluster = Cluster::start(launcher, 2, UNTHROTTLED)?;
        let (_proxy, address) = cluster.proxy()?;
        fill(&address, [items, 0][side], VALUE_BYTES)?;
        let mut client = Client::connect(&address)?;
        for key in &keys {
            client.queue_set(key, VALUE_BYTES);
            client.stored()?;
        }
        Ok(cluster)
    })?;
    let pair = |round: usize| {
        let time = |side: usize| {
            time_move(
                &clusters[side],
                clusters[side].addresses()[round % 2],
                probe,
            )
        };
        Ok(in_turn(round / 2, time)?.map(|micros| micros / 1000.0))
    };
    // The first may find the bucket there already.
    let pairs = (0..=MOVES).map(pair).collect::<Result<Vec<_>>>()?;
    let mut cells = Vec::new();
    report::push_comparison(&mut cells, pairs.into_iter().skip(1));
    report::header(&[
        "ms to move one bucket, others full / empty",
        "ratio (95% interval)",
    ]);
    report::row(&cells);
    Ok(())
}

/// Microseconds until `node` serves the key. The verb itself returns only at its next look at the
/// status.
fn time_move(cluster: &Cluster, node: SocketAddr, key: &str) -> Result<f64> {
    let mut client = Client::connect(&Address::Tcp(node))?;
    let started = Instant::now();
    std::thread::scope(|scope| {
        let command = format!("move 00FF/0009 {node}");
        let verb = scope.spawn(move || cluster.verb(&command).map_err(|error| error.to_string()));
        loop {
            client.queue("get", key);
            match client.hit(key, VALUE_BYTES) {
                Ok(true) => break,
                Ok(false) => return Err(format!("{key} was lost in a move").into()),
                Err(_) if verb.is_finished() => break,
                Err(_) => std::thread::sleep(Duration::from_micros(500)),
            }
        }
        let micros = started.elapsed().as_micros() as f64;
        verb.join().map_err(|_| "the verb panicked")??;
        Ok(micros)
    })
}
