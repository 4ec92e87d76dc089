//! `--pid-file`: the file through which init scripts and log rotation find the process.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
#[error("cannot write --pid-file {}: {cause}", path.display())]
pub struct PidFileError {
    path: PathBuf,
    cause: io::Error,
}

/// Removes the file when dropped, unless the file holds the id of another process, such as one that
/// has taken over.
pub struct PidFile {
    path: PathBuf,
}

impl PidFile {
    /// Makes sure that the file can be written, and leaves its contents alone.
    pub fn reserve(path: &Path) -> Result<Self, PidFileError> {
        let path = path.to_owned();
        match File::options().append(true).create(true).open(&path) {
            Ok(_) => Ok(Self { path }),
            Err(cause) => Err(PidFileError { path, cause }),
        }
    }

    /// A failure is only logged, since the process is serving by now.
    pub fn write(&self) {
        if let Err(cause) = fs::write(&self.path, own_id()) {
            let path = self.path.clone();
            tracing::error!("{}", PidFileError { path, cause });
        }
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A path such as /dev/null must not be removed.
        let is_ours = self.path.is_file()
            && fs::read_to_string(&self.path).is_ok_and(|text| text.is_empty() || text == own_id());
        if is_ours {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn own_id() -> String {
    format!("{}\n", std::process::id())
}
