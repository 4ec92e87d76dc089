//! Which node or server holds a key. No sockets and no clock.
//!
//! In a hashmask cluster, a key's [`KeyHash`] picks a [`Bucket`], and the [`Map`] names the
//! bucket's nodes. In a pool of stock servers, a [`ring`] picks the server. Its hash functions are
//! listed in `ring/hash.rs`, and its distributions in `ring/distribution.rs`.

mod bucket;
mod hash;
mod map;
#[cfg(target_arch = "x86_64")]
mod md5_lanes;
pub mod ring;
mod table;

pub use bucket::{Bucket, MAX_SLOTS};
pub use hash::{KeyHash, digest};
pub use map::{ClusterId, Incarnation, Map, NodeId, Owners, Primaries};
pub use table::{CoverError, Table};
