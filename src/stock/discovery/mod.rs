//! Lists of servers and nodes that come from DNS, ElastiCache or ZooKeeper.
//!
//! | file | job |
//! |---|---|
//! | `lookup.rs` | one source, asked again and again, whatever its kind |
//! | `elasticache.rs`, `zookeeper.rs` | those two kinds; DNS is in `net::resolver` |
//! | `once.rs` | looks a pool up once, for a command |
//! | `follower.rs` | a task that keeps one source's last good list |
//! | `pools.rs` | a proxy's config, with the sources of its pools followed |
//! | `nodes.rs` | the nodes of `--cluster` and `--join` |

mod elasticache;
mod error;
mod follower;
mod lookup;
mod nodes;
mod once;
mod pools;
mod zookeeper;

pub use error::ResolveError;
pub use nodes::NodeList;
pub use once::{resolve_blocking, resolve_list, resolve_nodes};
pub use pools::PoolDiscovery;
