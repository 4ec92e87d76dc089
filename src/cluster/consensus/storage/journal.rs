//! The files of a state directory. Every write is fsynced before it returns, so these functions
//! block, and a running node calls them off the control thread.
//!
//! The journal is appended to. To replace it, a draft is written beside it and then renamed over
//! it, so that a crash leaves either the old journal or the new.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::error::DiskError;
use super::format::{self, JournalContents, JournalRecord};

pub const JOURNAL_FILE: &str = "journal";
const DRAFT_FILE: &str = "journal.new";
const CORRUPT_FILE: &str = "journal.corrupt";
const LOCK_FILE: &str = "lock";
/// An empty file that a node leaves when it is removed from its cluster.
const REMOVED_FILE: &str = "removed";

/// A state directory that this process has locked, with its journal open for appending.
pub struct Journal {
    directory: PathBuf,
    file: File,
    /// An import's entry has been appended since the last whole rewrite.
    has_appended_feature: bool,
    _lock: File,
}

impl Journal {
    /// Locks the directory, creating it if need be, and reads and compacts its journal.
    pub fn open(directory: &Path, can_rejoin: bool) -> Result<(Self, JournalContents), DiskError> {
        let io_error = |error| DiskError::Io(directory.into(), error);
        let lock = lock(directory)?;
        let contents = read(directory, can_rejoin)?;

        let marker = directory.join(REMOVED_FILE);
        if marker.try_exists().map_err(io_error)? {
            if contents.identity.is_some() {
                fs::remove_file(marker).map_err(io_error)?;
            } else if !can_rejoin {
                // The node would found a second cluster, at an address that proxies may still use.
                return Err(DiskError::Removed(directory.into()));
            }
        }

        let file = write_draft(directory, contents.clone()).map_err(io_error)?;
        rename_draft(directory).map_err(io_error)?;
        let journal = Self {
            directory: directory.into(),
            file,
            has_appended_feature: false,
            _lock: lock,
        };
        Ok((journal, contents))
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// In bytes.
    pub fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    pub fn append(&mut self, records: &[JournalRecord]) -> io::Result<()> {
        let uses_feature = |record: &JournalRecord| matches!(record, JournalRecord::Entry(entry) if format::uses_feature(entry));
        if !self.has_appended_feature && records.iter().any(uses_feature) {
            mark_features(&self.file)?;
            self.has_appended_feature = true;
        }
        self.file.write_all(&format::encode(records)?)?;
        self.file.sync_data()
    }

    pub fn rewrite(&mut self, contents: JournalContents) -> io::Result<()> {
        let draft = write_draft(&self.directory, contents)?;
        self.replace_with(draft)?;
        self.has_appended_feature = false;
        Ok(())
    }

    /// Replaces the journal with a draft that was begun when the journal was `length` bytes long.
    /// The records that were appended since then are first copied to the end of the draft.
    pub fn finish_draft(&mut self, mut draft: File, length: u64) -> io::Result<()> {
        let mut appended = File::open(self.directory.join(JOURNAL_FILE))?;
        appended.seek(SeekFrom::Start(length))?;
        io::copy(&mut appended, &mut draft)?;
        if self.has_appended_feature {
            mark_features(&draft)?;
        }
        draft.sync_data()?;
        self.replace_with(draft)
    }

    pub fn mark_removed(&self) -> io::Result<()> {
        File::create(self.directory.join(REMOVED_FILE))?.sync_all()
    }

    fn replace_with(&mut self, draft: File) -> io::Result<()> {
        rename_draft(&self.directory)?;
        self.file = draft;
        Ok(())
    }
}

/// A directory has one draft file, so only one thread at a time may be writing a draft.
pub fn write_draft(directory: &Path, contents: JournalContents) -> io::Result<File> {
    let mut draft = File::create(directory.join(DRAFT_FILE))?;
    draft.write_all(format::header(&contents).as_bytes())?;
    draft.write_all(&format::encode(&contents.into_records())?)?;
    draft.sync_all()?;
    Ok(draft)
}

/// Without this, release 0.1.0 would take a feature's entry for corruption, and set the journal aside.
fn mark_features(journal: &File) -> io::Result<()> {
    journal.write_all_at(format::header_with_features().as_bytes(), 0)
}

fn rename_draft(directory: &Path) -> io::Result<()> {
    fs::rename(directory.join(DRAFT_FILE), directory.join(JOURNAL_FILE))?;
    File::open(directory)?.sync_all()
}

/// The lock lasts until the returned file is closed.
fn lock(directory: &Path) -> Result<File, DiskError> {
    let io_error = |error| DiskError::Io(directory.into(), error);
    fs::create_dir_all(directory).map_err(io_error)?;
    let file = OpenOptions::new()
        .create(true)
        .append(true)
        .open(directory.join(LOCK_FILE))
        .map_err(io_error)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(DiskError::InUse(directory.into())),
        Err(TryLockError::Error(error)) => Err(io_error(error)),
    }
}

fn read(directory: &Path, can_rejoin: bool) -> Result<JournalContents, DiskError> {
    let io_error = |error| DiskError::Io(directory.into(), error);
    let path = directory.join(JOURNAL_FILE);
    let bytes = match fs::read(&path) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(JournalContents::default()),
        Err(error) => return Err(io_error(error)),
    };
    match format::decode(&path, &bytes) {
        Err(DiskError::Corrupt(_, line)) if can_rejoin => {
            tracing::warn!(
                ?path,
                line,
                "the journal is corrupt; keeping it as journal.corrupt and joining as a new member"
            );
            fs::rename(&path, directory.join(CORRUPT_FILE)).map_err(io_error)?;
            Ok(JournalContents::default())
        }
        decoded => decoded,
    }
}
