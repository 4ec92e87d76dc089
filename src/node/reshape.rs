//! Brings a node's buckets in line with a new state. It compares what is with what should be, and does
//! not count on having seen the versions in between.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::Waker;

use hashbrown::HashSet;

use super::bucket::{BucketState, Follower, Held, Role, Stage};
use super::layout::Layout;
use super::sender::Sender;
use super::shared::Shared;
use super::stream::Outbox;
use crate::cluster::{Assignment, ClusterState, Replica};
use crate::net::peer::handshake::{Hello, Session};
use crate::placement::{Bucket, NodeId, Table};
use crate::store::{Contents, Remainder};

/// Making this many buckets takes about a millisecond. A worker that shares this thread's core may not be given it
/// for ten, so this thread offers it. It does so only a few times, since each can delay the new layout.
const BUCKETS_A_TURN: usize = 512;
const MAX_TURNS: usize = 8;

struct Reshape<'a> {
    node: &'a Arc<Shared>,
    state: &'a ClusterState,
    incarnation: u64,
    /// The streams that go on.
    outboxes: BTreeMap<NodeId, Arc<Outbox>>,
}

/// A bucket that the node is to hold.
struct Place<'a> {
    held: Arc<Held>,
    placement: &'a Assignment,
    /// The old layout has no bucket of this name.
    is_child: bool,
}

type Places<'a> = BTreeMap<Bucket, Place<'a>>;

impl Shared {
    /// A split bucket refuses requests until the new layout is in place, so all that can be is built first.
    pub fn reshape(self: &Arc<Self>, state: &Arc<ClusterState>, incarnation: Option<u64>) {
        let old = self.layout.load_full();
        let is_same_incarnation = old.incarnation == incarnation;
        let places = self.places(&old, state, incarnation);
        let held = |bucket: &Bucket| places.get(bucket).map(|place| place.held.clone());
        let layout = Arc::new(Layout {
            state: Some(state.clone()),
            incarnation,
            table: Table::new(
                state
                    .buckets
                    .keys()
                    .map(|bucket| (*bucket, (*bucket, held(bucket)))),
            )
            .ok(),
            held: places.values().map(|place| place.held.clone()).collect(),
        });
        let (mut dropped, mut parents) = (Vec::new(), Vec::new());
        for bucket in &old.held {
            self.note_end_of_pause(bucket, state);
            if is_same_incarnation && !state.buckets.contains_key(&bucket.id) {
                let children: Vec<_> = descendants(state, bucket.id)
                    .iter()
                    .filter_map(held)
                    .collect();
                parents.push((bucket, children));
            } else if !(is_same_incarnation && places.contains_key(&bucket.id)) {
                dropped.push(bucket);
            }
        }

        let share = |is_primary: bool| {
            let side = places
                .values()
                .filter(|place| (place.placement.primary == Some(self.id())) == is_primary);
            side.map(|place| place.held.id.share()).sum()
        };
        self.set_backup_budget(share(true), share(false));
        self.tokens.follow(state, self.id());

        let (_exclusive, mut outboxes) = (self.reshaping.write(), self.outboxes.lock());
        dropped
            .into_iter()
            .for_each(|bucket| self.drop_bucket(bucket));
        let remainders: Vec<_> = parents
            .iter()
            .map(|(parent, children)| split(parent, children))
            .collect();
        let mut reshape = Reshape {
            node: self,
            state,
            incarnation: incarnation.unwrap_or(0),
            outboxes: surviving(&outboxes, &places, self.id()),
        };
        places.values().for_each(|place| reshape.conform(place));
        for (peer, outbox) in std::mem::replace(&mut *outboxes, reshape.outboxes) {
            match outboxes.get(&peer) {
                Some(kept) if Arc::ptr_eq(kept, &outbox) => {}
                _ if is_same_incarnation => outbox.release(),
                _ => outbox.fail(),
            }
        }
        self.layout.store(layout);
        self.version.send_replace(state.version);
        drop((outboxes, _exclusive));
        self.alarms.lock().iter().for_each(Waker::wake_by_ref);
        remainders
            .into_iter()
            .for_each(|remainder| self.start_sharing_out(remainder));
    }

    /// A bucket that is not kept from the old layout starts empty, and serves nothing.
    fn places<'a>(
        &self,
        old: &Layout,
        state: &'a ClusterState,
        incarnation: Option<u64>,
    ) -> Places<'a> {
        let wanted = state.buckets.iter().filter(|(_, placement)| {
            incarnation.is_some()
                && (placement.primary == Some(self.id())
                    || placement
                        .replicas()
                        .any(|replica| replica.node == self.id()))
        });
        let (mut made, turn) = (0usize, BUCKETS_A_TURN.max(state.buckets.len() / MAX_TURNS));
        let place = |(&bucket, placement)| {
            let known = old.exactly(bucket);
            let empty = || {
                made += 1;
                if made.is_multiple_of(turn) {
                    std::thread::yield_now();
                }
                Held::new(BucketState::new(bucket, Contents::new(self.new_table())))
            };
            let held = known
                .filter(|_| old.incarnation == incarnation)
                .cloned()
                .unwrap_or_else(empty);
            (
                bucket,
                Place {
                    held,
                    placement,
                    is_child: known.is_none(),
                },
            )
        };
        wanted.map(place).collect()
    }

    fn note_end_of_pause(&self, held: &Held, state: &ClusterState) {
        let bucket = held.lock();
        if bucket.role == Role::Yielding
            && state
                .buckets
                .get(&held.id)
                .is_none_or(|placement| placement.handover != bucket.handover)
        {
            self.counters
                .handover_pauses
                .record(bucket.yielded_at.elapsed().as_micros() as u64);
        }
    }

    fn drop_bucket(&self, held: &Held) {
        let mut bucket = held.lock();
        bucket.clear(self);
        (bucket.role, bucket.followers) = (Role::Gone, Vec::new());
    }
}

/// Passes a bucket's role, backups and items to its children.
fn split(parent: &Held, children: &[Arc<Held>]) -> Remainder {
    let mut parent = parent.lock();
    let (remainder, inherit) = parent.contents.bequeath();
    for child in children {
        let (mut child, followers) = (child.lock(), parent.followers.iter());
        let in_sync =
            followers.filter(|follower| matches!(follower.stage, Stage::InSync | Stage::Doubted));
        let fraction = child.id.share() / parent.id.share();
        inherit(&mut child.contents, fraction);
        (child.role, child.followers) = (parent.role, in_sync.map(Follower::for_child).collect());
        (child.flush_at, child.has_gaps) = (parent.flush_at, parent.has_gaps);
        (child.born, child.promoted) = (parent.born, parent.promoted);
    }
    (parent.role, parent.followers) = (Role::Gone, Vec::new());
    remainder
}

fn descendants(state: &ClusterState, bucket: Bucket) -> Vec<Bucket> {
    if state.buckets.contains_key(&bucket) {
        return vec![bucket];
    }
    bucket
        .children()
        .into_iter()
        .flatten()
        .flat_map(|child| descendants(state, child))
        .collect()
}

/// A stream goes on only if one of its replicas does. Otherwise it ends, even if the same node is to
/// be filled again, which is what frees the replies that wait for a stuck one.
fn surviving(
    outboxes: &BTreeMap<NodeId, Arc<Outbox>>,
    places: &Places<'_>,
    own: NodeId,
) -> BTreeMap<NodeId, Arc<Outbox>> {
    let mut peers = BTreeSet::new();
    for Place {
        held, placement, ..
    } in places.values()
    {
        let stays = |replica: &Replica| {
            placement.primary == Some(own) && placement.replicas().any(|listed| listed == *replica)
        };
        peers.extend(
            held.lock()
                .followers
                .iter()
                .map(|follower| follower.replica)
                .filter(stays)
                .map(|replica| replica.node),
        );
    }
    outboxes
        .iter()
        .filter(|(peer, _)| peers.contains(*peer))
        .map(|(peer, outbox)| (*peer, outbox.clone()))
        .collect()
}

impl Reshape<'_> {
    fn conform(
        &mut self,
        &Place {
            ref held,
            placement,
            is_child,
        }: &Place<'_>,
    ) {
        let mut bucket = held.lock();
        if std::mem::replace(&mut bucket.born, placement.born) != placement.born {
            bucket.clear(self.node);
        }
        let was_promoted =
            std::mem::replace(&mut bucket.promoted, placement.promoted) != placement.promoted;
        let is_new_handover =
            std::mem::replace(&mut bucket.handover, placement.handover) != placement.handover;
        bucket
            .contents
            .table()
            .count_as_backup(placement.primary != Some(self.node.id()));
        if let Some(primary) = placement
            .primary
            .filter(|primary| *primary != self.node.id())
        {
            (bucket.role, bucket.streams_reads, bucket.expiry_sweep) =
                (Role::Backup(primary), false, None);
            bucket.vouched = HashSet::default();
            return bucket.followers.clear();
        }
        if !bucket.role.is_primary() {
            // A backup leaves expiry to its primary, so some of its items may be overdue.
            bucket.contents.table().note_expiry(1);
        }
        let is_unsure = std::mem::take(&mut bucket.has_gaps) || was_promoted;
        // Another node may have been the primary meanwhile, and a backup may still think so.
        let resumes = bucket.role == Role::Yielding && is_new_handover;
        if bucket.role != Role::Yielding || resumes || is_child {
            bucket.role = Role::Primary;
        }
        bucket.streams_reads &= placement.handover.is_some();
        bucket.followers.retain(|follower| {
            placement
                .replicas()
                .any(|replica| replica == follower.replica)
        });
        for replica in placement.replicas() {
            let is_new = bucket.follower(replica).is_none();
            if is_new || is_child || resumes {
                let outbox = self.outbox_to(replica.node);
                outbox.require(self.state.version);
                let stage = match placement.incoming {
                    Some(incoming) if incoming == replica => Stage::Queued,
                    _ if is_unsure => Stage::Doubted,
                    _ => Stage::InSync,
                };
                bucket
                    .followers
                    .extend(is_new.then(|| Follower::new(replica, outbox, stage)));
            }
        }
        self.node.start_chores(held, &mut bucket, self.incarnation);
    }

    fn outbox_to(&mut self, peer: NodeId) -> Arc<Outbox> {
        let open = || {
            let outbox = Arc::new(Outbox::new(peer));
            let hello = Hello::to(Some(self.state.cluster), Some(peer));
            let session = Session {
                owner: self.node.id().0,
                incarnation: self.incarnation,
                opened: self.state.version,
                attempt: 0,
            };
            let sender = Sender::new(
                self.node.clone(),
                outbox.clone(),
                self.state.addr(peer).to_owned(),
                hello,
                session,
            );
            self.node.workers.spawn(sender.run()).detach();
            outbox
        };
        self.outboxes.entry(peer).or_insert_with(open).clone()
    }
}
