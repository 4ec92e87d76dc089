//! A client whose every batch is timed, for finding the longest that a request waits.

use std::ops::Range;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use crate::Result;
use crate::client::Client;
use crate::socket::Address;
use crate::workload::{KEY_BYTES, key};

pub const SLOW: Duration = Duration::from_millis(1);

pub struct Times {
    /// How long each batch took.
    pub micros: Histogram<u64>,
    /// When each slow batch was under way.
    pub slow: Vec<Range<Instant>>,
}

impl Times {
    fn new() -> Result<Self> {
        Ok(Self {
            micros: Histogram::new(3)?,
            slow: Vec::new(),
        })
    }

    fn record(&mut self, batch: Range<Instant>) -> Result<()> {
        let took = batch.end - batch.start;
        self.slow.extend((took >= SLOW).then_some(batch));
        Ok(self.micros.record(took.as_micros() as u64)?)
    }
}

/// Stores items `0..count` a hundred at a time.
pub fn fill(address: &Address, count: usize, value_bytes: usize) -> Result<Times> {
    store(address, count, value_bytes, false)
}

/// Like `fill`, but each batch ends by reading its items.
pub fn fill_and_read(address: &Address, count: usize, value_bytes: usize) -> Result<Times> {
    store(address, count, value_bytes, true)
}

fn store(address: &Address, count: usize, value_bytes: usize, reads: bool) -> Result<Times> {
    let mut client = Client::connect(address)?;
    let mut times = Times::new()?;
    for start in (0..count).step_by(100) {
        let keys: Vec<String> = (start..count.min(start + 100))
            .map(|number| key(number, KEY_BYTES))
            .collect();
        let read = if reads { &keys[..] } else { &[] };
        for key in keys.iter() {
            client.queue_set(key, value_bytes);
        }
        for key in read.iter() {
            client.queue("get", key);
        }
        let sent = Instant::now();
        keys.iter().try_for_each(|_| {
            if client.stored()? {
                Result::Ok(())
            } else {
                Err("a set was refused".into())
            }
        })?;
        read.iter()
            .try_for_each(|key| client.hit(key, value_bytes).map(drop))?;
        times.record(sent..Instant::now())?;
    }
    Ok(times)
}

/// Runs `change` while a client sends batches of 15 gets and a set of the items that `fill` stored.
/// An error or a wrong value ends it, as does a miss unless `may_miss`.
pub fn under_load<T>(
    address: &Address,
    (count, value_bytes): (usize, usize),
    may_miss: bool,
    change: impl FnOnce() -> Result<T>,
) -> Result<(T, Times)> {
    let (stop, stopped) = std::sync::mpsc::channel::<()>();
    let load = move || -> Result<Times> {
        let mut client = Client::connect(address)?;
        let mut times = Times::new()?;
        let mut random = fastrand::Rng::with_seed(1);
        while stopped.try_recv() != Err(std::sync::mpsc::TryRecvError::Disconnected) {
            let keys: Vec<String> = (0..16)
                .map(|_| key(random.usize(..count), KEY_BYTES))
                .collect();
            client.queue_set(&keys[0], value_bytes);
            for key in keys[1..].iter() {
                client.queue("get", key);
            }
            let sent = Instant::now();
            client.stored()?;
            keys[1..].iter().try_for_each(|key| {
                if client.hit(key, value_bytes)? || may_miss {
                    Result::Ok(())
                } else {
                    Err(format!("{key} missed").into())
                }
            })?;
            times.record(sent..Instant::now())?;
        }
        Ok(times)
    };
    std::thread::scope(|scope| {
        let client = scope.spawn(move || load().map_err(|error| error.to_string()));
        let outcome = change();
        drop(stop);
        Ok((outcome?, client.join().map_err(|_| "the client panicked")??))
    })
}
