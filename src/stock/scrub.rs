//! Deletes from each stock server the keys that its pool's ring no longer gives it. Left there, they take
//! up memory, and come back as old values if the ring ever returns them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, sleep_until};

use super::connection::{StockConnection, unexpected};
use crate::config::StockConfig;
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
/// Keys kept from all servers together, to try other placements on.
const SAMPLE_SIZE: usize = 1000;
/// Fewer keys could fit another placement by chance.
const MIN_SAMPLE: usize = 50;
/// Up to one key in this many may be left over from an old change or a rehash, and says nothing of the placement.
const KEYS_PER_LEFTOVER: u64 = 10;
const ATTEMPTS: u32 = 5;
const BETWEEN_ATTEMPTS: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default)]
pub struct ScrubCounts {
    pub listed: u64,
    /// Keys that belong to another server.
    pub strays: u64,
    pub deleted: u64,
}

impl ScrubCounts {
    /// The strays, as a percentage of the keys listed.
    pub fn stray_percent(&self) -> f64 {
        100.0 * self.strays as f64 / self.listed.max(1) as f64
    }
}

pub struct Scrub<'a> {
    servers: &'a StockConfig,
    /// For each server, the first in the list that is the same machine and port.
    identities: Vec<usize>,
    /// Of the servers surveyed so far.
    surveyed: ScrubCounts,
    /// An even sample of their keys, each with the index of the server that has it.
    sample: Vec<(usize, Vec<u8>)>,
}

impl<'a> Scrub<'a> {
    pub async fn new(servers: &'a StockConfig) -> Self {
        let addresses = &servers.addresses;
        let ips = join_all(addresses.iter().map(crate::net::resolver::ips)).await;
        let is_same = |one: usize, other: usize| {
            addresses[one] == addresses[other]
                || (addresses[one].port() == addresses[other].port()
                    && !ips[one].is_disjoint(&ips[other]))
        };
        let first = |index| {
            (0..index)
                .find(|earlier| is_same(*earlier, index))
                .unwrap_or(index)
        };
        let identities = (0..addresses.len()).map(first).collect();
        Self {
            servers,
            identities,
            surveyed: ScrubCounts::default(),
            sample: Vec::new(),
        }
    }

    /// The index of each server, once even if it is listed twice.
    pub fn targets(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.identities.len()).filter(|index| self.identities[*index] == *index)
    }

    /// Counts a server's keys and samples them. Deletes nothing.
    pub async fn survey(
        &mut self,
        index: usize,
        mut progress: impl FnMut(ScrubCounts),
    ) -> Result<ScrubCounts, String> {
        let mut console = self.connect(index).await?;
        let mut tally = ScrubCounts::default();
        let mut line = start_listing(&mut console).await?;
        while line != reply::END {
            let key = listed_key(&line).ok_or_else(|| unexpected(&line))?;
            tally.listed += 1;
            tally.strays += u64::from(self.is_stray(index, &key));
            // Reservoir sampling: every key so far is equally likely to be kept.
            if self.sample.len() < SAMPLE_SIZE {
                self.sample.push((index, key));
            } else if let Some(kept) = self.sample.get_mut(fastrand::usize(
                ..(self.surveyed.listed + tally.listed) as usize,
            )) {
                *kept = (index, key);
            }
            progress(tally);
            line = console.line().await?;
        }
        self.surveyed.listed += tally.listed;
        self.surveyed.strays += tally.strays;
        Ok(tally)
    }

    pub fn surveyed(&self) -> ScrubCounts {
        self.surveyed
    }

    /// Why the surveys suggest that the strays are live keys under other settings, if they do.
    pub fn suspicion(&self) -> Option<String> {
        let ScrubCounts { listed, strays, .. } = self.surveyed;
        let is_telling = strays * KEYS_PER_LEFTOVER > listed && self.sample.len() >= MIN_SAMPLE;
        let is_on = |chosen: usize, found: usize| self.identities[chosen] == found;
        let fitting = is_telling
            .then(|| self.servers.ring.placement_that_fits(&self.sample, is_on))
            .flatten();
        let amount = if strays * 2 > listed {
            "over half"
        } else {
            "many"
        };
        let count = format!(
            "{amount} of the keys, {strays} of {listed} ({:.0}%), are misplaced",
            self.surveyed.stray_percent()
        );
        match fitting {
            Some(placement) => Some(format!(
                "{count}: they lie where the distribution {} with the hash {} puts them, so these settings are \
                 probably wrong (a --config file sets them)",
                placement.distribution.name(),
                placement.hash.name()
            )),
            None if strays * 2 > listed => Some(format!(
                "{count}: unless the pool has just doubled, the distribution, the hash or the servers' addresses, \
                 names or weights are not those that stored them"
            )),
            None => None,
        }
    }

    async fn connect(&self, index: usize) -> Result<StockConnection, String> {
        StockConnection::open(
            &self.servers.addresses[index],
            self.servers.tls.as_ref(),
            STEP_LIMIT,
        )
        .await
    }

    fn is_stray(&self, index: usize, key: &[u8]) -> bool {
        self.identities[self.servers.ring.server(key)] != index
    }

    /// Deletes a server's strays, at most `rate` in a second.
    pub async fn run(
        &self,
        index: usize,
        rate: u32,
        mut progress: impl FnMut(ScrubCounts),
    ) -> Result<ScrubCounts, String> {
        let mut console = self.connect(index).await?;
        let (mut tally, mut is_first) = (ScrubCounts::default(), true);
        loop {
            let (mut pending, mut line) = (Vec::new(), start_listing(&mut console).await?);
            while line != reply::END {
                let key = listed_key(&line).ok_or_else(|| unexpected(&line))?;
                let is_stray = self.is_stray(index, &key);
                tally.listed += u64::from(is_first);
                tally.strays += u64::from(is_first && is_stray);
                if is_stray && pending.len() < MAX_PENDING {
                    pending.push(key.into_boxed_slice());
                }
                progress(tally);
                line = console.line().await?;
            }
            let (rate, before) = (rate.max(1), tally.deleted);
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
async fn start_listing(console: &mut StockConnection) -> Result<Vec<u8>, String> {
    let (deadline, mut request) = (Instant::now() + BUSY_LIMIT, "hash");
    loop {
        let mut line = console
            .ask(format!("lru_crawler metadump {request}\r\n").as_bytes())
            .await?;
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
    let mut encoded = line
        .strip_prefix(b"key=")?
        .iter()
        .take_while(|byte| !byte.is_ascii_whitespace());
    let mut key = Vec::new();
    while let Some(&byte) = encoded.next() {
        let mut digit = || char::from(*encoded.next()?).to_digit(16);
        key.push(if byte == b'%' {
            (digit()? << 4 | digit()?) as u8
        } else {
            byte
        });
    }
    Some(key).filter(|key| (1..=MAX_KEY).contains(&key.len()))
}

/// Returns how many were there. A key that only the binary protocol can name is left.
async fn delete(console: &mut StockConnection, keys: &[Box<[u8]>]) -> Result<u64, String> {
    let keys = keys
        .iter()
        .filter(|key| stock::is_plain(key) || key.len() <= stock::MAX_ENCODED_KEY);
    let (mut requests, mut deleted) = (Vec::new(), 0);
    let count = keys
        .inspect(|key| stock::write_delete(key, &mut requests))
        .count();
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
pub async fn after_change(pool: String, servers: StockConfig, deleted: Arc<AtomicU64>) {
    sleep(GRACE).await;
    let mut scrub = Scrub::new(&servers).await;
    let mut left: Vec<usize> = scrub.targets().collect();
    for &index in &left {
        // The attempts below report a server that fails.
        let _ = scrub.survey(index, |_| {}).await;
    }
    // This proxy already serves by the new ring, so strays that were spared could only come back as old values.
    if let Some(suspicion) = scrub.suspicion() {
        tracing::warn!(
            pool,
            "{suspicion}; scrubbing them, unless the config is changed back"
        );
    }
    for attempt in 1..=ATTEMPTS {
        for index in std::mem::take(&mut left) {
            let (server, mut counted) = (servers.addresses[index].to_string(), 0);
            let count = |tally: ScrubCounts| {
                deleted.fetch_add(
                    tally.deleted - std::mem::replace(&mut counted, tally.deleted),
                    Relaxed,
                );
            };
            match scrub.run(index, DEFAULT_RATE, count).await {
                Ok(ScrubCounts {
                    listed, deleted, ..
                }) => {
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
