//! Values that are loaded from files, and loaded again when the files change: certificates and
//! logins.

use std::fmt::{self, Debug, Display};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use arc_swap::ArcSwap;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// Far above a system's whole bundle of certificate authorities.
const MAX_FILE_SIZE: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum WatchedFileError {
    #[error("{} is larger than {} MiB", .0.display(), MAX_FILE_SIZE >> 20)]
    TooLarge(PathBuf),
    #[error("cannot read {}: {error}", path.display())]
    Unreadable { path: PathBuf, error: io::Error },
    #[error("cannot start a thread: {0}")]
    NoThread(io::Error),
}

pub fn read(path: &Path) -> Result<Vec<u8>, WatchedFileError> {
    match read_at_most(path, MAX_FILE_SIZE) {
        Ok(Some(contents)) => Ok(contents),
        Ok(None) => Err(WatchedFileError::TooLarge(path.to_owned())),
        Err(error) => Err(WatchedFileError::Unreadable {
            path: path.to_owned(),
            error,
        }),
    }
}

/// `None` if the file is longer than `limit`.
pub fn read_at_most(path: &Path, limit: usize) -> io::Result<Option<Vec<u8>>> {
    let mut contents = Vec::new();
    File::open(path)?
        .take(limit as u64 + 1)
        .read_to_end(&mut contents)?;
    Ok((contents.len() <= limit).then_some(contents))
}

/// The newest value that could be loaded from some files. Clones share it.
pub struct Watched<T> {
    current: Arc<ArcSwap<T>>,
    paths: Arc<[PathBuf]>,
}

/// What reading a file gave. Contents are compared, and not modification times, because a mounted
/// volume changes by swapping a symbolic link.
#[derive(PartialEq)]
enum FileState {
    Contents(Vec<u8>),
    Unreadable { reason: String },
}

fn file_states(paths: &[PathBuf]) -> Vec<FileState> {
    let state = |path: &PathBuf| match read(path) {
        Ok(contents) => FileState::Contents(contents),
        Err(error) => FileState::Unreadable {
            reason: error.to_string(),
        },
    };
    paths.iter().map(state).collect()
}

impl<T: Send + Sync + 'static> Watched<T> {
    /// Calls `load` now, and again whenever one of `paths` changes. The files are watched from a
    /// thread of their own, since a slow disk may block it. That thread ends after the last clone
    /// is dropped.
    pub fn new<E: Display + From<WatchedFileError>>(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T, E> + Send + 'static,
    ) -> Result<Self, E> {
        let paths = Arc::<[PathBuf]>::from(paths);
        // Read before loading, so that a change between the two is not missed.
        let seen = file_states(&paths);
        let watched = Self {
            current: Arc::new(ArcSwap::from_pointee(load()?)),
            paths: paths.clone(),
        };
        let current = Arc::downgrade(&watched.current);
        thread::Builder::new()
            .name("reload".to_owned())
            .spawn(move || reload_on_change(&current, &paths, seen, load))
            .map_err(WatchedFileError::NoThread)?;
        Ok(watched)
    }

    pub fn get(&self) -> Arc<T> {
        self.current.load_full()
    }
}

fn reload_on_change<T, E: Display>(
    current: &Weak<ArcSwap<T>>,
    paths: &[PathBuf],
    mut seen: Vec<FileState>,
    load: impl Fn() -> Result<T, E>,
) {
    loop {
        thread::sleep(POLL_INTERVAL);
        let Some(current) = current.upgrade() else {
            return;
        };
        let states = file_states(paths);
        if states == seen {
            continue;
        }
        seen = states;
        match load() {
            Ok(value) => {
                current.store(Arc::new(value));
                tracing::info!(files = ?paths, "reloaded");
            }
            Err(error) => {
                let reason = error.to_string();
                tracing::warn!(reason, "cannot reload; keeping what was loaded before");
            }
        }
    }
}

impl<T> Clone for Watched<T> {
    fn clone(&self) -> Self {
        Self {
            current: self.current.clone(),
            paths: self.paths.clone(),
        }
    }
}

/// Values that follow the same files are equal.
impl<T> PartialEq for Watched<T> {
    fn eq(&self, other: &Self) -> bool {
        self.paths == other.paths
    }
}

impl<T> Eq for Watched<T> {}

impl<T> Debug for Watched<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.paths.fmt(formatter)
    }
}
