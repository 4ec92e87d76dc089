//! Reads the start of each server's listing. That is in the order of the server's own hash table,
//! so it is a fair sample, and it neither fetches an item nor moves one in its LRU.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::config::StockConfig;
use crate::config::value::ValueError;
use crate::net::Address;
use crate::placement::ring::FoundKey;
use crate::stock::aliases::canonical_indexes;
use crate::stock::error::ConnectError;
use crate::stock::listing::{KeyListing, ListingError, parse_listed};
use crate::stock::source::{OpenPool, PoolSource};

/// Shared equally among the servers, unless that leaves each fewer than `MIN_KEYS_PER_SERVER`.
const SAMPLE_SIZE: usize = 3000;
const MIN_KEYS_PER_SERVER: usize = 50;
const SERVERS_AT_ONCE: usize = 16;
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
const BUSY_RETRY_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub enum SampleError {
    #[error(transparent)]
    Pool(#[from] ValueError),
    #[error("{0} could not be reached: {1}")]
    Connect(Address, ConnectError),
    #[error("{0} could not be listed: {1}")]
    Listing(Address, ListingError),
}

/// What one server gave. `None` if it has key listing turned off.
pub type ServerKeys = Option<Vec<Vec<u8>>>;

/// Servers are named by their indexes in the pool's list. One that is listed twice has its keys
/// under the first.
pub struct PoolSample {
    /// One from each server in turn, so that any start of this has keys of them all.
    pub keys: Vec<FoundKey>,
    /// For each server, the first in the list that is the same machine and port.
    pub canonical: Vec<usize>,
    /// How many keys each server gave, or `None` if it does not list them.
    pub counts: Vec<Option<usize>>,
}

impl PoolSample {
    pub async fn take(
        pool: &StockConfig,
        busy_timeout: Duration,
        mut on_busy: impl FnMut(&str),
    ) -> Result<Self, SampleError> {
        let open = OpenPool::new_offloaded(Arc::new(PoolSource::new(pool))).await?;
        let canonical = canonical_indexes(&open).await;
        let mut pending: Vec<usize> = distinct(&canonical).collect();
        let quota = (SAMPLE_SIZE / pending.len()).max(MIN_KEYS_PER_SERVER);
        let mut listed = vec![Some(Vec::new()); canonical.len()];
        let deadline = Instant::now() + busy_timeout;
        loop {
            let mut busy = Vec::new();
            for servers in pending.chunks(SERVERS_AT_ONCE) {
                let reads = servers.iter().map(|&server| read(&open, server, quota));
                for (&server, result) in servers.iter().zip(join_all(reads).await) {
                    match result {
                        Err(SampleError::Listing(address, ListingError::Busy))
                            if Instant::now() < deadline =>
                        {
                            on_busy(&address.to_string());
                            busy.push(server);
                        }
                        result => listed[server] = result?,
                    }
                }
            }
            if busy.is_empty() {
                return Ok(Self::new(canonical, listed));
            }
            pending = busy;
            sleep(BUSY_RETRY_INTERVAL).await;
        }
    }

    pub fn new(canonical: Vec<usize>, listed: Vec<ServerKeys>) -> Self {
        let counts = listed.iter().map(|keys| Some(keys.as_ref()?.len()));
        let counts = counts.collect();
        let mut turns = Vec::new();
        for (server, keys) in listed.into_iter().enumerate() {
            let keys = keys.into_iter().flatten().enumerate();
            turns.extend(keys.map(|(turn, key)| (turn, FoundKey { server, key })));
        }
        turns.sort_by_key(|(turn, _)| *turn);
        Self {
            keys: turns.into_iter().map(|(_, found)| found).collect(),
            canonical,
            counts,
        }
    }

    /// Each server once.
    pub fn servers(&self) -> impl Iterator<Item = usize> {
        distinct(&self.canonical)
    }

    /// The servers that gave a key.
    pub fn holders(&self) -> impl Iterator<Item = usize> {
        self.servers()
            .filter(|&server| self.counts[server].is_some_and(|count| count > 0))
    }
}

fn distinct(canonical: &[usize]) -> impl Iterator<Item = usize> {
    (0..canonical.len()).filter(|&server| canonical[server] == server)
}

/// Closing the connection ends the listing.
async fn read(pool: &OpenPool, server: usize, quota: usize) -> Result<ServerKeys, SampleError> {
    let address = || pool.addresses()[server].clone();
    let connected = pool.connect_first(server, REPLY_TIMEOUT).await;
    let (mut connection, _) = connected.map_err(|error| SampleError::Connect(address(), error))?;
    let listed = async {
        let mut listing = KeyListing::try_start(&mut connection).await?;
        let mut keys = Vec::new();
        while keys.len() < quota
            && let Some(lines) = listing.next_lines().await?
        {
            for listed in parse_listed(&lines).take(quota - keys.len()) {
                keys.push(listed?.key.into_owned());
            }
        }
        Ok(keys)
    };
    match listed.await {
        Ok(keys) => Ok(Some(keys)),
        Err(ListingError::Refused(_)) => Ok(None),
        Err(error) => Err(SampleError::Listing(address(), error)),
    }
}
