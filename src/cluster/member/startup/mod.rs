//! What a starting node finds out before it takes part in Raft: `discovery` decides which cluster
//! it belongs to, and `directory_check` whether its state directory can be trusted.

mod directory_check;
mod discovery;

pub use directory_check::{DirectoryCheck, OldCopy, OldCopyEvidence, peer_history};
pub use discovery::{ClusterDiscovery, DiscoveryError};
