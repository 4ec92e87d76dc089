//! Where a key lives: hashes, buckets, the map and the table. No sockets and no clock.

mod bucket;
mod hash;
mod map;
#[cfg(target_arch = "x86_64")]
mod md5_lanes;
pub mod ring;
mod table;

pub use bucket::{Bucket, MAX_SLOTS};
pub use hash::{KeyHash, digest};
pub use map::{ClusterId, Map, NodeId, Owners, Primaries};
pub use table::Table;
