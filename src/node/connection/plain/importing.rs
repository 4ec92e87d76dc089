//! A plain client's request that waits for an old server during an import. The client's requests
//! run one after another, so it has at most one such, which stays at the front of its input.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::net::buffer::Output;
use crate::node::command::{Batch, KeyRequest, Refused, RequestResult};
use crate::node::import::{ImportedRequest, Importer, OldPoolFlush, flush_old_pool};
use crate::protocol::link::ReplyStatus;
use crate::runtime::clock::Moment;

#[derive(Default)]
enum WaitingRequest {
    #[default]
    None,
    Key(Box<ImportedRequest>),
    Flush(BoxFuture<'static, bool>),
}

/// Its methods give `Refused::Importing` until the request has ended. They must then be called again
/// with the same request.
pub struct PlainImport {
    waiting: WaitingRequest,
    /// The request is a `flush_all` that the old pool has run. It is not sent there again, however
    /// often the node's own flush is refused.
    has_flushed_old_pool: bool,
    /// Gives the client a turn.
    waker: Waker,
}

impl PlainImport {
    pub fn new(waker: Waker) -> Self {
        Self {
            waiting: WaitingRequest::None,
            has_flushed_old_pool: false,
            waker,
        }
    }

    #[inline]
    pub fn is_waiting(&self) -> bool {
        !matches!(self.waiting, WaitingRequest::None)
    }

    #[inline(always)]
    pub fn run(
        &mut self,
        importer: &Arc<Importer>,
        batch: &mut Batch<'_>,
        request: KeyRequest<'_>,
        out: &mut Output,
    ) -> RequestResult {
        if !self.is_waiting() {
            match request.run(batch, out) {
                Err(Refused::Importing) => {}
                result => return result,
            }
        }
        self.advance(importer, batch, request, out)
    }

    #[cold]
    fn advance(
        &mut self,
        importer: &Arc<Importer>,
        batch: &mut Batch<'_>,
        request: KeyRequest<'_>,
        out: &mut Output,
    ) -> RequestResult {
        let mut progress = match std::mem::take(&mut self.waiting) {
            WaitingRequest::Key(progress) => progress,
            WaitingRequest::None | WaitingRequest::Flush(_) => Box::default(),
        };
        let result = progress.advance(importer, batch, request, &self.waker, out);
        if matches!(result, Err(Refused::Importing)) {
            self.waiting = WaitingRequest::Key(progress);
        }
        result
    }

    /// For a request that is over. Returns whether it was a `flush_all` that the old pool has run.
    pub fn end_flush(&mut self) -> bool {
        std::mem::take(&mut self.has_flushed_old_pool)
    }

    /// The node's own buckets may be flushed once this gives `ReplyStatus::Done`.
    pub fn flush_old_pool(&mut self, importer: &Importer, delay: i32) -> RequestResult {
        if self.has_flushed_old_pool {
            return Ok(ReplyStatus::Done);
        }
        let mut confirmed = match std::mem::take(&mut self.waiting) {
            WaitingRequest::Flush(confirmed) => confirmed,
            WaitingRequest::None | WaitingRequest::Key(_) => {
                match flush_old_pool(importer, delay, Moment::NEVER) {
                    OldPoolFlush::NotNeeded => return Ok(ReplyStatus::Done),
                    OldPoolFlush::Refused => return Err(Refused::Unavailable),
                    OldPoolFlush::Sent(confirmed) => confirmed,
                }
            }
        };
        match confirmed.poll_unpin(&mut Context::from_waker(&self.waker)) {
            Poll::Ready(true) => {
                self.has_flushed_old_pool = true;
                Ok(ReplyStatus::Done)
            }
            Poll::Ready(false) => Ok(ReplyStatus::Unknown),
            Poll::Pending => {
                self.waiting = WaitingRequest::Flush(confirmed);
                Err(Refused::Importing)
            }
        }
    }
}
