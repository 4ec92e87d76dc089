//! Pools, which are where requests go. A pool is a hashmask cluster or a list of stock servers.
//!
//! [`SharedPool::start`] reads from the config which of the two a pool is. From there on the choice
//! is carried by one enum, [`PoolKind`], and requests pass through one interface, [`Pool`].
//!
//! | part | how many | for a cluster | for stock servers |
//! |---|---|---|---|
//! | [`SharedPool`]: the backends, kept current by the control thread | one | `cluster/map.rs` | `stock/ring.rs` |
//! | [`PoolHandle`]: encodes a request, and picks its link | one a worker | `cluster/mod.rs` | `stock/mod.rs` |
//! | [`Link`]: the connection to one backend | one a worker and backend | `cluster/link.rs` | `stock/link.rs` |

mod activity;
mod cluster;
mod handle;
mod interface;
mod kind;
mod link;
mod link_protocol;
mod links;
mod monitored;
mod shared;
mod sizes;
mod stock;

pub use activity::BUSY_BYTES;
pub use cluster::{ClusterMap, NewerMap, RoutingTable};
pub use handle::PoolHandle;
pub use interface::{Encoding, Pool, ValueLimit};
pub use kind::PoolKind;
pub use link::Link;
pub use link_protocol::{LinkFailure, NodeRefusal, ReplySink};
pub use links::Links;
pub use monitored::PoolObserver;
pub use shared::{PrebuiltRings, SharedPool};
pub use sizes::RecentSizes;
pub use stock::StockServers;
