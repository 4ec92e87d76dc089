//! openraft's state machine: applies committed entries to the cluster's state, publishes each new
//! state, and makes and installs snapshots.

use std::sync::Arc;

use openraft::storage::RaftStateMachine;
use openraft::{
    BasicNode, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership,
};
use tokio::sync::watch;

use super::error::StorageResult;
use super::state_dir::StateDir;
use crate::cluster::rpc::raft::{RaftEntry, RaftTypes, StateSnapshot};
use crate::cluster::state::{self, Change, ClusterState, Proposal, Verdict};
use crate::placement::NodeId;
use crate::runtime::offload;

#[derive(Clone)]
pub struct StateMachine {
    disk: StateDir,
    applied: Option<LogId<NodeId>>,
    membership: StoredMembership<NodeId, BasicNode>,
    state: Arc<ClusterState>,
    publisher: watch::Sender<Arc<ClusterState>>,
}

impl StateMachine {
    /// Starts from the saved snapshot, or from the state in `publisher` if there is no snapshot.
    pub fn new(disk: StateDir, publisher: watch::Sender<Arc<ClusterState>>) -> Self {
        let state = publisher.borrow().clone();
        let snapshot = disk.contents().snapshot.clone();
        let mut machine = Self {
            disk,
            applied: None,
            membership: StoredMembership::default(),
            state,
            publisher,
        };
        if let Some(snapshot) = snapshot {
            machine.restore(snapshot);
        }
        machine
    }

    fn restore(&mut self, snapshot: StateSnapshot) {
        self.applied = snapshot.meta.last_log_id;
        self.membership = snapshot.meta.last_membership;
        self.publish(snapshot.state);
    }

    fn publish(&mut self, state: Arc<ClusterState>) {
        self.state = state;
        self.publisher.send_replace(self.state.clone());
    }
}

/// Returns the new state, and a verdict for each entry. `None` stands for an entry that leaves the
/// state as it is.
fn apply_all(
    mut state: Arc<ClusterState>,
    proposals: Vec<Option<Arc<Proposal>>>,
) -> (Arc<ClusterState>, Vec<Verdict>) {
    let apply = |proposal: Option<Arc<Proposal>>| {
        let Some(proposal) = proposal else {
            return Ok(());
        };
        // Checked first, so that a change that is refused does not cost a copy of the state.
        state::check(&state, &proposal.change)?;
        state::apply(Arc::make_mut(&mut state), Arc::unwrap_or_clone(proposal))
    };
    let verdicts = proposals.into_iter().map(apply).collect();
    // Fills the cache here, so that the control thread never has to count.
    state.counts();
    (state, verdicts)
}

impl RaftSnapshotBuilder<RaftTypes> for StateMachine {
    async fn build_snapshot(&mut self) -> StorageResult<Snapshot<RaftTypes>> {
        let snapshot_id = self
            .applied
            .map(|applied| applied.to_string())
            .unwrap_or_default();
        let snapshot = StateSnapshot {
            meta: SnapshotMeta {
                last_log_id: self.applied,
                last_membership: self.membership.clone(),
                snapshot_id,
            },
            state: self.state.clone(),
        };
        self.disk.save_snapshot(snapshot.clone()).await?;
        Ok(snapshot.into())
    }
}

impl RaftStateMachine<RaftTypes> for StateMachine {
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> StorageResult<(Option<LogId<NodeId>>, StoredMembership<NodeId, BasicNode>)> {
        Ok((self.applied, self.membership.clone()))
    }

    async fn apply<Entries>(&mut self, entries: Entries) -> StorageResult<Vec<Verdict>>
    where
        Entries: IntoIterator<Item = RaftEntry> + Send,
    {
        let mut proposals = Vec::new();
        for entry in entries {
            self.applied = Some(entry.log_id);
            let proposal = match entry.payload {
                EntryPayload::Normal(proposal) if proposal.change != Change::Barrier => {
                    Some(proposal)
                }
                EntryPayload::Normal(_) | EntryPayload::Blank => None,
                EntryPayload::Membership(membership) => {
                    self.membership = StoredMembership::new(self.applied, membership);
                    None
                }
            };
            proposals.push(proposal);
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
            self.publish(state);
        }
        Ok(verdicts)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> StorageResult<Box<Arc<ClusterState>>> {
        Ok(Box::new(self.state.clone()))
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta<NodeId, BasicNode>,
        state: Box<Arc<ClusterState>>,
    ) -> StorageResult<()> {
        let snapshot = StateSnapshot {
            meta: meta.clone(),
            state: *state,
        };
        self.disk.save_snapshot(snapshot.clone()).await?;
        // Fills the cache before the state is published, as `apply_all` does.
        snapshot.state.compute(|state| _ = state.counts()).await;
        self.restore(snapshot);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> StorageResult<Option<Snapshot<RaftTypes>>> {
        Ok(self.disk.contents().snapshot.clone().map(Snapshot::from))
    }
}
