//! A node's own membership of its cluster, from start-up to shutdown. [`Agent`] owns the parts.
//!
//! | file | job |
//! |---|---|
//! | `agent` | builds the parts, runs their loops, and decides what follows when one ends |
//! | `server/` | answers calls on control connections |
//! | `startup/` | finds or founds a cluster, and checks that the state directory is no old copy |
//! | `lease_keeper` | asks the leader for leases, which is also how a node joins |
//! | `progress` | reports finished fills and handovers to the leader |
//! | `shutdown` | hands everything over before the process exits |
//! | `addresses` | follows where the members are, so that the cluster does not depend on DNS |
//! | `warnings` | watches for wrong settings and clocks |
//! | `session/` | this node's Raft instance, its leadership, and its calls to the leader |
//! | `applied` | applies each new state to the node |
//! | `lease` | [`Lease`], which the node's workers check |
//! | `local` | who this process is |
//! | `node` | [`LocalNode`]: all that the control plane knows of items |

mod addresses;
mod agent;
mod applied;
mod lease;
mod lease_keeper;
mod local;
mod node;
mod progress;
mod server;
mod session;
mod shutdown;
mod startup;
mod warnings;

pub use agent::{Agent, AgentExit, StopReason};
pub use lease::Lease;
pub use local::Settings;
pub use node::{LocalNode, NodeLimits};
