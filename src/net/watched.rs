//! Something made from files, and made again when they change: certificates and logins.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

const INTERVAL: Duration = Duration::from_millis(500);
/// Far above a system's whole bundle of authorities.
const MAX_FILE: usize = 4 << 20;

pub struct Watched<T> {
    current: Arc<ArcSwap<T>>,
    paths: Arc<[PathBuf]>,
}

/// An error names the file.
pub fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut contents = Vec::new();
    match File::open(path)
        .and_then(|file| file.take(MAX_FILE as u64 + 1).read_to_end(&mut contents))
    {
        Ok(..=MAX_FILE) => Ok(contents),
        Ok(_) => Err(format!(
            "{} is larger than {} MiB",
            path.display(),
            MAX_FILE >> 20
        )),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

impl<T: Send + Sync + 'static> Watched<T> {
    /// Contents are compared, not times, since a mounted volume changes by swapping a link. That is done on
    /// a thread of its own, which a slow disk may block, and which ends after the last clone is dropped.
    pub fn new(
        paths: Vec<PathBuf>,
        make: impl Fn() -> Result<T, String> + Send + 'static,
    ) -> Result<Self, String> {
        let paths = Arc::<[PathBuf]>::from(paths);
        let contents = |paths: &[PathBuf]| paths.iter().map(|path| read(path)).collect::<Vec<_>>();
        let mut seen = contents(&paths);
        let watched = Self {
            current: Arc::new(ArcSwap::from_pointee(make()?)),
            paths: paths.clone(),
        };
        let current = Arc::downgrade(&watched.current);
        let watch = move || loop {
            std::thread::sleep(INTERVAL);
            let Some(current) = current.upgrade() else {
                return;
            };
            let now = contents(&paths);
            if now != seen {
                seen = now;
                match make() {
                    Ok(made) => {
                        current.store(Arc::new(made));
                        tracing::info!(files = ?paths, "reloaded");
                    }
                    Err(reason) => {
                        tracing::warn!(reason, "cannot reload; keeping what was loaded before")
                    }
                }
            }
        };
        let thread = std::thread::Builder::new()
            .name("reload".to_owned())
            .spawn(watch);
        thread
            .map(|_| watched)
            .map_err(|error| format!("cannot start a thread: {error}"))
    }

    pub fn get(&self) -> Arc<T> {
        self.current.load_full()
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

/// The same files make the same thing.
impl<T> PartialEq for Watched<T> {
    fn eq(&self, other: &Self) -> bool {
        self.paths == other.paths
    }
}

impl<T> Eq for Watched<T> {}

impl<T> std::fmt::Debug for Watched<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.paths.fmt(formatter)
    }
}
