//! A primary's work on a bucket besides serving it: filling a new backup, vouching for ones that followed
//! another primary, and handing over. Also sharing out a split bucket's items. All of it goes in slices, and
//! each slice first checks that the map still wants it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::HashSet;
use tokio::task::yield_now;
use tokio::time::sleep;

use super::bucket::{BucketState, Change, Held, Role, Stage};
use super::record::Record;
use super::shared::Shared;
use super::stream::{Outbox, Waits};
use crate::cluster::{Progress, Replica};
use crate::runtime::clock;
use crate::store::{Item, Marks, Remainder};

pub const SLICE_ITEMS: usize = 256;
/// A copy has at most two slices unconfirmed, which bounds how long a live write queues behind it.
const SLICE_BYTES: usize = 256 << 10;
const MOMENT: Duration = Duration::from_millis(2);

enum Chore {
    Fill(Replica, Arc<Outbox>),
    Vouch(Replica, Arc<Outbox>),
    HandOver(u64),
}

impl BucketState {
    /// A handover comes last, so that the backups that it leaves behind are all equal.
    fn next_chore(&self) -> Option<Chore> {
        let at = |stage: Stage| {
            self.followers
                .iter()
                .find(|follower| follower.stage == stage)
                .map(|follower| (follower.replica, follower.outbox.clone()))
        };
        let chore = (at(Stage::Queued).map(|(replica, outbox)| Chore::Fill(replica, outbox)))
            .or_else(|| at(Stage::Doubted).map(|(replica, outbox)| Chore::Vouch(replica, outbox)))
            .or(self.handover.map(Chore::HandOver));
        chore.filter(|_| self.role == Role::Primary)
    }
}

struct Chores {
    node: Arc<Shared>,
    held: Arc<Held>,
    incarnation: u64,
}

impl Shared {
    pub fn start_chores(
        self: &Arc<Self>,
        held: &Arc<Held>,
        bucket: &mut BucketState,
        incarnation: u64,
    ) {
        if !bucket.has_chore && bucket.next_chore().is_some() {
            bucket.has_chore = true;
            self.start_counted(
                Chores {
                    node: self.clone(),
                    held: held.clone(),
                    incarnation,
                }
                .run(),
            );
        }
    }

    /// Waits until a slice of background work may run. However many chores there are, a worker looks for
    /// requests between one slice and the next.
    pub async fn take_turn(&self) {
        let _turn = self.turns.acquire().await;
        yield_now().await;
    }

    fn start_counted(self: &Arc<Self>, chore: impl Future<Output = ()> + Send + 'static) {
        let node = self.clone();
        node.chores.fetch_add(1, Relaxed);
        let counted = async move {
            chore.await;
            node.chores.fetch_sub(1, Relaxed);
        };
        self.workers.spawn(counted).detach();
    }

    /// Has each child pull its own keys from a split bucket's table. What no child pulls is garbage.
    pub fn start_sharing_out(self: &Arc<Self>, remainder: Remainder) {
        let node = self.clone();
        self.start_counted(async move {
            // A split's tables are emptied one after another, so that few sweeps take memory at once.
            let _sharing = node.sharing.acquire().await;
            let (mut sweep, mut found) = (remainder.lock().sweep(), Vec::new());
            while !sweep.is_done() {
                node.take_turn().await;
                remainder
                    .lock()
                    .next_slice(&mut sweep, SLICE_ITEMS, usize::MAX, &mut found);
                let (_steady, layout) = (node.reshaping.read(), node.layout.load());
                layout.with_each(&mut found, |contents, item| {
                    _ = contents.for_key(item.hash(), item.key())
                });
            }
            node.discard(remainder.lock().take());
        });
    }

    async fn keep_to_rate(&self, bytes: u64) {
        if self.move_rate > 0 {
            let now = clock::now();
            let due = {
                let mut pace = self.pace.lock();
                *pace =
                    now.max(*pace) + Duration::from_secs_f64(bytes as f64 / self.move_rate as f64);
                *pace
            };
            if due - now > MOMENT {
                sleep(due - now - MOMENT).await;
            }
        }
    }
}

impl Chores {
    async fn run(self) {
        loop {
            let chore = {
                let mut bucket = self.held.lock();
                let chore = bucket.next_chore();
                (bucket.has_chore, bucket.copied) = (chore.is_some(), 0);
                chore
            };
            let done = match chore {
                Some(Chore::Fill(replica, outbox)) => self.fill(replica, &outbox).await,
                Some(Chore::Vouch(replica, outbox)) => self.vouch(replica, &outbox).await,
                Some(Chore::HandOver(handover)) => self.hand_over(handover).await,
                None => return,
            };
            if done.is_none() {
                sleep(MOMENT).await;
            }
        }
    }

    /// Sends a record to one backup and moves it to `stage`, unless it is no longer a backup.
    fn send(
        &self,
        replica: Replica,
        record: impl FnOnce(&BucketState) -> Record,
        stage: Stage,
    ) -> Option<u64> {
        let mut bucket = self.held.lock();
        let record = record(&bucket);
        let follower = bucket.follower(replica)?;
        Some(follower.enter(stage, record))
    }

    fn report(&self, progress: Progress) {
        let _ = self.node.progress.send((self.incarnation, progress));
    }

    async fn fill(&self, replica: Replica, outbox: &Outbox) -> Option<()> {
        let (bucket, _turn) = (self.held.id, outbox.copies.acquire().await.ok()?);
        let flush_at = |state: &BucketState| Record::FlushAt(bucket, state.flush_at);
        // Nothing waits for the new backup until it has shown that it answers.
        outbox
            .until(self.send(replica, |_| Record::Clear(bucket), Stage::Queued)?)
            .await
            .then_some(())?;
        self.send(replica, flush_at, Stage::Filling)?;
        self.copy(replica, outbox).await?;
        outbox
            .until(self.send(replica, flush_at, Stage::InSync)?)
            .await
            .then_some(())?;
        self.report(Progress::Filled { bucket, replica });
        Some(())
    }

    async fn vouch(&self, replica: Replica, outbox: &Outbox) -> Option<()> {
        let (bucket, _turn) = (self.held.id, outbox.copies.acquire().await.ok()?);
        self.send(
            replica,
            |state| Record::FlushAt(bucket, state.flush_at),
            Stage::Doubted,
        )?;
        self.send(replica, |_| Record::Doubt(bucket), Stage::Doubted)?;
        self.copy(replica, outbox).await?;
        let purge = self.send(replica, |_| Record::Purge(bucket), Stage::InSync)?;
        self.held.lock().vouched = HashSet::default();
        outbox.until(purge).await.then_some(())
    }

    /// Items are read and queued under the bucket's lock, as writes are, so the newest state of a key is last.
    async fn copy(&self, replica: Replica, outbox: &Outbox) -> Option<()> {
        let (mut sweep, mut previous) = (self.sweep().await?, 0);
        let mut found = Vec::new();
        while !sweep.is_done() {
            self.node.take_turn().await;
            let (bytes, last) = {
                let mut bucket = self.held.lock();
                bucket.contents.table().next_slice(
                    &mut sweep,
                    SLICE_ITEMS,
                    SLICE_BYTES,
                    &mut found,
                );
                let bytes = found.iter().map(Item::cost).sum::<usize>() as u64;
                bucket.copied += bytes;
                let follower = bucket.follower(replica)?;
                (
                    bytes,
                    found
                        .drain(..)
                        .fold(previous, |_, item| follower.send(Record::put(item))),
                )
            };
            self.node.counters.copied_bytes.fetch_add(bytes, Relaxed);
            self.node.keep_to_rate(bytes).await;
            outbox
                .until(std::mem::replace(&mut previous, last))
                .await
                .then_some(())?;
        }
        Some(())
    }

    /// Waits for what the bucket inherited from a split to be all in its own table.
    async fn sweep(&self) -> Option<crate::store::Sweep> {
        loop {
            {
                let mut bucket = self.held.lock();
                (bucket.role == Role::Primary).then_some(())?;
                if bucket.contents.settle() {
                    return Some(bucket.contents.table().sweep());
                }
            }
            sleep(MOMENT).await;
        }
    }

    /// Runs `work` if this handover is still the one that the map wants.
    fn during<T>(&self, handover: u64, work: impl FnOnce(&mut BucketState) -> T) -> Option<T> {
        let mut bucket = self.held.lock();
        (bucket.role.is_primary() && bucket.handover == Some(handover)).then(|| work(&mut bucket))
    }

    /// Sends what reads have changed, lets the backups draw level, and only then stops serving, for as long
    /// as the last writes and one commit take.
    async fn hand_over(&self, handover: u64) -> Option<()> {
        self.during(handover, |bucket| bucket.streams_reads = true)?;
        let (mut sweep, mut found) = (self.sweep().await?, Vec::new());
        loop {
            self.node.take_turn().await;
            let waits = self.during(handover, |bucket| {
                bucket.contents.table().next_slice(
                    &mut sweep,
                    4 * SLICE_ITEMS,
                    usize::MAX,
                    &mut found,
                );
                found
                    .drain(..)
                    .filter(|item| item.attributes().marks.has(Marks::FETCHED))
                    .for_each(|item| bucket.publish(Change::Read, item));
                everything(bucket)
            })?;
            waits.confirmed().await.then_some(())?;
            if sweep.is_done() {
                break;
            }
        }
        loop {
            let waits = self.during(handover, |bucket| {
                if std::mem::replace(&mut bucket.role, Role::Yielding) == Role::Primary {
                    bucket.yielded_at = clock::now();
                }
                everything(bucket)
            })?;
            if waits.confirmed().await {
                self.report(Progress::Yielded {
                    bucket: self.held.id,
                    handover,
                });
                return Some(());
            }
            sleep(MOMENT).await;
        }
    }
}

fn everything(bucket: &BucketState) -> Waits {
    let mut waits = Waits::default();
    bucket.await_all(&mut waits);
    waits
}
