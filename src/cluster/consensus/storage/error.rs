//! What can go wrong with a state directory.

use std::io;
use std::path::PathBuf;

use openraft::{AnyError, StorageError, StorageIOError};

use crate::placement::NodeId;

/// The result type of openraft's storage traits.
pub type StorageResult<T> = Result<T, StorageError<NodeId>>;

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error(
        "the state directory {0} is in use by another hashmask process; give each node its own \
         --state-dir"
    )]
    InUse(PathBuf),
    #[error("cannot use the state directory {0} (--state-dir): {1}")]
    Io(PathBuf, #[source] io::Error),
    #[error(
        "{path} is in state format {found}, and this release reads formats up to {supported}; run \
         a newer release"
    )]
    Format {
        path: PathBuf,
        found: u32,
        supported: u32,
    },
    #[error(
        "{0} is corrupt at line {1}. Start the node with --join and a living node's address to \
         come back as a new member, or delete the state directory to found a new cluster"
    )]
    Corrupt(PathBuf, usize),
    #[error(
        "the node of {0} was removed from its cluster. Start it with --join and a living node's \
         address to come back as a new member, or delete the state directory to found a new cluster"
    )]
    Removed(PathBuf),
}

impl From<DiskError> for StorageError<NodeId> {
    fn from(error: DiskError) -> Self {
        StorageIOError::write(AnyError::error(error)).into()
    }
}
