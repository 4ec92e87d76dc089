//! Pulls items from the old pool, and deletes them there.
//!
//! **A pull never lands after a write of its key.** A write runs only once the old server has
//! answered that it has no copy, or has deleted it. A pull that was sent before that request is
//! handled before it, since they share a connection. One that was sent later finds nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::node::bucket::{BucketState, Generation, KeyEntry, SharedLayout, prefetch};
use crate::node::command::CommandRunner;
use crate::node::counters::ImportCounters;
use crate::node::old_pool::OldServer;
use crate::node::stream::BackupWait;
use crate::placement::{Incarnation, KeyHash};
use crate::protocol::item_size;
use crate::protocol::link::ReplyStatus;
use crate::protocol::stock::{self, PulledItem};
use crate::runtime::clock::{self, Moment};
use crate::stock::{ExpectedReply, NotSent};
use crate::store::{Attributes, IndexHash, Item, NEVER, StatusBits};

pub enum PullOutcome {
    /// The bucket has the item, and its backups will once this wait is over.
    Present(BackupWait),
    /// The old pool has no such item.
    Absent,
    /// The old pool has an item that is over this node's limit. It counts as missing.
    TooLarge,
    /// The bucket has changed since the pull began, or is not served just now.
    Dropped,
}

pub struct Importer {
    node: CommandRunner,
}

impl Importer {
    pub fn new(node: CommandRunner) -> Arc<Self> {
        Arc::new(Self { node })
    }

    pub(super) fn layout(&self) -> &SharedLayout {
        &self.node.layout
    }

    pub(super) fn counters(&self) -> &ImportCounters {
        &self.node.counters.import
    }

    /// The incarnation that this node has a lease in just now. The lease is read first, since it is
    /// revoked before the layout leaves an incarnation.
    pub fn leased_incarnation(&self) -> Option<Incarnation> {
        if !self.node.lease.covers(clock::now()) {
            return None;
        }
        self.node.layout.load().incarnation()
    }

    pub(super) fn prefetch(&self, hashes: &[KeyHash]) {
        prefetch(&self.node.layout.load(), &self.node.storage, hashes);
    }

    /// Runs `work` with the key's bucket locked, if this node serves that bucket.
    pub(super) fn with_bucket<T>(
        &self,
        key_hash: KeyHash,
        key: &[u8],
        work: impl FnOnce(&mut BucketState, IndexHash) -> T,
    ) -> Option<T> {
        let layout = self.node.layout.load();
        let mut bucket = layout.bucket_of(key_hash)?.lock();
        if !bucket.role().is_serving() {
            return None;
        }
        let hash = bucket.prepare_key(&self.node.storage, key_hash, key, clock::now());
        Some(work(&mut bucket, hash))
    }

    /// The caller holds the lock of the key's bucket, whose generation this is. `on_outcome` is
    /// dropped if the server does not answer.
    pub(super) fn pull(
        self: &Arc<Self>,
        server: &Arc<OldServer>,
        hash: KeyHash,
        key: &[u8],
        generation: Generation,
        on_outcome: impl FnOnce(PullOutcome) + Send + 'static,
    ) -> Result<(), NotSent> {
        let importer = self.clone();
        let owned_key = Box::<[u8]>::from(key);
        let source = server.clone();
        let sent_at = clock::now();
        let on_reply = move |reply: &[u8], _| {
            let counters = importer.counters();
            let outcome = match stock::parse_pull(reply) {
                Ok(Some(item)) => {
                    if item.took_token {
                        return_token(&source, &owned_key, item.cas);
                    }
                    let flush = source.pipeline().last_flush().filter(|due| *due > sent_at);
                    importer.store(hash, &owned_key, &item, generation, flush)
                }
                Ok(None) => {
                    counters.pull_misses.fetch_add(1, Relaxed);
                    PullOutcome::Absent
                }
                // Such as an item with client flags of over 32 bits.
                Err(_) if reply.starts_with(b"VA ") => {
                    counters.too_large.fetch_add(1, Relaxed);
                    PullOutcome::TooLarge
                }
                // Such as a server that is out of memory.
                Err(_) => return,
            };
            #[cfg(test)]
            if crate::simulation::has_fault(crate::simulation::PlantedFault::StorePullLate) {
                importer.store_late(hash, owned_key, reply.to_vec(), generation);
            }
            on_outcome(outcome);
        };
        let write = |out: &mut Vec<u8>| stock::write_pull(key, out);
        server
            .pipeline()
            .send(write, ExpectedReply::Single, on_reply)
    }

    /// `on_deleted` is dropped unless the server confirms that it has no such item any more.
    pub(super) fn delete_old_copy(
        &self,
        server: &OldServer,
        key: &[u8],
        on_deleted: impl FnOnce() + Send + 'static,
    ) -> Result<(), NotSent> {
        // After a rollback, a late delete would remove what another client has stored since.
        let guard = server.request_guard();
        #[cfg(test)]
        let guard =
            (!crate::simulation::has_fault(crate::simulation::PlantedFault::RollBackDuringDelete))
                .then_some(guard);
        let on_reply = move |_: &[u8], status| {
            let _guard = guard;
            if matches!(status, ReplyStatus::Done | ReplyStatus::Missed) {
                on_deleted();
            }
        };
        let write = |out: &mut Vec<u8>| stock::write_delete(key, out);
        server
            .pipeline()
            .send(write, ExpectedReply::Single, on_reply)?;
        self.counters().deletes.fetch_add(1, Relaxed);
        Ok(())
    }

    /// A planted fault: a moment later, the pulled item replaces whatever the bucket has.
    #[cfg(test)]
    fn store_late(
        self: Arc<Self>,
        hash: KeyHash,
        key: Box<[u8]>,
        reply: Vec<u8>,
        generation: Generation,
    ) {
        let late = async move {
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            if let Ok(Some(item)) = stock::parse_pull(&reply) {
                self.store(hash, &key, &item, generation, None);
            }
        };
        crate::runtime::spawn(late).detach();
    }

    /// `flush` is when the old server will run a delayed flush.
    fn store(
        &self,
        key_hash: KeyHash,
        key: &[u8],
        item: &PulledItem<'_>,
        generation: Generation,
        flush: Option<Moment>,
    ) -> PullOutcome {
        if item_size(key.len(), item.flags, item.value.len()) > self.node.storage.max_item() {
            self.counters().too_large.fetch_add(1, Relaxed);
            return PullOutcome::TooLarge;
        }
        let cost = Item::cost_of(key.len() + item.value.len());
        self.node.evictor.make_space(&self.node.layout.load(), cost);
        let now = clock::now().seconds();
        let stored = self.with_bucket(key_hash, key, |bucket, hash| {
            if bucket.generation() != generation || !self.node.tokens.are_left() {
                return PullOutcome::Dropped;
            }
            let is_here = bucket.has_live_item(hash, key, now);
            #[cfg(test)]
            let is_here = is_here
                && !crate::simulation::has_fault(crate::simulation::PlantedFault::StorePullLate);
            if !is_here {
                // The bucket may not know of that flush: it can have been sent straight to the
                // server, or before the bucket lost its last copy.
                let flush = flush.filter(|due| !bucket.flushes_after(*due));
                #[cfg(test)]
                let flush = flush.filter(|_| {
                    !crate::simulation::has_fault(
                        crate::simulation::PlantedFault::IgnoreOldPoolFlush,
                    )
                });
                let mut entry = KeyEntry::new(
                    bucket,
                    &self.node.storage,
                    &self.node.tokens,
                    hash,
                    key,
                    now,
                );
                let mut attributes = attributes_of(item, &mut entry);
                if let Some(due) = flush.map(|due| due.seconds().max(now + 1))
                    && (attributes.expires == NEVER || attributes.expires > due)
                {
                    attributes.expires = due;
                }
                entry.put(item.flags, [item.value, &[]], attributes);
                entry.finish();
                self.counters().pulled.fetch_add(1, Relaxed);
            }
            let mut wait = BackupWait::default();
            bucket.backups().wait_for_all_keys(&mut wait);
            PullOutcome::Present(wait)
        });
        stored.unwrap_or(PullOutcome::Dropped)
    }
}

/// Reading a stale item wins the right to recache it. Unless that is given back, no client gets it
/// if the item has to be pulled again, or after a rollback.
fn return_token(server: &OldServer, key: &[u8], cas: u64) {
    let write = |out: &mut Vec<u8>| stock::write_token_return(key, cas, out);
    let _ = server
        .pipeline()
        .send(write, ExpectedReply::Single, |_, _| {});
}

/// The item keeps its CAS token. memcached counts those from 1, far below the cluster's own.
fn attributes_of(item: &PulledItem<'_>, entry: &mut KeyEntry<'_>) -> Attributes {
    let now = entry.now();
    Attributes {
        cas: match item.cas {
            0 => entry.new_token(),
            cas => cas,
        },
        expires: item
            .lifetime
            .map_or(NEVER, |seconds| now.saturating_add(seconds.max(1))),
        accessed: now.saturating_sub(item.idle),
        status: StatusBits::NONE
            .with(StatusBits::FETCHED, item.was_fetched)
            .with(StatusBits::STALE, item.is_stale)
            .with(StatusBits::TOKEN_SENT, item.was_token_sent)
            .with(
                StatusBits::BASE64_KEY,
                item.has_base64_key || !stock::is_plain(entry.key()),
            ),
    }
}
