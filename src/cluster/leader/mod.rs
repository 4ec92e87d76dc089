//! What the Raft leader does during one term. A new term starts with a new [`Leader`], which knows
//! only what is in the cluster's state.
//!
//! | file | job |
//! |---|---|
//! | `term` | [`Leader`]: builds the parts below, runs their loops, and passes calls to them |
//! | `quorum` | confirms that a quorum still follows this node, once for all who ask together |
//! | `last_contacts` | when each node last asked for a lease, which shows that it is alive |
//! | `leases/` | grants leases, and declares a node down when its lease has run out |
//! | `voters/` | keeps Raft's voters and learners in line with the members |
//! | `balance/` | runs the planner, and starts its moves a window at a time |
//! | `commands` | turns an operator's command into a change |

mod balance;
mod commands;
mod last_contacts;
mod leases;
mod quorum;
mod term;
mod voters;

pub use term::{Leader, LeaderError};
