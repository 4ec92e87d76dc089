//! `--pid-file`: the file through which init scripts and log rotation find the process.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

/// Removed when dropped, unless it holds the id of another process, such as one that has taken over.
pub struct PidFile(PathBuf);

impl PidFile {
    /// Makes sure that the file can be written, and leaves what it holds.
    pub fn reserve(path: &Path) -> io::Result<Self> {
        match File::options().append(true).create(true).open(path) {
            Ok(_) => Ok(Self(path.to_owned())),
            Err(error) => Err(io::Error::other(format!(
                "cannot write --pid-file {}: {error}",
                path.display()
            ))),
        }
    }

    pub fn write(&self) {
        if let Err(error) = fs::write(&self.0, contents()) {
            tracing::error!("cannot write --pid-file {}: {error}", self.0.display());
        }
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A path such as /dev/null is not ours to remove.
        let is_ours = self.0.is_file()
            && fs::read_to_string(&self.0).is_ok_and(|held| held.is_empty() || held == contents());
        if is_ours {
            let _ = fs::remove_file(&self.0);
        }
    }
}

fn contents() -> String {
    format!("{}\n", std::process::id())
}
