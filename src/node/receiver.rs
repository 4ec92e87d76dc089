//! The backup's end of a stream: applies a primary's records in order, and confirms them in batches.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::sync::Notify;
use tokio::task::yield_now;

use super::bucket::{BucketState, Role};
use super::chores::SLICE_ITEMS;
use super::layout::Layout;
use super::record::Received;
use super::shared::Shared;
use super::skew::{Skew, SkewEstimate};
use crate::net::Socket;
use crate::net::buffer::{Chunks, Filled, Input};
use crate::net::peer::handshake::{Refusal, Session};
use crate::placement::{Bucket, KeyHash, NodeId};
use crate::runtime::clock;
use crate::runtime::clock::Moment;
use crate::store::{IndexHash, Item, ItemTable, Lent, Marks};

/// While it works on one long record, the backup repeats its last confirmation this often.
const STILL_WORKING: Duration = Duration::from_millis(200);

thread_local! {
    static CHUNKS: RefCell<Chunks> = RefCell::default();
}

/// The newest stream from one primary.
#[derive(Default)]
pub struct Inbox {
    /// Held while records are applied, so that a displaced connection applies no more.
    current: Mutex<Position>,
    displaced: Notify,
}

#[derive(Default)]
struct Position {
    session: Session,
    /// The count of the stream's records.
    applied: u64,
    skew: SkewEstimate,
}

#[derive(Default)]
pub struct Inboxes(Mutex<BTreeMap<NodeId, Arc<Inbox>>>);

impl Inboxes {
    pub fn admit(&self, node: &Shared, session: Session) -> Result<Arc<Inbox>, Refusal> {
        let (layout, mut inboxes) = (node.layout.load(), self.0.lock());
        if !may_follow(&layout, session) {
            return Err(Refusal::Other(
                "the stream is from before one of its ends last came up".to_owned(),
            ));
        }
        inboxes.retain(|primary, _| {
            layout
                .state
                .as_ref()
                .is_some_and(|state| state.members.contains_key(primary))
        });
        let inbox = inboxes.entry(NodeId(session.owner)).or_default();
        let Position {
            session: old,
            applied,
            skew,
        } = &mut *inbox.current.lock();
        if (session.opened, session.attempt) <= (old.opened, old.attempt) {
            return Err(Refusal::Other(
                "a newer stream has taken its place".to_owned(),
            ));
        }
        // A primary that has restarted has set its clock anew.
        if old.incarnation != session.incarnation {
            *skew = SkewEstimate::default();
        }
        if std::mem::replace(old, session).opened != session.opened {
            *applied = 0;
        }
        inbox.displaced.notify_waiters();
        Ok(inbox.clone())
    }
}

/// Whether both ends are still in the incarnations that the stream was opened in. A primary that has been
/// declared down must get no confirmation: its backup may be serving already. While this node's map is
/// older than the stream, the stream's first record holds it back.
fn may_follow(layout: &Layout, session: Session) -> bool {
    let is_primary_up = |state: &Arc<crate::cluster::ClusterState>| {
        state.version < session.opened
            || state.incarnation(NodeId(session.owner)) == Some(session.incarnation)
    };
    layout
        .incarnation
        .is_some_and(|incarnation| incarnation <= session.opened)
        && layout.state.as_ref().is_some_and(is_primary_up)
}

/// A record that takes more than one turn.
enum Long {
    Version(u64),
    Doubt(Bucket),
    Purge(Bucket),
}

pub struct Receiver {
    pub node: Arc<Shared>,
    pub inbox: Arc<Inbox>,
    pub session: Session,
}

impl Receiver {
    pub async fn run(self, stream: Socket) {
        tokio::select! {
            biased;
            () = self.inbox.displaced.notified() => {}
            _ = self.receive(stream) => {}
        }
    }

    /// Runs `work` on a layout that matches the buckets, with the stream's position. `None` ends the stream.
    fn locked<T>(&self, work: impl FnOnce(&Layout, &mut Position) -> Option<T>) -> Option<T> {
        let position = &mut *self.inbox.current.lock();
        let _steady = self.node.reshaping.read();
        let layout = self.node.layout.load();
        if position.session == self.session && may_follow(&layout, self.session) {
            work(&layout, position)
        } else {
            None
        }
    }

    async fn receive(&self, mut stream: Socket) -> Option<()> {
        // The primary sends nothing until it has the first confirmation.
        let opened = clock::now();
        let (mut input, mut confirmed, mut confirmed_at) = (Input::default(), None, opened);
        loop {
            let (wanted, long, applied) = self.locked(|layout, position| {
                let (wanted, long) = self.apply_all(layout, &mut input, position, opened)?;
                Some((wanted, long, position.applied))
            })?;
            CHUNKS.with_borrow_mut(|chunks| input.rest(chunks));
            if confirmed != Some(applied) || confirmed_at.elapsed() > STILL_WORKING {
                confirm(&mut stream, applied).await?;
                (confirmed, confirmed_at) = (Some(applied), clock::now());
            }
            match long {
                Some(Long::Version(version)) => drop(
                    self.node
                        .version
                        .subscribe()
                        .wait_for(|ours| *ours >= version)
                        .await,
                ),
                Some(Long::Doubt(bucket)) => self.revise(&mut stream, bucket, doubt).await?,
                Some(Long::Purge(bucket)) => self.revise(&mut stream, bucket, purge).await?,
                None => {
                    read(&mut stream, &mut input, wanted).await?;
                    continue;
                }
            }
            self.locked(|_, position| {
                position.applied += 1;
                Some(())
            })?;
        }
    }

    /// Applies whole records up to a long one. Returns the size of an incomplete one, or the long one.
    fn apply_all(
        &self,
        layout: &Layout,
        input: &mut Input,
        position: &mut Position,
        opened: Moment,
    ) -> Option<(usize, Option<Long>)> {
        // Those of the next records, last first.
        let mut hashes = Vec::new();
        loop {
            if hashes.is_empty() {
                self.look_ahead(layout, input.bytes(), &mut hashes);
            }
            let (size, record) = Received::decode(input.bytes()).ok()?;
            let hash = hashes.pop().unwrap_or_default();
            let long = match record {
                None => return Some((size, None)),
                Some(Received::Version(version)) => Some(Long::Version(version)),
                Some(Received::Doubt(bucket)) => Some(Long::Doubt(bucket)),
                Some(Received::Purge(bucket)) => Some(Long::Purge(bucket)),
                Some(Received::Clock(theirs)) => {
                    position.skew.observe(theirs, opened, clock::now());
                    None
                }
                Some(record) => {
                    self.apply(layout, record, hash, position.skew.get());
                    position.applied += 1;
                    None
                }
            };
            input.advance(size);
            if long.is_some() {
                return Some((0, long));
            }
        }
    }

    /// Hashes the keys of the next whole records together, and starts loading their items.
    fn look_ahead(&self, layout: &Layout, mut bytes: &[u8], hashes: &mut Vec<KeyHash>) {
        let mut keys = [&[][..]; KeyHash::AT_ONCE];
        let mut count = 0;
        while let (Some(key), Ok((size, Some(record)))) =
            (keys.get_mut(count), Received::decode(bytes))
        {
            (*key, bytes, count) = (record.key(), &bytes[size..], count + 1);
        }
        KeyHash::of_each(keys[..count].iter().rev().copied(), hashes);
        self.node.prefetch(layout, hashes);
    }

    /// A record for a bucket that this node no longer backs is skipped, and confirmed: its removal is committed.
    fn apply(&self, layout: &Layout, record: Received<'_>, hash: KeyHash, skew: Skew) {
        let (node, role) = (&self.node, Role::Backup(NodeId(self.session.owner)));
        let on_key = |key: &[u8], change: &dyn Fn(&mut ItemTable, IndexHash)| {
            if let Some(mut bucket) = layout
                .holding(hash)
                .map(|held| held.lock())
                .filter(|bucket| bucket.role == role)
            {
                let hash = node.mixer.mix(hash);
                change(bucket.contents.for_key(hash, key), hash);
            }
        };
        let on_bucket = |bucket: Bucket, change: &dyn Fn(&mut BucketState)| {
            layout
                .within(bucket)
                .iter()
                .map(|held| held.lock())
                .filter(|bucket| bucket.role == role)
                .for_each(|mut bucket| change(&mut bucket));
        };
        match record {
            Received::Put {
                key,
                attributes,
                standing,
                flags,
                value,
            } => {
                node.make_room(layout, Item::cost_of(key.len() + value.len()));
                on_key(key, &|table, hash| {
                    let item =
                        table.new_item(hash, key, flags, [value, &[]], skew.attributes(attributes));
                    match standing {
                        Some(standing) => table.insert_as(standing, item),
                        None => table.insert(item),
                    }
                });
            }
            Received::Standing {
                key,
                standing,
                was_spared,
            } => on_key(key, &|table, hash| {
                if let Some(item) = table.get(hash, key).map(Lent::keep) {
                    table.set_standing(&item, standing, was_spared);
                }
            }),
            Received::Update { key, attributes } => on_key(key, &|table, hash| {
                if let Some(item) = table.get(hash, key).map(Lent::keep) {
                    table.update(&item, skew.attributes(attributes));
                }
            }),
            Received::Remove { key } => on_key(key, &|table, hash| drop(table.remove(hash, key))),
            Received::Clear(bucket) => on_bucket(bucket, &|bucket| bucket.clear(node)),
            Received::FlushAt(bucket, due) => {
                on_bucket(bucket, &|bucket| bucket.flush_at = skew.moment(due))
            }
            Received::Clock(_) | Received::Version(_) | Received::Doubt(_) | Received::Purge(_) => {
            }
        }
    }

    /// Visits every item of a bucket in slices, starting again with the children if it is split meanwhile.
    async fn revise(
        &self,
        stream: &mut Socket,
        bucket: Bucket,
        visit: fn(&mut ItemTable, &Item),
    ) -> Option<()> {
        let (mut remaining, mut sweep, mut found) = (
            self.locked(|layout, _| Some(layout.within(bucket)))?,
            None,
            Vec::new(),
        );
        let mut confirmed_at = clock::now();
        while let Some(held) = remaining.pop() {
            let (is_waiting, applied) = self.locked(|layout, position| {
                let mut bucket = held.lock();
                let is_waiting = !bucket.contents.settle();
                if bucket.role != Role::Backup(NodeId(self.session.owner)) {
                    sweep = None;
                    remaining.extend(
                        layout
                            .within(held.id)
                            .into_iter()
                            .filter(|child| child.id != held.id),
                    );
                } else if is_waiting {
                    remaining.push(held.clone());
                } else {
                    let table = bucket.contents.table();
                    let mut walk = sweep.take().unwrap_or_else(|| table.sweep());
                    table.next_slice(&mut walk, 4 * SLICE_ITEMS, usize::MAX, &mut found);
                    found.drain(..).for_each(|item| visit(table, &item));
                    sweep = Some(walk).filter(|walk| !walk.is_done());
                    remaining.extend(sweep.is_some().then(|| held.clone()));
                }
                Some((is_waiting, position.applied))
            })?;
            if confirmed_at.elapsed() > STILL_WORKING {
                confirm(stream, applied).await?;
                confirmed_at = clock::now();
            }
            if is_waiting {
                tokio::time::sleep(Duration::from_millis(1)).await
            } else {
                yield_now().await
            }
        }
        Some(())
    }
}

fn doubt(_: &mut ItemTable, item: &Item) {
    item.set_marks(item.attributes().marks.with(Marks::DOUBTED, true));
}

fn purge(table: &mut ItemTable, item: &Item) {
    if item.attributes().marks.has(Marks::DOUBTED) {
        table.remove(item.hash(), item.key());
    }
}

async fn confirm(stream: &mut Socket, applied: u64) -> Option<()> {
    stream.write_all(&applied.to_le_bytes()).await.ok()?;
    stream.flush().await.ok()
}

/// Waits for more bytes. After a full buffer, other tasks get a turn first.
async fn read(stream: &mut Socket, input: &mut Input, wanted: usize) -> Option<()> {
    let before = input.bytes().len();
    let filled = poll_fn(|context| {
        CHUNKS.with_borrow_mut(|chunks| match input.fill(stream, context, chunks, wanted) {
            Filled::Drained if input.bytes().len() == before => {
                input.rest(chunks);
                Poll::Pending
            }
            filled => Poll::Ready(filled),
        })
    });
    match filled.await {
        Filled::Drained => {}
        Filled::More => yield_now().await,
        Filled::Closed(_) => return None,
    }
    Some(())
}
