//! Membership, the map, leases and the planner. All of it runs on the control thread, and reaches
//! items only through [`LocalNode`].

mod absence;
pub mod addresses;
mod agent;
mod answer;
pub mod call;
mod change;
mod chart;
mod consensus;
mod founding;
mod leader;
mod lease;
mod operator;
mod peers;
pub mod planner;
mod restore;
mod state;
pub mod status;
mod stopping;
mod tally;
mod transitions;
mod warnings;

pub use agent::{Agent, AgentExit, LocalNode, NodeLimits, Settings, StopReason};
pub use change::{Progress, check_weight};
pub use consensus::StateDir;
pub use lease::Lease;
pub use operator::{AdminClient, AdminOutcome, Location};
pub use peers::{CallError, ControlClient};
pub use state::{Assignment, ClusterState, NodeProfile, Replica};
pub use warnings::item_size_mismatch;
