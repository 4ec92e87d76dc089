//! Surveys and scrubs the servers of one pool, a server at a time.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::survey::{KeySurvey, ScrubCounts, Suspicion};
use crate::config::StockConfig;
use crate::placement::ring::{FoundKey, Ring};
use crate::protocol::stock;
use crate::runtime::offload;
use crate::stock::aliases;
use crate::stock::connection::StockConnection;
use crate::stock::error::StockError;
use crate::stock::listing::{KeyListing, ListingError, parse_listed};
use crate::stock::rings::build_ring;

/// Deletions per second.
pub const DEFAULT_SCRUB_RATE: u32 = 10_000;
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_DELETES_PER_WRITE: usize = 100;
/// Strays are deleted only once their listing has ended. If a server has more than this many, it is
/// listed again.
const MAX_PENDING_STRAYS: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ScrubError {
    #[error(transparent)]
    Request(#[from] StockError),
    #[error(transparent)]
    Listing(#[from] ListingError),
}

/// Servers are named by their indexes in the pool's list.
pub struct Scrub<'a> {
    servers: &'a StockConfig,
    ring: Ring,
    /// For each server, the first in the list that is the same machine and port.
    canonical: Vec<usize>,
    survey: KeySurvey,
}

impl<'a> Scrub<'a> {
    pub async fn new(servers: &'a StockConfig) -> Self {
        let settings = servers.clone();
        let connect = |server: usize| async move {
            let address = &servers.addresses[server];
            StockConnection::open_for(servers, address, aliases::REPLY_TIMEOUT)
                .await
                .ok()
        };
        Self {
            servers,
            ring: offload::run(move || build_ring(&settings)).await,
            canonical: aliases::canonical_indexes_with(&servers.addresses, connect).await,
            survey: KeySurvey::default(),
        }
    }

    /// The servers to survey and scrub. One that is listed twice comes once.
    pub fn targets(&self) -> Vec<usize> {
        (0..self.canonical.len())
            .filter(|&server| self.canonical[server] == server)
            .collect()
    }

    /// Counts a server's keys and samples them. Deletes nothing.
    pub async fn survey(
        &mut self,
        server: usize,
        mut progress: impl FnMut(ScrubCounts),
    ) -> Result<ScrubCounts, ScrubError> {
        let mut connection = self.connect(server).await?;
        let mut listing = KeyListing::start(&mut connection).await?;
        let mut counts = ScrubCounts::default();
        while let Some(lines) = listing.next_lines().await? {
            for listed in parse_listed(&lines) {
                let key = listed?.key.into_owned();
                counts.listed += 1;
                counts.strays += u64::from(self.is_stray(server, &key));
                self.survey.sample(FoundKey { server, key }, counts.listed);
                progress(counts);
            }
        }
        self.survey.add_server(counts);
        Ok(counts)
    }

    /// The totals of the servers surveyed so far.
    pub fn surveyed(&self) -> ScrubCounts {
        self.survey.totals()
    }

    /// Whether the surveys so far suggest that the pool's settings are wrong.
    pub fn suspicion(&self) -> Option<Suspicion> {
        let is_same_server = |chosen: usize, found: usize| self.canonical[chosen] == found;
        self.survey.suspicion(self.ring.spec(), is_same_server)
    }

    /// Deletes a server's strays, at most `rate` in a second.
    pub async fn delete_strays(
        &self,
        server: usize,
        rate: u32,
        mut progress: impl FnMut(ScrubCounts),
    ) -> Result<ScrubCounts, ScrubError> {
        let rate = rate.max(1);
        let mut connection = self.connect(server).await?;
        let mut counts = ScrubCounts::default();
        let mut is_first_listing = true;
        loop {
            let count_key = |is_stray: bool| {
                // Later listings show the same keys again.
                if is_first_listing {
                    counts.listed += 1;
                    counts.strays += u64::from(is_stray);
                }
                progress(counts);
            };
            let strays = self.list_strays(server, &mut connection, count_key).await?;
            let deleted_before = counts.deleted;
            for batch in strays.chunks(MAX_DELETES_PER_WRITE.min(rate as usize)) {
                let next_batch_at = Instant::now() + Duration::from_secs(batch.len() as u64) / rate;
                counts.deleted += delete(&mut connection, batch).await?;
                progress(counts);
                sleep_until(next_batch_at).await;
            }
            if strays.len() < MAX_PENDING_STRAYS || counts.deleted == deleted_before {
                return Ok(counts);
            }
            is_first_listing = false;
        }
    }

    /// Returns at most `MAX_PENDING_STRAYS`. `on_key` is told of every key whether it is a stray.
    async fn list_strays(
        &self,
        server: usize,
        connection: &mut StockConnection,
        mut on_key: impl FnMut(bool),
    ) -> Result<Vec<Box<[u8]>>, ListingError> {
        let mut listing = KeyListing::start(connection).await?;
        let mut strays = Vec::new();
        while let Some(lines) = listing.next_lines().await? {
            for listed in parse_listed(&lines) {
                let key = listed?.key;
                let is_stray = self.is_stray(server, &key);
                if is_stray && strays.len() < MAX_PENDING_STRAYS {
                    strays.push(key.into());
                }
                on_key(is_stray);
            }
        }
        Ok(strays)
    }

    async fn connect(&self, server: usize) -> Result<StockConnection, StockError> {
        let address = &self.servers.addresses[server];
        StockConnection::open_for(self.servers, address, REPLY_TIMEOUT).await
    }

    fn is_stray(&self, server: usize, key: &[u8]) -> bool {
        self.canonical[self.ring.server(key)] != server
    }
}

/// Returns how many of the keys were there. A key that only the binary protocol can name is
/// skipped.
async fn delete(connection: &mut StockConnection, keys: &[Box<[u8]>]) -> Result<u64, StockError> {
    let mut requests = Vec::new();
    let mut sent = 0;
    for key in keys {
        if stock::can_name(key) {
            stock::write_delete(key, &mut requests);
            sent += 1;
        }
    }
    connection.send(&requests).await?;
    let mut deleted = 0;
    for _ in 0..sent {
        let line = connection.line().await?;
        match line.trim_ascii_end() {
            b"DELETED" | b"HD" => deleted += 1,
            b"NOT_FOUND" | b"NF" => {}
            _ => return Err(StockError::unexpected(&line)),
        }
    }
    Ok(deleted)
}
