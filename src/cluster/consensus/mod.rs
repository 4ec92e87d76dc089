//! Raft, by the openraft crate. No other module names openraft, apart from the message types in
//! `rpc::raft`.
//!
//! | file | job |
//! |---|---|
//! | `handle` | [`Consensus`]: start Raft, commit a change, read the state and the membership |
//! | `membership` | Raft's list of voters and learners |
//! | `election` | when to start an election, with a pre-vote; transferring the leadership |
//! | `old_leases` | when the leases of a new leader's predecessors end |
//! | `inbound` | messages from other nodes |
//! | `transport` | messages to other nodes |
//! | `storage/` | the state directory, and Raft's log and state machine on top of it |

mod election;
mod handle;
mod inbound;
mod membership;
mod old_leases;
mod storage;
mod transport;

pub use handle::{Consensus, ConsensusError, NotLeading};
pub use inbound::RaftMessageError;
pub use membership::{RaftMembership, is_majority};
pub use old_leases::Predecessor;
pub use storage::{DiskError, Identity, StateDir};
