//! Collects a listing's lines, and passes them on in chunks no faster than the client reads.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::yield_now;
use tokio::time::timeout;

use super::backlog::ChunkBacklog;
use super::error::ListingFailure;
use crate::protocol::listing::{KeySelection, ListingFormat};

/// A listing is given up if its client takes no chunk for this long. Only so many can run at once.
const READER_TIMEOUT: Duration = Duration::from_secs(600);

pub struct ListingOutput {
    format: ListingFormat,
    selection: KeySelection,
    chunks: mpsc::Sender<Vec<u8>>,
    unsent: Vec<u8>,
    lines: u64,
}

impl ListingOutput {
    pub fn new(
        format: ListingFormat,
        selection: KeySelection,
        chunks: mpsc::Sender<Vec<u8>>,
    ) -> Self {
        Self {
            format,
            selection,
            chunks,
            unsent: Vec::new(),
            lines: 0,
        }
    }

    pub fn format(&self) -> ListingFormat {
        self.format
    }

    pub fn selection(&self) -> KeySelection {
        self.selection
    }

    /// Whether the client has been given as many keys as it asked for.
    pub fn is_complete(&self) -> bool {
        self.lines >= self.selection.max_keys()
    }

    /// Adds one key's line, unless the listing is complete. The opening waits for the first line, so
    /// that a listing that cannot begin has only its error for a reply.
    pub fn push(&mut self, line: &[u8]) {
        if self.is_complete() {
            return;
        }
        if self.lines == 0 {
            self.unsent.extend_from_slice(self.format.opening());
        }
        self.unsent.extend_from_slice(line);
        self.lines += 1;
    }

    /// Passes on the lines that were pushed, once the worker has taken the previous chunk.
    pub async fn send_chunk(&mut self) -> Result<(), ListingFailure> {
        let chunk = std::mem::take(&mut self.unsent);
        self.send(chunk).await
    }

    /// As [`Self::send_chunk`], but does not wait for the client. What it cannot take yet stays in
    /// `backlog`, for [`Self::send_backlog`].
    pub async fn offer_chunk(&mut self, backlog: &mut ChunkBacklog) -> Result<(), ListingFailure> {
        backlog.push(std::mem::take(&mut self.unsent)).await?;
        if self.chunks.capacity() > 0
            && let Some(oldest) = backlog.pop().await?
        {
            self.send(oldest).await?;
        }
        // The worker's other clients have their turn between one chunk and the next.
        yield_now().await;
        Ok(())
    }

    pub async fn send_backlog(&mut self, mut backlog: ChunkBacklog) -> Result<(), ListingFailure> {
        while let Some(oldest) = backlog.pop().await? {
            self.send(oldest).await?;
        }
        Ok(())
    }

    async fn send(&self, chunk: Vec<u8>) -> Result<(), ListingFailure> {
        match timeout(READER_TIMEOUT, self.chunks.send(chunk)).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(_)) | Err(_) => Err(ListingFailure::ReaderStalled),
        }
    }

    pub async fn finish(mut self, outcome: Result<(), ListingFailure>) {
        match outcome {
            Ok(()) => {
                if self.lines == 0 {
                    self.unsent.extend_from_slice(self.format.opening());
                }
                self.unsent.extend_from_slice(self.format.ending());
            }
            Err(failure) => {
                tracing::warn!(error = failure.to_string(), "cannot list keys");
                self.unsent.extend(failure.line());
            }
        }
        // The receiver is dropped only together with this future.
        let _ = self.chunks.send(self.unsent).await;
    }
}
