//! Clients that go on reading and writing through the loss of a node, and what they see.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::Result;
use crate::socket::{Address, Stream};

const KEYS: usize = 3000;
/// The keys that are written. The others are only read.
const WRITTEN: Range<usize> = 0..1000;
const KEYS_PER_BATCH: usize = 50;
const VALUE: &str = "0123456789";
/// Between a client's requests, so that the clients do not keep the nodes from their core.
const PAUSE: Duration = Duration::from_millis(1);
/// A frozen node cannot be told from a running one at once. Writes that are sent this soon after a
/// loss are counted by themselves.
pub const UNNOTICED: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Traffic {
    Sets,
    Gets,
    MultiGets,
    PipelinedGets,
}

const CLIENTS: [(Traffic, usize); 4] = [
    (Traffic::Sets, 4),
    (Traffic::Gets, 4),
    (Traffic::MultiGets, 1),
    (Traffic::PipelinedGets, 1),
];

/// One request, or one batch of reads.
pub struct Exchange {
    traffic: Traffic,
    first_key: usize,
    during: Range<Instant>,
    /// A miss counts as a failure.
    has_succeeded: bool,
}

/// What clients saw. Writes in flight at the loss are left out, and so are reads of their keys.
#[derive(Default)]
pub struct Damage {
    pub reads: usize,
    pub failed_reads: Failures,
    /// Of the reads whose keys had no write within [`UNNOTICED`] either.
    pub slowest_read: Duration,
    pub writes: usize,
    pub failed_writes: Failures,
}

#[derive(Default)]
pub struct Failures {
    /// With a write that was sent within [`UNNOTICED`] of the loss.
    pub unnoticed: usize,
    pub others: usize,
}

/// Stores the keys, and runs the clients for as long as `event` takes.
pub fn watch<T>(
    address: &Address,
    event: impl FnOnce() -> Result<T>,
) -> Result<(T, Vec<Exchange>)> {
    let mut stream = BufReader::new(address.connect()?);
    for key in 0..KEYS {
        if !exchange(&mut stream, Traffic::Sets, key)? {
            return Err("a set failed before any node was lost".into());
        }
    }
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let kinds = CLIENTS
            .iter()
            .flat_map(|(traffic, count)| vec![*traffic; *count]);
        let clients: Vec<_> = kinds
            .map(|traffic| {
                scope.spawn(move || {
                    run(address, traffic, is_over).map_err(|error| error.to_string())
                })
            })
            .collect();
        let outcome = event();
        is_over.store(true, Relaxed);
        let mut exchanges = Vec::new();
        for client in clients {
            exchanges.extend(client.join().map_err(|_| "a client panicked")??);
        }
        Ok((outcome?, exchanges))
    })
}

fn run(address: &Address, traffic: Traffic, is_over: &AtomicBool) -> Result<Vec<Exchange>> {
    let mut stream = BufReader::new(address.connect()?);
    let mut exchanges = Vec::new();
    while !is_over.load(Relaxed) {
        let first_key = fastrand::usize(match traffic {
            Traffic::Sets => WRITTEN,
            Traffic::Gets => 0..KEYS,
            Traffic::MultiGets | Traffic::PipelinedGets => WRITTEN.end..KEYS - KEYS_PER_BATCH,
        });
        let sent = Instant::now();
        let has_succeeded = exchange(&mut stream, traffic, first_key)?;
        exchanges.push(Exchange {
            traffic,
            first_key,
            during: sent..Instant::now(),
            has_succeeded,
        });
        std::thread::sleep(PAUSE);
    }
    Ok(exchanges)
}

/// Returns whether every key was stored or found.
fn exchange(
    stream: &mut BufReader<Box<dyn Stream>>,
    traffic: Traffic,
    first: usize,
) -> Result<bool> {
    let batch =
        |each: fn(usize) -> String| (first..).take(KEYS_PER_BATCH).map(each).collect::<String>();
    let (request, replies, keys) = match traffic {
        Traffic::Sets => (
            format!("set k{first} 0 0 {}\r\n{VALUE}\r\n", VALUE.len()),
            1,
            1,
        ),
        Traffic::Gets => (format!("get k{first}\r\n"), 1, 1),
        Traffic::MultiGets => (
            format!("get{}\r\n", batch(|key| format!(" k{key}"))),
            1,
            KEYS_PER_BATCH,
        ),
        Traffic::PipelinedGets => (
            batch(|key| format!("get k{key}\r\n")),
            KEYS_PER_BATCH,
            KEYS_PER_BATCH,
        ),
    };
    stream.get_mut().write_all(request.as_bytes())?;
    let mut succeeded = 0;
    let mut ended = 0;
    for line in stream.lines() {
        let line = line?;
        succeeded += usize::from(line == "STORED" || line == VALUE);
        ended += usize::from(line != VALUE && !line.starts_with("VALUE"));
        if ended == replies {
            return Ok(succeeded == keys);
        }
    }
    Err("the proxy closed a connection".into())
}

impl Damage {
    /// `lost` spans the sending of the signal.
    pub fn add(&mut self, exchanges: &[Exchange], lost: &Range<Instant>) {
        let is_write = |exchange: &&Exchange| exchange.traffic == Traffic::Sets;
        let is_in_flight_by =
            |write: &Exchange, time| write.during.start <= time && write.during.end >= lost.start;
        let keys_in_flight_by = |time| -> HashSet<usize> {
            let writes = exchanges.iter().filter(is_write);
            writes
                .filter(|write| is_in_flight_by(write, time))
                .map(|write| write.first_key)
                .collect()
        };
        let in_flight = keys_in_flight_by(lost.end);
        let unnoticed = keys_in_flight_by(lost.end + UNNOTICED);
        for exchange in exchanges
            .iter()
            .filter(|exchange| exchange.during.end >= lost.start)
        {
            let failure = usize::from(!exchange.has_succeeded);
            if is_write(&exchange) {
                if is_in_flight_by(exchange, lost.end) {
                    continue;
                }
                self.writes += 1;
                self.failed_writes
                    .add(failure, is_in_flight_by(exchange, lost.end + UNNOTICED));
            } else if !in_flight.contains(&exchange.first_key) {
                let is_unnoticed = unnoticed.contains(&exchange.first_key);
                self.reads += 1;
                self.failed_reads.add(failure, is_unnoticed);
                if !is_unnoticed {
                    let took = exchange.during.end - exchange.during.start;
                    self.slowest_read = self.slowest_read.max(took);
                }
            }
        }
    }
}

impl Failures {
    fn add(&mut self, count: usize, is_unnoticed: bool) {
        if is_unnoticed {
            self.unnoticed += count;
        } else {
            self.others += count;
        }
    }
}
