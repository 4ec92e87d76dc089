//! Takes one request through the steps that it needs of the old pool, and then runs it.
//!
//! Each step is chosen afresh with the key's bucket locked, so a request that has waited is refused
//! like any other if its bucket has moved meanwhile. Until it runs or is relayed, it has changed
//! nothing that a client can see.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::importer::{Importer, PullOutcome};
use super::relay::{RelayedReply, relay};
use crate::net::buffer::Output;
use crate::node::bucket::{BucketState, Generation};
use crate::node::command::{Batch, KeyRequest, Refused, RequestResult};
use crate::node::old_pool::{KeyRoute, OldServer};
use crate::node::stream::{BackupWait, Confirmation};
use crate::protocol::link::ReplyStatus;
use crate::protocol::{Effect, stock};
use crate::stock::NotSent;
use crate::store::IndexHash;

/// An item can be evicted between its pull and the request. A request that has pulled this often is
/// refused, and not answered as a miss, since the old pool still has the item.
const MAX_PULLS: u8 = 4;

/// What a request has learned of its key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum KeyFact {
    /// The old pool has no copy, or none that will ever be read.
    NoOldCopy,
    /// The old pool's copy is over this node's limit, and so cannot be pulled.
    OldCopyTooLarge,
    /// The item that was here is on the backups too.
    BackedUp,
}

enum ImportWait {
    Relay(oneshot::Receiver<RelayedReply>),
    /// For a pull or a delete. `None` says to look at the bucket again.
    OldServer(oneshot::Receiver<Option<KeyFact>>),
    Backups(BoxFuture<'static, Confirmation>),
}

enum NextImportStep {
    /// Without `admitted`, the request runs only if its item is still here.
    Run {
        admitted: Option<Generation>,
    },
    Wait(ImportWait),
}

#[derive(Default)]
pub struct ImportedRequest {
    /// That of the bucket at the last step, which is what `fact` and `wait` are about.
    generation: Option<Generation>,
    fact: Option<KeyFact>,
    wait: Option<ImportWait>,
    pulls: u8,
}

impl ImportedRequest {
    /// Goes as far as it can. `Refused::Importing` says to call again when `waker` is woken, and any
    /// other result is the request's.
    pub fn advance(
        &mut self,
        importer: &Arc<Importer>,
        batch: &mut Batch<'_>,
        request: KeyRequest<'_>,
        waker: &Waker,
        out: &mut Output,
    ) -> RequestResult {
        loop {
            if let Some(status) = self.poll_wait(batch, request, waker, out)? {
                return Ok(status);
            }
            let step = batch.with_bucket(request.hash, request.key(), |bucket, hash| {
                self.next_step(importer, batch, bucket, hash, request)
            });
            match step? {
                NextImportStep::Wait(wait) => self.wait = Some(wait),
                NextImportStep::Run { admitted } => {
                    batch.admit_importing(admitted);
                    let result = request.run(batch, out);
                    batch.admit_importing(None);
                    if !matches!(result, Err(Refused::Importing)) {
                        return result;
                    }
                }
            }
        }
    }

    /// Relays a request ahead of its turn, if relaying is what it needs. Returns whether it did.
    pub fn try_relay(
        &mut self,
        importer: &Arc<Importer>,
        batch: &Batch<'_>,
        request: KeyRequest<'_>,
    ) -> bool {
        debug_assert!(self.wait.is_none());
        let wait = batch.with_bucket(request.hash, request.key(), |bucket, hash| {
            match bucket.import().route(request.key()) {
                KeyRoute::Relay(server) if wait_for_readers(bucket, hash).is_none() => {
                    start_relay(importer, server, request)
                }
                _ => Err(Refused::Unavailable),
            }
        });
        self.wait = wait.ok();
        self.is_relayed()
    }

    pub fn is_relayed(&self) -> bool {
        matches!(self.wait, Some(ImportWait::Relay(_)))
    }

    /// Gives the status of a relayed request that has ended, or `None` if the request is to take its
    /// next step.
    fn poll_wait(
        &mut self,
        batch: &Batch<'_>,
        request: KeyRequest<'_>,
        waker: &Waker,
        out: &mut Output,
    ) -> Result<Option<ReplyStatus>, Refused> {
        let context = &mut Context::from_waker(waker);
        self.fact = match &mut self.wait {
            None => return Ok(None),
            Some(ImportWait::Relay(reply)) => {
                let status = match ready_or_importing(Pin::new(reply).poll(context))? {
                    Ok(reply) => reply.deliver(request, out)?,
                    Err(_) if request.effect() == Effect::Read => return Err(Refused::Unavailable),
                    Err(_) => ReplyStatus::Unknown,
                };
                batch.count(request.verb(), status, request.key());
                return Ok(Some(status));
            }
            Some(ImportWait::OldServer(fact)) => {
                let fact = ready_or_importing(Pin::new(fact).poll(context))?;
                fact.map_err(|_| Refused::Unavailable)?
            }
            Some(ImportWait::Backups(wait)) => {
                match ready_or_importing(wait.poll_unpin(context))? {
                    Confirmation::Confirmed => Some(KeyFact::BackedUp),
                    Confirmation::OutcomeUnknown => return Err(Refused::Unavailable),
                }
            }
        };
        self.wait = None;
        Ok(None)
    }

    fn next_step(
        &mut self,
        importer: &Arc<Importer>,
        batch: &Batch<'_>,
        bucket: &mut BucketState,
        hash: IndexHash,
        request: KeyRequest<'_>,
    ) -> Result<NextImportStep, Refused> {
        let generation = bucket.generation();
        if self.generation.replace(generation) != Some(generation) {
            self.fact = None;
        }
        let admitted = Some(generation);
        let key = request.key();
        let is_here = bucket.has_live_item(hash, key, batch.now().seconds());
        let server = match bucket.import().route(key) {
            KeyRoute::Refuse => return Err(Refused::Unavailable),
            KeyRoute::Relay(server) => {
                let wait = match wait_for_readers(bucket, hash) {
                    Some(wait) => wait,
                    None => start_relay(importer, server, request)?,
                };
                return Ok(NextImportStep::Wait(wait));
            }
            KeyRoute::Copy(server) if stock::can_name(key) => server,
            KeyRoute::Copy(_) | KeyRoute::Local => return Ok(NextImportStep::Run { admitted }),
        };
        let is_read = request.effect() == Effect::Read;
        let wait = match self.fact {
            Some(KeyFact::NoOldCopy) => return Ok(NextImportStep::Run { admitted }),
            Some(KeyFact::OldCopyTooLarge) if is_read => {
                return Ok(NextImportStep::Run { admitted });
            }
            _ if is_here && is_read => return Ok(NextImportStep::Run { admitted: None }),
            Some(KeyFact::BackedUp) if is_here => start_delete(importer, server, key),
            Some(KeyFact::OldCopyTooLarge) if !is_here => start_delete(importer, server, key),
            _ if is_here => {
                // If this node failed between the delete and the write, the item would be lost.
                let mut backups = BackupWait::default();
                bucket.backups().wait_for_key(hash, &mut backups);
                #[cfg(test)]
                if crate::simulation::has_fault(crate::simulation::PlantedFault::DeleteBeforeBackup)
                {
                    backups = BackupWait::default();
                }
                if backups.is_empty() {
                    start_delete(importer, server, key)
                } else {
                    let confirmed = async move { backups.wait().await };
                    Ok(ImportWait::Backups(confirmed.boxed()))
                }
            }
            _ if self.pulls == MAX_PULLS || bucket.backups().are_backlogged() => Err(NotSent),
            _ => {
                self.pulls += 1;
                start_pull(importer, server, request, generation)
            }
        };
        wait.map(NextImportStep::Wait)
            .map_err(|NotSent| Refused::Unavailable)
    }
}

fn ready_or_importing<T>(poll: Poll<T>) -> Result<T, Refused> {
    match poll {
        Poll::Ready(ready) => Ok(ready),
        Poll::Pending => Err(Refused::Importing),
    }
}

/// A backup that has not heard of the import would answer reads that contradict a relayed request.
fn wait_for_readers(bucket: &BucketState, hash: IndexHash) -> Option<ImportWait> {
    #[cfg(test)]
    if crate::simulation::has_fault(crate::simulation::PlantedFault::RelayBeforeReadersStop) {
        return None;
    }
    let mut backups = BackupWait::default();
    bucket.backups().wait_for_key(hash, &mut backups);
    (!backups.is_empty()).then(|| ImportWait::Backups(async move { backups.wait().await }.boxed()))
}

fn start_relay(
    importer: &Arc<Importer>,
    server: &OldServer,
    request: KeyRequest<'_>,
) -> Result<ImportWait, Refused> {
    let (sender, reply) = oneshot::channel();
    match relay(importer, server, request, |reply| drop(sender.send(reply))) {
        Ok(()) => Ok(ImportWait::Relay(reply)),
        Err(NotSent) => Err(Refused::Unavailable),
    }
}

fn start_pull(
    importer: &Arc<Importer>,
    server: &Arc<OldServer>,
    request: KeyRequest<'_>,
    generation: Generation,
) -> Result<ImportWait, NotSent> {
    let (sender, fact) = oneshot::channel();
    let on_outcome = |outcome| {
        let _ = sender.send(match outcome {
            PullOutcome::Absent => Some(KeyFact::NoOldCopy),
            PullOutcome::TooLarge => Some(KeyFact::OldCopyTooLarge),
            PullOutcome::Present(_) | PullOutcome::Dropped => None,
        });
    };
    importer.pull(server, request.hash, request.key(), generation, on_outcome)?;
    Ok(ImportWait::OldServer(fact))
}

fn start_delete(
    importer: &Importer,
    server: &OldServer,
    key: &[u8],
) -> Result<ImportWait, NotSent> {
    let (sender, fact) = oneshot::channel();
    #[cfg(test)]
    if crate::simulation::has_fault(crate::simulation::PlantedFault::KeepOldCopy) {
        let _ = sender.send(Some(KeyFact::NoOldCopy));
        return Ok(ImportWait::OldServer(fact));
    }
    importer.delete_old_copy(server, key, || {
        let _ = sender.send(Some(KeyFact::NoOldCopy));
    })?;
    Ok(ImportWait::OldServer(fact))
}
