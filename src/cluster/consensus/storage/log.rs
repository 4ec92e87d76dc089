//! openraft's log and vote, kept in the state directory.

use std::fmt::Debug;
use std::ops::RangeBounds;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{LogId, LogState, RaftLogReader, Vote};

use super::error::StorageResult;
use super::format::JournalRecord;
use super::state_dir::StateDir;
use crate::cluster::rpc::raft::{RaftEntry, RaftTypes};
use crate::placement::NodeId;

impl RaftLogReader<RaftTypes> for StateDir {
    async fn try_get_log_entries<Range: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: Range,
    ) -> StorageResult<Vec<RaftEntry>> {
        let contents = self.contents();
        let entries = contents.entries.range(range);
        Ok(entries.map(|(_, entry)| entry.clone()).collect())
    }
}

impl RaftLogStorage<RaftTypes> for StateDir {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> StorageResult<LogState<RaftTypes>> {
        let contents = self.contents();
        Ok(LogState {
            last_purged_log_id: contents.purged,
            last_log_id: contents.last_log_id(),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<NodeId>) -> StorageResult<()> {
        let record = JournalRecord::Vote(*vote);
        Ok(self.append_records(vec![record]).await?)
    }

    async fn read_vote(&mut self) -> StorageResult<Option<Vote<NodeId>>> {
        Ok(self.contents().vote)
    }

    /// The commit index goes to disk with the next entries, which saves an fsync. Raft's safety
    /// does not need it: it only lets a node that restarts without a quorum show a recent map, and
    /// be recovered from.
    async fn save_committed(&mut self, committed: Option<LogId<NodeId>>) -> StorageResult<()> {
        self.contents().committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> StorageResult<Option<LogId<NodeId>>> {
        let contents = self.contents();
        Ok(contents
            .committed
            .filter(|committed| contents.entries.contains_key(&committed.index)))
    }

    async fn append<Entries>(
        &mut self,
        entries: Entries,
        callback: LogFlushed<RaftTypes>,
    ) -> StorageResult<()>
    where
        Entries: IntoIterator<Item = RaftEntry> + Send,
    {
        let mut records = Vec::new();
        if let Some(committed) = self.committed() {
            records.push(JournalRecord::Committed(committed));
        }
        records.extend(entries.into_iter().map(JournalRecord::Entry));
        self.append_records(records).await?;
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<NodeId>) -> StorageResult<()> {
        let record = JournalRecord::Truncate(from.index);
        Ok(self.append_records(vec![record]).await?)
    }

    async fn purge(&mut self, last: LogId<NodeId>) -> StorageResult<()> {
        // openraft purges while a snapshot from the leader is still being installed. A journal with
        // the purge and without that snapshot could not be opened, so the purge waits.
        self.snapshot_including(last).await;
        let record = JournalRecord::Purge(last);
        Ok(self.append_records(vec![record]).await?)
    }
}
