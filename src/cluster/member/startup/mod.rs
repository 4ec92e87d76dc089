//! What a starting node finds out before it takes part in Raft: `discovery` decides which cluster
//! it belongs to, and `directory_check` whether its state directory can be trusted.
//! `founder_vote` is how nodes that find each other in DNS choose a founder.

mod directory_check;
mod discovery;
mod founder_vote;

pub use directory_check::{DirectoryCheck, OldCopy, OldCopyEvidence, peer_history};
pub use discovery::{ClusterDiscovery, DiscoveryError};
