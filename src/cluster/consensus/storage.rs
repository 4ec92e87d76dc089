//! openraft's log and state machine, over the state directory.

use std::fmt::Debug;
use std::ops::RangeBounds;
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage, RaftStateMachine};
use openraft::{
    AnyError, BasicNode, EntryPayload, LogId, LogState, RaftLogReader, RaftSnapshotBuilder,
    Snapshot, SnapshotMeta, StorageError, StorageIOError, StoredMembership, Vote,
};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::disk::{DiskError, Record, StateDir};
use super::{Entry, Types};
use crate::cluster::ClusterState;
use crate::cluster::change::{Change, Proposal, Verdict};
use crate::placement::NodeId;
use crate::runtime::offload;

type Stored<T> = Result<T, StorageError<NodeId>>;
type Meta = SnapshotMeta<NodeId, BasicNode>;

/// A snapshot: the state, and the place in the log that it stands for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Image {
    pub meta: Meta,
    pub state: Arc<ClusterState>,
}

impl From<Image> for Snapshot<Types> {
    fn from(image: Image) -> Self {
        Self {
            meta: image.meta,
            snapshot: Box::new(image.state),
        }
    }
}

fn failed(error: DiskError) -> StorageError<NodeId> {
    StorageIOError::write(AnyError::error(error)).into()
}

impl RaftLogReader<Types> for StateDir {
    async fn try_get_log_entries<Range: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: Range,
    ) -> Stored<Vec<Entry>> {
        Ok(self
            .stored()
            .entries
            .range(range)
            .map(|(_, entry)| entry.clone())
            .collect())
    }
}

impl RaftLogStorage<Types> for StateDir {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        let stored = self.stored();
        Ok(LogState {
            last_purged_log_id: stored.purged,
            last_log_id: stored.last_log_id(),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<NodeId>) -> Stored<()> {
        StateDir::append(self, vec![Record::Vote(*vote)])
            .await
            .map_err(failed)
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<NodeId>>> {
        Ok(self.stored().vote)
    }

    /// Goes to disk with the next entries, which saves an fsync. It only lets a node that restarts without
    /// a quorum show a recent map, and be recovered from.
    async fn save_committed(&mut self, committed: Option<LogId<NodeId>>) -> Stored<()> {
        self.stored().committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> Stored<Option<LogId<NodeId>>> {
        let stored = self.stored();
        Ok(stored
            .committed
            .filter(|committed| stored.entries.contains_key(&committed.index)))
    }

    async fn append<Entries>(&mut self, entries: Entries, callback: LogFlushed<Types>) -> Stored<()>
    where
        Entries: IntoIterator<Item = Entry> + Send,
    {
        let committed = self.stored().committed.map(Record::Committed);
        let records = committed
            .into_iter()
            .chain(entries.into_iter().map(Record::Entry))
            .collect();
        StateDir::append(self, records).await.map_err(failed)?;
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<NodeId>) -> Stored<()> {
        StateDir::append(self, vec![Record::Truncate(from.index)])
            .await
            .map_err(failed)
    }

    async fn purge(&mut self, last: LogId<NodeId>) -> Stored<()> {
        // openraft purges while a snapshot from the leader is still being installed. A journal with
        // the purge and without that snapshot could not be opened, so such a purge waits for it.
        let mut installed = self.snapshots.subscribe();
        while self
            .stored()
            .snapshot
            .as_ref()
            .is_none_or(|image| image.meta.last_log_id < Some(last))
        {
            let _ = installed.changed().await;
        }
        StateDir::append(self, vec![Record::Purge(last)])
            .await
            .map_err(failed)
    }
}

#[derive(Clone)]
pub struct Machine {
    disk: StateDir,
    applied: Option<LogId<NodeId>>,
    membership: StoredMembership<NodeId, BasicNode>,
    state: Arc<ClusterState>,
    published: watch::Sender<Arc<ClusterState>>,
}

impl Machine {
    /// Starts from the snapshot, if there is one, and otherwise from what `published` holds.
    pub fn new(disk: StateDir, published: watch::Sender<Arc<ClusterState>>) -> Self {
        let (state, snapshot) = (published.borrow().clone(), disk.stored().snapshot.clone());
        let mut machine = Self {
            disk,
            applied: None,
            membership: StoredMembership::default(),
            state,
            published,
        };
        if let Some(image) = snapshot {
            machine.restore(image);
        }
        machine
    }

    fn restore(&mut self, image: Image) {
        (self.applied, self.membership, self.state) = (
            image.meta.last_log_id,
            image.meta.last_membership,
            image.state,
        );
        self.published.send_replace(self.state.clone());
    }

    async fn save(&self, image: Image) -> Stored<()> {
        self.disk.save_snapshot(image).await.map_err(failed)?;
        self.disk.snapshots.send_replace(());
        Ok(())
    }
}

/// `None` stands for an entry that leaves the state as it is. The state is copied only if something changes it.
fn apply_all(
    mut state: Arc<ClusterState>,
    proposals: Vec<Option<Arc<Proposal>>>,
) -> (Arc<ClusterState>, Vec<Verdict>) {
    let apply = |proposal: Option<Arc<Proposal>>| {
        let Some(proposal) = proposal else {
            return Ok(());
        };
        state.check(&proposal.change)?;
        Arc::make_mut(&mut state).apply(Arc::unwrap_or_clone(proposal))
    };
    let verdicts = proposals.into_iter().map(apply).collect();
    // Counted here, so that the control thread never has to.
    state.tally();
    (state, verdicts)
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let snapshot_id = self
            .applied
            .map(|applied| applied.to_string())
            .unwrap_or_default();
        let meta = Meta {
            last_log_id: self.applied,
            last_membership: self.membership.clone(),
            snapshot_id,
        };
        let image = Image {
            meta,
            state: self.state.clone(),
        };
        self.save(image.clone()).await?;
        Ok(image.into())
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> Stored<(Option<LogId<NodeId>>, StoredMembership<NodeId, BasicNode>)> {
        Ok((self.applied, self.membership.clone()))
    }

    async fn apply<Entries>(&mut self, entries: Entries) -> Stored<Vec<Verdict>>
    where
        Entries: IntoIterator<Item = Entry> + Send,
    {
        let mut proposals = Vec::new();
        for entry in entries {
            self.applied = Some(entry.log_id);
            proposals.push(match entry.payload {
                EntryPayload::Blank => None,
                EntryPayload::Normal(proposal) => {
                    (proposal.change != Change::Mark).then_some(proposal)
                }
                EntryPayload::Membership(membership) => {
                    self.membership = StoredMembership::new(self.applied, membership);
                    None
                }
            });
        }
        // A split can make a small map large.
        let is_long = proposals
            .iter()
            .flatten()
            .any(|proposal| self.state.is_large() || matches!(proposal.change, Change::Split(_)));
        let before = self.state.clone();
        let (state, verdicts) =
            offload::run_if(is_long, move || apply_all(before, proposals)).await;
        if state.version != self.state.version {
            self.state = state;
            self.published.send_replace(self.state.clone());
        }
        Ok(verdicts)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Arc<ClusterState>>> {
        Ok(Box::new(self.state.clone()))
    }

    async fn install_snapshot(
        &mut self,
        meta: &Meta,
        snapshot: Box<Arc<ClusterState>>,
    ) -> Stored<()> {
        let image = Image {
            meta: meta.clone(),
            state: *snapshot,
        };
        self.save(image.clone()).await?;
        image.state.compute(|state| _ = state.tally()).await;
        self.restore(image);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        Ok(self.disk.stored().snapshot.clone().map(Snapshot::from))
    }
}
