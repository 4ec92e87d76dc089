//! When a proxy reads its config file again: on SIGHUP, and when the file changes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

/// A change counts once two looks in a row agree, so that a file is not read while it is being written.
const BETWEEN_LOOKS: Duration = Duration::from_millis(250);

/// The path is followed afresh at each look, so a swapped symbolic link is a change.
pub struct Source {
    hangup: Signal,
    pub path: Option<PathBuf>,
    in_use: Contents,
}

type Contents = Result<Vec<u8>, String>;

fn read_contents(path: &Path) -> Contents {
    crate::config::read(path).map_err(|error| error.to_string())
}

impl Source {
    pub fn new(path: Option<&Path>) -> Result<Self, std::io::Error> {
        // A pipe can be read only once.
        let path = path.filter(|path| path.is_file()).map(Path::to_owned);
        let in_use = path.as_deref().map_or(Ok(Vec::new()), read_contents);
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            path,
            in_use,
        })
    }

    pub async fn changed(&mut self) {
        let mut last = self.in_use.clone();
        loop {
            let is_asked = tokio::select! {
                _ = self.hangup.recv() => true,
                () = sleep(BETWEEN_LOOKS), if self.path.is_some() => false,
            };
            let Some(path) = self.path.clone() else {
                return;
            };
            let Ok(seen) = spawn_blocking(move || read_contents(&path)).await else {
                continue;
            };
            if is_asked || (seen == last && seen != self.in_use) {
                self.in_use = seen;
                return;
            }
            last = seen;
        }
    }
}
