//! The state directory: one journal of checksummed JSON lines, fsynced before anything depends on them,
//! and rewritten whole with each snapshot. docs/protocol.md has the format.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::{LogId, Vote};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::{Entry, Image, Position, are_large};
use crate::placement::{ClusterId, NodeId};
use crate::runtime::offload;

const FORMAT: u32 = 1;
const MAGIC: &str = "hashmask-state ";
const JOURNAL: &str = "journal";
const DRAFT: &str = "journal.new";
/// An empty file that a removed node leaves.
const REMOVED: &str = "removed";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub node: NodeId,
    pub cluster: ClusterId,
    /// Rises with each start.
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
    #[error(
        "{0} is in state format {1}, and this release reads format {FORMAT}; run a newer release"
    )]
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
pub struct StateDir {
    stored: Arc<Mutex<Stored>>,
    journal: Option<Arc<Mutex<Journal>>>,
    /// Held, before the journal, by whoever writes a draft.
    drafting: Arc<Mutex<()>>,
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
                let kept = self.entries.split_off(&last.index.saturating_add(1));
                let purged = std::mem::replace(&mut self.entries, kept);
                self.purged = Some(last);
                if are_large(purged.values()) {
                    offload::discard(purged);
                }
            }
            Record::Committed(last) => self.committed = self.committed.max(Some(last)),
            // One built here can finish after a newer one from the leader.
            Record::Snapshot(image) => {
                if self
                    .snapshot
                    .as_ref()
                    .is_none_or(|old| old.meta.last_log_id <= image.meta.last_log_id)
                {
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
        singles
            .into_iter()
            .flatten()
            .chain(self.entries.into_values().map(Record::Entry))
            .collect()
    }

    pub fn position(&self) -> Position {
        let in_snapshot = self
            .snapshot
            .as_ref()
            .and_then(|image| image.meta.last_log_id);
        Position::new(
            self.vote.unwrap_or_default(),
            self.last_log_id().max(in_snapshot),
        )
    }

    pub fn last_log_id(&self) -> Option<LogId<NodeId>> {
        self.entries
            .last_key_value()
            .map(|(_, entry)| entry.log_id)
            .or(self.purged)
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
    let (sum, json) = str::from_utf8(line)
        .ok()?
        .strip_suffix('\n')?
        .split_once(' ')?;
    (u32::from_str_radix(sum, 16).ok()? == crc32fast::hash(json.as_bytes()))
        .then(|| serde_json::from_str(json).ok())?
}

/// A last line without its line feed was never fsynced, so nothing was promised on it, and it is dropped.
/// The header and the identity are never appended, so they cannot be torn.
fn decode(path: &Path, bytes: &[u8]) -> Result<Stored, DiskError> {
    let mut lines = bytes.split_inclusive(|&byte| byte == b'\n');
    let header = lines.next().and_then(|line| {
        str::from_utf8(line)
            .ok()?
            .strip_prefix(MAGIC)?
            .strip_suffix('\n')?
            .parse()
            .ok()
    });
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

fn write_draft(directory: &Path, stored: Stored) -> io::Result<File> {
    let mut draft = File::create(directory.join(DRAFT))?;
    writeln!(draft, "{MAGIC}{FORMAT}")?;
    draft.write_all(&encode(&stored.into_records())?)?;
    draft.sync_all()?;
    Ok(draft)
}

/// Makes the draft the journal, in one step.
fn adopt_draft(directory: &Path) -> io::Result<()> {
    fs::rename(directory.join(DRAFT), directory.join(JOURNAL))?;
    File::open(directory)?.sync_all()
}

/// Replaces the journal, and returns it open for appending.
fn rewrite(directory: &Path, stored: Stored) -> io::Result<File> {
    let draft = write_draft(directory, stored)?;
    adopt_draft(directory)?;
    Ok(draft)
}

impl StateDir {
    /// State that lasts as long as this value or a clone of it.
    pub fn in_memory() -> Self {
        Self::default()
    }

    /// What a copy of the directory would hold now.
    #[cfg(test)]
    pub fn copy(&self) -> Self {
        Self {
            stored: Arc::new(Mutex::new(self.stored().clone())),
            ..Self::default()
        }
    }

    /// With `can_rejoin`, a corrupt journal is set aside, since a node without state is just a new member.
    pub fn open(directory: &Path, can_rejoin: bool) -> Result<Self, DiskError> {
        let failed = |error| DiskError::Io(directory.into(), error);
        fs::create_dir_all(directory).map_err(failed)?;
        let lock = OpenOptions::new()
            .create(true)
            .append(true)
            .open(directory.join("lock"))
            .map_err(failed)?;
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
        let journal = Journal {
            directory: directory.into(),
            file,
            _lock: lock,
        };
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
            if stored
                .identity
                .replace(identity)
                .is_some_and(|old| old.cluster != identity.cluster)
            {
                stored.vote = None;
            }
        })
        .await
    }

    /// Forgets the cluster, and this node's name in it, but not that it had one.
    pub async fn erase(&self) -> Result<(), DiskError> {
        self.write(None, |_, journal| {
            journal.map_or(Ok(()), |journal| {
                File::create(journal.directory.join(REMOVED))?.sync_all()
            })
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

    /// Rewrites the journal with a snapshot. Raft answers nothing while it waits to append, and a large snapshot takes
    /// long to write, so appends go on meanwhile, and are then copied to the end of the draft.
    pub(super) async fn save_snapshot(&self, image: Image) -> Result<(), DiskError> {
        let Some(journal) = self.journal.clone() else {
            self.stored().add(Record::Snapshot(image));
            return Ok(());
        };
        let (stored, drafting) = (self.stored.clone(), self.drafting.clone());
        offload::run(move || {
            let _drafting = drafting.lock();
            let directory = journal.lock().directory.clone();
            let save = || {
                let (mut drafted, length) = {
                    let journal = journal.lock();
                    (stored.lock().clone(), journal.file.metadata()?.len())
                };
                drafted.add(Record::Snapshot(image.clone()));
                let mut draft = write_draft(&directory, drafted)?;
                let mut journal = journal.lock();
                let mut appended = File::open(directory.join(JOURNAL))?;
                appended.seek(SeekFrom::Start(length))?;
                io::copy(&mut appended, &mut draft)?;
                draft.sync_data()?;
                adopt_draft(&directory)?;
                journal.file = draft;
                stored.lock().add(Record::Snapshot(image));
                Ok(())
            };
            save().map_err(|error| DiskError::Io(directory, error))
        })
        .await
    }

    pub(super) async fn append(&self, records: Vec<Record>) -> Result<(), DiskError> {
        self.write(None, |stored, journal| {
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

    async fn replace(
        &self,
        change: impl FnOnce(&mut Stored) + Send + 'static,
    ) -> Result<(), DiskError> {
        self.write(Some(self.drafting.clone()), |stored, journal| {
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
        drafting: Option<Arc<Mutex<()>>>,
        work: impl FnOnce(&Mutex<Stored>, Option<&mut Journal>) -> io::Result<()> + Send + 'static,
    ) -> Result<(), DiskError> {
        let stored = self.stored.clone();
        let Some(journal) = self.journal.clone() else {
            return work(&stored, None).map_err(|error| DiskError::Io(PathBuf::new(), error));
        };
        offload::run(move || {
            let _drafting = drafting.as_deref().map(Mutex::lock);
            let mut journal = journal.lock();
            work(&stored, Some(&mut journal))
                .map_err(|error| DiskError::Io(journal.directory.clone(), error))
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IDENTITY: Identity = Identity {
        node: NodeId(7),
        cluster: ClusterId(9),
        boot: 1,
    };

    async fn journal_with_two_votes() -> (tempfile::TempDir, Vec<u8>) {
        let directory = tempfile::tempdir().unwrap();
        let disk = StateDir::open(directory.path(), false).unwrap();
        disk.set_identity(IDENTITY).await.unwrap();
        disk.append(vec![
            Record::Vote(Vote::new(1, NodeId(7))),
            Record::Vote(Vote::new(2, NodeId(7))),
        ])
        .await
        .unwrap();
        assert!(matches!(
            StateDir::open(directory.path(), true),
            Err(DiskError::InUse(_))
        ));
        let bytes = fs::read(directory.path().join(JOURNAL)).unwrap();
        (directory, bytes)
    }

    fn reopen(
        directory: &tempfile::TempDir,
        bytes: &[u8],
        can_rejoin: bool,
    ) -> Result<StateDir, DiskError> {
        fs::write(directory.path().join(JOURNAL), bytes).unwrap();
        StateDir::open(directory.path(), can_rejoin)
    }

    #[tokio::test]
    async fn a_torn_last_record_is_dropped() {
        let (directory, bytes) = journal_with_two_votes().await;
        assert_eq!(
            reopen(&directory, &bytes, false).unwrap().stored().vote,
            Some(Vote::new(2, NodeId(7)))
        );
        for cut in 1..40 {
            let disk = reopen(&directory, &bytes[..bytes.len() - cut], false).unwrap();
            assert_eq!(
                (disk.identity(), disk.stored().vote),
                (Some(IDENTITY), Some(Vote::new(1, NodeId(7))))
            );
        }
    }

    #[tokio::test]
    async fn a_changed_byte_is_an_error_unless_the_node_can_rejoin() {
        let (directory, bytes) = journal_with_two_votes().await;
        for at in (0..bytes.len() - 1).step_by(7) {
            let mut damaged = bytes.clone();
            damaged[at] ^= 0x80;
            assert!(
                matches!(
                    reopen(&directory, &damaged, false),
                    Err(DiskError::Corrupt(..))
                ),
                "byte {at}"
            );
            assert_eq!(reopen(&directory, &damaged, true).unwrap().identity(), None);
            assert_eq!(
                fs::read(directory.path().join("journal.corrupt")).unwrap(),
                damaged
            );
        }
    }

    #[tokio::test]
    async fn records_appended_while_a_snapshot_is_written_are_kept() {
        let (directory, _) = journal_with_two_votes().await;
        let disk = StateDir::open(directory.path(), false).unwrap();
        let state = Arc::new(crate::cluster::ClusterState::new(
            IDENTITY.cluster,
            65_536,
            1,
        ));
        let mut saving = std::pin::pin!(disk.save_snapshot(Image {
            meta: Default::default(),
            state
        }));
        let mut count = 0;
        while futures_util::FutureExt::now_or_never(&mut saving)
            .map(Result::unwrap)
            .is_none()
        {
            let log_id = LogId::new(Vote::new(2, NodeId(7)).leader_id, count);
            let entry = Entry {
                log_id,
                payload: openraft::EntryPayload::Blank,
            };
            disk.append(vec![Record::Entry(entry)]).await.unwrap();
            count += 1;
        }
        let path = directory.path().join(JOURNAL);
        let stored = decode(&path, &fs::read(&path).unwrap()).unwrap();
        assert!(count > 0 && stored.entries.keys().copied().eq(0..count));
        assert_eq!(stored.snapshot.unwrap().state.buckets.len(), 65_536);
    }

    #[test]
    fn a_newer_format_is_named_and_left_alone() {
        let directory = tempfile::tempdir().unwrap();
        assert!(matches!(
            reopen(&directory, b"hashmask-state 2\n", true),
            Err(DiskError::Format(_, 2))
        ));
        assert_eq!(
            fs::read(directory.path().join(JOURNAL)).unwrap(),
            b"hashmask-state 2\n"
        );
    }

    /// The checksums are made after the mutations, which would otherwise get no further than those.
    #[test]
    fn fuzz_journal() {
        let journal = include_str!("../../../tests/data/journal-format-1");
        let records = journal
            .lines()
            .skip(1)
            .map(|line| line.split_once(' ').unwrap().1);
        let purge = r#"{"purge":{"leader_id":{"term":1,"node_id":7},"index":5}}"#;
        let furthest = purge.replace(":5}", &format!(":{}}}", u64::MAX));
        let samples: Vec<&str> = records.chain([purge, &furthest]).collect();
        crate::fuzz::check(&samples, |json| {
            let header = format!("{MAGIC}{FORMAT}\n");
            let _ = decode(Path::new("journal"), &[header.as_bytes(), json].concat());
            let start = format!("{header}{:08x} ", crc32fast::hash(json));
            let Ok(stored) = decode(
                Path::new("journal"),
                &[start.as_bytes(), json, b"\n"].concat(),
            ) else {
                return false;
            };
            let rewritten = encode(&stored.into_records()).unwrap();
            let again = decode(
                Path::new("journal"),
                &[header.as_bytes(), &rewritten].concat(),
            )
            .unwrap();
            assert_eq!(encode(&again.into_records()).unwrap(), rewritten);
            true
        });
    }
}
