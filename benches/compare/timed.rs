//! A client whose every batch is timed, for finding the longest that a request waits.

use std::time::Instant;

use hdrhistogram::Histogram;

use crate::Result;
use crate::client::Client;
use crate::socket::Address;
use crate::workload::{KEY_BYTES, key};

/// Stores items `0..count` a hundred at a time, and returns each batch's microseconds.
pub fn fill(address: &Address, count: usize, value_bytes: usize) -> Result<Histogram<u64>> {
    let (mut client, mut times) = (Client::connect(address)?, Histogram::new(3)?);
    for start in (0..count).step_by(100) {
        let batch = start..count.min(start + 100);
        batch.clone().for_each(|number| client.queue_set(&key(number, KEY_BYTES), value_bytes));
        let sent = Instant::now();
        batch.into_iter().try_for_each(|_| {
            if client.stored()? { Result::Ok(()) } else { Err("a set was refused".into()) }
        })?;
        times.record(sent.elapsed().as_micros() as u64)?;
    }
    Ok(times)
}

/// Runs `change` while a client sends batches of 15 gets and a set of the items that `fill` stored, and
/// returns each batch's microseconds. An error or a wrong value ends it, as does a miss unless `may_miss`.
pub fn under_load<T>(
    address: &Address,
    (count, value_bytes): (usize, usize),
    may_miss: bool,
    change: impl FnOnce() -> Result<T>,
) -> Result<(T, Histogram<u64>)> {
    let (stop, stopped) = std::sync::mpsc::channel::<()>();
    let load = move || -> Result<Histogram<u64>> {
        let (mut client, mut times, mut random) =
            (Client::connect(address)?, Histogram::new(3)?, fastrand::Rng::with_seed(1));
        while stopped.try_recv() != Err(std::sync::mpsc::TryRecvError::Disconnected) {
            let keys: Vec<String> = (0..16).map(|_| key(random.usize(..count), KEY_BYTES)).collect();
            client.queue_set(&keys[0], value_bytes);
            keys[1..].iter().for_each(|key| client.queue("get", key));
            let sent = Instant::now();
            client.stored()?;
            keys[1..].iter().try_for_each(|key| {
                if client.hit(key, value_bytes)? || may_miss {
                    Result::Ok(())
                } else {
                    Err(format!("{key} missed").into())
                }
            })?;
            times.record(sent.elapsed().as_micros() as u64)?;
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
