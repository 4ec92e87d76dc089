//! What a stock server says of itself, as far as an import needs to know.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::error::{ConnectError, StockError};
use super::source::OpenPool;
use crate::protocol::stats::{figure, lines, numbers};

const REPLY_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerFacts {
    pub version: String,
    pub pid: u64,
    /// It is a hashmask node or proxy, and not a stock server.
    pub is_hashmask: bool,
    /// Including those that have expired or were flushed, and are not freed yet.
    pub items: u64,
    pub bytes: u64,
    /// No item that the server holds is larger than this.
    pub item_size_bound: u64,
    /// From all of its clients, since it started.
    pub bytes_read: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum InspectionError {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Stats(#[from] StockError),
}

impl InspectionError {
    /// Whether the server is there, and answered `stats` with an error or by closing.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Stats(error) if error.is_closed() || matches!(error, StockError::Refused(_)))
    }
}

impl ServerFacts {
    pub async fn of(pool: &OpenPool, server: usize) -> Result<Self, InspectionError> {
        let (mut connection, version) = pool.connect_first(server, REPLY_TIMEOUT).await?;
        let general = connection.stats("").await?;
        let settings = connection.stats("settings").await?;
        let slabs = connection.stats("slabs").await?;
        let number = |name| figure(&general, name).unwrap_or(0);
        Ok(Self {
            version,
            pid: number("pid"),
            is_hashmask: lines(&general).any(|(name, _)| name.starts_with("hashmask_")),
            items: number("curr_items"),
            bytes: number("bytes"),
            item_size_bound: item_size_bound(&general, &settings, &slabs),
            bytes_read: number("bytes_read"),
        })
    }
}

/// An item fits a chunk of its slab class. Only one that is over the largest chunk is stored in
/// several, and then some of the largest are in use.
fn item_size_bound(general: &[u8], settings: &[u8], slabs: &[u8]) -> u64 {
    let limit = figure(settings, "item_size_max").unwrap_or(u64::MAX);
    let is_used = |class: &str| figure(slabs, &format!("{class}:used_chunks")) != Some(0);
    let largest_used = numbers(slabs)
        .filter(|(name, _)| name.strip_suffix(":chunk_size").is_some_and(is_used))
        .map(|(_, size)| size)
        .max()
        .unwrap_or(0);
    // A server with external storage keeps only the headers of its large items in memory.
    let is_all_in_memory = figure(general, "extstore_limit_maxbytes").is_none();
    match figure(settings, "slab_chunk_max") {
        Some(largest) if largest_used < largest && is_all_in_memory => largest_used.min(limit),
        _ => limit,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slab_classes_in_use_bound_the_items_unless_some_are_in_chunks() {
        let settings = b"STAT item_size_max 8000\r\nSTAT slab_chunk_max 500\r\n";
        let slabs = |largest_used| {
            format!(
                "STAT 1:chunk_size 96\r\nSTAT 1:used_chunks 4\r\n\
                 STAT 9:chunk_size 500\r\nSTAT 9:used_chunks {largest_used}\r\n"
            )
        };
        assert_eq!(item_size_bound(b"", settings, slabs(0).as_bytes()), 96);
        assert_eq!(item_size_bound(b"", settings, slabs(1).as_bytes()), 8000);
    }
}
