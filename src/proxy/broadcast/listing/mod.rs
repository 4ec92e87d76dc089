//! Listings: the keys that gets through a listener would find, for `lru_crawler metadump`,
//! `lru_crawler mgdump` and `stats cachedump`.
//!
//! | file | job |
//! |---|---|
//! | `cluster.rs`, `stock.rs` | one pool's keys |
//! | `output.rs` | the reply, in chunks |
//! | `error.rs` | why a listing fails |
//! | `backlog.rs` | what a stock server has sent, and a slow client has yet to take |

mod backlog;
mod cluster;
mod error;
mod output;
mod stock;

use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Fuse};
use tokio::sync::{Semaphore, mpsc};

use super::scope::BroadcastScope;
use super::survey::await_first_map;
use crate::protocol::listing::{KeySelection, ListingFormat, NODE_CLASS};
use crate::proxy::pool::PoolKind;
use cluster::ClusterListing;
use error::ListingFailure;
use output::ListingOutput;
use stock::StockListing;

/// How many listings one worker runs at once. The buffers' budget does not count the few chunks
/// that each holds.
pub const MAX_LISTINGS: usize = 32;

/// A listing in progress. Nothing is sent until it is first polled, and dropping it ends it.
pub struct Listing {
    work: Fuse<BoxFuture<'static, ()>>,
    chunks: mpsc::Receiver<Vec<u8>>,
}

impl Listing {
    pub(super) fn new(
        scope: BroadcastScope,
        format: ListingFormat,
        selection: KeySelection,
        permits: Arc<Semaphore>,
    ) -> Self {
        let (sender, chunks) = mpsc::channel(1);
        let work = async move {
            let mut output = ListingOutput::new(format, selection, sender);
            let outcome = match permits.try_acquire() {
                Ok(_permit) => list_pools(&scope, &mut output).await,
                Err(_) => Err(ListingFailure::TooMany),
            };
            output.finish(outcome).await;
        };
        Self {
            work: work.boxed().fuse(),
            chunks,
        }
    }

    /// Lets the listing go on until it has a chunk ready, or times out for want of a reader.
    pub fn poll_work(&mut self, context: &mut Context<'_>) {
        let _ = self.work.poll_unpin(context);
    }

    /// Some whole lines of the reply, or `None` after its last.
    pub fn poll_chunk(&mut self, context: &mut Context<'_>) -> Poll<Option<Vec<u8>>> {
        self.chunks.poll_recv(context)
    }
}

async fn list_pools(
    scope: &BroadcastScope,
    output: &mut ListingOutput,
) -> Result<(), ListingFailure> {
    let listener = scope.topology.listener(scope.listener);
    let listener = listener.ok_or(ListingFailure::NoListener)?;
    // What is known to stand in the way is reported before any key is.
    let mut listings = Vec::new();
    for pool in &scope.pools {
        let timeout = pool.settings().timeout;
        let listing = match pool.backends() {
            PoolKind::Cluster(_) if !output.selection().has_class(NODE_CLASS) => continue,
            PoolKind::Cluster(map) => {
                await_first_map(pool).await;
                PoolKind::Cluster(ClusterListing::prepare(&scope.control, map, timeout).await?)
            }
            PoolKind::Stock(servers) => PoolKind::Stock(StockListing::prepare(servers, timeout)?),
        };
        listings.push((pool, listing));
    }
    let all_pools = scope.topology.pools();
    for (pool, listing) in listings {
        let is_routed_here = |key: &[u8]| Arc::ptr_eq(&all_pools[listener.pool_for(key)], pool);
        match listing {
            PoolKind::Cluster(listing) => listing.run(is_routed_here, output).await?,
            PoolKind::Stock(listing) => listing.run(is_routed_here, output).await?,
        }
    }
    Ok(())
}
