//! The gate that every request passes: is this node the key's primary, under a lease? Past it, an
//! [`Entry`] is the only way to touch the item, so every change is streamed. A request's changes are streamed as one
//! record, so that a crash cannot leave a backup with half of them.

use std::sync::atomic::Ordering::Relaxed;

use super::bucket::{BucketState, Change, Role};
use super::layout::Layout;
use super::shared::Shared;
use super::stream::Waits;
use crate::metrics::Traffic;
use crate::placement::KeyHash;
use crate::protocol::link::ReplyStatus;
use crate::protocol::{Effect, Verb};
use crate::runtime::clock;
use crate::runtime::clock::Moment;
use crate::store::{Attributes, IndexHash, Item, ItemTable, Lent, Marks, NEVER};

/// An expiry over 30 days is a Unix time.
const MAX_RELATIVE: i32 = 30 * 24 * 60 * 60;

/// When an item with this expiry field expires.
pub fn deadline(expiry: i32, now: u32) -> u32 {
    match expiry {
        0 => NEVER,
        ..0 => 1,
        1..=MAX_RELATIVE => now + expiry as u32,
        _ => absolute_deadline(expiry),
    }
}

/// A Unix time is on the system's clock, which may have been corrected since this process set its own by it.
fn absolute_deadline(unix_time: i32) -> u32 {
    let correction = (clock::correction() + 500_000).div_euclid(1_000_000);
    (i64::from(unix_time) - correction).clamp(1, u32::MAX.into()) as u32
}

/// Why a request did not run.
pub enum Refused {
    /// `BUCKET VERSION ADDRESS`
    NotMine(String),
    Unavailable,
    /// The value's length.
    TooBig(usize),
}

pub type Outcome = Result<ReplyStatus, Refused>;

/// What holds for one batch of requests. It is made after their bytes were read.
pub struct Batch<'a> {
    pub node: &'a Shared,
    pub layout: &'a Layout,
    pub traffic: &'a Traffic,
    pub now: Moment,
    is_leased: bool,
    /// What the replies so far must wait for.
    pub waits: &'a mut Waits,
}

/// One key in its locked bucket.
pub struct Entry<'a> {
    pub node: &'a Shared,
    pub key: &'a [u8],
    pub now: u32,
    bucket: &'a mut BucketState,
    hash: IndexHash,
    /// What the request has done so far, and the item as it left it.
    changed: Option<(Change, Item)>,
}

impl<'a> Batch<'a> {
    pub fn new(
        node: &'a Shared,
        layout: &'a Layout,
        traffic: &'a Traffic,
        waits: &'a mut Waits,
    ) -> Self {
        let now = clock::now();
        let is_leased = node.lease.covers(now);
        #[cfg(test)]
        let is_leased = is_leased
            || crate::simulation::has_fault(crate::simulation::PlantedFault::ServeWithoutLease);
        Self {
            node,
            layout,
            traffic,
            now,
            is_leased,
            waits,
        }
    }

    #[inline]
    pub fn with_entry(
        &mut self,
        hash: KeyHash,
        key: &[u8],
        verb: Verb,
        effect: Effect,
        work: impl FnOnce(&mut Entry<'_>) -> Outcome,
    ) -> Outcome {
        let bucket = self.layout.holding(hash).map(|held| held.lock());
        let is_ready = |bucket: &BucketState| {
            bucket.role == Role::Primary
                && self.is_leased
                && ((effect == Effect::Read && !bucket.has_doubts()) || !bucket.is_backlogged())
                && (effect == Effect::Read || self.node.tokens.are_left())
        };
        let Some(mut bucket) = bucket.filter(|bucket| is_ready(bucket)) else {
            return Err(self.refusal(hash));
        };
        let (full_hash, hash) = (hash, self.node.mixer.mix(hash));
        bucket.requests += 1;
        bucket.flush_if_due(self.node, self.now);
        bucket.contents.for_key(hash, key);
        if bucket.has_doubts() {
            bucket.vouch_for(full_hash, hash, key);
        }
        let now = self.now.seconds();
        let mut entry = Entry {
            node: self.node,
            key,
            now,
            bucket: &mut bucket,
            hash,
            changed: None,
        };
        let outcome = work(&mut entry);
        entry.publish();
        let status = outcome?;
        bucket.await_key(hash, self.waits);
        self.traffic.count(verb, status);
        self.traffic.prefixes.count(verb, status, || key);
        self.traffic.keys.see(key, self.now.0);
        Ok(status)
    }

    #[cold]
    fn refusal(&self, hash: KeyHash) -> Refused {
        let redirect = self.node.layout.load().redirect(hash, self.node.id());
        self.node
            .counters
            .redirects
            .fetch_add(u64::from(redirect.is_some()), Relaxed);
        redirect.map_or(Refused::Unavailable, Refused::NotMine)
    }
}

impl Entry<'_> {
    pub fn item(&mut self) -> Option<Item> {
        let item = self.bucket.contents.table().get(self.hash, self.key)?;
        if !item.is_expired(self.now) {
            return Some(item.keep());
        }
        self.node
            .counters
            .removals
            .expired_on_request
            .fetch_add(1, Relaxed);
        self.bucket.expire(self.node, self.hash, self.key);
        None
    }

    /// The item without a change to its reference count, where a read has nothing to stream. Otherwise
    /// `Err`, and the caller takes the general way.
    #[inline]
    pub fn peek(&mut self) -> Result<Option<Lent<'_>>, ()> {
        let streams_reads = self.bucket.streams_reads;
        match self.bucket.contents.table().get(self.hash, self.key) {
            Some(item) if streams_reads || item.is_expired(self.now) => Err(()),
            found => Ok(found),
        }
    }

    pub fn note_read(&mut self, item: &Item) {
        let before = item.attributes();
        if ItemTable::note_read(item, self.now) {
            self.publish_standing(item.clone());
        }
        if self.bucket.streams_reads && item.attributes() != before {
            self.note_change(Change::Read, item.clone());
        }
    }

    pub fn publish_standing(&mut self, item: Item) {
        self.bucket.publish_standing(item, false);
    }

    /// No request puts an item after removing one, so the highest kind of change describes them all.
    #[inline]
    fn note_change(&mut self, change: Change, item: Item) {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::StreamEachStep) {
            return self.bucket.publish(change, item);
        }
        let earlier = self.changed.take().map_or(change, |(earlier, _)| earlier);
        debug_assert!(earlier != Change::Remove || change == Change::Remove);
        self.changed = Some((change.max(earlier), item));
    }

    #[inline]
    fn publish(self) {
        if let Some((change, item)) = self.changed {
            self.bucket.publish(change, item);
        }
    }

    pub fn new_token(&mut self) -> u64 {
        self.node.tokens.take()
    }

    pub fn deadline(&self, expiry: i32) -> u32 {
        deadline(expiry, self.now)
    }

    /// Attributes for an item that is written now, with a new token.
    pub fn fresh(&mut self, expires: u32) -> Attributes {
        Attributes {
            cas: self.new_token(),
            expires,
            accessed: self.now,
            marks: Marks::NONE,
        }
    }

    pub fn put(&mut self, flags: u32, value: [&[u8]; 2], attributes: Attributes) -> Item {
        let item = Item::new(
            &self.node.memory,
            self.hash,
            self.key,
            flags,
            value,
            attributes,
        );
        self.bucket.contents.table().insert(item.clone());
        self.note_change(Change::Put, item.clone());
        item
    }

    pub fn update(&mut self, item: &Item, attributes: Attributes) {
        if item.attributes() != attributes {
            self.bucket.contents.table().update(item, attributes);
            self.note_change(Change::Update, item.clone());
        }
    }

    pub fn remove(&mut self) {
        if let Some(item) = self.bucket.contents.table().remove(self.hash, self.key) {
            self.note_change(Change::Remove, item);
        }
    }
}
