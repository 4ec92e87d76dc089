//! Deletes from each stock server the keys that its pool's ring no longer gives it. Left there, they take
//! up memory, and come back as old values if the ring ever returns them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, sleep_until};

use super::console::{Console, resolve, unexpected};
use crate::config::Servers;
use crate::protocol::{MAX_KEY, reply, stock};

/// Deletes a second, on each server in its turn.
pub const DEFAULT_RATE: u32 = 10_000;
const STEP_LIMIT: Duration = Duration::from_secs(30);
const BATCH: usize = 100;
/// A listing is read to its end before anything is deleted, since a slow reader holds up the server's
/// crawler. Past this many keys to delete, the server is listed again afterwards.
const MAX_PENDING: usize = 1 << 20;
/// The server has one crawler, which may be at other work.
const BUSY_PAUSE: Duration = Duration::from_millis(250);
const BUSY_LIMIT: Duration = Duration::from_secs(60);
/// Lets requests under the old ring finish first.
const GRACE: Duration = Duration::from_secs(2);
const ATTEMPTS: u32 = 5;
const BETWEEN_ATTEMPTS: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub listed: u64,
    /// Keys that belong to another server.
    pub strays: u64,
    pub deleted: u64,
}

pub struct Scrub<'a> {
    servers: &'a Servers,
    /// For each server, the first in the list that is the same machine and port.
    identities: Vec<usize>,
    /// `None` to delete nothing.
    rate: Option<u32>,
}

impl<'a> Scrub<'a> {
    pub async fn new(servers: &'a Servers, rate: Option<u32>) -> Self {
        let addresses = &servers.addresses;
        let ips = join_all(addresses.iter().map(resolve)).await;
        let is_same = |one: usize, other: usize| {
            addresses[one] == addresses[other]
                || (addresses[one].port() == addresses[other].port() && !ips[one].is_disjoint(&ips[other]))
        };
        let first = |index| (0..index).find(|earlier| is_same(*earlier, index)).unwrap_or(index);
        Self { servers, identities: (0..addresses.len()).map(first).collect(), rate }
    }

    /// The index of each server, once even if it is listed twice.
    pub fn targets(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.identities.len()).filter(|index| self.identities[*index] == *index)
    }

    pub async fn run(&self, index: usize, mut progress: impl FnMut(Tally)) -> Result<Tally, String> {
        let mut console =
            Console::open(&self.servers.addresses[index], self.servers.tls.as_ref(), STEP_LIMIT).await?;
        let (mut tally, mut is_first) = (Tally::default(), true);
        loop {
            let (mut pending, mut line) = (Vec::new(), start_listing(&mut console).await?);
            while line != reply::END {
                let key = listed_key(&line).ok_or_else(|| unexpected(&line))?;
                let is_stray = self.identities[self.servers.ring.server(&key)] != index;
                tally.listed += u64::from(is_first);
                tally.strays += u64::from(is_first && is_stray);
                if is_stray && self.rate.is_some() && pending.len() < MAX_PENDING {
                    pending.push(key.into_boxed_slice());
                }
                progress(tally);
                line = console.line().await?;
            }
            let (rate, before) = (self.rate.unwrap_or(1).max(1), tally.deleted);
            for keys in pending.chunks(BATCH.min(rate as usize)) {
                let next = Instant::now() + Duration::from_secs(keys.len() as u64) / rate;
                tally.deleted += delete(&mut console, keys).await?;
                progress(tally);
                sleep_until(next).await;
            }
            if pending.len() < MAX_PENDING || tally.deleted == before {
                return Ok(tally);
            }
            is_first = false;
        }
    }
}

/// Returns the first line. A walk of the hash table misses no item that is in use, as a walk of the LRU
/// lists can, but older releases have only the latter.
async fn start_listing(console: &mut Console) -> Result<Vec<u8>, String> {
    let (deadline, mut request) = (Instant::now() + BUSY_LIMIT, "hash");
    loop {
        let mut line = console.ask(format!("lru_crawler metadump {request}\r\n").as_bytes()).await?;
        // Only newer releases say this first.
        if line == reply::OK {
            line = console.line().await?;
        }
        let is_busy = line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked");
        if is_busy && Instant::now() < deadline {
            sleep(BUSY_PAUSE).await;
        } else if line.starts_with(b"BADCLASS") && request == "hash" {
            request = "all";
        } else if line.starts_with(b"NOTSTARTED") {
            return Ok(reply::END.to_vec());
        } else if line.starts_with(b"key=") || line == reply::END {
            return Ok(line);
        } else {
            return Err(format!(
                "it does not list its keys with lru_crawler metadump: {}",
                unexpected(&line)
            ));
        }
    }
}

/// From `key=a%20b exp=-1 ...`.
fn listed_key(line: &[u8]) -> Option<Vec<u8>> {
    let mut encoded = line.strip_prefix(b"key=")?.iter().take_while(|byte| !byte.is_ascii_whitespace());
    let mut key = Vec::new();
    while let Some(&byte) = encoded.next() {
        let mut digit = || char::from(*encoded.next()?).to_digit(16);
        key.push(if byte == b'%' { (digit()? << 4 | digit()?) as u8 } else { byte });
    }
    Some(key).filter(|key| (1..=MAX_KEY).contains(&key.len()))
}

/// Returns how many were there. A key that only the binary protocol can name is left.
async fn delete(console: &mut Console, keys: &[Box<[u8]>]) -> Result<u64, String> {
    let keys = keys.iter().filter(|key| stock::is_plain(key) || key.len() <= stock::MAX_ENCODED_KEY);
    let (mut requests, mut deleted) = (Vec::new(), 0);
    let count = keys.inspect(|key| stock::write_delete(key, &mut requests)).count();
    console.send(&requests).await?;
    for _ in 0..count {
        let line = console.line().await?;
        match line.trim_ascii_end() {
            b"DELETED" | b"HD" => deleted += 1,
            b"NOT_FOUND" | b"NF" => {}
            _ => return Err(unexpected(&line)),
        }
    }
    Ok(deleted)
}

/// For a pool with `scrub = true` whose ring has just changed.
pub async fn after_change(pool: String, servers: Servers, deleted: Arc<AtomicU64>) {
    sleep(GRACE).await;
    let scrub = Scrub::new(&servers, Some(DEFAULT_RATE)).await;
    let mut left: Vec<usize> = scrub.targets().collect();
    for attempt in 1..=ATTEMPTS {
        for index in std::mem::take(&mut left) {
            let (server, mut counted) = (servers.addresses[index].to_string(), 0);
            let count = |tally: Tally| {
                deleted.fetch_add(tally.deleted - std::mem::replace(&mut counted, tally.deleted), Relaxed);
            };
            match scrub.run(index, count).await {
                Ok(Tally { listed, deleted, .. }) => {
                    tracing::info!(pool, server, listed, deleted, "scrubbed")
                }
                Err(reason) => {
                    tracing::warn!(pool, server, reason, "scrub {attempt} of {ATTEMPTS} failed");
                    left.push(index);
                }
            }
        }
        if left.is_empty() {
            return;
        }
        sleep(BETWEEN_ATTEMPTS).await;
    }
}
