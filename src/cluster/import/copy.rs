//! Copies one old server: lists all of its keys into a spool, and then has them pulled. The listing
//! is never slowed, since a slow reader stalls the server's crawler.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::live::LiveImport;
use super::pull::PullSender;
use super::spool::{PARTS, Spool, SpoolError, part_of};
use crate::cluster::state::{Checkpoint, ServerCopyState};
use crate::cluster::status::OldServerState;
use crate::placement::KeyHash;
use crate::protocol::stock::can_name;
use crate::runtime::offload;
use crate::stock::{ConnectError, KeyListing, ListingError, OpenPool, ServerFacts, parse_listed};

const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
const BUSY_RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// After any other failure, which may have cost the server a whole listing.
const FAILURE_RETRY_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
enum ServerCopyError {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Listing(#[from] ListingError),
    #[error(transparent)]
    Spool(#[from] SpoolError),
}

pub struct ServerCopy<'a> {
    pub pool: &'a Arc<OpenPool>,
    pub server: usize,
    pub live: &'a LiveImport,
    pub sender: &'a PullSender<'a>,
    /// One for each server that may have a spool.
    pub permits: &'a Semaphore,
    pub spool_directory: &'a Path,
}

impl ServerCopy<'_> {
    /// Tries until the server is copied, or is found not to list its keys.
    pub async fn run(self) {
        let Self { live, server, .. } = self;
        if let Ok(facts) = ServerFacts::of(self.pool, server).await {
            live.update(server, |live| live.progress.expected = facts.items);
        }
        let state = loop {
            let error = match self.list_and_pull().await {
                Ok(()) => break ServerCopyState::Copied,
                Err(ServerCopyError::Listing(ListingError::Refused(_))) => {
                    break ServerCopyState::OnDemand;
                }
                Err(error) => error,
            };
            live.update(server, |live| {
                live.activity = OldServerState::Waiting;
                live.problem = Some(error.to_string());
            });
            sleep(match error {
                ServerCopyError::Listing(ListingError::Busy) => BUSY_RETRY_INTERVAL,
                _ => FAILURE_RETRY_INTERVAL,
            })
            .await;
        };
        let addr = self.pool.source().addr(server);
        match state {
            ServerCopyState::Copied => tracing::info!(server = addr, "an old server is copied"),
            _ => tracing::warn!(server = addr, "an old server does not list its keys"),
        }
        live.end_server(server, state);
    }

    async fn list_and_pull(&self) -> Result<(), ServerCopyError> {
        let _permit = self.permits.acquire().await;
        let checkpoint = self
            .live
            .update(self.server, |live| live.progress.checkpoint);
        let spool = self.list(checkpoint).await?;
        Ok(self.pull(spool, checkpoint).await?)
    }

    /// Leaves out the parts that are copied already.
    async fn list(&self, checkpoint: Checkpoint) -> Result<Spool, ServerCopyError> {
        let server = self.server;
        let (mut connection, _) = self.pool.connect(server, REPLY_TIMEOUT).await?;
        let mut listing = KeyListing::try_start(&mut connection).await?;
        self.live.update(server, |live| {
            live.activity = OldServerState::Listing;
            live.problem = None;
        });
        let mut spool = Spool::new(self.spool_directory.to_owned());
        let mut listed = checkpoint.keys;
        while let Some(lines) = listing.next_lines().await? {
            let pool = self.pool.clone();
            let add = move || {
                let added = spool_keys(&mut spool, &lines, &pool, server, checkpoint.next_part)?;
                Ok::<_, ServerCopyError>((spool, added))
            };
            let added;
            (spool, added) = offload::run(add).await?;
            listed += added;
            self.live.update(server, |live| {
                live.progress.listed = live.progress.listed.max(listed);
            });
        }
        self.live.update(server, |live| {
            live.activity = OldServerState::Copying;
            live.progress.listed = listed;
            live.progress.copied = live.progress.copied.min(listed);
        });
        Ok(spool)
    }

    async fn pull(&self, mut spool: Spool, mut checkpoint: Checkpoint) -> Result<(), SpoolError> {
        let mut copied = checkpoint.keys;
        while checkpoint.next_part < PARTS {
            let limit = self.sender.batch_limit();
            let take = move || spool.take(limit).map(|batch| (spool, batch));
            let batch;
            (spool, batch) = offload::run(take).await?;
            self.sender.pace(batch.count).await;
            self.sender.pull_all(batch.keys).await;

            copied += batch.count;
            if batch.next_part > checkpoint.next_part {
                checkpoint = Checkpoint {
                    next_part: batch.next_part,
                    keys: copied - batch.of_next_part,
                };
            }
            self.live.update(self.server, |live| {
                live.progress.copied = live.progress.copied.max(copied);
                live.progress.checkpoint = checkpoint;
            });
        }
        Ok(())
    }
}

/// Returns how many keys were added. A key that the placement gives to another server is a
/// leftover, which no client reads.
fn spool_keys(
    spool: &mut Spool,
    lines: &[u8],
    pool: &OpenPool,
    server: usize,
    first_part: usize,
) -> Result<u64, ServerCopyError> {
    let mut keys = Vec::new();
    for listed in parse_listed(lines) {
        let listed = listed?;
        if pool.ring().server(&listed.key) == server && can_name(&listed.key) {
            keys.push(listed);
        }
    }
    let mut hashes = Vec::with_capacity(keys.len());
    KeyHash::of_each(keys.iter().map(|listed| &*listed.key), &mut hashes);
    let mut added = 0;
    for (listed, part) in keys.iter().zip(hashes.into_iter().map(part_of)) {
        if part >= first_part {
            spool.push(part, &listed.key, listed.size)?;
            added += 1;
        }
    }
    Ok(added)
}
