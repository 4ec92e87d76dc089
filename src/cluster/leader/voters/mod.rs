//! Keeps Raft's membership in line with the cluster's members, one step at a time.
//!
//! There is one voter until there are three nodes, then three voters, and then five, on the
//! healthiest nodes. The other nodes are learners. There are fewer voters while a voter's stop
//! would otherwise cost the quorum.
//!
//! `policy` chooses the next step, and `manager` carries it out.

mod manager;
mod policy;

pub use manager::VoterManager;
pub use policy::{can_spare, next_step, successor};
