//! The state directory: one journal of checksummed JSON lines, fsynced before anything depends on them,
//! and rewritten whole when the log is compacted. docs/protocol.md has the format.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::{LogId, Vote};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::{Entry, Image};
use crate::cluster::NodeId;
use crate::placement::ClusterId;

const FORMAT: u32 = 1;
const MAGIC: &str = "hashmask-state ";
const JOURNAL: &str = "journal";
/// An empty file that a removed node leaves.
const REMOVED: &str = "removed";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub node: NodeId,
    pub cluster: ClusterId,
    pub boot: u64,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Record {
    Identity(Identity),
    Vote(Vote<NodeId>),
    Entry(Entry),
    /// Entries from this index on are void.
    Truncate(u64),
    /// Entries up to and including this one are in the snapshot.
    Purge(LogId<NodeId>),
    Snapshot(Image),
    /// Entries up to and including this one are committed, and perhaps more.
    Committed(LogId<NodeId>),
}

/// What the records add up to.
#[derive(Clone, Default)]
pub(super) struct Stored {
    pub identity: Option<Identity>,
    pub vote: Option<Vote<NodeId>>,
    pub entries: BTreeMap<u64, Entry>,
    pub purged: Option<LogId<NodeId>>,
    pub snapshot: Option<Image>,
    pub committed: Option<LogId<NodeId>>,
}

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error(
        "the state directory {0} is in use by another hashmask process; give each node its own --state-dir"
    )]
    InUse(PathBuf),
    #[error("cannot use the state directory {0} (--state-dir): {1}")]
    Io(PathBuf, #[source] io::Error),
    #[error("{0} is in state format {1}, and this release reads format {FORMAT}; run a newer release")]
    Format(PathBuf, u32),
    #[error(
        "{0} is corrupt at line {1}. Start the node with --join and a living node's address to come back as a new \
         member, or delete the state directory to found a new cluster"
    )]
    Corrupt(PathBuf, usize),
    #[error(
        "the node of {0} was removed from its cluster. Start it with --join and a living node's address to come \
         back as a new member, or delete the state directory to found a new cluster"
    )]
    Removed(PathBuf),
}

struct Journal {
    directory: PathBuf,
    file: File,
    _lock: File,
}

#[derive(Clone, Default)]
pub struct Disk {
    stored: Arc<Mutex<Stored>>,
    journal: Option<Arc<Mutex<Journal>>>,
    /// Signals each snapshot that is saved.
    pub(super) snapshots: tokio::sync::watch::Sender<()>,
}

impl Stored {
    fn add(&mut self, record: Record) {
        match record {
            Record::Identity(identity) => self.identity = Some(identity),
            Record::Vote(vote) => self.vote = Some(vote),
            Record::Entry(entry) => drop(self.entries.insert(entry.log_id.index, entry)),
            Record::Truncate(index) => drop(self.entries.split_off(&index)),
            Record::Purge(last) => {
                (self.entries, self.purged) = (self.entries.split_off(&(last.index + 1)), Some(last))
            }
            Record::Committed(last) => self.committed = self.committed.max(Some(last)),
            // One built here can finish after a newer one from the leader.
            Record::Snapshot(image) => {
                if self.snapshot.as_ref().is_none_or(|old| old.meta.last_log_id <= image.meta.last_log_id) {
                    self.snapshot = Some(image);
                }
            }
        }
    }

    fn into_records(self) -> Vec<Record> {
        let singles = [
            self.identity.map(Record::Identity),
            self.vote.map(Record::Vote),
            self.snapshot.map(Record::Snapshot),
            self.purged.map(Record::Purge),
            self.committed.map(Record::Committed),
        ];
        singles.into_iter().flatten().chain(self.entries.into_values().map(Record::Entry)).collect()
    }

    pub fn last_log_id(&self) -> Option<LogId<NodeId>> {
        self.entries.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }
}

fn encode(records: &[Record]) -> io::Result<Vec<u8>> {
    let mut lines = Vec::new();
    for record in records {
        let json = serde_json::to_string(record)?;
        writeln!(lines, "{:08x} {json}", crc32fast::hash(json.as_bytes()))?;
    }
    Ok(lines)
}

fn decode_line(line: &[u8]) -> Option<Record> {
    let (sum, json) = str::from_utf8(line).ok()?.strip_suffix('\n')?.split_once(' ')?;
    (u32::from_str_radix(sum, 16).ok()? == crc32fast::hash(json.as_bytes()))
        .then(|| serde_json::from_str(json).ok())?
}

/// A last line without its line feed was never fsynced, so nothing was promised on it, and it is dropped.
/// The header and the identity are never appended, so they cannot be torn.
fn decode(path: &Path, bytes: &[u8]) -> Result<Stored, DiskError> {
    let mut lines = bytes.split_inclusive(|&byte| byte == b'\n');
    let header = lines
        .next()
        .and_then(|line| str::from_utf8(line).ok()?.strip_prefix(MAGIC)?.strip_suffix('\n')?.parse().ok());
    match header {
        Some(FORMAT) => {}
        Some(other) => return Err(DiskError::Format(path.into(), other)),
        None => return Err(DiskError::Corrupt(path.into(), 1)),
    }
    let mut stored = Stored::default();
    for (line, number) in lines.zip(2..) {
        match decode_line(line) {
            Some(record) => stored.add(record),
            None if !line.ends_with(b"\n") && stored.identity.is_some() => {
                tracing::warn!(?path, "dropped a torn last record")
            }
            None => return Err(DiskError::Corrupt(path.into(), number)),
        }
    }
    Ok(stored)
}

/// Replaces the journal in one step, and returns it open for appending.
fn rewrite(directory: &Path, stored: Stored) -> io::Result<File> {
    let draft = directory.join("journal.new");
    let mut file = File::create(&draft)?;
    writeln!(file, "{MAGIC}{FORMAT}")?;
    file.write_all(&encode(&stored.into_records())?)?;
    file.sync_all()?;
    fs::rename(draft, directory.join(JOURNAL))?;
    File::open(directory)?.sync_all()?;
    Ok(file)
}

impl Disk {
    /// State that lasts as long as this value or a clone of it.
    pub fn in_memory() -> Self {
        Self::default()
    }

    /// With `can_rejoin`, a corrupt journal is set aside, since a node without state is just a new member.
    pub fn open(directory: &Path, can_rejoin: bool) -> Result<Self, DiskError> {
        let failed = |error| DiskError::Io(directory.into(), error);
        fs::create_dir_all(directory).map_err(failed)?;
        let lock =
            OpenOptions::new().create(true).append(true).open(directory.join("lock")).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => DiskError::InUse(directory.into()),
            TryLockError::Error(error) => failed(error),
        })?;
        let path = directory.join(JOURNAL);
        let stored = match fs::read(&path).map(|bytes| decode(&path, &bytes)) {
            Ok(Err(DiskError::Corrupt(_, line))) if can_rejoin => {
                tracing::warn!(
                    ?path,
                    line,
                    "the journal is corrupt; keeping it as journal.corrupt and joining as a new member"
                );
                fs::rename(&path, directory.join("journal.corrupt")).map_err(failed)?;
                Stored::default()
            }
            Ok(decoded) => decoded?,
            Err(error) if error.kind() == ErrorKind::NotFound => Stored::default(),
            Err(error) => return Err(failed(error)),
        };
        let marker = directory.join(REMOVED);
        match (marker.try_exists().map_err(failed)?, stored.identity) {
            (true, Some(_)) => fs::remove_file(marker).map_err(failed)?,
            // It would found a second cluster, at an address that proxies may have been given.
            (true, None) if !can_rejoin => return Err(DiskError::Removed(directory.into())),
            _ => {}
        }
        let file = rewrite(directory, stored.clone()).map_err(failed)?;
        let journal = Journal { directory: directory.into(), file, _lock: lock };
        Ok(Self {
            stored: Arc::new(Mutex::new(stored)),
            journal: Some(Arc::new(Mutex::new(journal))),
            ..Self::default()
        })
    }

    pub(super) fn stored(&self) -> MutexGuard<'_, Stored> {
        self.stored.lock()
    }

    pub fn identity(&self) -> Option<Identity> {
        self.stored().identity
    }

    /// Whether any of a cluster's log has reached this node.
    pub fn has_log(&self) -> bool {
        self.stored().last_log_id().is_some()
    }

    /// A vote from another cluster is dropped.
    pub async fn set_identity(&self, identity: Identity) -> Result<(), DiskError> {
        self.replace(move |stored| {
            if stored.identity.replace(identity).is_some_and(|old| old.cluster != identity.cluster) {
                stored.vote = None;
            }
        })
        .await
    }

    /// Forgets the cluster, and this node's name in it, but not that it had one.
    pub async fn erase(&self) -> Result<(), DiskError> {
        self.write(|_, journal| {
            journal.map_or(Ok(()), |journal| File::create(journal.directory.join(REMOVED))?.sync_all())
        })
        .await?;
        self.replace(|stored| *stored = Stored::default()).await
    }

    /// Leaves nothing but `records`, in one step.
    pub(super) async fn start_over(&self, records: Vec<Record>) -> Result<(), DiskError> {
        self.replace(|stored| {
            *stored = Stored::default();
            records.into_iter().for_each(|record| stored.add(record));
        })
        .await
    }

    pub(super) async fn compact(&self, record: Record) -> Result<(), DiskError> {
        self.replace(|stored| stored.add(record)).await
    }

    pub(super) async fn append(&self, records: Vec<Record>) -> Result<(), DiskError> {
        self.write(|stored, journal| {
            if let Some(journal) = journal {
                journal.file.write_all(&encode(&records)?)?;
                journal.file.sync_data()?;
            }
            let mut stored = stored.lock();
            records.into_iter().for_each(|record| stored.add(record));
            Ok(())
        })
        .await
    }

    async fn replace(&self, change: impl FnOnce(&mut Stored) + Send + 'static) -> Result<(), DiskError> {
        self.write(|stored, journal| {
            let mut changed = stored.lock().clone();
            change(&mut changed);
            if let Some(journal) = journal {
                journal.file = rewrite(&journal.directory, changed.clone())?;
            }
            *stored.lock() = changed;
            Ok(())
        })
        .await
    }

    /// Runs one write at a time, off the thread that sends heartbeats.
    async fn write(
        &self,
        work: impl FnOnce(&Mutex<Stored>, Option<&mut Journal>) -> io::Result<()> + Send + 'static,
    ) -> Result<(), DiskError> {
        let stored = self.stored.clone();
        let Some(journal) = self.journal.clone() else {
            return work(&stored, None).map_err(|error| DiskError::Io(PathBuf::new(), error));
        };
        let written = tokio::task::spawn_blocking(move || {
            let mut journal = journal.lock();
            work(&stored, Some(&mut journal)).map_err(|error| DiskError::Io(journal.directory.clone(), error))
        });
        written.await.unwrap_or_else(|error| Err(DiskError::Io(PathBuf::new(), error.into())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IDENTITY: Identity = Identity { node: 7, cluster: ClusterId(9), boot: 1 };

    async fn journal_with_two_votes() -> (tempfile::TempDir, Vec<u8>) {
        let directory = tempfile::tempdir().unwrap();
        let disk = Disk::open(directory.path(), false).unwrap();
        disk.set_identity(IDENTITY).await.unwrap();
        disk.append(vec![Record::Vote(Vote::new(1, 7)), Record::Vote(Vote::new(2, 7))]).await.unwrap();
        assert!(matches!(Disk::open(directory.path(), true), Err(DiskError::InUse(_))));
        let bytes = fs::read(directory.path().join(JOURNAL)).unwrap();
        (directory, bytes)
    }

    fn reopen(directory: &tempfile::TempDir, bytes: &[u8], can_rejoin: bool) -> Result<Disk, DiskError> {
        fs::write(directory.path().join(JOURNAL), bytes).unwrap();
        Disk::open(directory.path(), can_rejoin)
    }

    #[tokio::test]
    async fn a_torn_last_record_is_dropped() {
        let (directory, bytes) = journal_with_two_votes().await;
        assert_eq!(reopen(&directory, &bytes, false).unwrap().stored().vote, Some(Vote::new(2, 7)));
        for cut in 1..40 {
            let disk = reopen(&directory, &bytes[..bytes.len() - cut], false).unwrap();
            assert_eq!((disk.identity(), disk.stored().vote), (Some(IDENTITY), Some(Vote::new(1, 7))));
        }
    }

    #[tokio::test]
    async fn a_changed_byte_is_an_error_unless_the_node_can_rejoin() {
        let (directory, bytes) = journal_with_two_votes().await;
        for at in (0..bytes.len() - 1).step_by(7) {
            let mut damaged = bytes.clone();
            damaged[at] ^= 0x80;
            assert!(matches!(reopen(&directory, &damaged, false), Err(DiskError::Corrupt(..))), "byte {at}");
            assert_eq!(reopen(&directory, &damaged, true).unwrap().identity(), None);
            assert_eq!(fs::read(directory.path().join("journal.corrupt")).unwrap(), damaged);
        }
    }

    #[test]
    fn a_newer_format_is_named_and_left_alone() {
        let directory = tempfile::tempdir().unwrap();
        assert!(matches!(reopen(&directory, b"hashmask-state 2\n", true), Err(DiskError::Format(_, 2))));
        assert_eq!(fs::read(directory.path().join(JOURNAL)).unwrap(), b"hashmask-state 2\n");
    }
}
