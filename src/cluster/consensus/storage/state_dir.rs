//! A node's durable state: its identity, its vote, its log and its snapshot.
//!
//! All of it is kept in memory, where it is read. A write goes to the journal first, on another
//! thread, and changes the memory only once it is on disk. Locks are taken in this order:
//! `drafting`, `journal`, `contents`.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::{
    BasicNode, CommittedLeaderId, EntryPayload, LogId, Membership, SnapshotMeta, StoredMembership,
    Vote,
};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use super::error::DiskError;
use super::format::{Identity, JournalContents, JournalRecord};
use super::journal::{self, Journal};
use crate::cluster::rpc::raft::{JournalPosition, RaftEntry, StateSnapshot};
use crate::cluster::state::{self, BootId, Change, ClusterState, Proposal};
use crate::placement::NodeId;
use crate::runtime::{clock, offload};

/// Clones share the same state.
#[derive(Clone, Default)]
pub struct StateDir {
    contents: Arc<Mutex<JournalContents>>,
    /// `None` for state that is kept only in memory.
    journal: Option<Arc<Mutex<Journal>>>,
    /// Held by whichever thread is writing the draft of a new journal.
    drafting: Arc<Mutex<()>>,
    snapshot_saved: watch::Sender<()>,
}

impl StateDir {
    /// State that lasts as long as this value or a clone of it.
    pub fn in_memory() -> Self {
        Self::default()
    }

    /// `can_rejoin` says that the node has a `--join` list. A corrupt journal is then set aside,
    /// since a node without state is just a new member.
    pub fn open(directory: &Path, can_rejoin: bool) -> Result<Self, DiskError> {
        let (journal, contents) = Journal::open(directory, can_rejoin)?;
        Ok(Self {
            contents: Arc::new(Mutex::new(contents)),
            journal: Some(Arc::new(Mutex::new(journal))),
            ..Self::default()
        })
    }

    /// Where the node can keep a large temporary file.
    pub fn scratch_directory(&self) -> PathBuf {
        match &self.journal {
            Some(journal) => journal.lock().directory().to_owned(),
            None => std::env::temp_dir(),
        }
    }

    /// What a copy of the directory would hold now.
    #[cfg(test)]
    pub fn copy(&self) -> Self {
        Self {
            contents: Arc::new(Mutex::new(self.contents().clone())),
            ..Self::default()
        }
    }

    pub(super) fn contents(&self) -> MutexGuard<'_, JournalContents> {
        self.contents.lock()
    }

    pub fn identity(&self) -> Option<Identity> {
        self.contents().identity
    }

    /// Whether any of a cluster's log has reached this node.
    pub fn has_log(&self) -> bool {
        self.last_log_id().is_some()
    }

    pub(in crate::cluster::consensus) fn last_log_id(&self) -> Option<LogId<NodeId>> {
        self.contents().last_log_id()
    }

    pub(in crate::cluster::consensus) fn committed(&self) -> Option<LogId<NodeId>> {
        self.contents().committed
    }

    pub(in crate::cluster::consensus) fn position(&self) -> JournalPosition {
        self.contents().position()
    }

    /// The latest process of `node` that an entry in the log registers, committed or not.
    pub(in crate::cluster::consensus) fn latest_logged_boot(&self, node: NodeId) -> Option<BootId> {
        let registered_boot = |entry: &RaftEntry| {
            let EntryPayload::Normal(proposal) = &entry.payload else {
                return None;
            };
            match proposal.change {
                Change::Register { node: id, boot, .. } if id == node => Some(boot),
                _ => None,
            }
        };
        let contents = self.contents();
        contents.entries.values().filter_map(registered_boot).max()
    }

    /// A vote that was cast in another cluster is dropped.
    pub async fn set_identity(&self, identity: Identity) -> Result<(), DiskError> {
        self.rewrite(move |contents| {
            let old = contents.identity;
            if old.is_some_and(|old| old.cluster != identity.cluster) {
                contents.vote = None;
            }
            contents.identity = Some(identity);
        })
        .await
    }

    /// Replaces everything with a new cluster in state `first`, whose only voter is this node, at
    /// `addr`. One write does it all, so that a crash cannot leave half a cluster.
    pub async fn found_cluster(
        &self,
        identity: Identity,
        addr: &str,
        first: ClusterState,
    ) -> Result<(), DiskError> {
        let mut state = ClusterState::empty(identity.cluster);
        let proposal = Proposal {
            stamp: clock::now().0,
            change: Change::Found(Box::new(first)),
        };
        let verdict = state::apply(&mut state, proposal);
        debug_assert_eq!(verdict, Ok(()));

        let log_id = LogId::new(CommittedLeaderId::new(1, identity.node), 0);
        let membership = Membership::new(
            vec![[identity.node].into()],
            BTreeMap::from([(identity.node, BasicNode::new(addr))]),
        );
        let snapshot = StateSnapshot {
            meta: SnapshotMeta {
                last_log_id: Some(log_id),
                last_membership: StoredMembership::new(Some(log_id), membership),
                snapshot_id: log_id.to_string(),
            },
            state: Arc::new(state),
        };
        let founded = JournalContents {
            identity: Some(identity),
            vote: Some(Vote::new(1, identity.node)),
            snapshot: Some(snapshot),
            purged: Some(log_id),
            ..JournalContents::default()
        };
        self.rewrite(|contents| *contents = founded).await
    }

    /// Forgets the cluster and this node's id, but leaves a marker that the node had a cluster.
    pub async fn erase(&self) -> Result<(), DiskError> {
        self.write(None, |_, journal| match journal {
            Some(journal) => journal.mark_removed(),
            None => Ok(()),
        })
        .await?;
        self.rewrite(|contents| *contents = JournalContents::default())
            .await
    }

    pub(super) async fn append_records(
        &self,
        records: Vec<JournalRecord>,
    ) -> Result<(), DiskError> {
        self.write(None, |contents, journal| {
            if let Some(journal) = journal {
                journal.append(&records)?;
            }
            let mut contents = contents.lock();
            for record in records {
                contents.add(record);
            }
            Ok(())
        })
        .await
    }

    /// Rewrites the journal with a snapshot. Raft answers nothing while it waits to append, and a
    /// large snapshot takes long to write, so the journal stays open to appends meanwhile.
    pub(super) async fn save_snapshot(&self, snapshot: StateSnapshot) -> Result<(), DiskError> {
        if let Some(journal) = self.journal.clone() {
            let contents = self.contents.clone();
            let drafting = self.drafting.clone();
            offload::run(move || {
                let _drafting = drafting.lock();
                let directory = journal.lock().directory().to_owned();
                write_snapshot(&directory, &journal, &contents, snapshot)
                    .map_err(|error| DiskError::Io(directory, error))
            })
            .await?;
        } else {
            self.contents().add(JournalRecord::Snapshot(snapshot));
        }
        self.snapshot_saved.send_replace(());
        Ok(())
    }

    /// Waits until a saved snapshot includes the entry `log_id`.
    pub(super) async fn snapshot_including(&self, log_id: LogId<NodeId>) {
        let mut saved = self.snapshot_saved.subscribe();
        while self.contents().last_in_snapshot() < Some(log_id) {
            let _ = saved.changed().await;
        }
    }

    /// Edits the contents, and replaces the whole journal with the result.
    async fn rewrite(
        &self,
        edit: impl FnOnce(&mut JournalContents) + Send + 'static,
    ) -> Result<(), DiskError> {
        self.write(Some(self.drafting.clone()), |contents, journal| {
            let mut edited = contents.lock().clone();
            edit(&mut edited);
            if let Some(journal) = journal {
                journal.rewrite(edited.clone())?;
            }
            *contents.lock() = edited;
            Ok(())
        })
        .await
    }

    /// Runs one write at a time, off the control thread, which sends heartbeats. `drafting` is the
    /// lock of that name, for work that writes a draft.
    async fn write(
        &self,
        drafting: Option<Arc<Mutex<()>>>,
        work: impl FnOnce(&Mutex<JournalContents>, Option<&mut Journal>) -> io::Result<()>
        + Send
        + 'static,
    ) -> Result<(), DiskError> {
        let contents = self.contents.clone();
        let Some(journal) = self.journal.clone() else {
            return work(&contents, None).map_err(|error| DiskError::Io(PathBuf::new(), error));
        };
        offload::run(move || {
            let _drafting = drafting.as_deref().map(Mutex::lock);
            let mut journal = journal.lock();
            work(&contents, Some(&mut journal))
                .map_err(|error| DiskError::Io(journal.directory().to_owned(), error))
        })
        .await
    }
}

/// Holds the journal's lock only at the start and at the end. The caller holds `drafting`.
fn write_snapshot(
    directory: &Path,
    journal: &Mutex<Journal>,
    contents: &Mutex<JournalContents>,
    snapshot: StateSnapshot,
) -> io::Result<()> {
    let locked = journal.lock();
    let mut drafted = contents.lock().clone();
    let length = locked.length()?;
    drop(locked);

    drafted.add(JournalRecord::Snapshot(snapshot.clone()));
    let draft = journal::write_draft(directory, drafted)?;

    let mut locked = journal.lock();
    locked.finish_draft(draft, length)?;
    contents.lock().add(JournalRecord::Snapshot(snapshot));
    Ok(())
}
