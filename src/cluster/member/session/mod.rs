//! This node's part in one cluster's Raft group. A node starts another session when it is recovered
//! into a new cluster, or when the cluster that it was joining has gone.
//!
//! | file | job |
//! |---|---|
//! | `cluster_session` | [`ClusterSession`]: the Raft instance, and all that lasts only as long |
//! | `leader_client` | finds the leader, and calls it |
//! | `leadership` | runs a `Leader` whenever Raft makes this node the leader |

mod cluster_session;
mod leader_client;
mod leadership;

pub use cluster_session::{ClusterSession, CurrentSession};
pub use leader_client::{LeaderClient, PROPOSAL_TIMEOUT};
