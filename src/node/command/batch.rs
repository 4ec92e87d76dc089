//! The checks that every request for a key goes through: is this node the key's primary, does it
//! have a lease, and can its backups take more?

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::Guard;

use super::backup_read::BackupRead;
use crate::cluster::Lease;
use crate::metrics::Traffic;
use crate::node::bucket::{
    BucketState, Generation, KeyEntry, Layout, SharedLayout, Storage, prefetch,
};
use crate::node::counters::NodeCounters;
use crate::node::memory::Evictor;
use crate::node::old_pool::ImportMode;
use crate::node::stream::BackupWait;
use crate::node::tokens::CasTokens;
use crate::placement::KeyHash;
use crate::protocol::link::ReplyStatus;
use crate::protocol::{Effect, Verb};
use crate::runtime::clock::{self, Moment};
use crate::store::IndexHash;

/// Why a request did not run.
pub enum Refused {
    /// With the redirect, `BUCKET VERSION ADDRESS`.
    NotMine(String),
    /// The request may be able to run here shortly.
    Unavailable,
    /// With the length of the value, which is over the request's allowance.
    TooBig(usize),
    /// The request must wait for the old pool of an import: see `import/`. No client is told this.
    Importing,
}

pub type RequestResult = Result<ReplyStatus, Refused>;

/// The parts of a node that running a request needs, and storing an imported item too.
pub struct CommandRunner {
    pub layout: Arc<SharedLayout>,
    pub storage: Arc<Storage>,
    pub tokens: Arc<CasTokens>,
    pub evictor: Arc<Evictor>,
    pub lease: Arc<Lease>,
    pub counters: Arc<NodeCounters>,
}

impl CommandRunner {
    /// Must be called after the requests' bytes were read: see [`Lease::covers`].
    #[inline]
    pub fn begin_batch<'a>(&'a self, traffic: &'a Traffic, wait: &'a mut BackupWait) -> Batch<'a> {
        let layout = self.layout.load();
        let now = clock::now();
        let has_lease = self.lease.covers(now);
        #[cfg(test)]
        let has_lease = has_lease
            || crate::simulation::has_fault(crate::simulation::PlantedFault::ServeWithoutLease);
        Batch {
            runner: self,
            layout,
            traffic,
            now,
            has_lease,
            admitted: None,
            backup_read: None,
            wait,
        }
    }

    /// Whether a backup that is lost or too far behind is all that keeps this node from taking a write of
    /// the key.
    pub fn is_backlogged(&self, hash: KeyHash, now: Moment) -> bool {
        let layout = self.layout.load();
        let Some(held) = layout.bucket_of(hash) else {
            return false;
        };
        let bucket = held.lock();
        self.lease.covers(now) && bucket.role().is_serving() && bucket.backups().refuse_writes(now)
    }

    /// Uses the newest layout, since the batch's may be the reason for the refusal.
    #[cold]
    fn refuse(&self, hash: KeyHash) -> Refused {
        match self.layout.load().redirect(hash, self.layout.own_id()) {
            Some(redirect) => {
                self.counters.redirects.fetch_add(1, Relaxed);
                Refused::NotMine(redirect)
            }
            None => Refused::Unavailable,
        }
    }
}

/// The requests that one connection runs in one turn. They share a layout, a reading of the clock
/// and a check of the lease.
pub struct Batch<'a> {
    runner: &'a CommandRunner,
    layout: Guard<Arc<Layout>>,
    traffic: &'a Traffic,
    now: Moment,
    has_lease: bool,
    /// See [`Self::admit_importing`].
    admitted: Option<Generation>,
    /// See [`Self::allow_backup`].
    backup_read: Option<BackupRead>,
    wait: &'a mut BackupWait,
}

impl<'a> Batch<'a> {
    #[inline]
    pub fn runner(&self) -> &'a CommandRunner {
        self.runner
    }

    #[inline]
    pub fn traffic(&self) -> &'a Traffic {
        self.traffic
    }

    #[inline]
    pub fn now(&self) -> Moment {
        self.now
    }

    #[inline]
    pub fn max_item(&self) -> usize {
        self.runner.storage.max_item()
    }

    /// What the replies so far must wait for.
    #[inline]
    pub fn wait(&mut self) -> &mut BackupWait {
        self.wait
    }

    #[inline]
    pub fn prefetch(&self, hashes: &[KeyHash]) {
        prefetch(&self.layout, &self.runner.storage, hashes);
    }

    /// Evicts ahead of a write that is expected to take `bytes`.
    #[inline]
    pub fn make_space(&self, bytes: usize) {
        self.runner.evictor.make_space(&self.layout, bytes);
    }

    #[inline]
    pub fn memory_used(&self) -> usize {
        self.runner.storage.memory().used()
    }

    /// Evicts after a write, if the memory in use has grown past `expected`.
    #[inline]
    pub fn evict_for_growth_past(&self, expected: usize) {
        let unexpected = self.memory_used().saturating_sub(expected);
        if unexpected > 0 {
            self.runner
                .evictor
                .make_space_after(&self.layout, unexpected);
        }
    }

    /// Runs one request with its key's bucket locked, unless it must be refused. Then streams the
    /// request's changes, and adds the records that its reply must wait for to [`Self::wait`].
    #[inline]
    pub fn with_entry(
        &mut self,
        key_hash: KeyHash,
        key: &[u8],
        verb: Verb,
        effect: Effect,
        work: impl FnOnce(&mut KeyEntry<'_>) -> RequestResult,
    ) -> RequestResult {
        let CommandRunner {
            storage, tokens, ..
        } = self.runner;
        let Some(mut bucket) = self.layout.bucket_of(key_hash).map(|held| held.lock()) else {
            return Err(self.runner.refuse(key_hash));
        };
        let hash = if self.may_run(&bucket, effect) {
            bucket.count_request();
            bucket.prepare_key(storage, key_hash, key, self.now)
        } else {
            self.prepare_backup_read(&mut bucket, key_hash, key)?
        };
        if !bucket.import().is_off() && self.needs_old_pool(&mut bucket, hash, key, effect) {
            return Err(Refused::Importing);
        }

        let mut entry = KeyEntry::new(&mut bucket, storage, tokens, hash, key, self.now.seconds());
        let result = work(&mut entry);
        entry.finish();
        let status = result?;

        bucket.backups().wait_for_key(hash, self.wait);
        self.count(verb, status, key);
        Ok(status)
    }

    /// Lets a backup answer the requests from here on, which are this kind of read.
    pub fn allow_backup(&mut self, read: Option<BackupRead>) {
        self.backup_read = read;
    }

    /// For a request that cannot run here as on a primary.
    #[inline(never)]
    fn prepare_backup_read(
        &self,
        bucket: &mut BucketState,
        key_hash: KeyHash,
        key: &[u8],
    ) -> Result<IndexHash, Refused> {
        let CommandRunner {
            storage,
            lease,
            counters,
            ..
        } = self.runner;
        let Some(read) = self.backup_read else {
            return Err(self.runner.refuse(key_hash));
        };
        if !lease.covers_backup_reads(self.now) {
            return Err(Refused::Unavailable);
        }
        let hash = read.prepare(bucket, storage, key_hash, key, self.now);
        let hash = hash.ok_or(Refused::Unavailable)?;
        counters.backup_reads.fetch_add(1, Relaxed);
        Ok(hash)
    }

    #[inline(always)]
    pub fn count(&self, verb: Verb, status: ReplyStatus, key: &[u8]) {
        self.traffic.count(verb, status);
        self.traffic.prefixes.count(verb, status, || key);
        self.traffic.keys.record(key, self.now.0);
    }

    /// Runs `work` with the key's bucket locked, unless a read of the key must be refused.
    pub fn with_bucket<T>(
        &self,
        key_hash: KeyHash,
        key: &[u8],
        work: impl FnOnce(&mut BucketState, IndexHash) -> Result<T, Refused>,
    ) -> Result<T, Refused> {
        let bucket = self.layout.bucket_of(key_hash).map(|held| held.lock());
        let Some(mut bucket) = bucket.filter(|bucket| self.may_run(bucket, Effect::Read)) else {
            return Err(self.runner.refuse(key_hash));
        };
        let hash = bucket.prepare_key(&self.runner.storage, key_hash, key, self.now);
        work(&mut bucket, hash)
    }

    /// As of the batch's layout. A request's own mode is its bucket's.
    pub fn import(&self) -> &ImportMode {
        self.layout.import()
    }

    /// Lets the next request run during an import, if its bucket is still of this generation. It
    /// needs no more of the old pool.
    pub fn admit_importing(&mut self, generation: Option<Generation>) {
        self.admitted = generation;
    }

    #[cold]
    fn needs_old_pool(
        &self,
        bucket: &mut BucketState,
        hash: IndexHash,
        key: &[u8],
        effect: Effect,
    ) -> bool {
        let is_hit = effect == Effect::Read
            && bucket.import().serves_hits()
            && bucket.has_live_item(hash, key, self.now.seconds());
        !is_hit && self.admitted != Some(bucket.generation())
    }

    #[inline]
    fn may_run(&self, bucket: &BucketState, effect: Effect) -> bool {
        if !bucket.role().is_serving() || !self.has_lease {
            return false;
        }
        let backups = bucket.backups();
        if effect == Effect::Read {
            // During a resync, even a read may add a record to the backlog.
            !backups.need_resync() || !backups.are_backlogged()
        } else {
            !backups.refuse_writes(self.now) && self.runner.tokens.are_left()
        }
    }
}
