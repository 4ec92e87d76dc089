//! The control plane: the nodes agree through Raft on who the members are and which of them hold
//! each bucket. Items never pass through here.
//!
//! Every node runs an [`Agent`] on its control thread. The agent applies each committed
//! [`ClusterState`] to its node, through [`LocalNode`], and keeps renewing the node's [`Lease`],
//! without which the node serves nothing. The agent of Raft's leader also grants those leases,
//! declares silent members down, and plans moves.
//!
//! ```text
//!  member                             leader                                     every node
//!  LeaseKeeper::run --- Lease ----> Leader::answer, LeaseGranter::grant --+
//!  report_progress ---- Propose --> Leader::answer -----------------------+
//!  AdminForwarder ----- Admin ----> Leader::answer -----------------------+
//!                                   FailureDetector, VoterManager --------+
//!                                   Balancer, LoadMonitor ----------------+
//!                                                                         | Change
//!                                                         Consensus::commit ---> state::apply
//!                                                                                AppliedState::follow
//!                                                                                LocalNode::apply
//! ```
//!
//! Imports point down this list only. Each folder's `mod.rs` lists its files.
//!
//! | module | job |
//! |---|---|
//! | `member/` | a node's own membership: joining, its lease, answering calls, shutting down |
//! | `admin/` | the operator's client |
//! | `leader/` | leases, failure detection, voters, balancing and operators' commands |
//! | `import/` | an import from stock memcached: its checks, its commands, the background copy |
//! | `status/` | the status and the map, as an operator sees them |
//! | `consensus/` | Raft, elections and the state directory |
//! | `rpc/` | the calls on a control connection, and the client that makes them |
//! | `absence` | how long each stopped member has been away |
//! | `state/` | the Raft state machine |
//! | `planner/` | a pure function from nodes and buckets to the moves that balance them |
//! | `timing` | the lease's duration, and other shared timers |

mod absence;
mod admin;
mod consensus;
mod import;
mod leader;
mod member;
pub mod planner;
pub mod rpc;
mod state;
pub mod status;
mod timing;

pub use admin::{AdminClient, AdminError, AdminOutcome, ImportClient, ImportOutcome, Location};
pub use consensus::StateDir;
pub use member::{Agent, AgentExit, Lease, LocalNode, NodeLimits, Settings, StopReason};
pub use rpc::{CallError, ControlClient};
pub use state::{
    Assignment, ClusterState, Import, ImportPhase, InvalidWeight, NodeProfile, Progress, Replica,
    Sockets, check_weight,
};
pub use status::item_size_mismatch;
pub use timing::{InvalidLease, check_lease, with_clock_drift};
