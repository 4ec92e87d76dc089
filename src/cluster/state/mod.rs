//! The Raft state machine: what the cluster agrees on, and how each log entry changes it.
//!
//! Every node applies the same entries, whatever its release, so the code here reads no clock and
//! no socket, and what an entry does to the state can never change.
//!
//! | file | job |
//! |---|---|
//! | `cluster_state` | [`ClusterState`]: the members and the buckets' assignments |
//! | `member` | one member: its profile, whether it is up, its recent failures |
//! | `assignment` | one bucket: its primary, its backups, and the move in progress |
//! | `import` | an import from stock memcached: its phase, and each old server's progress |
//! | `lease` | how long leases last |
//! | `counts` | sums over the buckets, cached with each state |
//! | `change` | [`Change`]: what a log entry asks for |
//! | `preconditions` | whether a change is still valid when its turn comes |
//! | `transition` | what a valid change does |

mod assignment;
mod change;
mod cluster_state;
mod counts;
mod import;
mod lease;
mod member;
mod preconditions;
mod transition;

pub use assignment::{Assignment, Goal, Replica};
pub use change::{Change, Progress, Proposal};
pub use cluster_state::{ClusterState, Sockets, Totals};
pub use import::{Checkpoint, Import, ImportChange, ImportPhase, ServerCopyState, ServerProgress};
pub use member::{BootId, Intent, InvalidWeight, Member, NodeProfile, check_weight};
pub use preconditions::{ChangeError, UnknownBucket, Verdict, check, check_bucket, check_features};
pub use transition::apply;
