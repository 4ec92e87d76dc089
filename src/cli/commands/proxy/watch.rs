//! Tells when a proxy should read its config file again: on SIGHUP, and when the file has changed.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::sleep;

use crate::config;
use crate::runtime::offload;

/// A change counts once two polls in a row agree, so that a file is not loaded while it is being
/// written.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// What one poll found. A file that becomes unreadable has changed too, so that the operator is
/// told.
#[derive(Clone, PartialEq)]
enum FileContents {
    Text(Vec<u8>),
    Unreadable { reason: String },
}

impl FileContents {
    fn read(path: &Path) -> Self {
        match config::read(path) {
            Ok(text) => Self::Text(text),
            Err(error) => Self::Unreadable {
                reason: error.to_string(),
            },
        }
    }
}

struct WatchedConfig {
    /// Followed afresh at each poll, so a swapped symbolic link is a change.
    path: PathBuf,
    /// As of the last load, whether or not that succeeded.
    loaded: FileContents,
}

pub struct ConfigWatcher {
    hangup: Signal,
    file: Option<WatchedConfig>,
}

impl ConfigWatcher {
    /// Call before the file is first loaded, so that no change is missed.
    pub fn new(path: Option<&Path>) -> io::Result<Self> {
        // A pipe can be read only once, and so is not watched.
        let file = path
            .filter(|path| path.is_file())
            .map(|path| WatchedConfig {
                path: path.to_owned(),
                loaded: FileContents::read(path),
            });
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            file,
        })
    }

    /// Waits until a reload is due, and returns the file to load. `None` is for a SIGHUP with no
    /// file to load.
    pub async fn reload_due(&mut self) -> Option<&Path> {
        let Some(file) = &mut self.file else {
            self.hangup.recv().await;
            return None;
        };
        let mut previous = file.loaded.clone();
        loop {
            let is_requested = tokio::select! {
                _ = self.hangup.recv() => true,
                () = sleep(POLL_INTERVAL) => false,
            };
            let path = file.path.clone();
            let current = offload::run(move || FileContents::read(&path)).await;
            if is_requested || (current == previous && current != file.loaded) {
                file.loaded = current;
                return Some(&file.path);
            }
            previous = current;
        }
    }
}
